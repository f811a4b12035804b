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

// Config is a checked configuration file. docs/user-plane.md lists its keys.
type Config struct {
	admin       daemon.AdminSettings
	pfcp        netip.AddrPort
	controllers []netip.Addr
	perBearer   bool
	mb2u        addresses
	sessions    sessions.Options
	source      *config.Source
	engine      dataplane.Options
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
	c.perBearer = config.Value(admin.Get("bearer_metrics"), config.Bool, false)

	pfcp := top.Get("pfcp").Section()
	c.pfcp = config.Value(pfcp.Need("listen"), config.AddrPort, netip.AddrPort{})
	c.controllers = config.Values(pfcp.Need("controllers"), maxControllers, func(s string) (netip.Addr, error) {
		addr, err := config.Addr(s)
		if err == nil && c.pfcp.IsValid() && addr.Is4() != c.pfcp.Addr().Is4() {
			err = fmt.Errorf("%s cannot reach pfcp.listen, which has the other IP version", addr)
		}
		return addr, err
	})

	mb2u := top.Get("mb2u").Section()
	c.mb2u = readAddresses(mb2u)
	c.engine.Ports = config.Value(mb2u.Get("ports"), config.Range(config.Number[uint16](1024, 65535)), [2]uint16{20000, 29999})
	c.sessions = sessions.Options{
		Dir: c.sessions.Dir, Ports: c.engine.Ports,
		MulticastTTL: config.Value(top.Get("multicast").Section().Get("ttl"), parseTTL, 0),
		Burst:        config.Value(top.Get("policing").Section().Get("burst"), config.Duration(100*time.Millisecond, time.Minute), 2*time.Second),
	}

	c.engine.Kind = config.Value(top.Get("engine"), config.OneOf(dataplane.Auto, dataplane.XDP, dataplane.Socket), dataplane.Auto)
	xdp := top.Get("xdp").Section()
	c.engine.PinDir = xdp.Get("pin_dir").Path("/sys/fs/bpf/msfu")
	c.engine.Interfaces = config.Values(xdp.Get("interfaces"), maxInterfaces, config.Interface)
	c.engine.Exits = config.Values(xdp.Get("exits"), maxInterfaces, config.Interface)
	c.doubt(top)
}

func readAddresses(mb2u *config.Section) (a addresses) {
	a.on = floating.Interface(config.Value(mb2u.Get("interface"), config.Interface, ""))
	spares := mb2u.Get("spare_for")
	if spares.IsSet() {
		mb2u.Need("interface")
	} else {
		mb2u.Need("address")
	}
	a.own = config.Value(mb2u.Get("address"), config.Addr, netip.Addr{})
	a.advertise = readAdvertise(mb2u, a.own)
	if a.on != "" && a.own.IsValid() {
		a.canTake = []netip.Addr{a.own}
	}
	a.canTake = append(a.canTake, config.Values(spares, maxSpareFor, func(s string) (netip.Addr, error) {
		addr, err := config.Addr(s)
		if err == nil && addr == a.own {
			err = fmt.Errorf("%s is this node's own mb2u.address", addr)
		}
		return addr, err
	})...)
	return a
}

func readAdvertise(mb2u *config.Section, own netip.Addr) netip.Addr {
	hasAddress := mb2u.Get("address").IsSet()
	parse := func(text string) (netip.Addr, error) {
		addr, err := config.Addr(text)
		switch {
		case err != nil:
			return addr, err
		case !hasAddress:
			return addr, errors.New("needs mb2u.address; a spare learns from msfc what the address that it takes is known as")
		case own.IsValid() && addr.Is4() != own.Is4():
			return addr, fmt.Errorf("%s has another IP version than mb2u.address", addr)
		}
		return addr, nil
	}
	return config.Value(mb2u.Get("advertise"), parse, netip.Addr{})
}

// parseTTL returns 0 for "keep".
func parseTTL(text string) (uint8, error) {
	ttl, err := config.Number[uint8](1, 255)(text)
	if err != nil && !strings.EqualFold(text, "keep") {
		return 0, fmt.Errorf("%q is not a TTL; want 1 to 255, or keep", text)
	}
	return ttl, nil
}
