package diameter

import (
	"crypto/tls"
	"errors"
	"net"

	"github.com/msf-gateway/msf/internal/certs"
)

// Handshake describes how the connection was secured with a configuration. Without TLS it shows nothing.
func (c *Conn) Handshake(config *tls.Config) certs.Handshake {
	handshake := certs.Handshake{Config: config}
	if secured, ok := c.transport.(*tls.Conn); ok {
		handshake.Shown = secured.ConnectionState().PeerCertificates
	}
	return handshake
}

func (n *Node) noteHandshake(host string, handshake certs.Handshake) {
	n.options.Certificates.Note(certs.Party{Kind: certs.Peer, Name: host}, handshake)
}

// noteRefusedCertificate notes a certificate that was refused before its sender could name itself. It
// counts for a peer that it names, that may come from that address, and that has no connection.
func (n *Node) noteRefusedCertificate(from net.Addr, why error) {
	refusal, ok := errors.AsType[*tls.CertificateVerificationError](why)
	if !ok || len(refusal.UnverifiedCertificates) == 0 {
		return
	}
	var hosts []string
	n.mu.Lock()
	for host, p := range n.peers {
		mayBeSender := p.conn == nil && p.config.comesFrom(addrOf(from))
		if mayBeSender && certs.Certifies(refusal.UnverifiedCertificates[0], host) {
			hosts = append(hosts, host)
		}
	}
	n.mu.Unlock()

	for _, host := range hosts {
		n.noteHandshake(host, certs.Handshake{Config: n.currentTLS(), Err: why, Name: host})
	}
}
