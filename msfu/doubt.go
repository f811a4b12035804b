package msfu

import (
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/config"
)

// Warnings lists what is legal but surely wrong, each with its line.
func (c *Config) Warnings() []string { return slices.Clone(c.source.Warnings) }

// doubt looks at a file as a whole, if its parts have no mistake.
func (c *Config) doubt(top *config.Section) {
	c.source = top.Source()
	if !top.Sound() {
		return
	}
	for i, n := range top.Get("pfcp").Key("controllers").List(maxControllers) {
		if c.pfcp.Addr().IsLoopback() && !c.controllers[i].IsLoopback() {
			n.Warn("cannot reach pfcp.listen, which is a loopback address, unless it is on this host")
		}
	}
	mb2u, own, ports := top.Get("mb2u"), c.mb2u.own, c.engine.Ports
	if own.IsLoopback() && !c.pfcp.Addr().IsLoopback() {
		mb2u.Key("address").Warn("is a loopback address, to which no AS on another host can send")
	}
	if c.mb2u.advertise.IsLoopback() && !own.IsLoopback() {
		mb2u.Key("advertise").Warn("is a loopback address, to which no AS on another host can send")
	}
	port := c.pfcp.Port()
	if own == c.pfcp.Addr() && ports[0] <= port && port <= ports[1] {
		mb2u.Key("ports").Warn(fmt.Sprintf("includes %d, the port of pfcp.listen; leave that out", port))
	}
	if ports[0] == ports[1] {
		mb2u.Key("ports").Warn(fmt.Sprintf("is one port, and each bearer needs its own; give a range, such as %d-%d", ports[0], min(int(ports[0])+999, 65535)))
	}
	for _, key := range []string{"interfaces", "exits"} {
		n := top.Get("xdp").Key(key)
		if n.IsSet() && c.engine.Kind == dataplane.Socket {
			n.Warn("has no effect with engine: socket")
		}
	}
}
