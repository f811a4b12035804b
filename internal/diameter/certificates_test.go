package diameter

import (
	"crypto/tls"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

// runTLSNode runs a node with one peer, and returns where it listens, and a function that gives the end of the
// certificate that it has seen of the peer.
func runTLSNode(t *testing.T, host string, config *tls.Config, peer Peer) (Endpoint, func() time.Time) {
	options := nodeOptions(t, host, peer)
	options.TLS = config
	options.Certificates = &certs.Seen{}
	listener, at := listenAt(t, TLS, "127.0.0.1", config)
	runNode(t, options, listener)

	party := certs.Party{Kind: certs.Peer, Name: peer.Host}
	return at, func() time.Time {
		chain := options.Certificates.Retain(map[certs.Party]bool{party: true})[party]
		if chain == nil {
			return time.Time{}
		}
		return chain[0].NotAfter
	}
}

func TestTheCertificateOfAPeerIsSeenEvenIfItHasExpired(t *testing.T) {
	t.Parallel()
	authority := pki.NewAuthority()
	for _, left := range []time.Duration{-time.Minute, time.Hour} {
		end := time.Now().Add(left).Truncate(time.Second)
		config := authority.Between(time.Now().Add(-time.Hour), end).Config(as)

		at, seenByAcceptor := runTLSNode(t, self, authority.Config(self), Peer{Host: as, From: loopback})
		runTLSNode(t, as, config, Peer{Host: self, Connect: at})
		check.Eventually(t, "the node that accepts has seen it", func() bool { return seenByAcceptor().Equal(end) })

		at, _ = runTLSNode(t, as, config, Peer{Host: self, From: loopback})
		_, seenByDialler := runTLSNode(t, self, authority.Config(self), Peer{Host: as, Connect: at})
		check.Eventually(t, "the node that dials has seen it", func() bool { return seenByDialler().Equal(end) })
	}
}
