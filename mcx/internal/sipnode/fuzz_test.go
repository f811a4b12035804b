package sipnode

import (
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
	n := &Node{options: o, filter: newSourceFilter(o)}

	bodies := []*body.Body{
		nil, {Location: &location.Info{Request: &location.Request{ID: "1"}}, User: "sip:a@b"},
	}
	for _, content := range bodies {
		seed := Outgoing{From: "sip:a@b", To: "sip:c@d", Assert: true, Deregister: true, Body: content}
		f.Add([]byte(check.Must(seed.request()).String()))
	}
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
