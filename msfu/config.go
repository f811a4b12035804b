package msfu

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfu/internal/floating"
	"github.com/msf-gateway/msf/msfu/internal/sessions"
)

const (
	maxControllers = 16
	maxInterfaces  = 16
	maxSpareFor    = 64
)

// Config is a checked configuration file. docs/reference/msfu.md lists its keys.
type Config struct {
	admin         daemon.AdminSettings
	pfcp          netip.AddrPort
	controllers   []netip.Addr
	bearerMetrics bool
	mb2u          mb2uConfig
	sessions      sessions.Options
	source        *config.Source
	engine        dataplane.Options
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
	c.sessions.Dir = top.Get("state").Section().Get("dir").Path("/var/lib/msfu")

	admin := top.Get("admin").Section()
	c.admin = daemon.ReadAdmin(admin, "127.0.0.1:9869")
	c.bearerMetrics = config.Value(admin.Get("bearer_metrics"), config.Bool, false)

	c.readPFCP(top.Get("pfcp").Section())

	mb2u := top.Get("mb2u").Section()
	c.mb2u = readMB2U(mb2u)
	parsePorts := config.Range(config.Number[uint16](1024, 65535))
	c.engine.Ports = config.Value(mb2u.Get("ports"), parsePorts, [2]uint16{20000, 29999})
	c.sessions.Ports = c.engine.Ports

	multicast := top.Get("multicast").Section()
	c.sessions.MulticastTTL = config.Value(multicast.Get("ttl"), parseTTL, 0)

	policing := top.Get("policing").Section()
	parseBurst := config.Duration(100*time.Millisecond, time.Minute)
	c.sessions.Burst = config.Value(policing.Get("burst"), parseBurst, 2*time.Second)

	c.readEngine(top)

	c.source = top.Source()
	if top.IsValid() {
		c.addWarnings(top)
	}
}

func (c *Config) readPFCP(pfcp *config.Section) {
	c.pfcp = config.Value(pfcp.Need("listen"), config.AddrPort, netip.AddrPort{})

	parseController := func(text string) (netip.Addr, error) {
		addr, err := config.Addr(text)
		if err != nil {
			return addr, err
		}
		if c.pfcp.IsValid() && addr.Is4() != c.pfcp.Addr().Is4() {
			return addr, fmt.Errorf("%s cannot reach pfcp.listen, which has the other IP version", addr)
		}
		return addr, nil
	}
	c.controllers = config.Values(pfcp.Need("controllers"), maxControllers, parseController)
}

func (c *Config) readEngine(top *config.Section) {
	parseKind := config.OneOf(dataplane.Auto, dataplane.XDP, dataplane.Socket)
	c.engine.Kind = config.Value(top.Get("engine"), parseKind, dataplane.Auto)

	xdp := top.Get("xdp").Section()
	c.engine.PinDir = xdp.Get("pin_dir").Path("/sys/fs/bpf/msfu")
	c.engine.Interfaces = config.Values(xdp.Get("interfaces"), maxInterfaces, config.Interface)
	c.engine.Exits = config.Values(xdp.Get("exits"), maxInterfaces, config.Interface)
}

func readMB2U(mb2u *config.Section) mb2uConfig {
	var c mb2uConfig
	c.floatsOn = floating.Interface(config.Value(mb2u.Get("interface"), config.Interface, ""))
	spareFor := mb2u.Get("spare_for")
	if spareFor.IsSet() {
		mb2u.Need("interface")
	} else {
		mb2u.Need("address")
	}
	c.own = config.Value(mb2u.Get("address"), config.Addr, netip.Addr{})
	c.own6 = readAddress6(mb2u, c.own)
	c.advertise = readAdvertise(mb2u, c.own)

	parseOtherNode := func(text string) (netip.Addr, error) {
		addr, err := config.Addr(text)
		if err == nil && addr == c.own {
			return addr, fmt.Errorf("%s is this node's own mb2u.address", addr)
		}
		if err == nil && addr == c.own6 {
			return addr, fmt.Errorf("%s is this node's own mb2u.address6", addr)
		}
		return addr, err
	}
	c.spareFor = config.Values(spareFor, maxSpareFor, parseOtherNode)
	return c
}

func readAddress6(mb2u *config.Section, own netip.Addr) netip.Addr {
	hasAddress := mb2u.Get("address").IsSet()
	parse := func(text string) (netip.Addr, error) {
		addr, err := config.Addr(text)
		switch {
		case err != nil:
			return addr, err
		case !addr.Is6():
			return addr, fmt.Errorf("%s is not an IPv6 address", addr)
		case addr.IsLinkLocalUnicast():
			return addr, fmt.Errorf("%s is link-local, and MB2 cannot tell a server the link; give a routed one", addr)
		case !hasAddress:
			return addr, errors.New("needs mb2u.address; a spare lists both addresses of a node in mb2u.spare_for")
		case own.Is6():
			return addr, errors.New("needs an IPv4 mb2u.address; for IPv6 alone, mb2u.address is enough")
		}
		return addr, nil
	}
	return config.Value(mb2u.Get("address6"), parse, netip.Addr{})
}

func readAdvertise(mb2u *config.Section, own netip.Addr) netip.Addr {
	hasAddress := mb2u.Get("address").IsSet()
	parse := func(text string) (netip.Addr, error) {
		addr, err := config.Addr(text)
		switch {
		case err != nil:
			return addr, err
		case !hasAddress:
			return addr, errors.New("needs mb2u.address; " +
				"a spare gets the advertised address from msfc, with the address that it takes over")
		case own.IsValid() && addr.Is4() != own.Is4():
			return addr, fmt.Errorf("%s has another IP version than mb2u.address", addr)
		}
		return addr, nil
	}
	return config.Value(mb2u.Get("advertise"), parse, netip.Addr{})
}

// parseTTL returns 0 for "keep".
func parseTTL(text string) (uint8, error) {
	parseNumber := config.Number[uint8](1, 255)
	ttl, err := parseNumber(text)
	if err != nil && !strings.EqualFold(text, "keep") {
		return 0, fmt.Errorf("%q is not a TTL; want 1 to 255, or keep", text)
	}
	return ttl, nil
}
