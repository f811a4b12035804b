package bearer

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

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

// Settings are the options that a reload can change.
type Settings struct {
	Targets  []target.Target
	Areas    area.Table
	Policies admission.Policies
	// Source names the target that issues new TMGIs. If it is empty, they come from Local.
	Source string
	Local  tmgi.Range
	// RepairPercent is the amount of repair packets for every bearer with FEC.
	RepairPercent uint8
	// Overlap is how long an old leg goes on beside the new ones that take over its SAIs.
	Overlap time.Duration
}

// Options configures a [Service].
type Options struct {
	Settings
	// State is what was loaded from the store.
	State model.Change
	// Outbox stores each change.
	Outbox *outbox.Outbox
	// RefreshesLost means that State may lack refreshes, since the store could not be written for a while.
	RefreshesLost bool
	UserPlane     delivery.UserPlane
	// Observer, if set, is given each transition, and must not block. Those of one TMGI come in order.
	Observer func(Transition)
	// Published, if set, is given a TMGI whenever its snapshot may have changed, and must not block.
	Published func(tmgimap.TMGI)
	// LegFaults decides when a move may end. Without it, every leg that is open counts as healthy.
	LegFaults delivery.LegFaults
	Log       *slog.Logger
}

// Service holds every TMGI and bearer, and runs the requests for them.
type Service struct {
	settings  atomic.Pointer[Settings]
	tmgis     *tmgi.Registry
	quotas    admission.Quotas
	outbox    *outbox.Outbox
	userPlane delivery.UserPlane
	delivery  *delivery.Delivery
	observer  func(Transition)
	published func(tmgimap.TMGI)
	log       *slog.Logger
	// reconcileQueue holds the TMGIs whose timers have run out, and workers owns its goroutines.
	reconcileQueue *delivery.Queue[tmgimap.TMGI]
	workers        *delivery.Workers

	// mu guards the rest. It is never held while anything else is called.
	mu      sync.Mutex
	entries map[tmgimap.TMGI]*entry
	index   index
	counts  Counts
	// storedRequests holds the results of the requests from before the last restart.
	storedRequests storedRequests
	// allocating counts the allocations under way at each source.
	allocating map[string]int
	// lastCapacityRelease is when a Close or a Release was last due.
	lastCapacityRelease time.Time
}

// New returns a service with the stored state. Nothing expires or is repaired until [Service.Run].
func New(options Options) *Service {
	s := &Service{
		tmgis:          tmgi.NewRegistry(options.State.Cursor, options.Outbox.Concerns),
		outbox:         options.Outbox,
		userPlane:      options.UserPlane,
		published:      options.Published,
		log:            options.Log,
		workers:        delivery.NewWorkers(),
		entries:        map[tmgimap.TMGI]*entry{},
		index:          newIndex(),
		counts:         newCounts(),
		storedRequests: indexStoredRequests(options.State),
		allocating:     map[string]int{},
	}
	s.settings.Store(&options.Settings)
	s.delivery = delivery.New(deliveryRules{Service: s}, options.UserPlane, options.LegFaults)
	s.reconcileQueue = delivery.NewQueue(s.workers, maxParallel, 0, s.reconcileQueued)

	s.load(options.State, options.RefreshesLost)
	// The observer is set only now, since loading the state is no transition.
	s.observer = options.Observer
	return s
}

// load builds the entries from the stored state, and gives the stored TMGIs and legs to their drivers.
func (s *Service) load(state model.Change, refreshesLost bool) {
	for _, lease := range state.Leases {
		e := s.newLockedEntry(lease)
		e.stored = true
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
			f.forwarding.expectRestore(b)
		}
		s.resumeLegs(e, f)
	}

	for _, e := range s.entries {
		if refreshesLost {
			s.assumeRefreshed(e)
		}
		for _, f := range e.flows {
			s.observeAllLegs(e, f)
			s.compareWithSettings(e, f)
		}
		s.publish(e)
		e.unlock()
	}
}

// resumeLegs gives each stored leg to its driver, and makes it stale if the driver asks for an update.
func (s *Service) resumeLegs(e *entry, f *flow) {
	b := s.withProcessing(f.Bearer, processing.Plan{})
	b = e.withExpiry(b)
	for _, leg := range b.Legs {
		network := s.network(leg.Target)
		if network == nil {
			if leg.Session != "" {
				s.log.Warn("a session stays in the network of a target that is not configured",
					"tmgi", b.TMGI, "flow", b.Flow, "target", leg.Target)
			}
			continue
		}
		outdated := network.Resume(b, leg)
		if outdated {
			f.editLeg(leg.Target, func(leg *model.Leg) { leg.Generation++ })
		}
	}
}

// Reports returns the receiver of what the drivers learn from their networks.
func (s *Service) Reports() target.Reports { return s.delivery }

// Run reconciles every stored TMGI, and then waits. When ctx is done it ends all
// work, and the service is of no further use.
func (s *Service) Run(ctx context.Context) {
	for _, e := range s.allEntries() {
		s.reconcileQueue.Add(e.tmgi, delivery.Background)
	}
	<-ctx.Done()
	s.workers.Stop(0)
	s.delivery.Close()
	for _, e := range s.allEntries() {
		e.timer.Stop()
	}
}

// target returns nil for a target that is not configured.
func (s *Service) target(name string) *target.Target {
	targets := s.settings.Load().Targets
	for i := range targets {
		if targets[i].Name == name {
			return &targets[i]
		}
	}
	return nil
}

// network returns nil for a target that needs no signalling, or is not configured.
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

// targetDown returns why a target's network is taken to be unreachable, or nil.
func (s *Service) targetDown(name string) error {
	if s.network(name) == nil {
		return nil
	}
	return s.delivery.Target(name).Down()
}
