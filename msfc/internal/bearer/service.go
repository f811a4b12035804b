// Package bearer holds the rules: a bearer's life, and which legs it should have. It decides and
// stores desired state, and calls no network. Package delivery makes that state real, and reports back.
//
// Each TMGI has a lock, which is held for decisions and for the store, and never while a network is
// waited for. Whoever gives the lock up first reconciles the TMGI: all that is due is worked out from
// its present state. So a crash, a failure and a reload need no path of their own.
package bearer

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxParallel bounds the TMGIs that one piece of work takes at once. Their commits are grouped.
const maxParallel = 256

// Settings are the options that a reload can change.
type Settings struct {
	Targets  []target.Target
	Areas    area.Table
	Policies admission.Policies
	// Source names the target that issues new TMGIs. Without one they come from Local.
	Source string
	Local  tmgi.Range
	// RepairPercent is that of every bearer with FEC.
	RepairPercent uint8
	// Overlap is how long an old leg goes on beside the new ones that take over its SAIs.
	Overlap time.Duration
}

// Options configures a [Service].
type Options struct {
	Settings
	// State is what is stored. Outbox stores each change.
	State  model.Change
	Outbox *outbox.Outbox
	// RefreshesLost means that State may lack refreshes, since it could not be written.
	RefreshesLost bool
	UserPlane     delivery.UserPlane
	// Observer, if set, is given each transition, and must not block. Those of one TMGI come in order.
	Observer func(Transition)
	Log      *slog.Logger
}

// Service applies the rules.
type Service struct {
	settings  atomic.Pointer[Settings]
	tmgis     *tmgi.Registry
	ledger    admission.Ledger
	outbox    *outbox.Outbox
	userPlane delivery.UserPlane
	delivery  *delivery.Delivery
	observer  func(Transition)
	log       *slog.Logger
	// due takes the TMGIs whose timers have run out.
	due     *delivery.Queue[tmgimap.TMGI]
	workers *delivery.Workers

	// mu is never held while anything else is called.
	mu      sync.Mutex
	entries map[tmgimap.TMGI]*entry
	index   index
	census  Census
	earlier earlierRequests
	// allocating counts the allocations under way at each source.
	allocating map[string]int
	// lastClosing is when a Close or a Release was last due.
	lastClosing time.Time
}

// New takes over the stored state. Nothing expires or is repaired until [Service.Run].
func New(o Options) *Service {
	s := &Service{
		tmgis: tmgi.NewRegistry(o.State.Cursor, o.Outbox.Concerns), outbox: o.Outbox, userPlane: o.UserPlane, log: o.Log,
		workers: delivery.NewWorkers(), entries: map[tmgimap.TMGI]*entry{}, census: newCensus(), earlier: indexRequests(o.State),
		allocating: map[string]int{}, index: newIndex(),
	}
	s.settings.Store(&o.Settings)
	s.delivery = delivery.New(deliveryRules{s}, o.UserPlane)
	s.due = delivery.NewQueue(s.workers, maxParallel, 0, func(ctx context.Context, tmgi tmgimap.TMGI, _ delivery.Priority) {
		_ = s.withLock(ctx, tmgi, func(*entry) error { return nil }) // One that has gone needs nothing.
	})
	s.load(o.State, o.RefreshesLost)
	s.observer = o.Observer
	return s
}

// load introduces the stored TMGIs and legs to their drivers.
func (s *Service) load(state model.Change, refreshesLost bool) {
	for _, lease := range state.Leases {
		s.newEntry(lease).stored = true
		issuer := s.issuer(lease.Source)
		if issuer != nil {
			issuer.Hold(lease.TMGI)
		}
	}
	for _, b := range state.Bearers {
		e := s.entries[b.TMGI]
		f := e.addFlow(b)
		f.markStored(b)
		if f.live() && !b.Direct() {
			f.forwarding.awaitRestore(b)
		}
		s.resumeLegs(e, f)
	}
	for _, e := range s.entries {
		if refreshesLost {
			s.assumeRefreshed(e)
		}
		for _, f := range e.flows {
			s.observeAll(e, f)
			s.review(e, f)
		}
		s.publish(e)
		e.release()
	}
}

func (s *Service) resumeLegs(e *entry, f *flow) {
	b := e.withExpiry(s.withProcessing(f.Bearer, processing.Plan{}))
	for _, leg := range b.Legs {
		network := s.network(leg.Target)
		switch {
		case network == nil && leg.Session != "":
			s.log.Warn("a session stays in the network of a target that is not configured", "tmgi", b.TMGI, "flow", b.Flow, "target", leg.Target)
		case network != nil && network.Resume(b, leg):
			f.editLeg(leg.Target, func(leg *model.Leg) { leg.Generation++ })
		}
	}
}

// Reports returns where the drivers pass their news.
func (s *Service) Reports() target.Reports { return s.delivery }

// Run does what the stored state calls for, and keeps the timers. When ctx is done it ends all
// work, and the service is of no further use.
func (s *Service) Run(ctx context.Context) {
	for _, e := range s.allEntries() {
		s.due.Add(e.tmgi, delivery.Background)
	}
	<-ctx.Done()
	s.workers.Stop(0)
	s.delivery.Close()
	for _, e := range s.allEntries() {
		e.timer.Stop()
	}
}

// target returns nil for one that is not configured.
func (s *Service) target(name string) *target.Target {
	targets := s.settings.Load().Targets
	for i := range targets {
		if targets[i].Name == name {
			return &targets[i]
		}
	}
	return nil
}

// network returns nil for a target whose legs are no sessions.
func (s *Service) network(name string) target.Network {
	t := s.target(name)
	if t != nil {
		return t.Network
	}
	return nil
}

// issuer returns nil for local TMGIs, and for a source that is not configured.
func (s *Service) issuer(source string) target.Issuer {
	t := s.target(source)
	if t != nil {
		return t.Issuer
	}
	return nil
}

// inParallel calls work for 0 to n-1.
func inParallel(n int, work func(i int)) {
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for i := range n {
		group.Go(func() error {
			work(i)
			return nil
		})
	}
	_ = group.Wait() // No work fails.
}
