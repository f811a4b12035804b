// Package target says what a type of target must offer. Each type is a folder below this one,
// and a line in msfc's list of types.
//
// target.go has what the rules and delivery see of a target. types.go has how a type reads its
// configuration, and how msfc runs its driver. The folder tunnel is the smallest example.
package target

import (
	"context"
	"errors"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Target is a configured network that receives bearers.
type Target struct {
	Name, Type string
	// Address is where it is, as the API shows it.
	Address string
	// NetworkID is equal for two targets that lead to the same network. It is empty if that cannot be known.
	NetworkID string
	// SAIs limits the target to some areas.
	SAIs []uint16
	// NR limits it to the areas that have 5G coverage.
	NR bool
	// Radio is the radio that it feeds, which the area table may switch off for an SAI.
	Radio area.Radio
	// Frequencies are where it broadcasts, if the AS is to be told.
	Frequencies []uint32
	// Exit is the way to the target. Its Network may give each leg its own tunnel.
	Exit model.Exit
	// FEC and ROHC say which processing its legs may be given.
	FEC, ROHC bool
	// Direct lets a bearer that has no other leg and no processing do without a user plane.
	Direct bool

	// Signalled means that each leg is a session in a network, and so the fields below apply.
	Signalled bool
	// Timeout is how long one call of its Network may take.
	Timeout time.Duration
	// DelayedStart means that its network answers an Open only once the radio has (TS 29.061 20.3.1), so
	// an activation does not wait for it.
	DelayedStart bool
	// LocalUserPlane means that its network can take a bearer's media from the AS's own user plane.
	LocalUserPlane bool
	// OneSessionPerTMGI means that its session leaves the network no room for another on the same TMGI.
	OneSessionPerTMGI bool
	// IssuesTMGIs means that it issues TMGIs, and so can be named as tmgi.source,
	// unless CannotIssue says why not.
	IssuesTMGIs bool
	CannotIssue error
	// UsesDiameterTLS means that it connects with the certificates of diameter.tls.
	UsesDiameterTLS bool

	// Network and Issuer are set by its [Driver].
	Network Network
	Issuer  Issuer
	// Retired means that it has been removed, and only what it still holds is ended.
	Retired bool
}

// Network is the control plane of a signalled target. It alone knows the state of its sessions.
//
// Only delivery calls Open, Update and Close, one at a time for a TMGI, and they end within
// the target's Timeout. The other methods do no I/O, and are called with the TMGI's lock.
type Network interface {
	// Open starts a leg's session, or takes over one that an earlier Open has left.
	Open(ctx context.Context, b model.Bearer, leg model.Leg) error
	// Update makes sure that the network still has the session, with the leg's Share and with the
	// area and QoS of b. It does not recreate a session that the network has lost.
	Update(ctx context.Context, b model.Bearer, leg model.Leg) error
	// Close ends whatever Open made or may have made.
	Close(ctx context.Context, b model.Bearer, leg model.Leg) error

	// Resume is given each stored leg at start. It reports whether the leg needs an Update.
	Resume(b model.Bearer, leg model.Leg) (outdated bool)
	// Outdated reports whether an Update of an open leg would change anything.
	Outdated(b model.Bearer, leg model.Leg) bool
	// Observe says how a leg stands now. The Session that it returns is stored before the next
	// Open, so a driver that names its sessions does that here.
	Observe(b model.Bearer, leg model.Leg) Observation
	// Forget drops a leg that is not wanted, if it needs no further Close, and reports whether it did.
	Forget(b model.Bearer, leg model.Leg) bool
	// Status is how the network last behaved.
	Status() Status
}

// Observation is a driver's report on a leg. See [model.Observed].
type Observation struct {
	// Open means that the leg has a session which takes media.
	Open bool
	// Unverified means that the session needs an Update, to verify or to correct it.
	Unverified bool
	// Confirmed means that the network has reported that it broadcasts.
	Confirmed bool
	Exit      model.Exit
	// Session is what the driver needs stored, and gets back in Resume.
	Session string
	Fault   model.Fault
	// Ended means that the network has ended the session on purpose, or that the driver has given up on it.
	Ended bool
	// TMGILost means that the network has let the bearer's TMGI expire.
	TMGILost bool
}

// Status is the health of a network. With neither member set, nothing is known.
type Status struct {
	Up bool
	// DownReason says what is wrong with one that is down.
	DownReason string
}

// Issuer is a network that gives out TMGIs. Only Allocate, Refresh and Release do I/O.
type Issuer interface {
	// Allocate returns n TMGIs, or fewer and the reason. Each is then passed to Hold or Discard.
	Allocate(ctx context.Context, n int) ([]model.Outcome, error)
	// Refresh returns an outcome for each TMGI, in order.
	Refresh(ctx context.Context, tmgis []tmgimap.TMGI) []model.Outcome
	Release(ctx context.Context, tmgi tmgimap.TMGI) error
	// Hold says that a TMGI has a lease.
	Hold(tmgi tmgimap.TMGI)
	// Discard gives back, in the background, a TMGI for which no lease was stored.
	// If held is true, it also undoes Hold.
	Discard(tmgi tmgimap.TMGI, held bool)
	// Lost reports whether the network no longer has a TMGI that has a lease.
	Lost(tmgi tmgimap.TMGI) bool
}

// Reports is where a driver passes what it learns by itself.
type Reports interface {
	// Reachable says that a target's network has answered, or with an error why it has not.
	// It does not block.
	Reachable(target string, err error)
	// Changed has a leg observed soon. With flow 0, the issuer is asked about the TMGI instead.
	// It does not block.
	Changed(target string, id model.ID)
	// Store has a leg observed now, and returns once that is stored and its media has followed.
	// The driver must hold no lock.
	Store(ctx context.Context, target string, id model.ID) error
}

// ErrPending is for a call of a [Network] whose request is sent, and whose answer may take long. Its driver
// reports a change when the answer has come, and the same call then returns the result.
var ErrPending = errors.New("the network has yet to answer")

// unreachableError keeps the text of its cause.
type unreachableError struct{ error }

func (e unreachableError) Unwrap() error { return e.error }

// Unreachable marks the error of a call that the network did not answer, as opposed to a refusal.
func Unreachable(err error) error { return unreachableError{error: err} }

// IsUnreachable reports whether an error has the mark of [Unreachable].
func IsUnreachable(err error) bool {
	_, marked := errors.AsType[unreachableError](err)
	return marked
}
