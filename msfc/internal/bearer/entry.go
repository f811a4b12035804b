package bearer

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// entry is the state of one TMGI and its bearers.
type entry struct {
	// tmgi is the same as lease.TMGI, but may be read without the lock.
	tmgi tmgimap.TMGI
	// mutex holds a value while somebody has the lock. It is a channel so that a wait for it can be cancelled.
	mutex chan struct{}
	// timer has the entry reconciled when something falls due.
	timer *time.Timer
	// published is the snapshot that readers see. They take no lock.
	published atomic.Pointer[TMGISnapshot]
	// refreshesUnderWay counts the refreshes that wait for the TMGI's issuer.
	refreshesUnderWay atomic.Int32

	// All of the following need the lock.

	lease model.Lease
	// stored is set while the lease is in the store.
	stored bool
	// freed is set once the entry is out of use. The TMGI may then have a new entry.
	freed bool
	// refreshUnsaved means that the store has an earlier expiry than lease.
	refreshUnsaved bool
	// expiredInNetwork means that a network has let the TMGI expire.
	expiredInNetwork bool
	// releasing is the attempt to give the TMGI back to its issuer, and releasedAtIssuer its success.
	releasing        attempt
	releasedAtIssuer bool
	// saving is the attempt to store the changes that no request waits for.
	saving attempt

	// flows are in the order of their identifiers.
	flows []*flow
	// lastFlow is the identifier that was given out last.
	lastFlow uint16
	// areas indexes the areas of the flows, once there are several. It is updated when it is used.
	areas *area.Index
	// usage is what the entry counts against its owner's quotas.
	usage admission.Usage
	// unpublishedNotices have been stored since the entry was last published.
	unpublishedNotices []model.Notice

	// now is the time of the present reconciliation.
	now time.Time
	// nextReconcile is the earliest time at which something falls due, or zero.
	nextReconcile time.Time
	// changed is closed when a flow has made progress. It is nil while nobody waits.
	changed chan struct{}
}

// newLockedEntry adds a TMGI, and gives the caller its lock.
func (s *Service) newLockedEntry(lease model.Lease) *entry {
	e := &entry{tmgi: lease.TMGI, mutex: make(chan struct{}, 1), lease: lease, lastFlow: lease.LastFlow}
	e.lock()

	const never = math.MaxInt64
	tenant := delivery.Tenant{Owner: lease.Owner}
	e.timer = time.AfterFunc(never, func() { s.reconcileQueue.AddFor(tenant, e.tmgi, delivery.Background) })

	s.mu.Lock()
	defer s.mu.Unlock()
	s.entries[e.tmgi] = e
	s.index.add(e)
	return e
}

// entry returns nil for a TMGI that is free.
func (s *Service) entry(tmgi tmgimap.TMGI) *entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.entries[tmgi]
}

func (s *Service) allEntries() []*entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Values(s.entries))
}

// dueOrSchedule reports whether a time has come. If it has not, the entry is reconciled again then.
func (e *entry) dueOrSchedule(t time.Time) bool {
	e.scheduleReconcile(t)
	return !t.After(e.now)
}

// scheduleReconcile has the entry reconciled at a time, unless that has come already.
func (e *entry) scheduleReconcile(t time.Time) {
	isEarliest := e.nextReconcile.IsZero() || t.Before(e.nextReconcile)
	if t.After(e.now) && isEarliest {
		e.nextReconcile = t
	}
}

// isAllocated reports whether the owner holds the TMGI, which is then neither only reserved nor being released.
func (e *entry) isAllocated() bool { return !e.lease.Ending }

func (e *entry) leaseWithLastFlow() model.Lease {
	lease := e.lease
	lease.LastFlow = e.lastFlow
	return lease
}

// nextFlowID returns an unused flow identifier. One is given out again only after all the others.
func (e *entry) nextFlowID() uint16 {
	for {
		e.lastFlow++
		if e.lastFlow != 0 && e.flow(e.lastFlow) == nil {
			return e.lastFlow
		}
	}
}

func (e *entry) findFlow(id uint16) (index int, found bool) {
	return slices.BinarySearchFunc(e.flows, id, func(f *flow, id uint16) int { return cmp.Compare(f.Flow, id) })
}

// flow returns nil if there is none with that identifier.
func (e *entry) flow(id uint16) *flow {
	if i, found := e.findFlow(id); found {
		return e.flows[i]
	}
	return nil
}

// selectFlows returns a new list of the flows that match.
func (e *entry) selectFlows(match func(*flow) bool) []*flow {
	selected := make([]*flow, 0, len(e.flows))
	for _, f := range e.flows {
		if match(f) {
			selected = append(selected, f)
		}
	}
	return selected
}

func (e *entry) addFlow(b model.Bearer) *flow {
	f := &flow{Bearer: b}
	i, _ := e.findFlow(b.Flow)
	e.flows = slices.Insert(e.flows, i, f)
	return f
}

// liveFlow returns a flow that the owner knows of, or the reason to refuse a request for it.
func (e *entry) liveFlow(id uint16) (*flow, error) {
	f := e.flow(id)
	switch {
	case !e.isAllocated():
		return nil, model.ErrUnknownTMGI
	case f != nil && f.live():
		return f, nil
	case slices.ContainsFunc(e.flows, (*flow).live):
		return nil, model.ErrUnknownFlow
	}
	return nil, model.ErrNoBearer
}

// withExpiry returns a bearer as a driver is given it.
func (e *entry) withExpiry(b model.Bearer) model.Bearer {
	b.Expires = e.lease.Expires
	return b
}
