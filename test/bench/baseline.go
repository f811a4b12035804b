package bench

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
	"github.com/fiorix/go-diameter/v4/diam/dict"
	"github.com/fiorix/go-diameter/v4/diam/sm"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
)

const vendor = 10415

// baselineDictionary holds the AVPs of an activation, so that they are decoded.
func baselineDictionary() string {
	var avps strings.Builder
	for kind, codes := range map[string][]int{"Grouped": {628, 1016, 1034, 3504}, "OctetString": {900, 903}, "Unsigned32": {515, 629, 630, 902, 1025, 1028, 1046, 1047, 1048}} {
		for _, code := range codes {
			fmt.Fprintf(&avps, `<avp name="MB2-%d" code="%[1]d" vendor-id="%d"><data type="%s"/></avp>`, code, vendor, kind)
		}
	}
	const rule = `<rule avp="Session-Id" required="true"/>`
	return fmt.Sprintf(`<diameter><application id="%d" type="auth" name="MB2-C"><vendor id="%d"/>
		<command code="%d" short="GA" name="GCS-Action"><request>%s</request><answer>%[4]s</answer></command>%s
		</application></diameter>`, mb2.ApplicationID, vendor, mb2.CommandAction, rule, &avps)
}

// ServeBaseline is a bare go-diameter server. It gives each activation the answer
// that msfc would, and checks, stores and forwards nothing.
func ServeBaseline(ctx context.Context, at netip.AddrPort, ready io.Writer) error {
	if err := dict.Default.Load(strings.NewReader(baselineDictionary())); err != nil {
		return err
	}
	mux := sm.New(&sm.Settings{OriginHost: lab.GatewayHost, OriginRealm: lab.Realm, VendorID: vendor, ProductName: "baseline"})
	var serial atomic.Uint32
	mux.HandleIdx(diam.CommandIndex{AppID: mb2.ApplicationID, Code: mb2.CommandAction, Request: true}, diam.HandlerFunc(func(c diam.Conn, m *diam.Message) {
		_, _ = baselineAnswer(m, at, serial.Add(1)).WriteTo(c) // The client reports a missing answer.
	}))
	// The library leaves a DPR unanswered.
	mux.HandleFunc("DPR", func(c diam.Conn, _ *diam.Message) { c.Close() })
	listener, err := net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() {
		log.SetOutput(io.Discard) // The library logs its own end as an error.
		_ = listener.Close()
	})()
	if _, err := fmt.Fprintln(ready, "listening"); err != nil {
		return err
	}
	if err := diam.Serve(listener, mux); ctx.Err() == nil {
		return err
	}
	return nil
}

func baselineAnswer(request *diam.Message, at netip.AddrPort, serial uint32) *diam.Message {
	base := func(code uint32, data datatype.Type) *diam.AVP { return diam.NewAVP(code, avp.Mbit, 0, data) }
	own := func(code uint32, data datatype.Type) *diam.AVP { return diam.NewAVP(code, avp.Mbit, vendor, data) }
	group := func(code uint32, members ...*diam.AVP) *diam.AVP { return own(code, &diam.GroupedAVP{AVP: members}) }
	type number = datatype.Unsigned32
	type octets = datatype.OctetString
	answer := request.Answer(diam.Success)
	answer.InsertAVP(request.AVP[0])
	for _, a := range []*diam.AVP{
		base(avp.AuthApplicationID, number(mb2.ApplicationID)), base(avp.AuthSessionState, number(1)),
		base(avp.OriginHost, octets(lab.GatewayHost)), base(avp.OriginRealm, octets(lab.Realm)), base(avp.OriginStateID, number(1)),
		group(628, base(avp.VendorID, number(vendor)), own(629, number(1)), own(630, number(0))),
		group(3505, own(900, octets([]byte{byte(serial >> 16), byte(serial >> 8), byte(serial), 0x00, 0xF1, 0x10})),
			own(920, octets("\x00\x01")), own(904, octets("\x07\x08\x00")), own(3506, number(1)),
			own(3500, datatype.Address(at.Addr().AsSlice())), own(3501, number(20000))),
		own(932, number(1)),
	} {
		answer.AddAVP(a)
	}
	return answer
}
