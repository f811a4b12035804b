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

// list returns the command for the route of its name, and the query that its flags fill.
func list[T any](t *tool, use, short string, rows func([]T) table) (*cobra.Command, url.Values) {
	query := url.Values{}
	limit := 0
	cmd := &cobra.Command{Use: use, Short: short, Args: arguments(0), ValidArgsFunction: cobra.NoFileCompletions}
	cmd.Flags().Var(parsed(&limit, config.Number(1, math.MaxInt32)), "limit", "show only the first `N`")
	filter(cmd, query, "search", "only those with every word of this `TEXT` in a name or address")
	cmd.RunE = t.withAPI(func(cmd *cobra.Command, c *client) error {
		items, total, err := all[T](cmd.Context(), c, "/"+cmd.Name(), query, limit)
		if err == nil && total == 0 {
			err = checkNames(cmd.Context(), c, query)
		}
		if err != nil {
			return err
		}
		err = show(t, cmd, items, rows(items))
		if err == nil && total > len(items) {
			cmd.PrintErrf("%d of %d are shown\n", len(items), total)
		}
		return err
	})
	return cmd, query
}

// checkNames keeps a slip in a filter from passing for an empty list.
func checkNames(ctx context.Context, c *client, query url.Values) error {
	for _, kind := range []string{"peer", "target", "user-plane"} {
		name := query.Get(strings.ReplaceAll(kind, "-", "_"))
		if name == "" {
			continue
		}
		type named struct {
			Name string `json:"name"`
			Host string `json:"host"`
		}
		known, _, err := all[named](ctx, c, "/"+kind+"s", nil, 0)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(known, func(n named) bool {
			address, _, _ := net.SplitHostPort(n.Name) // Only a user plane has one.
			return n.Name == name || address == name || strings.EqualFold(n.Host, strings.TrimSuffix(name, "."))
		}) {
			return fmt.Errorf("--%s: there is no %q; see msfctl %[1]ss", kind, name)
		}
	}
	return nil
}

func (t *tool) peers() *cobra.Command {
	cmd, query := list(t, "peers", "List the servers and agents", func(peers []api.Peer) table {
		rows := table{{"PEER", "KIND", "STATE", "ADDRESS", "TMGIS", "BEARERS", "UNTOLD", "HEARD"}}
		for _, p := range peers {
			rows.add(p.Host, p.Kind, p.State, cmp.Or(p.Address, join(p.Via)), fmt.Sprint(p.TMGIs), fmt.Sprint(p.Bearers), fmt.Sprint(p.PendingNotifications), relative(p.LastHeard))
		}
		return rows
	})
	filter(cmd, query, "state", "only those in this `STATE`", api.Connected, api.ViaAgent, api.Disconnected)
	return cmd
}

func (t *tool) tmgis() *cobra.Command {
	cmd, query := list(t, "tmgis", "List the TMGIs that are held", func(tmgis []api.TMGI) table {
		rows := table{{"TMGI", "PEER", "STATE", "SOURCE", "EXPIRES", "FLOWS", "CHANNEL"}}
		for _, m := range tmgis {
			rows.add(m.TMGI.String(), m.Peer, m.State, m.Source, relative(m.Expires), join(m.Flows), tmgimap.Channel(m.IPv4).String())
		}
		return rows
	})
	t.peerFilter(cmd, query)
	return cmd
}

func (t *tool) bearers() *cobra.Command {
	var legs bool
	cmd, query := list(t, "bearers [TMGI]", "List the bearers, with their legs and counters", func(bearers []api.Bearer) table {
		if legs {
			return legRows(bearers)
		}
		return bearerRows(bearers)
	})
	cmd.ValidArgsFunction, cmd.Args = t.tmgiNames(), arguments(0, tmgiFilter(query))
	cmd.Flags().BoolVar(&legs, "legs", false, "give each leg a row of the table")
	t.peerFilter(cmd, query)
	filter(cmd, query, "target", "only those with a leg to the target of this `NAME`")
	filter(cmd, query, "user-plane", "only those on this `NODE`")
	filter(cmd, query, "state", "only those in this `STATE`", "scheduled", "active", "ending")
	healthFilter(cmd, query)
	filter(cmd, query, "network", "only those that run on this `RADIO` alone, or on both", string(api.LTE), string(api.FiveG), string(api.Both))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("target", names(t, "/targets", func(item api.Target) string { return item.Name })))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("user-plane", t.userPlaneNames()))
	return cmd
}

func tmgiFilter(query url.Values) *value {
	return &value{set: func(text string) error {
		tmgi, err := tmgimap.Parse(text)
		query.Set("tmgi", tmgi.String())
		return err
	}}
}

func healthFilter(cmd *cobra.Command, query url.Values) {
	filter(cmd, query, "health", "only those of this `HEALTH`", string(api.Up), string(api.Degraded), string(api.Down), string(api.Idle))
}

func bearerRows(bearers []api.Bearer) table {
	rows := table{{"TMGI", "FLOW", "PEER", "STATE", "HEALTH", "ON", "LEGS", "QCI", "ADDRESS", "IN", "OUT", "DROPPED"}}
	for _, b := range bearers {
		up := 0
		for _, leg := range b.Legs {
			if leg.Health.Carries() {
				up++
			}
		}
		rows.add(append([]string{
			b.TMGI.String(), fmt.Sprint(b.Flow), b.Peer, b.State, string(b.Health), strings.ToUpper(join(b.Networks)),
			fmt.Sprintf("%d/%d", up, len(b.Legs)), fmt.Sprint(b.QoS.QCI), orBlank(b.Address),
		}, traffic(b.Counters)...)...)
	}
	return rows
}

func legRows(bearers []api.Bearer) table {
	rows := table{{"TMGI", "FLOW", "TARGET", "ON", "STATE", "HEALTH", "EXIT", "PROCESSING", "ENGINE", "OUT", "WHY"}}
	for _, b := range bearers {
		for _, leg := range b.Legs {
			sent := ""
			if leg.Sent != nil {
				sent = fmt.Sprint(leg.Sent.Packets)
			}
			rows.add(b.TMGI.String(), fmt.Sprint(b.Flow), leg.Target, networkName(leg.Network), marked(leg.State, map[string]bool{"confirmed": leg.Confirmed}), string(leg.Health),
				cmp.Or(leg.Interface, orBlank(leg.Tunnel)), marked("", map[string]bool{"mapped": leg.Mapped, "fec": leg.FEC, "rohc": leg.ROHC, "sync": leg.SYNC}),
				leg.Engine, sent, cmp.Or(leg.Why, leg.WhySockets))
		}
	}
	return rows
}

func (t *tool) targets() *cobra.Command {
	cmd, query := list(t, "targets", "List the networks that receive bearers", func(targets []api.Target) table {
		rows := table{{"TARGET", "TYPE", "ON", "ADDRESS", "HEALTH", "LEGS", "WHY"}}
		for _, n := range targets {
			rows.add(n.Name, n.Type, networkName(n.Network), n.Address, string(n.Health), fmt.Sprintf("%d/%d", n.LegsUp, n.Legs), n.Why)
		}
		return rows
	})
	healthFilter(cmd, query)
	return cmd
}

func (t *tool) userPlanes() *cobra.Command {
	cmd, query := list(t, "user-planes", "List the MSF-Us, with their counters", userPlaneRows)
	filter(cmd, query, "state", "only those in this `STATE`", "up", "restoring", "down")
	return cmd
}

func userPlaneRows(nodes []api.UserPlane) table {
	rows := table{{"NODE", "STATE", "ADDRESS", "ENGINE", "BEARERS", "CAPACITY", "IN", "OUT", "DROPPED", "WHY"}}
	for _, n := range nodes {
		state := marked(n.State, map[string]bool{"spare": n.Spare, "drained": n.Drained})
		rows.add(slices.Concat([]string{n.Name, state, orBlank(n.Address), n.Engine, fmt.Sprint(n.Bearers), orBlank(n.Capacity)}, traffic(n.Counters), []string{n.Why})...)
	}
	return rows
}
