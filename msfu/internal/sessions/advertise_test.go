package sessions_test

import (
	"net/netip"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/test/check"
)

// establishAt asks for a session at an address, or at any if that is empty, and returns where it is.
func (c *controller) establishAt(seid uint64, ingress string) string {
	c.Helper()
	s := session(anyPort)
	if ingress != "" {
		s.Ingress = netip.MustParseAddrPort(ingress)
	}
	_, got, err := c.expect(c.Establish(seid, s), accepted).Created()
	check.OK(c, err)
	return got.String()
}

func TestServersAreToldTheAdvertisedAddress(t *testing.T) {
	c := newController(t)
	c.addressState.Advertise = netip.MustParseAddr("198.18.5.8")
	c.claim("a", 1)
	check.Equal(t, "a new bearer", c.establishAt(1, ""), "198.18.5.8:1")
	check.Equal(t, "a restored one", c.establishAt(2, "198.18.5.8:2"), "198.18.5.8:2")
	check.Equal(t, "one from before the key was set", c.establishAt(3, "192.0.2.1:3"), "192.0.2.1:3")

	elsewhere := session(anyPort)
	elsewhere.Ingress = netip.MustParseAddrPort("198.18.5.9:2")
	c.expect(c.Establish(2, elsewhere), ie.CauseRuleCreationModificationFailure)
	c.expectPorts(1, 3)
}

func TestASpareAdvertisesWhatTheAddressWasKnownAs(t *testing.T) {
	other := netip.MustParseAddr("192.0.2.2")
	c := newController(t)
	c.addressState.Advertise = netip.MustParseAddr("198.18.5.1")
	c.addressState.CanTake = []netip.Addr{mb2u, other}

	otherAdvertised := netip.MustParseAddr("198.18.5.2")
	c.expect(c.Claim(pfcp.Claim{Cluster: "a", Assign: true, Addr: other, Advertise: otherAdvertised}), accepted)
	check.Equal(t, "at the other's address", c.establishAt(1, ""), "198.18.5.2:1")
	c.claim("a", 0)
	check.Equal(t, "after a claim that assigns nothing", c.establishAt(2, ""), "198.18.5.2:2")

	c.expect(c.Claim(pfcp.Claim{Cluster: "a", Assign: true, Addr: mb2u}), accepted)
	check.Equal(t, "back at its own", c.establishAt(3, ""), "198.18.5.1:1")
}
