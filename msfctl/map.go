package msfctl

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode"

	"github.com/spf13/cobra"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/tmgimap"
)

const maxSources = 64

// tmgiForms is a TMGI in all its forms.
type tmgiForms struct {
	TMGI tmgimap.TMGI `json:"tmgi"`
	Hex  string       `json:"hex"`
	IPv4 api.Channel  `json:"ipv4"`
	IPv6 api.Channel  `json:"ipv6"`
}

func (t *tool) mapCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:               "map TMGI | SOURCE GROUP",
		Short:             "Convert between a TMGI and its multicast source and group, offline",
		Example:           "  msfctl map 00010000F110\n  msfctl map 000100-001-01\n  msfctl map 10.0.241.16 232.0.1.0",
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	var options tmgimap.Options
	flags := cmd.Flags()
	flags.Var(parsedValue(&options.IPv4Prefix, config.Prefix), "ipv4-prefix",
		"the /8 `PREFIX` of the sources, as in mapping.ipv4_prefix")
	flags.Var(parsedValue(&options.IPv6Prefix, config.Prefix), "ipv6-prefix",
		"the /104 `PREFIX` of the sources, as in mapping.ipv6_prefix")
	flags.Var(listValue(&options.Sources, maxSources, parseSource), "source",
		"`PLMN=ADDRESS`, as in mapping.sources; may be repeated")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		mapping, err := tmgimap.NewMapping(options)
		if err != nil {
			return err
		}
		tmgi, err := parseTMGIOrChannel(mapping, strings.Join(args, " "))
		if err != nil {
			return err
		}
		action := daemon.Action(func(cmd *cobra.Command) error { return t.printForms(cmd, mapping, tmgi) })
		return action(cmd, args)
	}
	return cmd
}

func (t *tool) printForms(cmd *cobra.Command, mapping tmgimap.Mapping, tmgi tmgimap.TMGI) error {
	v4 := mapping.IPv4(tmgi)
	v6 := mapping.IPv6(tmgi)
	forms := tmgiForms{TMGI: tmgi, Hex: tmgi.Hex(), IPv4: api.Channel(v4), IPv6: api.Channel(v6)}
	rows := table{
		{"TMGI", tmgi.String()},
		{"Hex", tmgi.Hex()},
		{"IPv4", v4.String()},
		{"IPv6", v6.String()},
	}
	return printResult(t, cmd, forms, rows)
}

// parseTMGIOrChannel reads a TMGI, or a source and a group with or without their brackets and comma.
func parseTMGIOrChannel(mapping tmgimap.Mapping, text string) (tmgimap.TMGI, error) {
	isSeparator := func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("(),", r) }
	words := strings.FieldsFunc(text, isSeparator)
	if len(words) == 1 {
		if _, err := netip.ParseAddr(words[0]); err != nil {
			return tmgimap.Parse(words[0])
		}
	}
	if len(words) != 2 {
		return tmgimap.TMGI{}, errors.New("give one TMGI, or a source and a group")
	}

	var addrs [2]netip.Addr
	for i, word := range words {
		addr, err := netip.ParseAddr(word)
		if err != nil {
			return tmgimap.TMGI{}, fmt.Errorf("%q is not an IP address; give one TMGI, or a source and a group", word)
		}
		addrs[i] = addr
	}
	return mapping.TMGI(tmgimap.Channel{Source: addrs[0], Group: addrs[1]})
}

func parseSource(text string) (tmgimap.Source, error) {
	plmnText, addrText, found := strings.Cut(text, "=")
	if !found {
		return tmgimap.Source{}, errors.New("want PLMN=ADDRESS, such as 001-01=192.0.2.1")
	}
	plmn, err := tmgimap.ParsePLMN(plmnText)
	if err != nil {
		return tmgimap.Source{}, err
	}
	addr, err := config.Addr(addrText)
	return tmgimap.Source{PLMN: plmn, Addr: addr}, err
}
