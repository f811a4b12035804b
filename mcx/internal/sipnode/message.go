// Package sipnode sends and receives the SIP requests of MCPTT's bearer procedures.
//
// Start with node.go. filter.go decides which hosts are heard, and receive.go which requests.
package sipnode

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/mcx/body"
)

// The transports.
const (
	UDP = "udp"
	TCP = "tcp"
	TLS = "tls"
)

// Hop is where a node listens.
type Hop struct {
	Transport string
	// Host is an IP address or a DNS name.
	Host string
	Port uint16
}

// ParseHop reads a form such as tcp://192.0.2.1:5060. The port defaults to 5060, or 5061 for TLS.
func ParseHop(text string) (Hop, error) {
	u, err := url.Parse(text)
	if err != nil || !isHopURL(u) {
		return Hop{}, fmt.Errorf("%.80q is not like tcp://192.0.2.1:5060; the transports are udp, tcp and tls", text)
	}

	hop := Hop{Transport: u.Scheme, Host: u.Hostname(), Port: 5060}
	if hop.Transport == TLS {
		hop.Port = 5061
	}
	if _, err := netip.ParseAddr(hop.Host); err != nil {
		hop.Host, err = config.HostName(hop.Host)
		if err != nil {
			return hop, err
		}
	}
	if u.Port() != "" {
		hop.Port, err = config.Number[uint16](1, 65535)(u.Port())
	}
	return hop, err
}

func isHopURL(u *url.URL) bool {
	hasOnlyHost := u.User == nil && strings.Trim(u.Path, "/") == "" && u.RawQuery == "" && u.Fragment == ""
	return hasOnlyHost && slices.Contains([]string{UDP, TCP, TLS}, u.Scheme)
}

func (h Hop) address() string { return net.JoinHostPort(h.Host, strconv.Itoa(int(h.Port))) }

func (h Hop) String() string { return h.Transport + "://" + h.address() }

// Outgoing is a MESSAGE to send, or a REGISTER if it has no Body.
type Outgoing struct {
	Next     Hop
	From, To string
	// Assert sends P-Asserted-Identity and -Service, and Prefer their preferred forms.
	Assert, Prefer bool
	Body           *body.Body
	// Deregister makes a REGISTER end the registration.
	Deregister bool
}

// Incoming is a MESSAGE from a trusted host, or a REGISTER if it has no Body.
type Incoming struct {
	// Identities are those in P-Asserted-Identity.
	Identities []string
	// MCPTT means that P-Asserted-Service names it.
	MCPTT bool
	Body  *body.Body
	// Registered is the identity that a REGISTER is about, and Deregister ends its registration.
	Registered string
	Deregister bool
}

// The statuses of a [Refusal].
const (
	BadRequest    = 400
	Forbidden     = 403
	NotFound      = 404
	Unsupported   = 415
	NotAcceptable = 488
	Unavailable   = 503
)

// Refusal is a final response other than success, sent or received.
type Refusal struct {
	Status int
	// Warning is the text of the Warning header.
	Warning string
}

func (r *Refusal) Error() string { return fmt.Sprintf("SIP status %d: %.200q", r.Status, r.Warning) }

// Temporary reports whether the same request may succeed later.
func (r *Refusal) Temporary() bool {
	const timeout, temporarilyUnavailable = 408, 480
	isServerError := r.Status >= 500 && r.Status < 600
	return isServerError || r.Status == timeout || r.Status == temporarilyUnavailable
}
