package msfu

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/config"
)

const (
	maxControllers = 16
	maxInterfaces  = 16
)

// Config is a checked configuration file. docs/configuration.md lists its keys.
type Config struct {
	stateDir    string
	admin       netip.AddrPort
	pfcp        netip.AddrPort
	controllers []netip.Addr
	ports       [2]uint16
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
	c.stateDir = top.Get("state").Section().Get("dir").Path("/var/lib/msfu")
	c.admin = config.Value(top.Get("admin").Section().Get("listen"), config.ListenAddr, netip.MustParseAddrPort("127.0.0.1:9869"))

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
	c.engine.Addr = config.Value(mb2u.Need("address"), config.Addr, netip.Addr{})
	c.ports = config.Value(mb2u.Get("ports"), config.Range(config.Number[uint16](1024, 65535)), [2]uint16{20000, 29999})
	c.engine.Bearers = int(c.ports[1]-c.ports[0]) + 1

	c.engine.Kind = config.Value(top.Get("engine"), config.OneOf(dataplane.Auto, dataplane.XDP, dataplane.Socket), dataplane.Auto)
	xdp := top.Get("xdp").Section()
	c.engine.PinDir = xdp.Get("pin_dir").Path("/sys/fs/bpf/msfu")
	c.engine.Interfaces = config.Values(xdp.Get("interfaces"), maxInterfaces, config.Interface)
}
