package coordination

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/json"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

func TestOnlyAPeerWithACertificateGetsIn(t *testing.T) {
	l := newLender(t)
	authority := pki.NewAuthority()
	listener := check.Must(new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0"))
	ctx, stop := context.WithCancel(t.Context())
	served := make(chan error)
	go func() { served <- l.controller.Serve(ctx, listener, authority.Config("127.0.0.1").Clone) }()
	try := func(config *tls.Config) error {
		transport := newTransport(config.Clone, check.Timeout)
		defer transport.CloseIdleConnections()
		_, err := call[discoveryResponse](ctx, transport, check.Timeout, http.MethodPost,
			"https://"+listener.Addr().String()+"/v1/discovery", discoveryRequest{SAIs: []uint16{1}})
		return err
	}

	peer := authority.Config("two.example")
	check.OK(t, try(peer))
	check.Equal(t, "an unknown peer", causeOf(try(authority.Config("four.example"))), causeForbidden)
	foreign := pki.NewAuthority().Config("two.example")

	refusedConfigs := map[string]*tls.Config{
		"no certificate":                    {RootCAs: peer.RootCAs},
		"another authority's":               {RootCAs: peer.RootCAs, Certificates: foreign.Certificates},
		"a controller of another authority": {RootCAs: foreign.RootCAs, Certificates: peer.Certificates},
	}
	for name, config := range refusedConfigs {
		check.Equal(t, name+" is refused", try(config) != nil, true)
	}
	stop()
	check.OK(t, <-served)
}

// Every exchange of the other tests is validated against the description as well.
func TestTheDescriptionHasJustTheRoutes(t *testing.T) {
	doc, _ := description()
	check.OK(t, doc.Validate(t.Context()))
	var described, served []string
	for path, item := range doc.Paths.Map() {
		for method := range item.Operations() {
			described = append(described, method+" /v1"+path)
		}
	}
	for pattern := range (&Controller{}).operations() {
		served = append(served, pattern)
	}
	slices.Sort(described)
	slices.Sort(served)
	check.Equal(t, "operations", served, described)
}

func FuzzRequests(f *testing.F) {
	paths := []string{
		"POST discovery",
		"PUT reservations/a",
		"PUT reservations/b",
		"POST reservations/a/release",
		"POST reservations/a/announcements",
		"POST reservations/a/renewal",
	}
	contentType, data, _ := announcing(1).Marshal() // Another test shows that it can be.
	announcement := sipMessage{Public: annPublic, Next: "tcp://198.51.100.7", ContentType: contentType, Body: data}
	// There is one seed for each path, in the same order.
	seeds := []any{
		discoveryRequest{SAIs: []uint16{1}, Bandwidth: callRate, QCI: 65},
		requestFor(1, callRate),
		requestFor(1, 2*callRate),
		releaseRequest{TMGI: requestFor(1, 0).TMGI, Bandwidth: callRate, Remaining: 0},
		announcement,
		cursor{Epoch: "x", Revision: 1},
	}
	for operation, seed := range seeds {
		f.Add(uint8(operation), check.Must(json.Marshal(seed)))
	}

	f.Fuzz(func(t *testing.T, operation uint8, text []byte) {
		l := newLender(t)
		l.controller.store.db.NoSync = true
		l.controller.Offer("city", share(1, 2, 1))
		l.put("a", requestFor(1, callRate), accepted)

		method, path, _ := strings.Cut(paths[int(operation)%len(paths)], " ")
		request := httptest.NewRequestWithContext(t.Context(), method, "/v1/"+path, bytes.NewReader(text))
		answer := httptest.NewRecorder()
		request.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{DNSNames: []string{"two.example"}}}}
		l.controller.handler().ServeHTTP(answer, request)

		validAnswer := answer.Code < http.StatusInternalServerError && json.Valid(answer.Body.Bytes())
		if !validAnswer || l.available() > 2*callRate {
			t.Fatalf("status %d, with %d bit/s available: %s", answer.Code, l.available(), answer.Body)
		}
	})
}

func FuzzRelay(f *testing.F) {
	l := newLender(f)
	l.controller.Offer("city", share(1, 2, 1))
	l.put("a", requestFor(1, 2*callRate), accepted)
	l.stop() // The lease is not to lapse.
	f.Add(packetTo(5066))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		to, _ := l.controller.admit(datagram, mediaFrom)
		if to.IsValid() && !bytes.Contains(datagram, group.AsSlice()) {
			t.Fatalf("relayed: %x", datagram)
		}
	})
}
