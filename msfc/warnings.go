package msfc

import (
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// The warnings_*.go files and this one look at a configuration as a whole, for what is legal but
// surely not meant.

// Warnings lists what is legal but surely wrong, each with its line.
func (c *Config) Warnings() []string { return slices.Clone(c.source.Warnings) }

// addWarnings needs a file whose parts have no mistake.
func (c *Config) addWarnings(top *config.Section) {
	c.warnOfDiameter(top.Get("diameter"))
	c.warnOfTargets(top.Get("targets"))
	for _, typeConfig := range c.signalledTypes() {
		typeConfig.Warn()
	}
	c.warnOfUserPlanes(top.Get("pfcp").Key("user_planes"))
	c.warnOfTMGI(top.Get("tmgi"))
}

func (c *Config) warnOfUserPlanes(list config.Node) {
	hasDirectTarget := slices.ContainsFunc(c.rules.Targets, func(t target.Target) bool { return t.Direct })
	if len(c.userPlane.Nodes) == 0 && !hasDirectTarget {
		list.Warn("there is none, so no bearer can be activated; add the address of an msfu")
	}

	if !c.userPlane.Listen.Addr().IsLoopback() {
		return
	}
	for i, node := range c.userPlane.Nodes {
		if !node.Addr.Addr().IsLoopback() {
			item := list.List(maxUserPlanes)[i]
			item.Warn("cannot be reached from pfcp.listen, which is a loopback address, unless it is on this host")
		}
	}
}

func (c *Config) warnOfTMGI(section config.Node) {
	for _, key := range []string{"lifetime", "service_ids"} {
		n := section.Key(key)
		if n.IsSet() && c.rules.Source != "" {
			n.Warn(fmt.Sprintf("has no effect on the TMGIs that target %s issues; remove it", c.rules.Source))
		}
	}
}
