package core

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// TargetOptions configures one MB-SMF or NEF.
type TargetOptions struct {
	Name   string
	Client sbi.Options
	// AFID is set for a NEF, and empty for an MB-SMF.
	AFID string
	SAIs []uint16
	// Exit is that of each leg, without the tunnel that the core gives.
	Exit model.Exit
	// FEC says that its legs carry repair packets, if a bearer has any.
	FEC bool
	// Multicast chooses the service type MULTICAST over BROADCAST.
	Multicast bool
	// BySSM says that a session is identified by its (S,G), and not by its TMGI.
	BySSM bool
	IPv6  bool
	// LocationDependent marks a TMGI's first session too. Later ones are always marked.
	LocationDependent bool
	DNN               string
	Slice             *Slice
	// FiveQIs maps the QCIs that do not keep their number.
	FiveQIs map[uint8]uint8
	// Timeout is how long a caller waits for the core.
	Timeout time.Duration
	// CheckInterval is how often we look for a restart.
	CheckInterval time.Duration
	// MaxSessions is a limit, unless it is 0.
	MaxSessions int
}

// Target is one core, as a [target.Network] and a [target.Issuer].
type Target struct {
	currentSettings atomic.Pointer[settings]
	driver          *Driver
	client          *sbi.Client
	log             *slog.Logger
	stopWatcher     context.CancelFunc
	wakeWatcher     wakeup.Signal

	// mu is held by all code except that which waits for the core.
	mu        sync.Mutex
	api       api
	selection selection
	// legs is indexed by TMGI, and then by flow.
	legs       map[tmgimap.TMGI]map[uint16]*legSessions
	byToken    map[string]*session
	byLocation map[string]*session

	issued map[tmgimap.TMGI]*issuedTMGI
	// granted holds the TMGIs that Allocate has returned, until they are passed to Hold or Discard.
	granted         map[tmgimap.TMGI]bool
	lastSerial      uint64
	pendingReleases map[tmgimap.TMGI]*pendingRelease

	// A repeated DELETE or release may hit what the core has handed out again since the first one.
	// These say when such a repeat last ended, by Location and by TMGI.
	repeatedDeletes  map[string]time.Time
	repeatedReleases map[tmgimap.TMGI]time.Time

	probes probeResults
	// firstGeneration is the one in which this target was set up. In it, only msfc is known to have restarted.
	firstGeneration sbi.Generation
	lastOutcome     outcome
	liveness        liveness
	clock           clockReading
	// noSubscribeUntil is until when no separate subscription is tried.
	noSubscribeUntil time.Time
}

func (d *Driver) newTarget(initial *settings) *Target {
	initial.Client.Dial = d.env.Dial
	initial.Client.NoteHandshake = func(handshake certs.Handshake) {
		d.env.Certificates.Note(certs.Party{Kind: certs.Target, Name: initial.Name}, handshake)
	}
	t := &Target{
		driver:           d,
		client:           sbi.NewClient(initial.Client),
		log:              d.env.Log.With("target", initial.Name),
		wakeWatcher:      wakeup.New(),
		legs:             map[tmgimap.TMGI]map[uint16]*legSessions{},
		byToken:          map[string]*session{},
		byLocation:       map[string]*session{},
		issued:           map[tmgimap.TMGI]*issuedTMGI{},
		selection:        selection{failures: map[string]failure{}},
		granted:          map[tmgimap.TMGI]bool{},
		pendingReleases:  map[tmgimap.TMGI]*pendingRelease{},
		repeatedDeletes:  map[string]time.Time{},
		repeatedReleases: map[tmgimap.TMGI]time.Time{},
	}
	t.applySettings(initial)
	t.firstGeneration = t.client.Generation()
	d.metrics.orphans.WithLabelValues(initial.Name) // The series starts at zero.
	return t
}

// reportChange has a leg observed. Before Start that is needless, since every stored leg is observed then.
func (t *Target) reportChange(id model.ID) {
	if t.driver.hasStarted() {
		t.driver.reports.Changed(t.settings().Name, id)
	}
}

var errBusy = target.Unreachable(errors.New("the core has not answered an earlier request for this bearer"))

// legWork is what Open, Update or Close does to a leg.
type legWork func(ctx context.Context, leg *legSessions, want desiredSession) error

// runOnLeg takes t.mu, and runs work for a bearer's leg unless earlier work for it is still under way.
func (t *Target) runOnLeg(ctx context.Context, b model.Bearer, work legWork) error {
	want := t.desiredSession(b)
	t.mu.Lock()
	defer t.mu.Unlock()
	leg := t.ensureLeg(b.ID)
	defer t.dropIfEmpty(leg)
	if leg.busy {
		return errBusy
	}

	leg.busy = true
	run := func(ctx context.Context) error {
		defer func() { leg.busy = false }()
		return work(ctx, leg, want)
	}
	finishedLate := func() {
		t.dropIfEmpty(leg)
		t.reportChange(leg.id)
	}
	return t.runDetached(ctx, run, finishedLate)
}

// Open implements [target.Network]. It takes over the session of a create whose answer came late.
func (t *Target) Open(ctx context.Context, b model.Bearer, _ model.Leg) error {
	return t.runOnLeg(ctx, b, func(ctx context.Context, leg *legSessions, want desiredSession) error {
		if leg.isOpen() {
			err := t.reconcileSession(ctx, leg, want)
			if leg.Current != nil {
				return err
			}
		}
		leg.retireCurrent()
		if err := t.deletePending(ctx, leg, want); err != nil {
			return err
		}
		return t.openSession(ctx, leg, want)
	})
}

// Update implements [target.Network].
func (t *Target) Update(ctx context.Context, b model.Bearer, _ model.Leg) error {
	return t.runOnLeg(ctx, b, func(ctx context.Context, leg *legSessions, want desiredSession) error {
		if err := t.reconcileSession(ctx, leg, want); err != nil {
			return err
		}
		// The session has the change even if this fails. The leg then stays stale, and is updated again.
		t.resubscribe(ctx, leg, want)
		t.renewSubscription(ctx, leg, want)
		return nil
	})
}

// Close implements [target.Network].
func (t *Target) Close(ctx context.Context, b model.Bearer, _ model.Leg) error {
	return t.runOnLeg(ctx, b, func(_ context.Context, leg *legSessions, want desiredSession) error {
		leg.retireCurrent()
		// The work goes on when the caller has left, or with a slow core it would never get to its last step.
		ctx, cancel := context.WithTimeout(t.driver.lifetime, gracePeriod)
		defer cancel()
		return t.deletePending(ctx, leg, want)
	})
}

// Forget implements [target.Network].
func (t *Target) Forget(b model.Bearer, _ model.Leg) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.legs[b.TMGI][b.Flow] == nil
}

// Observe implements [target.Network].
func (t *Target) Observe(b model.Bearer, stored model.Leg) target.Observation {
	t.mu.Lock()
	defer t.mu.Unlock()
	observed := target.Observation{Exit: stored.Exit, TMGILost: t.hasLost(b.TMGI)}
	leg := t.legs[b.TMGI][b.Flow]
	if leg == nil || len(leg.all()) == 0 {
		return observed
	}
	observed.Session = leg.marshal()
	s := leg.Current
	if s == nil {
		return observed
	}

	observed.Open = leg.isOpen()
	observed.Ended = s.Stopped
	observed.Confirmed = s.OnAir
	observed.Exit = t.exitOf(s)
	observed.Unverified = s.isGone() || leg.needsVerify || t.notifiesElsewhere(s) || s.renewalIsDue()
	observed.TMGILost = observed.TMGILost || s.tmgiExpired
	return observed
}

// Outdated implements [target.Network].
func (t *Target) Outdated(b model.Bearer, stored model.Leg) bool {
	want := t.desiredSession(b)
	t.mu.Lock()
	defer t.mu.Unlock()
	leg := t.legs[b.TMGI][b.Flow]
	if leg == nil || leg.Current == nil {
		return true
	}
	s := leg.Current
	want.keepAreaIfUnknown(s)
	return s.digests != want.digests || t.exitOf(s) != stored.Exit || leg.marshal() != stored.Session
}

// Resume implements [target.Network].
func (t *Target) Resume(b model.Bearer, stored model.Leg) (outdated bool) {
	want := t.desiredSession(b)
	t.mu.Lock()
	defer t.mu.Unlock()
	leg := t.ensureLeg(b.ID)
	defer t.dropIfEmpty(leg)

	if stored.Session == "" {
		if !stored.Wanted {
			t.reportOrphan(leg, "msfc stopped while it was being created")
		}
		// If it carries media without a session, its name was that of a target of another type.
		return stored.CarriesMedia()
	}
	err := json.Unmarshal([]byte(stored.Session), leg)
	if err != nil || slices.Contains(leg.PendingDelete, nil) {
		leg.Current = nil
		leg.PendingDelete = nil
		t.reportOrphan(leg, "its record is damaged")
		return true
	}

	// The answer to a DELETE or a PATCH may have come too late to be stored.
	for _, s := range leg.all() {
		t.indexStored(leg, s)
		if s != leg.Current || !stored.Wanted {
			s.MaybeDeleted = true
		}
	}
	s := leg.Current
	if s == nil {
		return true
	}
	if stored.State() == model.Stale {
		s.AreaDigest = markUncertain(s.AreaDigest)
		s.QoSDigest = markUncertain(s.QoSDigest)
	}
	return s.digests != want.digests || t.exitOf(s) != stored.Exit
}
