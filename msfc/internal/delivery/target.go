package delivery

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// GracePeriod is how long a request waits for a healthy target, if it can be answered without it.
	GracePeriod = 500 * time.Millisecond
	// shortGracePeriod replaces it for recoveryTime after a target was down or slow, so that a target
	// which flaps does not cost the whole GracePeriod each time.
	shortGracePeriod = 20 * time.Millisecond
	recoveryTime     = 30 * time.Second
	// maxCallsWhileDown is how many requests that have no other target may try one that is down.
	maxCallsWhileDown = 8
)

// UnreachableBackoff gives the pauses between the calls to a network that does not answer.
var UnreachableBackoff = backoff.Policy{First: 500 * time.Millisecond, Longest: 4 * time.Second}

// Operation is what a network is asked to do.
type Operation uint8

// Open, Update and Close are the methods of [target.Network], and Release is that of [target.Issuer].
const (
	NoOperation Operation = iota
	Open
	Update
	Close
	Release
)

func (o Operation) String() string {
	return [...]string{NoOperation: "none", Open: "open", Update: "update", Close: "close", Release: "release"}[o]
}

// Call is one request to a target's network.
type Call struct {
	Operation Operation
	Target    *target.Target
	// Bearer and Leg are as they were desired when the call began. For Release, only the TMGI is set.
	Bearer model.Bearer
	Leg    model.Leg
}

func (c Call) do(ctx context.Context) error {
	switch c.Operation {
	case Open:
		return c.Target.Network.Open(ctx, c.Bearer, c.Leg)
	case Update:
		return c.Target.Network.Update(ctx, c.Bearer, c.Leg)
	case Close:
		return c.Target.Network.Close(ctx, c.Bearer, c.Leg)
	default:
		return c.Target.Issuer.Release(ctx, c.Bearer.TMGI)
	}
}

// Target paces the calls to one network. While the network is down, one background call at a time
// probes whether it is back, with growing pauses. Once it is back, the number of concurrent calls
// grows by one with each answer, so that the backlog does not arrive all at once.
type Target struct {
	name  string
	rules Rules
	// calls is keyed by TMGI, since a network may tie the sessions of a TMGI to each other.
	calls *Queue[tmgimap.TMGI]
	// observations holds the legs whose driver has reported a change. It has its own workers, so that
	// the reports are read even while the calls hang.
	observations *Queue[model.ID]
	// issuerSlots and issuerSlotsWhileDown bound the allocations and refreshes of TMGIs.
	issuerSlots          semaphore
	issuerSlotsWhileDown semaphore
	// callsContext ends all calls under way when cancelCalls is called.
	callsContext context.Context //nolint:containedctx // It is the lifetime of the calls.
	cancelCalls  context.CancelFunc
	// answers counts the answers of the network that the driver has reported.
	answers atomic.Uint64

	mu sync.Mutex
	// down is why the network is taken to be unreachable, or nil.
	down error
	// recovered is when it last ceased to be down.
	recovered time.Time
	// slow means that the last call, or one that is under way, has outlasted the grace period.
	slow bool
	// lastUnhealthy is when the network was last down or slow.
	lastUnhealthy time.Time
	// window is how many background calls may run at once.
	window int
	// failedProbes counts the failed calls since the network went down.
	failedProbes int
	// probePause is set while the next probe must wait.
	probePause *time.Timer
	// reservedSlots holds the slots that each AS has besides issuerSlots.
	reservedSlots map[model.Owner]reservedSlots
}

func newTarget(name string, rules Rules, workers *Workers) *Target {
	t := &Target{
		name:                 name,
		rules:                rules,
		issuerSlots:          make(semaphore, maxCalls),
		issuerSlotsWhileDown: make(semaphore, maxCallsWhileDown),
		window:               maxBackgroundCalls,
		reservedSlots:        map[model.Owner]reservedSlots{},
	}
	t.callsContext, t.cancelCalls = context.WithCancel(context.Background())
	t.calls = NewQueue(workers, maxBackgroundCalls, maxCalls, t.makeDueCall)
	t.observations = NewQueue(workers, maxCalls, maxCalls, t.observe)
	return t
}

func (t *Target) observe(ctx context.Context, id model.ID, _ Priority) {
	_ = t.rules.Observe(ctx, t.name, id, false) // It fails only as the program stops.
}

// Add queues a TMGI for which a call is due.
func (t *Target) Add(tenant Tenant, tmgi tmgimap.TMGI, p Priority) { t.calls.AddFor(tenant, tmgi, p) }

// makeDueCall makes the next call that is due for a TMGI. Every Open, Update, Close and Release
// goes through here, whether it is a first attempt or a retry.
func (t *Target) makeDueCall(ctx context.Context, tmgi tmgimap.TMGI, queuedAs Priority) {
	// The request that made the work urgent may have been answered meanwhile. What is left is then
	// background work, which must not bypass the pause between the probes of a network that is down.
	minPriority := Background
	if t.Down() != nil {
		minPriority = queuedAs
	}
	call, due := t.rules.BeginCall(t.name, tmgi, minPriority)
	if !due {
		return
	}

	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stopWatching := context.AfterFunc(t.callsContext, cancel)
	defer stopWatching()

	began := time.Now()
	answersBefore := t.answers.Load()
	err := call.do(ctx)
	answered := t.answers.Load() > answersBefore

	t.recordCall(time.Since(began), answered)
	t.rules.EndCall(call, err)
}

// recordCall updates the target's health after a call, and schedules the next probe if it is down.
func (t *Target) recordCall(took time.Duration, answered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()

	// A quick call that needed no answer from the network says nothing about the network's speed.
	if took >= GracePeriod {
		t.slow = true
		t.lastUnhealthy = time.Now()
	} else if answered {
		t.slow = false
	}

	switch {
	case t.down == nil:
		t.window = min(t.window+1, maxBackgroundCalls)
	case t.probePause == nil:
		t.failedProbes++
		t.probePause = time.AfterFunc(UnreachableBackoff.Delay(t.failedProbes), t.Resume)
	}
	t.applyLimits()
}

// Resume ends the pause of a target that is down, so that it is tried now.
func (t *Target) Resume() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.endPause()
	t.applyLimits()
}

// endPause needs t.mu.
func (t *Target) endPause() {
	if t.probePause != nil {
		t.probePause.Stop()
		t.probePause = nil
	}
}

func (t *Target) setReachable(err error) {
	if err == nil {
		t.answers.Add(1)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil && t.down == nil {
		return
	}
	t.down = err
	t.lastUnhealthy = time.Now()
	t.window = 1
	if err == nil {
		t.recovered = t.lastUnhealthy
		t.failedProbes = 0
		t.endPause()
	}
	t.applyLimits()
}

// applyLimits sets how many calls may run at once, by the target's health. It needs t.mu.
func (t *Target) applyLimits() {
	switch {
	case t.down == nil:
		t.calls.SetLimits(t.window, maxCalls)
	case t.probePause == nil:
		t.calls.SetLimits(1, maxCallsWhileDown)
	default:
		t.calls.SetLimits(0, maxCallsWhileDown)
	}
}

// Down returns why the network is taken to be unreachable, or nil.
func (t *Target) Down() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.down
}

// RecoveredSince reports whether the network has ceased to be down at or after some time.
func (t *Target) RecoveredSince(then time.Time) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return !t.recovered.IsZero() && !t.recovered.Before(then)
}

// MaxWait returns how long a request waits for the target, if it can be answered without it.
func (t *Target) MaxWait() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.down != nil || t.slow:
		return 0
	case time.Since(t.lastUnhealthy) < recoveryTime:
		return shortGracePeriod
	}
	return GracePeriod
}

// MarkSlow records that a request has waited for the target in vain. No other request waits for it
// until a call has ended in time.
func (t *Target) MarkSlow() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.slow = true
}
