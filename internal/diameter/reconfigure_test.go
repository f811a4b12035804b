package diameter

import (
	"crypto/tls"
	"net"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/wire"
)

func expectDPR(t *testing.T, p *wire.Peer, host string, cause uint32) {
	t.Helper()
	dpr := p.Next()
	check.Equal(t, "the command", dpr.Command, commandDPR)
	check.Equal(t, "Disconnect-Cause", dpr.Get(avpDisconnectCause).Number(), cause)
	p.Send(dpr.Answer(host, Success))
	p.AwaitClose()
}

func TestOnlyConnectionsThatAreNoLongerAllowedEnd(t *testing.T) {
	r := serve(t)
	conns := map[string]*wire.Peer{}
	r.connect().Expect(UnknownPeer, wire.CER("kept"))

	r.Reconfigure([]Peer{
		{Host: "kept", From: loopback},
		{Host: "gone", From: loopback},
		{Host: "moved", From: loopback},
		{Host: "secured", From: loopback},
	}, nil)
	for _, host := range []string{"kept", "gone", "moved", "secured"} {
		conns[host] = r.connect()
		conns[host].Expect(Success, wire.CER(host))
	}

	r.Reconfigure([]Peer{
		{Host: "kept", From: loopback[:1]},
		{Host: "moved", From: []netip.Prefix{netip.MustParsePrefix("127.0.0.2/32")}},
		{Host: "secured", From: loopback, TLS: true},
	}, nil)

	expectDPR(t, conns["gone"], "gone", causeDoNotWantToTalk)
	expectDPR(t, conns["moved"], "moved", causeRebooting)
	expectDPR(t, conns["secured"], "secured", causeRebooting)
	conns["kept"].Expect(Success, wire.GAR("kept"))
	r.connect().Expect(UnknownPeer, wire.CER("gone"))
	r.connectFrom("127.0.0.2").Expect(Success, wire.CER("moved"))
}

func TestADialledPeerIsFollowedToItsNewAddress(t *testing.T) {
	r := serve(t)
	var p *wire.Peer
	for range 2 {
		listener, at := listenAt(t, TCP, "127.0.0.1", nil)
		r.Reconfigure([]Peer{{Host: as, Connect: at}}, nil)
		if p != nil {
			expectDPR(t, p, as, causeRebooting)
		}
		p = wire.NewPeer(t, check.Must(listener.Accept()))
		p.Send(cea(p.Next(), as))
		p.Expect(Success, wire.GAR(as))
		r.Reconfigure([]Peer{{Host: as, Connect: at}}, nil)
		p.Expect(Success, wire.GAR(as))
	}

	r.Reconfigure(nil, nil)
	expectDPR(t, p, as, causeDoNotWantToTalk)
}

func TestCertificatesAreReplaced(t *testing.T) {
	t.Parallel()
	first := pki.NewAuthority()
	second := pki.NewAuthority()
	peers := []Peer{{Host: as, From: loopback}, {Host: "other", From: loopback}}
	options := nodeOptions(t, self, peers...)
	options.TLS = first.Config(self)
	listener, _ := listenAt(t, TLS, "127.0.0.1", options.TLS)
	r := runNode(t, options, listener)
	open := func(by *pki.Authority, host string, want *tls.Config) *wire.Peer {
		config := by.Config(host)
		config.ServerName = self
		tcp := check.Must(new(net.Dialer).DialContext(t.Context(), "tcp", r.address))
		conn := tls.Client(tcp, config)
		p := wire.NewPeer(t, conn)
		p.Expect(Success, wire.CER(host))
		shown := conn.ConnectionState().PeerCertificates[0]
		check.Equal(t, "the server's certificate", shown.Raw, want.Certificates[0].Leaf.Raw)
		return p
	}

	early := open(first, as, options.TLS)
	renewed := first.Config(self)
	r.Reconfigure(peers, renewed)
	late := open(first, "other", renewed)
	early.Expect(Success, wire.GAR(as))

	replaced := second.Config(self)
	r.Reconfigure(peers, replaced)
	expectDPR(t, early, as, causeRebooting)
	expectDPR(t, late, "other", causeRebooting)
	open(second, as, replaced)
}
