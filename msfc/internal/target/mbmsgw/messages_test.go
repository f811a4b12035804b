package mbmsgw

import (
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/wire"
)

var (
	ipv4AVP = wire.VendorAVP(codeGGSNAddress, wire.AVPs{192, 0, 2, 1})
	ipv6AVP = wire.VendorAVP(codeGGSNIPv6Address, netip.MustParseAddr("2001:db8::1").AsSlice())
	portAVP = wire.VendorAVP(codeUDPPort, wire.AVPs{0x17, 0x70}) // 6000
)

func TestTunnelsInAnswers(t *testing.T) {
	address := func(octets ...byte) wire.AVPs { return wire.VendorAVP(codeGGSNAddress, octets) }
	port := func(octets wire.AVPs) wire.AVPs { return wire.VendorAVP(codeUDPPort, octets) }
	cases := []struct {
		avps []wire.AVPs
		want string
	}{
		{[]wire.AVPs{ipv4AVP, portAVP}, "192.0.2.1:6000"},
		{[]wire.AVPs{ipv6AVP, portAVP}, "[2001:db8::1]:6000"},
		{[]wire.AVPs{ipv6AVP, ipv4AVP, port(wire.Number(6000))}, "192.0.2.1:6000"},
		{[]wire.AVPs{portAVP}, "only unicast"},
		{[]wire.AVPs{ipv4AVP, portAVP, wire.VendorAVP(codeDataMode, wire.Number(1))}, "asks for multicast"},
		{[]wire.AVPs{ipv4AVP}, "no MBMS-GW-UDP-Port"},
		{[]wire.AVPs{ipv4AVP, port(wire.AVPs("6000"))}, "no MBMS-GW-UDP-Port"},
		{[]wire.AVPs{ipv4AVP, port(wire.AVPs{0, 0})}, "no MBMS-GW-UDP-Port"},
		{[]wire.AVPs{address(232, 0, 0, 1), portAVP}, "232.0.0.1 is not the address of one host"},
		{[]wire.AVPs{address(0, 0, 0, 0), portAVP}, "0.0.0.0 is not the address of one host"},
		{[]wire.AVPs{address(0, 1, 192, 0, 2, 1), portAVP}, "MBMS-GGSN-Address has 6 octets, not 4"},
	}

	for _, c := range cases {
		answer := decodeAnswer(slices.Concat(c.avps...))
		check.Contains(t, fmt.Sprint(answer.tunnel, answer.tunnelErr), c.want)
	}
}

// The stored form must stay readable, and must be written the same.
func TestTheRecord(t *testing.T) {
	const stored = `{"sgmb":1,"id":"msfc;1;2;X","host":"gw","counter":3,"origin":"msfc","digest":"d"}`
	r := recordOf(model.LegRecord{Session: stored}.Leg())
	check.Equal(t, "read", r, record{
		Format: 1, ID: "msfc;1;2;X", Host: "gw", RestartCounter: new(uint32(3)), Origin: "msfc", Digest: "d",
	})
	check.Equal(t, "written", r.marshal(), stored)

	const whole = `{"sgmb":1,"id":"b","host":"gw","counter":3,"state_id":4,"origin":"msfc","digest":"d","fixed":"f",` +
		`"features":0,"transfer_start":17213156997843124224,"reestablishes":true,"replaces":"a","expects_cells":true}`
	check.Equal(t, "every member", recordOf(model.LegRecord{Session: whole}.Leg()).marshal(), whole)

	for _, foreign := range []string{"", "x", `{"id":"a"}`, `{"sgmb":2,"id":"a"}`} {
		check.Equal(t, foreign, recordOf(model.LegRecord{Session: foreign}.Leg()), record{})
	}
}

// FuzzMessage reads a body as an answer, and as a request.
func FuzzMessage(f *testing.F) {
	add := func(command uint32, avps ...wire.AVPs) { f.Add(command, []byte(slices.Concat(avps...))) }
	base := slices.Concat(
		wire.Base(codeSessionID, wire.AVPs("gw;1")),
		wire.Origin("gw"),
		wire.Base(codeDestinationRealm, wire.AVPs("example.net")),
		wire.Base(codeAuthApplicationID, wire.Number(0)),
	)
	success := wire.Base(codeResultCode, wire.Number(diameter.Success))
	add(diameter.ReAuth, success, ipv4AVP, ipv6AVP, portAVP, wire.VendorAVP(codeRestartCounter, wire.Number(1)))
	add(diameter.ReAuth, base, wire.Base(codeReAuthRequestType, wire.Number(0)), heartbeatAVP)
	cause := wire.Base(codeTerminationCause, wire.Number(causeAdministrative))
	diagnostic := wire.VendorAVP(codeDiagnosticInfo, wire.Number(diagnosticUserPlaneFailure))
	add(diameter.SessionTermination, base, cause, diagnostic)

	f.Fuzz(func(t *testing.T, command uint32, body []byte) {
		answer := decodeAnswer(body)
		addr := answer.tunnel.Addr()
		isOneHost := !addr.IsMulticast() && !addr.IsUnspecified()
		usable := answer.tunnel.IsValid() && answer.tunnel.Port() != 0 && isOneHost
		check.Equal(t, "a usable tunnel", usable, answer.tunnelErr == nil)

		request, err := decodeRequest(command, &diameter.Message{Body: body})
		acceptedIncomplete := err == nil && (request.sessionID == "" || request.origin.Host == "")
		refusedWithoutCode := err != nil && resultOf(err) < 3000
		if acceptedIncomplete || refusedWithoutCode {
			t.Fatalf("%+v, %v", request, err)
		}
	})
}
