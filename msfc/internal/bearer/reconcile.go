package bearer

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// clockCheckInterval is how often a start time is compared with the wall clock, which may step.
	clockCheckInterval = 10 * time.Second
	// saveDelay is how long a proposal's new session may stay unstored. The proposal's own commit
	// usually comes sooner, and then one commit does for both.
	saveDelay = 5 * time.Millisecond
)

// reconcile does all that is due for a TMGI, queues the calls that are due, and sets the TMGI's timer
// for what falls due next.
func (s *Service) reconcile(e *entry) {
	if e.freed {
		return
	}
	e.now = time.Now()
	e.nextReconcile = time.Time{}

	s.reconcileLease(e)
	for _, f := range e.flows {
		s.removeClosedLegs(e, f)
		if f.live() {
			s.reconcileBearer(e, f)
		}
		s.saveLegs(e, f)
	}
	s.removeEndedFlows(e)
	s.deleteEndedLease(e)

	s.queueDueForwarding(e)
	s.queueDueCalls(e)
	s.publish(e)

	nothingIsLeft := !e.isAllocated() && !e.stored && len(e.flows) == 0
	if nothingIsLeft {
		s.free(e)
		return
	}
	if !e.nextReconcile.IsZero() && !s.workers.Stopping() {
		e.timer.Reset(time.Until(e.nextReconcile))
	}
}

// reconcileQueued is the work of the reconcileQueue.
func (s *Service) reconcileQueued(ctx context.Context, tmgi tmgimap.TMGI, _ delivery.Priority) {
	e, err := s.lockTMGI(ctx, tmgi)
	if err != nil {
		return // A TMGI that has gone needs nothing.
	}
	s.reconcileAndUnlock(e)
}

// reconcileLease lets the TMGI expire when it is time, and stores a refresh that could not be stored before.
func (s *Service) reconcileLease(e *entry) {
	if e.isAllocated() {
		expired := e.expiredInNetwork || e.dueOrSchedule(e.lease.Expires)
		if expired {
			s.tryCommit(e, func() error { return s.expire(e) })
		}
	}
	if e.refreshUnsaved {
		s.tryCommit(e, func() error { return s.saveRefresh(e) })
	}
}

func (s *Service) reconcileBearer(e *entry, f *flow) {
	s.reconfigureFlow(e, f)
	if !f.live() {
		return
	}
	s.startIfDue(e, f)
	cause, reason := s.reasonToGiveUp(e, f)
	if reason != nil {
		s.giveUp(e, f, cause, reason)
		return
	}
	s.announce(e, f)
}

// saveLegs stores what has been observed of a flow's legs. An observation is a fact and not a promise to
// the owner, so it takes effect even while it cannot be stored.
func (s *Service) saveLegs(e *entry, f *flow) {
	b := s.acknowledged(f)
	needsDelete := f.stored && isFullyEnded(b)
	if !f.legsDifferFromStore(b) && !needsDelete {
		return
	}
	if f.proposal != nil && !e.saveIsDue(f.proposal) {
		return
	}
	s.tryCommit(e, func() error { return s.commitBearer(e, b) })
}

// saveIsDue reports whether what has been observed during a proposal has waited long enough to be stored.
func (e *entry) saveIsDue(p *proposal) bool {
	if p.stage == admitted {
		return false
	}
	if p.saveAt.IsZero() {
		p.saveAt = e.now.Add(saveDelay)
	}
	return e.dueOrSchedule(p.saveAt)
}

// removeEndedFlows removes the bearers of which nothing is left in a network, the store or a user plane.
func (s *Service) removeEndedFlows(e *entry) {
	countBefore := len(e.flows)
	e.flows = slices.DeleteFunc(e.flows, func(f *flow) bool {
		return isFullyEnded(f.Bearer) && !f.stored && f.forwarding.absent()
	})
	if len(e.flows) < countBefore {
		e.wakeWaiters()
	}
	if len(e.flows) == 0 {
		e.areas = nil
	}
}

// deleteEndedLease deletes a lease that has ended from the store, once nothing is left to do for it.
func (s *Service) deleteEndedLease(e *entry) {
	hasEnded := !e.isAllocated() && len(e.flows) == 0
	if hasEnded && e.stored && !s.mustReleaseAtIssuer(e) {
		s.tryCommit(e, func() error { return s.commit(e, e.lease, nil, nil) })
	}
}

// free lets a TMGI be allocated again.
func (s *Service) free(e *entry) {
	if s.mustReleaseAtIssuer(e) {
		s.issuer(e.lease.Source).Discard(e.tmgi, true)
	}
	e.freed = true
	e.timer.Stop()
	e.wakeWaiters()

	s.mu.Lock()
	delete(s.entries, e.tmgi)
	s.index.remove(e)
	s.mu.Unlock()
	s.tmgis.Free(e.tmgi)
}

// startIfDue makes a scheduled bearer active, once its time has come and its user plane forwards to some leg.
func (s *Service) startIfDue(e *entry, f *flow) {
	if f.State != model.Scheduled {
		return
	}
	if !f.starting() {
		wait := f.Start.Sub(e.now)
		if wait > 0 {
			nextCheck := e.now.Add(min(wait, clockCheckInterval))
			e.scheduleReconcile(nextCheck)
			return
		}
		f.startingSince = e.now
		// What failed before the start time must not slow the attempts after it.
		if !f.startsLate() {
			f.resetBackoffs()
		}
	}

	started := s.acknowledged(f)
	if !started.HasWorkingLeg() || !s.forwardingInSync(f) {
		return
	}
	started.State = model.Active
	started.Announced = true
	stored := s.tryCommit(e, func() error { return s.commitBearer(e, started, activatedNotice(started)) })
	if stored {
		f.State = model.Active
		f.Announced = true
		f.startingSince = time.Time{}
	}
}
