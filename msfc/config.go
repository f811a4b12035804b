package msfc

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxUserPlanes = 64
	maxSources    = 64
	// maxLifetime is the longest that MB2 can express.
	maxLifetime = 19 * 24 * time.Hour
)

// Config is a checked configuration file. docs/configuration.md lists its keys.
type Config struct {
	stateDir  string
	admin     netip.AddrPort
	listen    []diameter.Endpoint
	mb2       mb2server.Options
	rules     bearer.Options
	userPlane userplane.Options
}

// LoadConfig reads a file. Its error lists every mistake, each with its line.
func LoadConfig(path string) (*Config, error) {
	c := &Config{}
	if err := config.Load(path, c.read); err != nil {
		return nil, err
	}
	return c, nil
}

func (c *Config) read(top *config.Section) {
	c.rules.PLMN = config.Value(top.Need("plmn"), tmgimap.ParsePLMN, tmgimap.PLMN{})
	c.stateDir = top.Get("state").Section().Get("dir").Path("/var/lib/msfc")
	c.admin = config.Value(top.Get("admin").Section().Get("listen"), config.ListenAddr, netip.MustParseAddrPort("127.0.0.1:9868"))
	c.readAreas(top.Get("areas"))
	c.readDiameter(top.Get("diameter").Section())
	c.readPFCP(top.Get("pfcp").Section())
	c.readMapping(top.Get("mapping").Section())
	c.readTargets(top.Get("targets"))
	c.readTMGI(top.Get("tmgi").Section())
}

func (c *Config) readTMGI(s *config.Section) {
	config.Value(s.Get("source"), config.OneOf("local"), "local")
	c.rules.Lifetime = config.Value(s.Get("lifetime"), config.Duration(time.Second, maxLifetime), time.Hour)
	all := [2]uint32{tmgimap.MinServiceID, tmgimap.MaxServiceID}
	c.rules.ServiceIDs = config.Value(s.Get("service_ids"), config.Range(func(text string) (uint32, error) {
		id, err := parseHex(text, 6)
		if err == nil && id < tmgimap.MinServiceID {
			err = fmt.Errorf("%06X maps to a reserved multicast group; start at %06X", id, tmgimap.MinServiceID)
		}
		return uint32(id), err
	}), all)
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
