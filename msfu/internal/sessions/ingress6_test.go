package sessions_test

import (
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
)

var mb2u6 = netip.MustParseAddr("2001:db8::1")

// ingress6Of establishes a session, and returns the IPv6 address in the response.
func (c *controller) ingress6Of(seid uint64, s pfcp.Session) netip.Addr {
	c.Helper()
	return check.Must(c.expect(c.Establish(seid, s), accepted).Ingress6())
}

func TestASessionIsGivenOnlyAnIPv6AddressThatWorks(t *testing.T) {
	c := newAssociatedController(t)
	check.Equal(t, "without one", c.ingress6Of(1, session(anyPort)), netip.Addr{})
	c.addressState.Addr6 = mb2u6
	check.Equal(t, "with one", c.ingress6Of(2, session(anyPort)), mb2u6)
	c.takenAtAddr6 = 3
	check.Equal(t, "where another program has the port", c.ingress6Of(3, session(anyPort)), netip.Addr{})
}

func TestASessionOutlivesItsIPv6Address(t *testing.T) {
	c := newAssociatedController(t)
	promised := session(1)
	promised.Ingress6 = mb2u6
	for _, served := range []netip.Addr{mb2u6, {}, mb2u6.Next()} {
		c.addressState.Addr6 = served
		c.log.Reset()
		c.expect(c.Associate(), accepted)
		check.Equal(t, "the address in the response", c.ingress6Of(1, promised), served)
		c.expect(c.Sweep(), accepted)

		c.expectPorts(1)
		if served != mb2u6 {
			check.Contains(t, c.log.String(), "bearers go on over IPv4 alone", "bearers=1")
		}
	}
}
