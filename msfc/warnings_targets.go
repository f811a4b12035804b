package msfc

import (
	"fmt"
	"math"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

func (c *Config) warnOfTargets(list config.Node) {
	everywhere, _ := c.rules.Areas.Resolve(area.Area{SAIs: []uint16{area.Everywhere}}) // Every table has that.
	var shares []area.Share
	for i, n := range list.List(maxTargets) {
		t := c.rules.Targets[i]
		shares = append(shares, everywhere.Share(t.Radio, t.SAIs, t.NR))
		for j, earlier := range c.rules.Targets[:i] {
			warnOfSamePlace(n, t, earlier, shares[i].Overlaps(shares[j]))
		}
		c.warnOfSource(n.Key("source"), t.Exit)
	}

	if len(shares) == 0 {
		list.Warn("there is none, so no bearer can be activated; add one")
		return
	}
	unserved := c.unservedSAIs()
	if len(unserved) > 0 {
		list.Warn(fmt.Sprintf("none serves SAI %.80s, so bearers there are refused; "+
			"see the targets' sais and the areas' tacs", area.ShareOf(unserved...)))
	}
}

// warnOfSamePlace warns of two targets that lead to one network.
func warnOfSamePlace(n config.Node, t, earlier target.Target, areasOverlap bool) {
	if t.NetworkID == "" || t.NetworkID != earlier.NetworkID {
		return
	}
	switch {
	case areasOverlap:
		n.Warn(fmt.Sprintf("leads to the same place as target %s for some of the same areas, "+
			"so bearers would go there twice; remove one, or give each its own sais", earlier.Name))
	case t.OneSessionPerTMGI || earlier.OneSessionPerTMGI:
		n.Warn(fmt.Sprintf("leads to the same core as target %s, which would refuse the second session "+
			"of a bearer in the areas of both; make them one, or give both location_dependent: true", earlier.Name))
	}
}

func (c *Config) warnOfSource(n config.Node, exit model.Exit) {
	if exit.Source.IsValid() && len(c.userPlane.Nodes) > 1 {
		n.Warn("is one address for several user planes; the legs of a node that does not have it are down")
	}
	leavesHost := exit.Tunnel.IsValid() && !exit.Tunnel.Addr().IsLoopback()
	if exit.Source.IsLoopback() && leavesHost {
		n.Warn("is a loopback address, from which nothing can be sent to another host")
	}
}

// unservedSAIs lists the SAIs that the table or a peer names, and that no target serves.
func (c *Config) unservedSAIs() []uint16 {
	named := c.namedSAIs()
	extent, _ := c.rules.Areas.Resolve(area.Area{SAIs: named}) // The table has them all.
	served := map[uint16]bool{}
	for _, t := range c.rules.Targets {
		for _, sai := range extent.Share(t.Radio, t.SAIs, t.NR).SAIs() {
			served[sai] = true
		}
	}
	return slices.DeleteFunc(named, func(sai uint16) bool { return served[sai] })
}

// namedSAIs lists, in order, the SAIs that the table or a peer names. It leaves out the one for everywhere.
func (c *Config) namedSAIs() []uint16 {
	var named []uint16
	if !c.rules.Areas.IsEmpty() {
		for sai := 1; sai <= math.MaxUint16; sai++ {
			if c.rules.Areas.Knows(uint16(sai)) {
				named = append(named, uint16(sai))
			}
		}
	}
	for _, policy := range c.rules.Policies {
		named = append(named, policy.SAIs...)
	}

	slices.Sort(named)
	named = slices.Compact(named)
	return slices.DeleteFunc(named, func(sai uint16) bool { return sai == area.Everywhere })
}
