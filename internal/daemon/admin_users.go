package daemon

import (
	"crypto/sha256"
	"crypto/subtle"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/internal/certs"
)

// Caller is who sent a request.
type Caller struct {
	Name string
	Role Role
}

// localUser is the name of every caller if no users are configured.
const localUser = "local"

// Identify returns who sent a request, by the settings that are in force now. A long request, such as a
// stream, calls it again from time to time, and so ends when its user is removed.
func (a *Admin) Identify(r *http.Request) (Caller, error) {
	s := a.settings.Load()
	if len(s.users) == 0 {
		return Caller{Name: localUser, Role: Administrator}, nil
	}
	header := r.Header.Get("Authorization")
	if header != "" {
		return s.byToken(header)
	}
	if r.TLS != nil && len(r.TLS.PeerCertificates) > 0 {
		return s.byCertificate(r.TLS.PeerCertificates)
	}
	return Caller{}, errNoCredentials
}

var errNoCredentials = errors.New("a token or client certificate is needed")

func (s *AdminSettings) byToken(header string) (Caller, error) {
	scheme, token, _ := strings.Cut(header, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return Caller{}, errors.New(`the Authorization header must be "Bearer" and a token`)
	}
	digest := sha256.Sum256([]byte(strings.TrimSpace(token)))
	for _, u := range s.users {
		if subtle.ConstantTimeCompare(digest[:], u.token[:]) == 1 {
			return Caller{Name: u.name, Role: u.role}, nil
		}
	}
	return Caller{}, errors.New("the token is not that of any user")
}

// byCertificate verifies the chain at each request, and not in the handshake: a
// connection may outlive its certificate, or the trust in its authority.
func (s *AdminSettings) byCertificate(chain []*x509.Certificate) (Caller, error) {
	if s.tls.RootCAs == nil {
		return Caller{}, errNoCredentials
	}
	leaf := chain[0]
	options := x509.VerifyOptions{Roots: s.tls.RootCAs, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}
	if err := certs.VerifyChain(chain, options); err != nil {
		return Caller{}, fmt.Errorf("the client certificate is not valid: %w", err)
	}

	names := slices.Concat(leaf.DNSNames, leaf.EmailAddresses, []string{leaf.Subject.CommonName})
	for i, name := range names {
		names[i] = strings.ToLower(name)
	}
	for _, u := range s.users {
		if u.certificate != "" && slices.Contains(names, u.certificate) {
			return Caller{Name: u.name, Role: u.role}, nil
		}
	}
	return Caller{}, fmt.Errorf("the client certificate of %.100q is not that of any user", leaf.Subject.CommonName)
}

// Author names the sender of a request for the audit log. If no users are configured, that is the Unix user
// who owns the client's socket, provided that the kernel reports it.
func (a *Admin) Author(r *http.Request) string {
	if len(a.settings.Load().users) > 0 {
		caller, _ := a.Identify(r) // A user who has just been removed gets no name.
		return caller.Name
	}
	from, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return localUser
	}
	socket, err := netlink.SocketGet(net.TCPAddrFromAddrPort(from), a.Addr())
	// A socket that has been closed has no inode, and shows as root's.
	if err != nil || socket.INode == 0 {
		return localUser
	}
	return fmt.Sprint("uid:", socket.UID)
}
