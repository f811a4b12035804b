package msfc

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
)

// maxTargets is the most legs that a user plane gives one bearer.
const maxTargets = 16

var targetName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

func parseName(text string) (string, error) {
	if strings.EqualFold(text, localSource) {
		return "", errors.New("is reserved, for tmgi.source")
	}
	if !targetName.MatchString(text) {
		return "", errors.New("want 1 to 63 letters, digits, dots, hyphens and underscores")
	}
	return text, nil
}

func (c *Config) readTargets(n config.Node) {
	names, interfaces, gateways := config.Unique[string]{}, config.Unique[string]{}, config.Unique[string]{}
	for _, item := range n.List(maxTargets) {
		s := item.Section()
		t := bearer.Target{Name: config.Value(s.Need("name"), parseName, ""), SAIs: c.readSAIs(s.Get("sais"))}
		if t.Name != "" {
			names.Add(s.Get("name"), t.Name)
		}
		kind := config.Value(s.Need("type"), config.OneOf("tunnel", "multicast", "mb-smf", "nef", "mbms-gw"), "")
		// A 5G radio compresses for itself, and an MB-UPF drops what is not IP.
		t.FEC, t.ROHC = config.Value(s.Get("fec"), config.Bool, true), config.Value(s.Get("rohc"), config.Bool, kind == "tunnel" || kind == "mbms-gw")
		t.Exit.Source = config.Value(s.Get("source"), config.Addr, netip.Addr{})
		switch t.Radio = area.NR; kind {
		case "tunnel":
			t.Exit.Tunnel = config.Value(s.Need("address"), config.AddrPort, netip.AddrPort{})
			t.Exit.Mapped = config.Value(s.Get("addresses"), config.OneOf("keep", "mapped"), "keep") == "mapped"
		case "multicast":
			readMulticastExit(s, &t)
		case "mb-smf", "nef":
			c.readCore(s, &t, kind == "nef")
		case "mbms-gw":
			c.readGateway(s, &t, gateways)
		default:
			s.Abandon()
		}
		if t.Exit.Interface != "" {
			interfaces.Add(s.Get("interface"), t.Exit.Interface)
		}
		if t.Direct = config.Value(s.Get("direct"), config.Bool, false); t.Direct && (t.Exit.Mapped || t.Radio == area.LTE) {
			s.Get("direct").Fail("only MSF-U can map addresses, or send multicast or SYNC")
		}
		checkSource(s, t)
		c.rules.Targets = append(c.rules.Targets, t)
	}
}

func checkSource(s *config.Section, t bearer.Target) {
	source, to := t.Exit.Source, t.Exit.Tunnel.Addr()
	switch {
	case !source.IsValid():
	case t.Direct:
		s.Get("source").Fail("cannot go with direct: true, since the AS then sends the media itself")
	case source.IsLinkLocalUnicast() && source.Is6():
		s.Get("source").Fail(fmt.Sprintf("%s is link-local, and so does not name an interface; give a routable address", source))
	case to.IsValid() && source.Is4() != to.Is4():
		s.Get("source").Fail(fmt.Sprintf("%s has another IP version than the address %s", source, to))
	}
}

func readMulticastExit(s *config.Section, t *bearer.Target) {
	if t.ROHC {
		s.Get("rohc").Fail("a compressed packet is not IP, and so cannot be sent as multicast")
	}
	if t.Exit.Source.IsValid() {
		s.Get("source").Fail("is for tunnels; a multicast packet has the source of its TMGI, which the section mapping sets")
	}
	config.Value(s.Get("addresses"), config.OneOf("mapped"), "mapped")
	t.Exit = bearer.Exit{Interface: config.Value(s.Need("interface"), config.Interface, ""), Mapped: true}
}
