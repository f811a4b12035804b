package msfctl

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"net"
	"net/url"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/tmgimap"
)

// listCommand returns a command that prints the API's list of the same name. It also returns the query,
// so that the caller can add flags that fill it.
func listCommand[T any](t *tool, use, short string, rows func([]T) table) (*cobra.Command, url.Values) {
	cmd := &cobra.Command{
		Use:               use,
		Short:             short,
		Args:              positionalArgs(0),
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	query := url.Values{}
	var limit int
	cmd.Flags().Var(parsedValue(&limit, config.Number(1, math.MaxInt32)), "limit", "show only the first `N`")
	addFilterFlag(cmd, query, "search", "only those with every word of this `TEXT` in a name or address")

	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		items, total, err := fetchAll[T](cmd.Context(), c, "/"+cmd.Name(), query, limit)
		if err != nil {
			return err
		}
		if total == 0 {
			if err := checkFilterNames(cmd.Context(), c, query); err != nil {
				return err
			}
		}
		if err := printResult(t, cmd, items, rows(items)); err != nil {
			return err
		}
		if total > len(items) {
			cmd.PrintErrf("%d of %d are shown\n", len(items), total)
		}
		return nil
	})
	return cmd, query
}

// checkFilterNames returns an error if a filter names something that does not exist. Otherwise a typing
// mistake would look like an empty list.
func checkFilterNames(ctx context.Context, c *client, query url.Values) error {
	for _, flag := range []string{"peer", "target", "user-plane"} {
		name := query.Get(parameterName(flag))
		if name == "" {
			continue
		}
		known, _, err := fetchAll[namedItem](ctx, c, "/"+flag+"s", nil, 0)
		if err != nil {
			return err
		}
		exists := slices.ContainsFunc(known, func(item namedItem) bool { return item.matches(name) })
		if !exists {
			return fmt.Errorf("--%s: there is no %q; see msfctl %[1]ss", flag, name)
		}
	}
	return nil
}

// namedItem is the name of a target or a user plane, or the host of a peer.
type namedItem struct {
	Name string `json:"name"`
	Host string `json:"host"`
}

func (n namedItem) matches(name string) bool {
	address, _, _ := net.SplitHostPort(n.Name) // Only the name of a user plane has a port.
	return n.Name == name || address == name || strings.EqualFold(n.Host, strings.TrimSuffix(name, "."))
}

func (t *tool) peersCommand() *cobra.Command {
	cmd, query := listCommand(t, "peers", "List the application servers and Diameter agents", peerRows)
	addFilterFlag(cmd, query, "state", "only those in this `STATE`", api.Connected, api.ViaAgent, api.Disconnected)
	return cmd
}

func peerRows(peers []api.Peer) table {
	rows := table{{"PEER", "KIND", "STATE", "ADDRESS", "TMGIS", "BEARERS", "PENDING", "LAST-SEEN"}}
	for _, peer := range peers {
		rows.add(
			peer.Host,
			peer.Kind,
			peer.State,
			cmp.Or(peer.Address, joinCommas(peer.Via)),
			fmt.Sprint(peer.TMGIs),
			fmt.Sprint(peer.Bearers),
			fmt.Sprint(peer.PendingNotifications),
			relativeTime(peer.LastHeard),
		)
	}
	return rows
}

func (t *tool) tmgisCommand() *cobra.Command {
	cmd, query := listCommand(t, "tmgis", "List the allocated TMGIs", tmgiRows)
	t.addPeerFilter(cmd, query)
	return cmd
}

func tmgiRows(tmgis []api.TMGI) table {
	rows := table{{"TMGI", "PEER", "STATE", "ALLOCATED-BY", "EXPIRES", "FLOWS", "MULTICAST-CHANNEL"}}
	for _, item := range tmgis {
		rows.add(
			item.TMGI.String(),
			item.Peer,
			item.State,
			item.Source,
			relativeTime(item.Expires),
			joinCommas(item.Flows),
			tmgimap.Channel(item.IPv4).String(),
		)
	}
	return rows
}

func (t *tool) bearersCommand() *cobra.Command {
	var showLegs bool
	rows := func(bearers []api.Bearer) table {
		if showLegs {
			return legRows(bearers)
		}
		return bearerRows(bearers)
	}
	cmd, query := listCommand(t, "bearers [TMGI]", "List the bearers, with their legs and counters", rows)
	cmd.Args = positionalArgs(0, tmgiFilterValue(query))
	cmd.ValidArgsFunction = t.completeTMGI()

	cmd.Flags().BoolVar(&showLegs, "legs", false, "show one row for each leg, a bearer's copy toward one target")
	t.addPeerFilter(cmd, query)
	addFilterFlag(cmd, query, "target", "only those with a leg to the target of this `NAME`")
	completeFlag(cmd, "target", t.completeTarget())
	addFilterFlag(cmd, query, "user-plane", "only those on this user plane `NODE`")
	completeFlag(cmd, "user-plane", t.completeUserPlane())
	addFilterFlag(cmd, query, "state", "only those in this `STATE`", "scheduled", "active", "ending")
	addHealthFilter(cmd, query)
	addFilterFlag(cmd, query, "network", "only those that run on this `RADIO` alone, or on both",
		string(api.LTE), string(api.FiveG), string(api.Both))
	addFilterFlag(cmd, query, "sai", "only those that cover the service area with this `SAI`")
	addFilterFlag(cmd, query, "dropped", "only those that have had drops for this `REASON`, such as over_rate")
	addFilterFlag(cmd, query, "sort", "list them in this `ORDER`", "tmgi", "priority")
	return cmd
}

func bearerRows(bearers []api.Bearer) table {
	rows := table{{
		"TMGI", "FLOW", "PEER", "STATE", "HEALTH", "RADIO", "LEGS-UP", "QCI", "PRIORITY", "MEDIA-ADDRESS",
		"PACKETS-IN", "PACKETS-OUT", "DROPPED", "REASON",
	}}
	for _, bearer := range bearers {
		var legsUp int
		for _, leg := range bearer.Legs {
			if leg.Health.Carries() {
				legsUp++
			}
		}
		received, sent, dropped := trafficCells(bearer.Counters)
		rows.add(
			bearer.TMGI.String(),
			fmt.Sprint(bearer.Flow),
			bearer.Peer,
			bearer.State,
			string(bearer.Health),
			strings.ToUpper(joinCommas(bearer.Networks)),
			fmt.Sprintf("%d/%d", legsUp, len(bearer.Legs)),
			fmt.Sprint(bearer.QoS.QCI),
			blankIfZero(bearer.QoS.Priority),
			mediaAddresses(bearer),
			received,
			sent,
			dropped,
			bearer.Why,
		)
	}
	return rows
}

// mediaAddresses lists where a bearer's AS may send.
func mediaAddresses(bearer api.Bearer) string {
	addresses := joinAddresses(blankIfZero(bearer.Address), blankIfZero(bearer.Address6))
	return withFlags(addresses, map[string]bool{"local": bearer.Local})
}

func legRows(bearers []api.Bearer) table {
	rows := table{{
		"TMGI", "FLOW", "TARGET", "RADIO", "SAIS", "SESSION", "HEALTH", "DESTINATION", "PROCESSING", "ENGINE",
		"PACKETS-OUT", "REASON",
	}}
	for _, bearer := range bearers {
		for _, leg := range bearer.Legs {
			var sent string
			if leg.Sent != nil {
				sent = fmt.Sprint(leg.Sent.Packets)
			}
			processing := map[string]bool{
				"mapped-addresses": leg.Mapped,
				"fec":              leg.FEC,
				"rohc":             leg.ROHC,
				"sync":             leg.SYNC,
			}
			rows.add(
				bearer.TMGI.String(),
				fmt.Sprint(bearer.Flow),
				leg.Target,
				networkName(leg.Network),
				leg.SAIRanges,
				withFlags(leg.State, map[string]bool{"confirmed": leg.Confirmed}),
				string(leg.Health),
				leg.Destination(),
				withFlags("", processing),
				leg.Engine,
				sent,
				cmp.Or(leg.Why, leg.WhySockets),
			)
		}
	}
	return rows
}

func (t *tool) targetsCommand() *cobra.Command {
	cmd, query := listCommand(t, "targets", "List the networks that receive bearers", targetRows)
	addHealthFilter(cmd, query)
	return cmd
}

func targetRows(targets []api.Target) table {
	rows := table{{"TARGET", "TYPE", "RADIO", "ADDRESS", "HEALTH", "LEGS-UP", "REASON"}}
	for _, target := range targets {
		rows.add(
			target.Name,
			target.Type,
			networkName(target.Network),
			target.Address,
			string(target.Health),
			fmt.Sprintf("%d/%d", target.LegsUp, target.Legs),
			target.Why,
		)
	}
	return rows
}

func (t *tool) userPlanesCommand() *cobra.Command {
	cmd, query := listCommand(t, "user-planes", "List the user planes (msfu), with their counters", userPlaneRows)
	addFilterFlag(cmd, query, "state", "only those in this `STATE`", "up", "restoring", "down")
	return cmd
}

func userPlaneRows(nodes []api.UserPlane) table {
	rows := table{{
		"NODE", "STATE", "HEALTH", "MEDIA-ADDRESS", "ENGINE", "BEARERS", "MAX-BEARERS", "PACKETS-IN",
		"PACKETS-OUT", "DROPPED", "REASON",
	}}
	for _, node := range nodes {
		received, sent, dropped := trafficCells(node.Counters)
		rows.add(
			node.Name,
			withFlags(node.State, map[string]bool{"spare": node.Spare, "drained": node.Drained}),
			string(node.Health),
			joinAddresses(blankIfZero(node.Address), blankIfZero(node.Address6)),
			node.Engine,
			fmt.Sprint(node.Bearers),
			blankIfZero(node.Capacity),
			received,
			sent,
			dropped,
			node.Why,
		)
	}
	return rows
}
