package mbmsgw

import (
	"net"
	"net/netip"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
)

func TestTheCertificateOfAGatewayIsSeenEvenIfItHasExpired(t *testing.T) {
	t.Parallel()
	const host = "lte.example.net"
	authority := pki.NewAuthority()
	for _, left := range []time.Duration{-time.Minute, time.Hour} {
		end := time.Now().Add(left).Truncate(time.Second)
		config := authority.Between(time.Now().Add(-time.Hour), end).Config(host)
		listener := check.Must(diameter.Endpoint{Transport: diameter.TLS, Host: "127.0.0.1"}.Listen(config))
		local := diameter.NewLocal(diameter.Identity{Host: host, Realm: "example.net"}, standin.SGmb, 1)
		ignore := func(*diameter.Conn, *diameter.Message) {}
		gateway := diameter.NewNode(diameter.NodeOptions{
			Settings: diameter.Settings{Local: local, MaxMessage: maxMessage, Watchdog: time.Hour, Handle: ignore},
			Peers:    []diameter.Peer{{Host: self, From: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}}},
			Opened:   func(string) {},
			Log:      check.Log(t),
		})
		var running sync.WaitGroup
		t.Cleanup(running.Wait)
		running.Go(func() { gateway.Run(t.Context(), []net.Listener{listener}) })

		r := newRigWithoutGateway(t)
		r.options.TLS = authority.Config(self)
		r.options.Certificates = &certs.Seen{}
		r.addTarget("lte", host, netip.MustParseAddrPort(listener.Addr().String()))
		r.target().Address.Transport = diameter.TLS
		r.start()
		party := certs.Party{Kind: certs.Target, Name: "lte"}
		check.Eventually(t, "the certificate is seen", func() bool {
			chain := r.options.Certificates.Retain(map[certs.Party]bool{party: true})[party]
			return chain != nil && chain[0].NotAfter.Equal(end)
		})
		r.stop()
	}
}
