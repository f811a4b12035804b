package core

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// TargetOptions configures one MB-SMF or NEF.
type TargetOptions struct {
	Name   string
	Client sbi.Options
	// AFID makes it a NEF.
	AFID string
	SAIs []uint16
	// Exit is that of each leg, less the tunnel that the core gives.
	Exit model.Exit
	// FEC says that its legs carry repair packets, if a bearer has any.
	FEC bool
	// Multicast is the service type, and BySSM says what identifies a session.
	Multicast, BySSM  bool
	IPv6              bool
	LocationDependent bool
	DNN               string
	Slice             *Slice
	// FiveQIs maps the QCIs that do not keep their number.
	FiveQIs map[uint8]uint8
	// Timeout is how long a caller waits for the core, and Check how often we look
	// for a restart.
	Timeout, Check time.Duration
	// MaxSessions is a limit, unless it is 0.
	MaxSessions int
}

// Target is a [target.Network] and a [target.Issuer].
type Target struct {
	settings atomic.Pointer[settings]
	cores    *Cores
	client   *sbi.Client
	log      *slog.Logger
	// end stops its watcher.
	end context.CancelFunc
	// wake starts a round of the watcher.
	wake chan struct{}

	// mu is held by all code but that which waits for the core.
	mu      sync.Mutex
	api     api
	lines   map[tmgimap.TMGI]map[uint16]*line
	byToken map[string]*session
	located map[string]*session
	grants  map[tmgimap.TMGI]*grant
	strays  map[tmgimap.TMGI]*stray
	// repeats holds when a DELETE that may have been the second last ended, by
	// Location, and rereleases the same for TMGIs. What the core handed out again
	// in between may have been hit.
	repeats     map[string]time.Time
	rereleases  map[tmgimap.TMGI]time.Time
	serial      uint64
	belief      belief
	lastOutcome outcome
	// mute is until when no separate subscription is tried.
	mute time.Time
}

// linger is how long a late answer is awaited. It may name something to undo.
const linger = time.Minute

var errBusy = target.Unreachable(errors.New("the core has not answered an earlier request for this bearer"))

// call sends a request, without t.mu meanwhile.
func (t *Target) call(ctx context.Context, operation string, r sbi.Request) (sbi.Response, error) {
	began := time.Now()
	timeout := t.o().Timeout
	// The request may linger, and its silence counts before that ends.
	silence := time.AfterFunc(timeout, func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.noteOutcome(operation, began, fmt.Errorf("no answer within %s", timeout))
	})
	t.mu.Unlock()
	answer, err := t.client.Do(ctx, r)
	silence.Stop()
	t.mu.Lock()
	t.noteOutcome(operation, began, err)
	t.cores.metrics.count(t.o().Name, operation, err)
	if err == nil {
		return answer, nil
	}
	err = fmt.Errorf("%s: %w", operation, err)
	if isOutage(err) {
		err = target.Unreachable(err)
	}
	return answer, err
}

// limit gives an operation its time.
func (t *Target) limit(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, t.o().Timeout, fmt.Errorf("no answer within %s", t.o().Timeout))
}

// errand runs work with t.mu, and waits for it until the time is up. Work that takes
// longer goes on alone: it sends nothing new, but takes the answer that it waits for.
// Then late is called. The caller holds t.mu.
func (t *Target) errand(ctx context.Context, work func(context.Context) error, late func()) error {
	ctx, cancel := t.limit(ctx)
	defer cancel()
	var result error
	finished := false
	abandoned := false
	done := make(chan struct{})
	started := t.cores.start(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		defer close(done)
		result = work(ctx)
		finished = true
		if abandoned {
			late()
		}
	})
	if !started {
		return errors.New("shutting down")
	}
	t.mu.Unlock()
	select {
	case <-done:
	case <-ctx.Done():
		// Work that has sent nothing ends at once, and knows more of the cause.
		select {
		case <-done:
		case <-time.After(20 * time.Millisecond):
		}
	}
	t.mu.Lock()
	abandoned = !finished
	if abandoned {
		return target.Unreachable(context.Cause(ctx))
	}
	return result
}

// onLine runs an errand for a bearer's leg.
func (t *Target) onLine(ctx context.Context, b model.Bearer, work func(context.Context, *line, plan) error) error {
	p := t.plan(b)
	t.mu.Lock()
	defer t.mu.Unlock()
	l := t.lineOf(b.ID)
	defer t.prune(l)
	if l.busy {
		return errBusy
	}
	l.busy = true
	return t.errand(ctx, func(ctx context.Context) error {
		defer func() { l.busy = false }()
		return work(ctx, l, p)
	}, func() {
		t.prune(l)
		t.changed(l.id)
	})
}

// Open implements [target.Network]. It takes over the session of a create whose answer came late.
func (t *Target) Open(ctx context.Context, b model.Bearer, _ model.Leg) error {
	return t.onLine(ctx, b, func(ctx context.Context, l *line, p plan) error {
		if l.open() {
			err := t.align(ctx, l, p)
			if l.Current != nil {
				return err
			}
		}
		l.retire()
		if err := t.sweep(ctx, l, p); err != nil {
			return err
		}
		return t.open(ctx, l, p)
	})
}

// Update implements [target.Network].
func (t *Target) Update(ctx context.Context, b model.Bearer, _ model.Leg) error {
	return t.onLine(ctx, b, func(ctx context.Context, l *line, p plan) error {
		if err := t.align(ctx, l, p); err != nil {
			return err
		}
		// The session has the change even if this fails. It then stays in doubt, and is updated again.
		t.follow(ctx, l, p)
		return nil
	})
}

// Close implements [target.Network].
func (t *Target) Close(ctx context.Context, b model.Bearer, _ model.Leg) error {
	return t.onLine(ctx, b, func(_ context.Context, l *line, p plan) error {
		l.retire()
		// Every step is taken however slow the core is, or it would never end.
		ctx, cancel := t.cores.outlast()
		defer cancel()
		return t.sweep(ctx, l, p)
	})
}

// Forget implements [target.Network].
func (t *Target) Forget(b model.Bearer, _ model.Leg) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.lines[b.TMGI][b.Flow] == nil
}
