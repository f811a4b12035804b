package sipnode_test

import (
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/pki"
)

const (
	ann            = "sip:ann@ims.example"
	serverIdentity = "sip:mbms@mc.example"
)

var transports = []string{sipnode.UDP, sipnode.TCP, sipnode.TLS}

// node listens on a loopback address of its own.
type node struct {
	*sipnode.Node
	addr    netip.Addr
	got     chan sipnode.Incoming
	refusal atomic.Pointer[sipnode.Refusal]
	secure  atomic.Pointer[tls.Config]
	log     logText
}

func hop(transport string, at netip.Addr) sipnode.Hop {
	return check.Must(sipnode.ParseHop(transport + "://" + net.JoinHostPort(at.String(), "")))
}

func TestMain(m *testing.M) { os.Exit(netlab.Isolate(m.Run)) }

func start(t *testing.T, at, trusted netip.Addr, secure *tls.Config, transports ...string) *node {
	var hops []sipnode.Hop
	for _, transport := range transports {
		hops = append(hops, hop(transport, at))
	}
	n := listenOn(t, nil, trusted, secure, hops...)
	n.serve(t)
	return n
}

// listenOn binds a node in a namespace, which is the test's own if host is nil.
func listenOn(t *testing.T, host *netlab.Host, trusted netip.Addr, secure *tls.Config, hops ...sipnode.Hop) *node {
	n := &node{addr: netip.MustParseAddr(hops[0].Host), got: make(chan sipnode.Incoming, 1024)}
	n.secure.Store(secure)
	o := sipnode.Options{
		Listen:  hops,
		Trusted: []netip.Prefix{netip.PrefixFrom(trusted, trusted.BitLen())},
		TLS:     n.secure.Load,
		Home:    mcxtest.Home(),
		Log:     slog.New(slog.NewTextHandler(io.MultiWriter(t.Output(), &n.log), nil)),
	}
	check.OK(t, host.Do(func() (err error) {
		n.Node, err = sipnode.Listen(o)
		return err
	}))
	check.Close(t, n.Node)
	return n
}

func (n *node) serve(t *testing.T) {
	check.OK(t, n.Serve(func(in sipnode.Incoming) *sipnode.Refusal {
		n.got <- in
		return n.refusal.Load()
	}))
}

type logText struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logText) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(line)
}

func (l *logText) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

func pair(t *testing.T, transports ...string) (a, b *node) {
	one := mcxtest.Host()
	other := mcxtest.Host()
	ca := pki.NewAuthority()
	a = start(t, one, other, ca.Config(one.String()), transports...)
	b = start(t, other, one, ca.Config(other.String()), transports...)
	return a, b
}

func message(transport string, to *node, size int) sipnode.Outgoing {
	content := &body.Body{
		Location: &location.Info{Request: &location.Request{ID: "1"}},
		MIKEY:    media.Noise(size, 1),
		User:     ann,
	}
	return sipnode.Outgoing{Next: hop(transport, to.addr), From: serverIdentity, To: ann, Assert: true, Body: content}
}

func TestEachTransportBothWays(t *testing.T) {
	for _, transport := range transports {
		a, b := pair(t, transport)
		directions := []struct{ from, to *node }{{a, b}, {b, a}, {a, b}}
		for _, direction := range directions {
			for _, size := range []int{1, 2000, 30_000} {
				m := message(transport, direction.to, size)
				check.OK(t, direction.from.Send(t.Context(), m))
				check.Equal(t, transport, <-direction.to.got,
					sipnode.Incoming{Identities: []string{serverIdentity}, MCPTT: true, Body: m.Body})
			}
		}
		for _, deregister := range []bool{false, true} {
			register := sipnode.Outgoing{Next: hop(transport, b.addr), From: ann, To: ann, Deregister: deregister}
			check.OK(t, a.Send(t.Context(), register))
			got := <-b.got
			check.Equal(t, "a registration, which never runs out", got,
				sipnode.Incoming{Registered: ann, Deregister: deregister, CallID: got.CallID, CSeq: 1})
		}
	}
}

func TestManyRequestsAtOnce(t *testing.T) {
	for _, transport := range transports {
		a, b := pair(t, transport)
		var sending sync.WaitGroup
		for range 50 {
			sending.Go(func() {
				if err := a.Send(t.Context(), message(transport, b, 1)); err != nil {
					t.Error(err)
				}
			})
		}
		sending.Wait()
		check.Equal(t, "requests over "+transport, len(b.got), 50)
	}
}

// RFC 3261 18.1.1. The peer has only TCP.
func TestALongRequestGoesByTCP(t *testing.T) {
	from := mcxtest.Host()
	to := start(t, mcxtest.Host(), from, nil, sipnode.TCP)
	sender := start(t, from, to.addr, nil, sipnode.UDP)

	check.OK(t, sender.Send(t.Context(), message(sipnode.UDP, to, 1300)))
}

func TestAPeerThatStartsAgainIsReachedAgain(t *testing.T) {
	a, b := pair(t, sipnode.TCP)
	check.OK(t, a.Send(t.Context(), message(sipnode.TCP, b, 1)))
	check.OK(t, b.Close())
	if a.Send(t.Context(), message(sipnode.TCP, b, 1)) == nil {
		t.Fatal("a node that is closed has answered")
	}
	start(t, b.addr, a.addr, nil, sipnode.TCP)
	check.Eventually(t, "it answers", func() bool { return a.Send(t.Context(), message(sipnode.TCP, b, 1)) == nil })
}

func TestOnlyATrustedHostIsHeard(t *testing.T) {
	for _, transport := range transports {
		ca := pki.NewAuthority()
		at := mcxtest.Host()
		from := mcxtest.Host()
		to := start(t, at, mcxtest.Host(), ca.Config(at.String()), transport)
		untrusted := start(t, from, mcxtest.Host(), ca.Config(from.String()), transport)

		requests := []sipnode.Outgoing{
			message(transport, to, 1), {Next: hop(transport, at), From: ann, To: ann, Deregister: true},
		}
		for _, m := range requests {
			check.Contains(t, fmt.Sprint(untrusted.Send(t.Context(), m)), "403", "may not assert identities")
		}
		check.Equal(t, "requests taken over "+transport, len(to.got), 0)
	}
}

func TestTLSChecksBothEnds(t *testing.T) {
	ca := pki.NewAuthority()
	at := mcxtest.Host()
	from := mcxtest.Host()
	foreign := pki.NewAuthority().Config(from.String())
	foreign.RootCAs = ca.Config("any").RootCAs

	cases := map[string]struct{ server, client *tls.Config }{
		"a server with another name":    {ca.Config("other.example"), ca.Config(from.String())},
		"a client that knows no CA":     {ca.Config(at.String()), nil},
		"a client with no certificate":  {ca.Config(at.String()), &tls.Config{RootCAs: foreign.RootCAs}},
		"a client of another authority": {ca.Config(at.String()), foreign},
	}
	for name, configs := range cases {
		t.Run(name, func(t *testing.T) {
			to := start(t, at, from, configs.server, sipnode.TLS)
			client := start(t, from, at, configs.client, sipnode.TCP)
			err := client.Send(t.Context(), message(sipnode.TLS, to, 1))
			if err == nil || len(to.got) > 0 {
				t.Fatal("the request was taken")
			}
		})
	}
}

func TestTextCannotBreakOutOfAHeader(t *testing.T) {
	a, b := pair(t, sipnode.TCP)
	b.refusal.Store(&sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: "\"\r\nX: é" + strings.Repeat("a", 500)})
	err := a.Send(t.Context(), message(sipnode.TCP, b, 1))
	warning := `399 msfmcx "'''X: '` + strings.Repeat("a", 193) + `"` // It is cut to 200 characters.
	check.Equal(t, "the refusal", err, error(&sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: warning}))

	m := message(sipnode.TCP, b, 1)
	m.To = "sip:ann@ims.example>\r\nP-Asserted-Identity: <sip:bob@ims.example"
	check.Contains(t, fmt.Sprint(a.Send(t.Context(), m)), "is not a SIP URI")
	check.Equal(t, "requests", len(b.got), 1)
}

func TestHops(t *testing.T) {
	cases := map[string]string{
		"udp://192.0.2.1":       "udp://192.0.2.1:5060",
		"TLS://Core.example/":   "tls://core.example",
		"tls://192.0.2.1":       "tls://192.0.2.1:5061",
		"tcp://a.example:5060":  "tcp://a.example:5060",
		"tcp://[2001:db8::1]:7": "tcp://[2001:db8::1]:7",
		"192.0.2.1:5060":        "is not like",
		"ws://a.example":        "is not like",
		"tcp://u@a.example":     "is not like",
		"tcp://a.example:0":     "65535",
		"tcp://":                "name",
	}
	for text, want := range cases {
		h, err := sipnode.ParseHop(text)
		if err == nil {
			check.Equal(t, text, h.String(), want)
		} else {
			check.Contains(t, err.Error(), want)
		}
	}
}

func TestEachIPVersionHasItsOwnListener(t *testing.T) {
	link := mcxtest.NewLink(t)
	for _, transport := range []string{sipnode.UDP, sipnode.TCP} {
		peer := listenOn(t, link.Peer, link.Near6, nil, hop(transport, link.Far6))
		peer.serve(t)
		n := listenOn(t, nil, link.Far6, nil, hop(transport, link.Near), hop(transport, link.Near6))
		n.serve(t)
		check.OK(t, n.Send(t.Context(), message(transport, peer, 1)))
	}
}

func TestANodeWithNoUDPListenerSendsByUDP(t *testing.T) {
	from := mcxtest.Host()
	to := start(t, mcxtest.Host(), from, nil, sipnode.UDP)
	sender := start(t, from, mcxtest.Host(), nil, sipnode.TCP)
	check.OK(t, sender.Send(t.Context(), message(sipnode.UDP, to, 1)))
}
