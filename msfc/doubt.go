package msfc

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Warnings lists what is legal but surely wrong, each with its line.
func (c *Config) Warnings() []string { return slices.Clone(c.source.Warnings) }

// doubt looks at a file as a whole. It warns only of one whose parts have no mistake.
func (c *Config) doubt(top *config.Section) {
	c.checkListeners(top)
	c.source = top.Source()
	if !top.Sound() {
		return
	}
	c.doubtDiameter(top.Get("diameter"))
	c.doubtTargets(top.Get("targets"))
	for _, ofType := range c.signalledTypes() {
		ofType.Warn()
	}
	direct := slices.ContainsFunc(c.rules.Targets, func(t target.Target) bool { return t.Direct })
	planes := top.Get("pfcp").Key("user_planes")
	if len(c.userPlane.Nodes) == 0 && !direct {
		planes.Warn("there is none, so no bearer can be activated; add the address of an msfu")
	}
	for i, node := range c.userPlane.Nodes {
		if c.userPlane.Listen.Addr().IsLoopback() && !node.Addr.Addr().IsLoopback() {
			top.Get("pfcp").Key("user_planes").List(maxUserPlanes)[i].Warn("cannot be reached from pfcp.listen, which is a loopback address, unless it is on this host")
		}
	}
	for _, key := range []string{"lifetime", "service_ids"} {
		n := top.Get("tmgi").Key(key)
		if n.IsSet() && c.rules.Source != "" {
			n.Warn(fmt.Sprintf("has no effect on the TMGIs that target %s issues; remove it", c.rules.Source))
		}
	}
}

// checkListeners refuses two listeners on one TCP port, which would fail only at the start.
func (c *Config) checkListeners(top *config.Section) {
	taken := map[netip.AddrPort]string{c.admin.Listen: "admin.listen"}
	add := func(n config.Node, key string, at netip.AddrPort) {
		for other, by := range taken {
			a := at.Addr()
			b := other.Addr()
			if at.Port() == other.Port() && (a == b || a.Is4() == b.Is4() && (a.IsUnspecified() || b.IsUnspecified())) {
				n.Fail(fmt.Sprintf("TCP port %d is taken by %s; choose another", at.Port(), by))
			}
		}
		taken[at] = key
	}
	for _, e := range c.listen {
		addr, err := netip.ParseAddr(e.Host)
		if err == nil && e.Transport != diameter.SCTP {
			add(top.Get("diameter").Key("listen"), e.String(), netip.AddrPortFrom(addr, e.Port))
		}
	}
	for _, ofType := range c.signalledTypes() {
		for _, l := range ofType.Listeners() {
			add(l.Node, l.Key, l.Address)
		}
	}
}
