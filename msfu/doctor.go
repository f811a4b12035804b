package msfu

import (
	"errors"
	"fmt"
	"io"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane"
)

// Doctor writes what this host would do with each interface, and with tunnels to some addresses
// from a source, which may be zero. It changes nothing. Its error says why [Run] would fail.
func Doctor(w io.Writer, c *Config, tunnels []netip.AddrPort, source netip.Addr, dscp uint8) error {
	options := c.mb2u.withIngressInterface(c.engine)
	present, present6, err := c.mb2u.addressesAtStart()
	if err != nil {
		return err
	}
	options.Addr = present
	options.Addr6 = present6
	if !present.IsValid() {
		options.Addr = c.mb2u.canTake()[0] // A node that is only a spare has at least one.
		options.Addr6 = c.mb2u.own6
	}

	sample := dataplane.Bearer{Treatment: dataplane.Treatment{Marked: true, DSCP: dscp}}
	for _, to := range tunnels {
		sample.Legs = append(sample.Legs, dataplane.Leg{Tunnel: to, Source: source})
	}
	if err := dataplane.Doctor(w, options, c.mb2u.isFloating(), sample); err != nil {
		return err
	}

	pfcpErr := checkListener("pfcp.listen", c.pfcp.Addr())
	adminErr := checkListener("admin.listen", c.admin.Listen.Addr())
	return errors.Join(pfcpErr, adminErr)
}

func checkListener(key string, addr netip.Addr) error {
	if cannotBind(addr) {
		return fmt.Errorf("it would not start on this host: %s: %s is not an address of this host, or is in a VRF",
			key, addr)
	}
	return nil
}
