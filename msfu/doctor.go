package msfu

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane"
)

// Doctor writes what this host would do with each interface, and with tunnels to some addresses
// from a source, which may be zero. It changes nothing. Its error says why [Run] would fail.
func Doctor(w io.Writer, c *Config, tunnels []netip.AddrPort, source netip.Addr, dscp uint8) error {
	o := c.mb2u.withEntrances(c.engine)
	present, err := c.mb2u.present()
	if err != nil {
		return err
	}
	o.Addr = cmp.Or(present, c.mb2u.own)
	if !o.Addr.IsValid() {
		o.Addr = c.mb2u.canTake[0] // A pure spare has at least one.
	}
	sample := dataplane.Bearer{Treatment: dataplane.Treatment{Marked: true, DSCP: dscp}}
	for _, to := range tunnels {
		sample.Legs = append(sample.Legs, dataplane.Leg{Tunnel: to, Source: source})
	}
	if err := dataplane.Doctor(w, o, c.mb2u.on != "", sample); err != nil {
		return err
	}
	return errors.Join(checkListener("pfcp.listen", c.pfcp.Addr()), checkListener("admin.listen", c.admin.Listen.Addr()))
}

func checkListener(key string, addr netip.Addr) error {
	if cannotBind(addr) {
		return fmt.Errorf("it would not start on this host: %s: %s is not an address of this host, or is in a VRF", key, addr)
	}
	return nil
}
