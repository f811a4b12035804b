package pfcp

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/test/check"
)

func TestAnAnswerHasItsIPv6AddressOutsideTheIngressTunnel(t *testing.T) {
	ingress := netip.MustParseAddrPort("192.0.2.1:20000")
	for _, want := range []netip.Addr{netip.MustParseAddr("2001:db8::1"), {}} {
		response := node.Established(node.Establish(controllerSEID, sample()), controllerSEID, 1, ingress)
		response.SetIngress6(want)
		response = roundTrip(t, response)

		_, got, err := response.Created()
		check.OK(t, err)
		check.Equal(t, "the ingress", got, ingress)
		got6, err := response.Ingress6()
		check.OK(t, err)
		check.Equal(t, "the IPv6 address", got6, want)
	}
}

func TestAnIngress6ThatIsNotIPv6IsRefused(t *testing.T) {
	mapped := netip.MustParseAddr("::ffff:192.0.2.1")
	for _, octets := range [][]byte{{1}, {192, 0, 2, 1}, mapped.AsSlice()} {
		request := node.Establish(controllerSEID, sample())
		request.elements = append(request.elements, ie.NewVendorSpecificIE(ingress6Element, enterpriseID, octets))

		_, _, err := roundTrip(t, request).Establishment()
		check.Equal(t, "the refusal", fmt.Sprint(err), "PFCP cause 69, element 32778: malformed")
	}
}
