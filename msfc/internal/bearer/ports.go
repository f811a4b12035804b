package bearer

import (
	"context"
	"errors"
	"net/netip"

	"github.com/msf-gateway/msf/msfc/internal/area"
)

// The reasons for a refusal. Any other error is a fault of the system.
var (
	ErrNotAuthorized     = errors.New("not authorized")
	ErrQuota             = errors.New("quota exceeded")
	ErrResources         = errors.New("out of resources")
	ErrUnknownTMGI       = errors.New("unknown TMGI")
	ErrNoBearer          = errors.New("the TMGI has no bearer")
	ErrUnknownFlow       = errors.New("unknown flow")
	ErrOverlap           = errors.New("overlaps another bearer of the TMGI")
	ErrQoS               = errors.New("QoS not authorized")
	ErrUnknownArea       = area.ErrUnknown
	ErrAreaNotAuthorized = errors.New("service area not authorized")
	ErrStartTime         = errors.New("unsuitable start time")
)

// Store keeps the state.
type Store interface {
	// Load returns the state as one change from nothing, with notices in order.
	Load() (Change, error)
	// Commit returns once all of a change is durable, or else none of it is.
	Commit(Change) error
}

var (
	// ErrUnavailable means that a user plane cannot be asked now. It calls
	// [Service.Restore] when it can.
	ErrUnavailable = errors.New("user plane unavailable")
	// ErrIngressLost means that a bearer can never again have its address.
	ErrIngressLost = errors.New("the MB2-U address is lost")
)

// UserPlane forwards the media of bearers.
type UserPlane interface {
	// Pick names the node for a new bearer. It may wait a moment for one to be
	// restored, so the caller must hold no TMGI.
	Pick(ctx context.Context) (node string, err error)
	// Has reports whether a node is configured.
	Has(node string) bool
	// Apply makes b.Node forward as b says. If b has no Ingress it chooses one, and
	// keeps nothing on error.
	Apply(ctx context.Context, b Bearer) (netip.AddrPort, error)
	// Remove ends the forwarding, now or when the node is next reached.
	Remove(ctx context.Context, b Bearer)
}

// Target is a configured network that receives bearers.
type Target struct {
	Name string
	// SAIs limits the target to some areas.
	SAIs []uint16
	// Exit is the way to a target that has no Network.
	Exit    Exit
	Network Network
}

// ErrUnchanged marks an error of [Network.Update] after which the network surely
// holds what it held before.
var ErrUnchanged = errors.New("nothing was changed")

// Network is the control plane of a target. Its calls end in bounded time, and
// those for one TMGI never run at once.
type Network interface {
	// Open starts a leg, and returns it with its Exit and Session. Even with an
	// error the leg returned is kept, and passed to the next Open or to Close.
	Open(ctx context.Context, b Bearer, leg Leg) (Leg, error)
	// Update gives a leg the area and QoS of b. was is what the network holds, or
	// nil if that is not known.
	Update(ctx context.Context, b Bearer, was *Bearer, leg Leg) error
	// Close ends whatever Open made or may have made.
	Close(ctx context.Context, b Bearer, leg Leg) error
}
