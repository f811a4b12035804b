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
)

// Caller is who sent a request.
type Caller struct {
	Name string
	Role Role
}

// local is everyone, where no users are configured.
const local = "local"

// Identify returns who sent a request, by the settings in force now. A request that
// lasts asks again, and so ends when its user is removed.
func (a *Admin) Identify(r *http.Request) (Caller, error) {
	s := a.settings.Load()
	if len(s.users) == 0 {
		return Caller{local, Administrator}, nil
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
			return Caller{u.name, u.role}, nil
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
	between := x509.NewCertPool()
	for _, c := range chain[1:] {
		between.AddCert(c)
	}
	if _, err := leaf.Verify(x509.VerifyOptions{Roots: s.tls.RootCAs, Intermediates: between, KeyUsages: []x509.ExtKeyUsage{x509.ExtKeyUsageClientAuth}}); err != nil {
		return Caller{}, fmt.Errorf("the client certificate is not valid: %w", err)
	}
	names := slices.Concat(leaf.DNSNames, leaf.EmailAddresses, []string{leaf.Subject.CommonName})
	for _, u := range s.users {
		if u.certificate != "" && slices.ContainsFunc(names, func(name string) bool { return strings.ToLower(name) == u.certificate }) {
			return Caller{u.name, u.role}, nil
		}
	}
	return Caller{}, fmt.Errorf("the client certificate of %.100q is not that of any user", leaf.Subject.CommonName)
}

// Author names the sender of a request for the record. Where there are no users, that
// is the owner of the socket, if the kernel will say.
func (a *Admin) Author(r *http.Request) string {
	if len(a.settings.Load().users) > 0 {
		caller, _ := a.Identify(r) // One that was removed this instant has no name.
		return caller.Name
	}
	from, err := netip.ParseAddrPort(r.RemoteAddr)
	if err != nil {
		return local
	}
	socket, err := netlink.SocketGet(net.TCPAddrFromAddrPort(from), a.Addr())
	// A socket that has been closed has no inode, and shows as root's.
	if err != nil || socket.INode == 0 {
		return local
	}
	return fmt.Sprint("uid:", socket.UID)
}
