package diameter

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
)

// eviction is why a connection must go, and what its peer is told.
type eviction struct {
	cause uint32
	why   error
}

// Reconfigure replaces the peers and the certificates. A connection stays if it would be
// made or admitted again, and is otherwise ended with a Disconnect-Peer-Request.
func (n *Node) Reconfigure(peers []Peer, config *tls.Config) {
	n.mu.Lock()
	defer n.mu.Unlock()
	old := n.peers
	n.peers = map[string]*peer{}
	n.tls = config
	for _, terms := range peers {
		p := old[terms.Host]
		if p == nil {
			p = &peer{host: terms.Host}
		}
		moved := p.terms.Connect != terms.Connect
		// One that has no connection is tried at once, since its fault may have been mended.
		p.terms = terms
		n.peers[p.host] = p
		if moved || p.conn == nil && p.dial == nil {
			n.startDialling(p)
		}
		n.review(p)
	}
	for host, p := range old {
		if n.peers[host] == nil {
			p.terms = Peer{}
			n.startDialling(p)
			n.review(p)
		}
	}
}

// review evicts a connection that the configuration no longer allows. It needs n.mu.
func (n *Node) review(p *peer) {
	c := p.conn
	if c == nil {
		return
	}
	e := eviction{cause: rebooting}
	switch {
	case n.peers[p.host] != p:
		e = eviction{unwanted, errors.New("the peer is no longer configured")}
	case c.dialled == Endpoint{}:
		e.why = p.terms.admits(c)
	case c.dialled != p.terms.Connect:
		e.why = errors.New("the peer's connect address has changed")
	}
	if e.why == nil {
		e.why = n.stillTrusts(c)
	}
	if e.why != nil {
		select {
		case c.evicted <- e:
		default:
		}
	}
}

// admits returns why a connection that was accepted cannot be this peer's, or nil.
func (p Peer) admits(c *Conn) error {
	cert := certificateOf(c.transport)
	switch {
	case !p.comesFrom(addrOf(c.transport.RemoteAddr())):
		return errors.New("the address is not in the peer's from list")
	case p.TLS && cert == nil:
		return errors.New("the peer must use TLS")
	case cert != nil && !Certifies(cert, p.Host):
		return errors.New("the certificate does not name the peer")
	}
	return nil
}

// stillTrusts checks a chain as of its handshake, so only a change of authorities can fail it.
func (n *Node) stillTrusts(c *Conn) error {
	secured, ok := c.transport.(*tls.Conn)
	if !ok || n.tls == nil {
		return nil
	}
	err := verify(secured.ConnectionState().PeerCertificates, x509.VerifyOptions{Roots: n.tls.RootCAs, CurrentTime: c.began, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageAny}})
	if err != nil {
		return fmt.Errorf("the peer's certificate is no longer trusted: %w", err)
	}
	return nil
}

func verify(chain []*x509.Certificate, options x509.VerifyOptions) error {
	options.Intermediates = x509.NewCertPool()
	for _, cert := range chain[1:] {
		options.Intermediates.AddCert(cert)
	}
	_, err := chain[0].Verify(options)
	return err
}

func (n *Node) credentials() *tls.Config {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.tls
}
