// Package sipnode sends and receives the SIP requests of MCPTT's bearer procedures.
//
// Start with node.go. send.go decides where a request goes, among the servers that locate.go finds.
// datagrams.go and connections.go carry messages, frame.go finds their ends, and dispatch.go passes
// them on. filter.go decides which hosts are heard, and receive.go which requests.
package sipnode

import (
	"fmt"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
)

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
	// Associated are the other identities that the registration covers.
	Associated []string
	// Lifetime is 0 if the REGISTER states none.
	Lifetime time.Duration
	// CallID and CSeq are those of the client's own REGISTER if that is enclosed, or else the request's.
	CallID string
	CSeq   uint32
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
