package msfc

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxUserPlanes = 64
	maxSources    = 64
)

func (c *Config) readUserPlane(top *config.Section) {
	c.readPFCP(top.Get("pfcp").Section())
	c.readMapping(top.Get("mapping").Section())
}

func (c *Config) readPFCP(s *config.Section) {
	o, nodes := &c.userPlane, s.Get("user_planes")
	o.Listen = config.Value(s.Get("listen"), config.AddrPort, netip.AddrPort{})
	o.Timeout = config.Value(s.Get("timeout"), config.Duration(10*time.Millisecond, pfcp.MaxTimeout), 500*time.Millisecond)
	o.Heartbeat = config.Value(s.Get("heartbeat"), config.Duration(100*time.Millisecond, time.Minute), time.Second)
	if len(nodes.List(maxUserPlanes)) == 0 {
		return
	}
	s.Need("listen")
	o.Nodes = config.Values(nodes, maxUserPlanes, func(text string) (netip.AddrPort, error) {
		node, err := config.AddrPort(text)
		switch {
		case err != nil || !o.Listen.IsValid():
		case node == o.Listen:
			err = fmt.Errorf("%s is pfcp.listen; give MSF-U an address of its own", node)
		case node.Addr().Is4() != o.Listen.Addr().Is4():
			err = fmt.Errorf("%s cannot be reached from pfcp.listen, which has the other IP version", node)
		}
		return node, err
	})
}

func (c *Config) readMapping(s *config.Section) {
	o := tmgimap.Options{
		IPv4Prefix: config.Value(s.Get("ipv4_prefix"), config.Prefix, netip.Prefix{}),
		IPv6Prefix: config.Value(s.Get("ipv6_prefix"), config.Prefix, netip.Prefix{}),
	}
	for _, item := range s.Get("sources").List(maxSources) {
		source := item.Section()
		plmn, hasPLMN := config.Lookup(source.Need("plmn"), tmgimap.ParsePLMN)
		if addr, ok := config.Lookup(source.Need("address"), config.Addr); ok && hasPLMN {
			o.Sources = append(o.Sources, tmgimap.Source{PLMN: plmn, Addr: addr})
		}
	}
	var err error
	if c.userPlane.Mapping, err = tmgimap.NewMapping(o); err != nil {
		s.Fail(err.Error())
	}
}
