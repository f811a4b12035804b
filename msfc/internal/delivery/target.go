package delivery

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// Grace is how long a request that can be answered without a healthy target waits for it.
	Grace = 500 * time.Millisecond
	// shortGrace takes its place for recoveryTime after a target was down or slow. So one that
	// flaps does not cost the whole Grace each time.
	shortGrace   = 20 * time.Millisecond
	recoveryTime = 30 * time.Second
	// maxCallsWhileDown is how many requests that have no other way may try a target that is down.
	maxCallsWhileDown = 8
)

// Operation is what a network is asked to do.
type Operation uint8

// Open, Update and Close are those of [target.Network], and Release is that of [target.Issuer].
const (
	Open Operation = iota + 1
	Update
	Close
	Release
)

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

// Target paces the calls to one network. While that is down, one background call at a time finds
// out whether it is back, with growing pauses. After that the number of calls grows by one with
// each answer, so the backlog does not arrive at once.
type Target struct {
	name  string
	rules Rules
	// calls is keyed by TMGI, since a network may tie the sessions of a TMGI to each other.
	calls *Queue[tmgimap.TMGI]
	// news has its own workers, so that it is taken while the calls hang.
	news *Queue[model.ID]
	// issuing and issuingWhileDown are semaphores for the requests about TMGIs.
	issuing, issuingWhileDown chan struct{}
	// abandoned ends its calls, once abandon has been called.
	abandoned context.Context //nolint:containedctx // It is the lifetime of the calls.
	abandon   context.CancelFunc
	// answers counts those that the driver has reported.
	answers atomic.Uint64

	mu sync.Mutex
	// down is why the network is taken to be out of reach, or nil.
	down error
	// slow means that the last call, or one that is under way, has outlasted its grace.
	slow bool
	// troubled is when it was last down or slow.
	troubled time.Time
	// window is how many background calls may run.
	window int
	// probes counts the failed calls since it went down. pause is set while the next must wait.
	probes int
	pause  *time.Timer
	// ownSlots holds each AS's semaphores, which it has besides issuing.
	ownSlots map[model.Owner]ownSlots
}

// ownSlots are apart, so that a refresh does not wait behind allocations.
type ownSlots struct{ allocate, refresh chan struct{} }

func newTarget(name string, rules Rules, workers *Workers) *Target {
	t := &Target{
		name: name, rules: rules, window: maxBackgroundCalls, ownSlots: map[model.Owner]ownSlots{},
		issuing: make(chan struct{}, maxCalls), issuingWhileDown: make(chan struct{}, maxCallsWhileDown),
	}
	t.abandoned, t.abandon = context.WithCancel(context.Background())
	t.calls = NewQueue(workers, maxBackgroundCalls, maxCalls, t.call)
	t.news = NewQueue(workers, maxCalls, maxCalls, func(ctx context.Context, id model.ID, _ Priority) {
		_ = rules.Observe(ctx, name, id, false) // It fails only as the program stops.
	})
	return t
}

// Add has the calls made that are due for a TMGI.
func (t *Target) Add(tenant Tenant, tmgi tmgimap.TMGI, p Priority) { t.calls.AddFor(tenant, tmgi, p) }

func (t *Target) call(ctx context.Context, tmgi tmgimap.TMGI, p Priority) {
	// Whoever made the work urgent may have left. It must not pass the pause on their account.
	least := Background
	if t.Down() != nil {
		least = p
	}
	call, due := t.rules.BeginCall(t.name, tmgi, least)
	if !due {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(t.abandoned, cancel)()
	began := time.Now()
	answers := t.answers.Load()
	err := call.do(ctx)
	t.noteCall(time.Since(began), t.answers.Load() > answers)
	t.rules.EndCall(call, err)
}

// noteCall minds that a call which needed no answer says nothing of the network's speed.
func (t *Target) noteCall(took time.Duration, answered bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if took >= Grace {
		t.slow = true
		t.troubled = time.Now()
	} else if answered {
		t.slow = false
	}
	switch {
	case t.down == nil:
		t.window = min(t.window+1, maxBackgroundCalls)
	case t.pause == nil:
		t.probes++
		t.pause = time.AfterFunc(Backoff(t.probes, LastProbe), t.Resume)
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
	if t.pause != nil {
		t.pause.Stop()
		t.pause = nil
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
	t.troubled = time.Now()
	t.window = 1
	if err == nil {
		t.probes = 0
		t.endPause()
	}
	t.applyLimits()
}

// applyLimits needs t.mu.
func (t *Target) applyLimits() {
	switch {
	case t.down == nil:
		t.calls.SetLimits(t.window, maxCalls)
	case t.pause == nil:
		t.calls.SetLimits(1, maxCallsWhileDown)
	default:
		t.calls.SetLimits(0, maxCallsWhileDown)
	}
}

// Down returns why the network is taken to be out of reach, or nil.
func (t *Target) Down() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.down
}

// Patience returns how long a request waits for the target, if it can be answered without it.
func (t *Target) Patience() time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case t.down != nil || t.slow:
		return 0
	case time.Since(t.troubled) < recoveryTime:
		return shortGrace
	}
	return Grace
}

// Overdue says that a request has waited for the target in vain. No other does, until a call ends in time.
func (t *Target) Overdue() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.slow = true
}

// Issuer returns the target's issuer, with the same bounds on Allocate and Refresh as on other calls.
// They run in their caller's goroutine, since there is no answer without them.
func (t *Target) Issuer(of *target.Target, owner model.Owner) target.Issuer {
	t.mu.Lock()
	defer t.mu.Unlock()
	own, ok := t.ownSlots[owner]
	if !ok {
		own = ownSlots{make(chan struct{}, maxCalls/ownFraction), make(chan struct{}, maxCalls/ownFraction)}
		t.ownSlots[owner] = own
	}
	return boundedIssuer{Issuer: of.Issuer, target: t, own: own}
}

type boundedIssuer struct {
	target.Issuer
	target *Target
	own    ownSlots
}

// acquire waits as long as the network answers, and no longer than Grace for one that is down.
func (i boundedIssuer) acquire(ctx context.Context, ownSlots chan struct{}) (release func(), err error) {
	for {
		slots := i.target.issuing
		own := ownSlots
		down := i.target.Down()
		if down != nil {
			slots = i.target.issuingWhileDown
			own = nil
		}
		select {
		case slots <- struct{}{}:
			return func() { <-slots }, nil
		case own <- struct{}{}:
			return func() { <-own }, nil
		case <-ctx.Done():
			return nil, fmt.Errorf("not sent: %w", context.Cause(ctx))
		case <-time.After(Grace):
		}
		if down != nil && i.target.Down() != nil {
			return nil, fmt.Errorf("not sent: %w", down)
		}
	}
}

func (i boundedIssuer) Allocate(ctx context.Context, n int) ([]model.Outcome, error) {
	release, err := i.acquire(ctx, i.own.allocate)
	if err != nil {
		return nil, err
	}
	defer release()
	return i.Issuer.Allocate(ctx, n)
}

func (i boundedIssuer) Refresh(ctx context.Context, tmgis []tmgimap.TMGI) (outcomes []model.Outcome) {
	release, err := i.acquire(ctx, i.own.refresh)
	if err == nil {
		defer release()
		return i.Issuer.Refresh(ctx, tmgis)
	}
	for _, tmgi := range tmgis {
		outcomes = append(outcomes, model.Outcome{TMGI: tmgi, Err: err})
	}
	return outcomes
}
