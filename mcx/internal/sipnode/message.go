// Package sipnode sends and takes the SIP requests of MCPTT's bearer procedures.
package sipnode

import (
	"fmt"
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
	if err != nil || !slices.Contains([]string{UDP, TCP, TLS}, u.Scheme) || u.User != nil || strings.Trim(u.Path, "/")+u.RawQuery+u.Fragment != "" {
		return Hop{}, fmt.Errorf("%.80q is not like tcp://192.0.2.1:5060; the transports are udp, tcp and tls", text)
	}
	h := Hop{u.Scheme, u.Hostname(), 5060}
	_, notAddr := netip.ParseAddr(h.Host)
	if notAddr != nil {
		h.Host, err = config.HostName(h.Host)
	}
	if u.Port() != "" && err == nil {
		h.Port, err = config.Number[uint16](1, 65535)(u.Port())
	} else if h.Transport == TLS {
		h.Port++
	}
	return h, err
}

func (h Hop) address() string {
	if strings.Contains(h.Host, ":") {
		return "[" + h.Host + "]:" + strconv.Itoa(int(h.Port))
	}
	return h.Host + ":" + strconv.Itoa(int(h.Port))
}

func (h Hop) String() string { return h.Transport + "://" + h.address() }

// Outgoing is a MESSAGE to send, or a REGISTER if it has no Body.
type Outgoing struct {
	Next     Hop
	From, To string
	// Assert sends P-Asserted-Identity and -Service, and Prefer their preferred forms.
	Assert, Prefer bool
	Body           *body.Body
	// Leave makes a REGISTER end the registration.
	Leave bool
}

// Incoming is a MESSAGE from a trusted host, or a REGISTER if it has no Body.
type Incoming struct {
	// Identities are those in P-Asserted-Identity.
	Identities []string
	// MCPTT means that P-Asserted-Service names it.
	MCPTT bool
	Body  *body.Body
	// Registered is the identity that a REGISTER is about, and Leave ends its registration.
	Registered string
	Leave      bool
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
	// Why is the text of the Warning header.
	Why string
}

func (r *Refusal) Error() string { return fmt.Sprintf("SIP status %d: %.200q", r.Status, r.Why) }

// Passing reports whether the same request may succeed later.
func (r *Refusal) Passing() bool {
	return r.Status >= 500 && r.Status < 600 || r.Status == 408 || r.Status == 480
}
