package msfc

import (
	"errors"
	"net/netip"
	"regexp"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
)

// maxTargets is the most legs that a user plane gives one bearer.
const maxTargets = 16

var targetName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

func parseName(text string) (string, error) {
	if !targetName.MatchString(text) {
		return "", errors.New("want 1 to 63 letters, digits, dots, hyphens and underscores")
	}
	return text, nil
}

func (c *Config) readTargets(n config.Node) {
	names, interfaces := config.Unique[string]{}, config.Unique[string]{}
	for _, item := range n.List(maxTargets) {
		s := item.Section()
		t := bearer.Target{Name: config.Value(s.Need("name"), parseName, ""), SAIs: c.readSAIs(s.Get("sais"))}
		if t.Name != "" {
			names.Add(s.Get("name"), t.Name)
		}
		switch config.Value(s.Need("type"), config.OneOf("tunnel", "multicast"), "") {
		case "tunnel":
			t.Exit.Tunnel = config.Value(s.Need("address"), config.AddrPort, netip.AddrPort{})
			t.Exit.Mapped = config.Value(s.Get("addresses"), config.OneOf("keep", "mapped"), "keep") == "mapped"
		case "multicast":
			config.Value(s.Get("addresses"), config.OneOf("mapped"), "mapped")
			t.Exit = bearer.Exit{Interface: config.Value(s.Need("interface"), config.Interface, ""), Mapped: true}
			if t.Exit.Interface != "" {
				interfaces.Add(s.Get("interface"), t.Exit.Interface)
			}
		default:
			s.Abandon()
		}
		c.rules.Targets = append(c.rules.Targets, t)
	}
}
