package diameter

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/internal/certs"
)

// The transports.
const (
	TCP  = "tcp"
	TLS  = "tls"
	SCTP = "sctp"
)

// Endpoint is where a node listens.
type Endpoint struct {
	Transport string
	// Host is an IP address or a DNS name.
	Host string
	Port uint16
}

// ParseEndpoint reads a form such as tcp://192.0.2.1:3868 or tls://[2001:db8::1].
// The port defaults to 3868, or 5868 for TLS.
func ParseEndpoint(s string) (Endpoint, error) {
	scheme, rest, found := strings.Cut(s, "://")
	e := Endpoint{Transport: strings.ToLower(scheme), Port: 3868}
	if !found || !slices.Contains([]string{TCP, TLS, SCTP}, e.Transport) {
		return e, fmt.Errorf("%q must start with tcp://, tls:// or sctp://", s)
	}
	if e.Transport == TLS {
		e.Port = 5868
	}

	rest = strings.TrimSuffix(rest, "/")
	host, port, err := net.SplitHostPort(rest)
	if err != nil {
		host, port, err = net.SplitHostPort(rest + ":" + strconv.Itoa(int(e.Port)))
	}
	number, portErr := strconv.ParseUint(port, 10, 16)
	isValidPort := portErr == nil && number != 0
	isValidHost := host != "" && !strings.ContainsAny(host, "/@ ")
	if err != nil || !isValidPort || !isValidHost {
		return e, fmt.Errorf("%q is not like %s://192.0.2.1:%d or %[2]s://[2001:db8::1]:%[3]d", s, e.Transport, e.Port)
	}
	e.Host = strings.ToLower(host)
	e.Port = uint16(number)
	return e, nil
}

func (e Endpoint) address() string { return net.JoinHostPort(e.Host, strconv.Itoa(int(e.Port))) }

func (e Endpoint) String() string { return e.Transport + "://" + e.address() }

// Listen binds an endpoint whose host is an IP address. TLS demands a certificate of
// every client, under config.RootCAs.
func (e Endpoint) Listen(config *tls.Config) (net.Listener, error) {
	at, err := netip.ParseAddrPort(e.address())
	if err != nil {
		return nil, err
	}
	if e.Transport == SCTP {
		return listenSCTP(at)
	}
	network := "tcp"
	if at.Addr().Is4() {
		network = "tcp4"
	}
	listener, err := net.ListenTCP(network, net.TCPAddrFromAddrPort(at))
	if err != nil {
		return nil, err
	}
	if e.Transport == TCP {
		return listener, nil
	}
	return tlsListener{Listener: listener, config: func() *tls.Config { return config }}, nil
}

// tlsListener asks for the certificates at each connection, so that they can change.
type tlsListener struct {
	net.Listener
	config func() *tls.Config
}

func (l tlsListener) Accept() (net.Conn, error) {
	plain, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	config := l.config().Clone()
	config.ClientAuth = tls.RequireAndVerifyClientCert
	config.ClientCAs = config.RootCAs
	config.SessionTicketsDisabled = true
	return tls.Server(plain, config), nil
}

// Dial connects to an endpoint. With TLS, the server's chain is verified here, and
// its name by [Initiate], against the Origin-Host that it then claims.
func (e Endpoint) Dial(ctx context.Context, config *tls.Config) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	switch {
	case e.Transport == SCTP:
		return dialSCTP(ctx, e.Host, e.Port)
	case e.Transport == TCP:
		return new(net.Dialer).DialContext(ctx, "tcp", e.address())
	case config == nil:
		return nil, errors.New("tls:// needs a TLS configuration")
	}

	config = config.Clone()
	if config.ServerName == "" {
		// crypto/tls cannot verify a chain without a name, so VerifyConnection does it instead.
		config.InsecureSkipVerify = true
		config.VerifyConnection = func(state tls.ConnectionState) error {
			if err := certs.VerifyChain(state.PeerCertificates, x509.VerifyOptions{Roots: config.RootCAs}); err != nil {
				return &tls.CertificateVerificationError{UnverifiedCertificates: state.PeerCertificates, Err: err}
			}
			return nil
		}
	}
	dialer := &tls.Dialer{Config: config}
	return dialer.DialContext(ctx, "tcp", e.address())
}

// certificateOf returns the other side's certificate, or nil without TLS.
func certificateOf(transport net.Conn) *x509.Certificate {
	secured, ok := transport.(*tls.Conn)
	if !ok {
		return nil
	}
	chain := secured.ConnectionState().PeerCertificates
	if len(chain) == 0 {
		return nil
	}
	return chain[0]
}
