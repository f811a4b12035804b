package diameter

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/internal/certs"
)

// disconnectReason is why this node ends a connection, and the Disconnect-Cause that its DPR gives.
type disconnectReason struct {
	cause uint32
	why   error
}

// Reconfigure replaces the peers and the certificates. A connection stays if it would be
// made or admitted again, and is otherwise ended with a Disconnect-Peer-Request.
func (n *Node) Reconfigure(peers []Peer, tlsConfig *tls.Config) {
	n.mu.Lock()
	defer n.mu.Unlock()
	old := n.peers
	n.peers = map[string]*peer{}
	n.tls = tlsConfig

	for _, config := range peers {
		p := old[config.Host]
		if p == nil {
			p = &peer{host: config.Host}
		}
		moved := p.config.Connect != config.Connect
		p.config = config
		n.peers[p.host] = p

		// A peer that is in its back-off is dialled at once, since the reload may have fixed the fault.
		isIdle := p.conn == nil && p.dial == nil
		if moved || isIdle {
			n.startDialling(p)
		}
		n.evictIfNotAllowed(p)
	}

	for host, p := range old {
		if n.peers[host] == nil {
			p.config = Peer{}
			n.startDialling(p) // Without an address, this only stops the dialler.
			n.evictIfNotAllowed(p)
		}
	}
}

// evictIfNotAllowed has a peer's connection ended if the configuration no longer allows it. It needs n.mu.
func (n *Node) evictIfNotAllowed(p *peer) {
	c := p.conn
	if c == nil {
		return
	}
	reason := disconnectReason{cause: causeRebooting}
	wasAccepted := c.dialledTo == Endpoint{}
	switch {
	case n.peers[p.host] != p:
		reason.cause = causeDoNotWantToTalk
		reason.why = errors.New("the peer is no longer configured")
	case wasAccepted:
		reason.why = p.config.checkAccepted(c)
	case c.dialledTo != p.config.Connect:
		reason.why = errors.New("the peer's connect address has changed")
	}
	if reason.why == nil {
		reason.why = n.checkStillTrusted(c)
	}
	if reason.why == nil {
		return
	}

	select {
	case c.evictions <- reason:
	default: // An earlier reason is waiting already.
	}
}

// checkAccepted returns why a connection that was accepted cannot be this peer's, or nil.
func (p Peer) checkAccepted(c *Conn) error {
	cert := certificateOf(c.transport)
	switch {
	case !p.comesFrom(addrOf(c.transport.RemoteAddr())):
		return errors.New("the address is not in the peer's from list")
	case p.TLS && cert == nil:
		return errors.New("the peer must use TLS")
	case cert != nil && !certs.Certifies(cert, p.Host):
		return errors.New("the certificate does not name the peer")
	}
	return nil
}

// checkStillTrusted verifies the peer's chain as of the time of its handshake, so that only a change of
// authorities can fail it.
func (n *Node) checkStillTrusted(c *Conn) error {
	secured, ok := c.transport.(*tls.Conn)
	if !ok || n.tls == nil {
		return nil
	}
	options := x509.VerifyOptions{
		Roots:       n.tls.RootCAs,
		CurrentTime: c.began,
		KeyUsages:   []x509.ExtKeyUsage{x509.ExtKeyUsageAny},
	}
	if err := certs.VerifyChain(secured.ConnectionState().PeerCertificates, options); err != nil {
		return fmt.Errorf("the peer's certificate is no longer trusted: %w", err)
	}
	return nil
}

func (n *Node) currentTLS() *tls.Config {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.tls
}
