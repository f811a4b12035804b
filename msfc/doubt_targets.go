package msfc

import (
	"cmp"
	"fmt"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/core"
)

// identity tells what a target leads to.
type identity struct {
	kind, address string
	line          int
}

func (i identity) signalled() bool { return i.kind != "tunnel" && i.kind != "multicast" }

func (c *Config) doubtTargets(list config.Node) {
	c.identities = map[string]identity{}
	all, _ := c.rules.Areas.Resolve(area.Area{SAIs: []uint16{area.Everywhere}}) // Every table has that.
	var shares []area.Share
	for i, n := range list.List(maxTargets) {
		t, kind := c.rules.Targets[i], n.Key("type")
		id := identity{config.Value(kind, config.OneOf("tunnel", "multicast", "mb-smf", "nef", "mbms-gw"), ""), c.addressOf(t), kind.Line()}
		share := all.Share(t.Radio, t.SAIs, t.NR)
		for j, other := range c.rules.Targets[:i] {
			switch same := id.address != "" && c.identities[other.Name].address == id.address; {
			case same && share.Takes(shares[j], ""):
				n.Warn(fmt.Sprintf("leads to the same place as target %s for some of the same areas, so bearers would go there twice; remove one, or give each its own sais", other.Name))
			case same && (c.takesWholeTMGI(t.Name) || c.takesWholeTMGI(other.Name)):
				n.Warn(fmt.Sprintf("leads to the same core as target %s, which would refuse the second session of a bearer in the areas of both; "+
					"make them one, or give both location_dependent: true", other.Name))
			}
		}
		if t.Exit.Source.IsValid() && len(c.userPlane.Nodes) > 1 {
			n.Key("source").Warn("is one address for several user planes; the legs of a node that does not have it are down")
		}
		if t.Exit.Source.IsLoopback() && t.Exit.Tunnel.IsValid() && !t.Exit.Tunnel.Addr().IsLoopback() {
			n.Key("source").Warn("is a loopback address, from which nothing can be sent to another host")
		}
		c.identities[t.Name], shares = id, append(shares, share)
	}
	if len(shares) == 0 {
		list.Warn("there is none, so no bearer can be activated; add one")
	} else if idle := c.unserved(); len(idle) > 0 {
		list.Warn(fmt.Sprintf("none serves SAI %.80s, so bearers there are refused; see the targets' sais and the areas' tacs", area.ShareOf(idle...)))
	}
}

// takesWholeTMGI reports whether a target's session leaves its core no room for another on the same TMGI.
func (c *Config) takesWholeTMGI(name string) bool {
	return slices.ContainsFunc(c.cores.Targets, func(o core.TargetOptions) bool { return o.Name == name && !o.LocationDependent })
}

// addressOf is the same for two targets that lead to one place.
func (c *Config) addressOf(t bearer.Target) string {
	for _, o := range c.cores.Targets {
		if o.Name == t.Name && o.Client.URL == nil {
			return fmt.Sprint("discovered ", o.AFID != "", o.Client.Instance)
		} else if o.Name == t.Name {
			u := o.Client.URL
			return fmt.Sprint(strings.ToLower(u.Hostname()), ":", cmp.Or(u.Port(), map[string]string{"http": "80", "https": "443"}[u.Scheme]), u.Path, o.AFID != "")
		}
	}
	for _, o := range c.gateways.Targets {
		if o.Name == t.Name {
			return diameter.Fold(o.Peer.Host)
		}
	}
	if t.Exit.Tunnel.IsValid() {
		// With another source, the same address may be in another VRF.
		return fmt.Sprint(t.Exit.Tunnel, " from ", t.Exit.Source)
	}
	return ""
}

// unserved lists the SAIs that the table or a peer names, and that no target serves.
func (c *Config) unserved() []uint16 {
	var named []uint16
	for sai := range uint16(1<<16 - 1) {
		if !c.rules.Areas.IsEmpty() && c.rules.Areas.Knows(sai+1) {
			named = append(named, sai+1)
		}
	}
	for _, p := range c.rules.Policies {
		named = append(named, p.SAIs...)
	}
	named = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(named))), func(sai uint16) bool { return sai == area.Everywhere })
	extent, _ := c.rules.Areas.Resolve(area.Area{SAIs: named}) // The table has them all.
	served := map[uint16]bool{}
	for _, t := range c.rules.Targets {
		for _, sai := range extent.Share(t.Radio, t.SAIs, t.NR).SAIs() {
			served[sai] = true
		}
	}
	return slices.DeleteFunc(named, func(sai uint16) bool { return served[sai] })
}

func (c *Config) doubtCores(top *config.Section) {
	e, targets := c.cores.Endpoint, top.Get("targets").List(maxTargets)
	for _, o := range c.cores.Targets {
		n := targets[slices.IndexFunc(c.rules.Targets, func(t bearer.Target) bool { return t.Name == o.Name })]
		if auth := o.Client.OAuth2; auth != nil && auth.Secret != "" {
			if to := cmp.Or(auth.URL, c.cores.NRF.URL); to.Scheme == "http" && remote(to) {
				n.Key("oauth2").Warn("the secret would cross the network in clear; use https")
			}
		}
		if to := cmp.Or(o.Client.URL, c.cores.NRF.URL); e.Listen.Addr().IsLoopback() && e.URL == nil && remote(to) {
			top.Get("sbi").Key("listen").Warn(fmt.Sprintf("is a loopback address, which the core of target %s cannot call", o.Name))
		}
	}
}

func remote(u *url.URL) bool {
	addr, err := netip.ParseAddr(u.Hostname())
	return err == nil && !addr.IsLoopback() || err != nil && !strings.EqualFold(u.Hostname(), "localhost")
}
