package msfu

import (
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/config"
)

// Warnings lists what is legal but surely wrong, each with its line.
func (c *Config) Warnings() []string { return slices.Clone(c.source.Warnings) }

// addWarnings compares the keys of a file with each other. It is for a file that has no mistake.
func (c *Config) addWarnings(top *config.Section) {
	c.warnOfLoopback(top)
	c.warnOfPorts(top.Get("mb2u"))

	for _, key := range []string{"interfaces", "exits"} {
		node := top.Get("xdp").Key(key)
		if node.IsSet() && c.engine.Kind == dataplane.Socket {
			node.Warn("has no effect with engine: socket")
		}
	}
}

func (c *Config) warnOfLoopback(top *config.Section) {
	pfcpIsLoopback := c.pfcp.Addr().IsLoopback()
	for i, node := range top.Get("pfcp").Key("controllers").List(maxControllers) {
		if pfcpIsLoopback && !c.controllers[i].IsLoopback() {
			node.Warn("cannot reach pfcp.listen, which is a loopback address, unless it is on this host")
		}
	}

	const unreachable = "is a loopback address, to which no AS on another host can send"
	mb2u := top.Get("mb2u")
	if c.mb2u.own.IsLoopback() && !pfcpIsLoopback {
		mb2u.Key("address").Warn(unreachable)
	}
	if c.mb2u.own6.IsLoopback() && !c.mb2u.own.IsLoopback() {
		mb2u.Key("address6").Warn(unreachable)
	}
	if c.mb2u.advertise.IsLoopback() && !c.mb2u.own.IsLoopback() {
		mb2u.Key("advertise").Warn(unreachable)
	}
}

func (c *Config) warnOfPorts(mb2u config.Node) {
	first := c.engine.Ports[0]
	last := c.engine.Ports[1]

	pfcpPort := c.pfcp.Port()
	sharesAddress := c.mb2u.own == c.pfcp.Addr() || c.mb2u.own6 == c.pfcp.Addr()
	includesPFCP := sharesAddress && first <= pfcpPort && pfcpPort <= last
	if includesPFCP {
		mb2u.Key("ports").Warn(fmt.Sprintf("includes %d, the port of pfcp.listen; leave that out", pfcpPort))
	}
	if first == last {
		example := fmt.Sprintf("%d-%d", first, min(int(first)+999, 65535))
		mb2u.Key("ports").Warn("is one port, and each bearer needs its own; give a range, such as " + example)
	}
}
