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

// mapped is a TMGI in all its forms.
type mapped struct {
	TMGI tmgimap.TMGI `json:"tmgi"`
	Hex  string       `json:"hex"`
	IPv4 api.Channel  `json:"ipv4"`
	IPv6 api.Channel  `json:"ipv6"`
}

func (t *tool) mapping() *cobra.Command {
	var o tmgimap.Options
	cmd := &cobra.Command{
		Use: "map TMGI | SOURCE GROUP", Short: "Convert between a TMGI and its (S,G), offline", ValidArgsFunction: cobra.NoFileCompletions,
		Example: "  msfctl map 00010000F110\n  msfctl map 000100-001-01\n  msfctl map 10.0.241.16 232.0.1.0",
	}
	cmd.Flags().Var(parsed(&o.IPv4Prefix, config.Prefix), "ipv4-prefix", "the /8 `PREFIX` of the sources, as in mapping.ipv4_prefix")
	cmd.Flags().Var(parsed(&o.IPv6Prefix, config.Prefix), "ipv6-prefix", "the /104 `PREFIX` of the sources, as in mapping.ipv6_prefix")
	cmd.Flags().Var(listed(&o.Sources, maxSources, parseSource), "source", "`PLMN=ADDRESS`, as in mapping.sources; may be repeated")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		m, err := tmgimap.NewMapping(o)
		if err != nil {
			return err
		}
		tmgi, err := unmap(m, strings.Join(args, " "))
		if err != nil {
			return err
		}
		v4 := m.IPv4(tmgi)
		v6 := m.IPv6(tmgi)
		return daemon.Action(func(cmd *cobra.Command) error {
			return show(t, cmd, mapped{tmgi, tmgi.Hex(), api.Channel(v4), api.Channel(v6)},
				table{{"TMGI", tmgi.String()}, {"Hex", tmgi.Hex()}, {"IPv4", v4.String()}, {"IPv6", v6.String()}})
		})(cmd, args)
	}
	return cmd
}

// unmap reads a TMGI, or a channel with or without its brackets and comma.
func unmap(m tmgimap.Mapping, text string) (tmgimap.TMGI, error) {
	words := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("(),", r) })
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
		var err error
		if addrs[i], err = netip.ParseAddr(word); err != nil {
			return tmgimap.TMGI{}, fmt.Errorf("%q is not an IP address; give one TMGI, or a source and a group", word)
		}
	}
	return m.TMGI(tmgimap.Channel{Source: addrs[0], Group: addrs[1]})
}

func parseSource(text string) (s tmgimap.Source, err error) {
	plmn, addr, found := strings.Cut(text, "=")
	if !found {
		return s, errors.New("want PLMN=ADDRESS, such as 001-01=192.0.2.1")
	}
	if s.PLMN, err = tmgimap.ParsePLMN(plmn); err == nil {
		s.Addr, err = config.Addr(addr)
	}
	return s, err
}
