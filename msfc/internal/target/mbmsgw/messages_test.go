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
	v4   = wire.Own(916, wire.AVPs{192, 0, 2, 1})
	v6   = wire.Own(917, netip.MustParseAddr("2001:db8::1").AsSlice())
	port = wire.Own(927, wire.AVPs{0x17, 0x70})
)

func TestTunnelsInAnswers(t *testing.T) {
	for _, c := range []struct {
		avps []wire.AVPs
		want string
	}{
		{[]wire.AVPs{v4, port}, "192.0.2.1:6000"},
		{[]wire.AVPs{v6, port}, "[2001:db8::1]:6000"},
		{[]wire.AVPs{v6, v4, wire.Own(927, wire.Number(6000))}, "192.0.2.1:6000"},
		{[]wire.AVPs{port}, "only unicast"},
		{[]wire.AVPs{v4}, "no MBMS-GW-UDP-Port"},
		{[]wire.AVPs{v4, wire.Own(927, wire.AVPs("6000"))}, "no MBMS-GW-UDP-Port"},
		{[]wire.AVPs{v4, wire.Own(927, wire.AVPs{0, 0})}, "no MBMS-GW-UDP-Port"},
		{[]wire.AVPs{wire.Own(916, wire.AVPs{232, 0, 0, 1}), port}, "232.0.0.1 is not the address of one host"},
		{[]wire.AVPs{wire.Own(916, wire.Number(0)), port}, "0.0.0.0 is not the address of one host"},
		{[]wire.AVPs{wire.Own(916, wire.AVPs{0, 1, 192, 0, 2, 1}), port}, "MBMS-GGSN-Address has 6 octets, not 4"},
	} {
		a := decodeAnswer(slices.Concat(c.avps...))
		check.Contains(t, fmt.Sprint(a.tunnel, a.tunnelErr), c.want)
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
	for _, foreign := range []string{"", "x", `{"id":"a"}`, `{"sgmb":2,"id":"a"}`} {
		check.Equal(t, foreign, recordOf(model.LegRecord{Session: foreign}.Leg()), record{})
	}
}

// FuzzMessage reads a body as an answer, and as a request.
func FuzzMessage(f *testing.F) {
	add := func(command uint32, avps ...wire.AVPs) { f.Add(command, []byte(slices.Concat(avps...))) }
	base := slices.Concat(
		wire.Base(263, wire.AVPs("gw;1")),
		wire.Origin("gw"),
		wire.Base(283, wire.AVPs("example.net")),
		wire.Base(258, wire.Number(0)),
	)
	add(diameter.ReAuth, wire.Base(268, wire.Number(2001)), v4, v6, port, wire.Own(932, wire.Number(1)))
	add(diameter.ReAuth, base, wire.Base(285, wire.Number(0)), wire.Own(902, wire.Number(3)))
	add(diameter.SessionTermination, base, wire.Base(295, wire.Number(4)), wire.Own(933, wire.Number(1)))
	f.Fuzz(func(t *testing.T, command uint32, body []byte) {
		a := decodeAnswer(body)
		addr := a.tunnel.Addr()
		usable := a.tunnel.IsValid() && a.tunnel.Port() != 0 && !addr.IsMulticast() && !addr.IsUnspecified()
		check.Equal(t, "a usable tunnel", usable, a.tunnelErr == nil)

		r, err := decodeRequest(command, &diameter.Message{Body: body})
		acceptedIncomplete := err == nil && (r.sessionID == "" || r.origin.Host == "")
		refusedWithoutCode := err != nil && resultOf(err) < 3000
		if acceptedIncomplete || refusedWithoutCode {
			t.Fatalf("%+v, %v", r, err)
		}
	})
}
