package sipnode

import (
	"bufio"
	"bytes"
	"log/slog"
	"net/netip"
	"strings"
	"testing"

	"github.com/emiago/sipgo/sip"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/test/check"
)

// Whatever a trusted host sends gets an answer, whose warning stays within its quotes.
func FuzzAnswer(f *testing.F) {
	o := Options{Trusted: []netip.Prefix{netip.MustParsePrefix("192.0.2.1/32")}, Log: slog.New(slog.DiscardHandler)}
	n := newNode(o)

	bodies := []*body.Body{
		nil, {Location: &location.Info{Request: &location.Request{ID: "1"}}, User: "sip:a@b"},
	}
	for _, content := range bodies {
		seed := Outgoing{From: "sip:a@b", To: "sip:c@d", Assert: true, Deregister: true, Body: content}
		f.Add([]byte(check.Must(seed.request()).String()))
	}
	const register = "REGISTER sip:a SIP/2.0\r\nTo: <sip:a@b>\r\nP-Associated-URI: <sip:c@d>\r\n"
	f.Add([]byte(register + "c: message/sip\r\n\r\n" + register + "i: 1\r\nCSeq: 2 REGISTER\r\n\r\n"))
	f.Add([]byte(register + "c: multipart/mixed;boundary=b\r\n\r\n--b\r\nContent-Type: message/sip\r\n\r\n\r\n--b--"))
	f.Add([]byte("MESSAGE sip:a SIP/2.0\r\ne: deflate\r\n\r\n\x03\x00"))
	f.Fuzz(func(t *testing.T, data []byte) {
		message, err := sip.ParseMessage(data)
		request, ok := message.(*sip.Request)
		if err != nil || !ok {
			return
		}
		request.SetSource("192.0.2.1:5060")
		response := n.answer(request, func(in Incoming) *Refusal {
			return &Refusal{Status: Forbidden, Warning: strings.Join(in.Identities, " ") + in.Registered}
		})
		for _, warning := range response.GetHeaders("Warning") {
			if strings.ContainsAny(warning.Value(), "\r\n\\") || strings.Count(warning.Value(), `"`) != 2 {
				t.Fatalf("the warning is %q", warning.Value())
			}
		}
		check.Equal(t, "only OPTIONS is taken", response.IsSuccess(), request.Method == sip.OPTIONS)
	})
}

// A stream and a datagram agree on a message, and what cannot be parsed is refused in one response.
func FuzzFrame(f *testing.F) {
	const head = "MESSAGE sip:a SIP/2.0\r\nv: SIP/2.0/TCP b;branch=z9hG4bK1\r\nCSeq: 1 MESSAGE\r\n"
	for _, rest := range []string{"l: 2\r\n\r\nabc", "l:\r\n 0\r\n\r\n", "t: <\r\nl: 70000\r\n\r\n", "\n"} {
		f.Add([]byte(head + rest))
	}
	f.Add([]byte(head + "Via: SIP / 2.0 / UDP c : 1 ;d=\"e, f\" , SIP/2.0/UDP g\r\nm: <sip:h> ; q = 1\r\nl: 0\r\n\r\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		inDatagram := splitDatagram(data)
		inStream, err := readFrame(bufio.NewReader(bytes.NewReader(data)))
		_, fault := inStream.parse()
		if err == nil && fault == nil {
			check.Equal(t, "the body", string(inStream.body), string(inDatagram.body))
		}

		_, fault = inDatagram.parse()
		if fault != nil {
			response := respond(salvage(inDatagram.head), fault).String()
			check.Equal(t, "empty lines in the refusal", strings.Count(response, "\r\n\r\n"), 1)
		}
	})
}
