package msfc

import (
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
)

func (c *Config) doubtTargets(list config.Node) {
	all, _ := c.rules.Areas.Resolve(area.Area{SAIs: []uint16{area.Everywhere}}) // Every table has that.
	var shares []area.Share
	for i, n := range list.List(maxTargets) {
		t := c.rules.Targets[i]
		share := all.Share(t.Radio, t.SAIs, t.NR)
		for j, other := range c.rules.Targets[:i] {
			same := t.Place != "" && t.Place == other.Place
			switch {
			case same && share.Takes(shares[j], ""):
				n.Warn(fmt.Sprintf("leads to the same place as target %s for some of the same areas, so bearers would go there twice; remove one, or give each its own sais", other.Name))
			case same && (t.OneSessionPerTMGI || other.OneSessionPerTMGI):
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
		shares = append(shares, share)
	}
	if len(shares) == 0 {
		list.Warn("there is none, so no bearer can be activated; add one")
	} else if idle := c.unserved(); len(idle) > 0 {
		list.Warn(fmt.Sprintf("none serves SAI %.80s, so bearers there are refused; see the targets' sais and the areas' tacs", area.ShareOf(idle...)))
	}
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
