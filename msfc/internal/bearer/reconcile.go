package bearer

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// startTime is how long a bearer is tried once its start time has come.
	startTime = 8 * time.Second
	// reviveTime is how long a bearer that has lost all its legs is tried. After that its owner is better told.
	reviveTime = 90 * time.Second
	// clockCheck is how often a start time is held against the wall clock, which may step.
	clockCheck = 10 * time.Second
	// healthCheck is how often a bearer that is out of time looks whether its targets are down.
	healthCheck = time.Second
	// saveDelay is how long a proposal's new session may stay unstored. The proposal's own commit
	// usually comes sooner, and saves one.
	saveDelay = 5 * time.Millisecond
)

// reconcile does all that is due for a TMGI, hands the rest to delivery, and sets its timer.
func (s *Service) reconcile(e *entry) {
	if e.freed {
		return
	}
	e.now = time.Now()
	e.next = time.Time{}
	if e.held() && (e.lost || e.reached(e.lease.Expires)) {
		s.persist(e, func() error { return s.expire(e) })
	}
	if e.refreshUnsaved {
		s.persist(e, func() error { return s.saveRefresh(e) })
	}
	for _, f := range e.flows {
		s.discardClosedLegs(e, f)
		if f.live() {
			s.reconcileBearer(e, f)
		}
		s.saveLegs(e, f)
	}
	s.removeFinished(e)
	s.dispatchForwarding(e)
	s.dispatchCalls(e)
	s.publish(e)
	switch {
	case !e.held() && !e.stored && len(e.flows) == 0:
		s.free(e)
	case !e.next.IsZero() && !s.workers.Stopping():
		e.timer.Reset(time.Until(e.next))
	}
}

func (s *Service) reconcileBearer(e *entry, f *flow) {
	s.followSettings(e, f)
	if !f.live() {
		return
	}
	s.startIfDue(e, f)
	cause, why := s.reasonToEnd(e, f)
	if why != nil {
		s.fail(e, f, cause, why)
		return
	}
	s.announce(e, f)
}

// saveLegs stores what has been observed. That is a fact and not a promise, so it counts
// even while it cannot be stored.
func (s *Service) saveLegs(e *entry, f *flow) {
	b := s.acknowledged(f)
	needless := f.stored && isGone(b)
	if !f.unsaved(b) && !needless {
		return
	}
	p := f.proposal
	if p != nil {
		if p.stage == admitted {
			return
		}
		if p.saveAt.IsZero() {
			p.saveAt = e.now.Add(saveDelay)
		}
		if !e.reached(p.saveAt) {
			return
		}
	}
	s.persist(e, func() error { return s.commit(e, e.lease, []model.Bearer{b}, nil) })
}

// removeFinished forgets the bearers of which nothing is left anywhere, and deletes a lease that has ended.
func (s *Service) removeFinished(e *entry) {
	before := len(e.flows)
	e.flows = slices.DeleteFunc(e.flows, func(f *flow) bool { return isGone(f.Bearer) && !f.stored && f.forwarding.idle() })
	if len(e.flows) < before {
		e.wakeWaiters()
	}
	if len(e.flows) == 0 {
		e.areas = nil
	}
	if !e.held() && e.stored && len(e.flows) == 0 && !s.owesIssuer(e) {
		s.persist(e, func() error { return s.commit(e, e.lease, nil, nil) })
	}
}

// free lets a TMGI be allocated again.
func (s *Service) free(e *entry) {
	if s.owesIssuer(e) {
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

// startIfDue starts a scheduled bearer, once its user plane forwards to some leg.
func (s *Service) startIfDue(e *entry, f *flow) {
	if f.State != model.Scheduled {
		return
	}
	if f.startingSince.IsZero() {
		wait := f.Start.Sub(e.now)
		if wait > 0 {
			e.reached(e.now.Add(min(wait, clockCheck)))
			return
		}
		// What failed before the start time must not slow the attempts after it.
		f.startingSince = e.now
		f.forgetFailures()
	}
	started := s.acknowledged(f)
	if !started.Carried() || !s.forwarded(f) {
		return
	}
	started.State = model.Active
	started.Announced = true
	news := model.Notice{ID: f.ID, Owner: f.Owner, Event: model.Activated}
	if s.persist(e, func() error { return s.commit(e, e.lease, []model.Bearer{started}, []model.Notice{news}) }) {
		f.State = model.Active
		f.Announced = true
		f.startingSince = time.Time{}
	}
}

// reasonToEnd returns why a live bearer cannot go on, or a nil error.
func (s *Service) reasonToEnd(e *entry, f *flow) (model.Cause, error) {
	b := s.acknowledged(f)
	if b.Carried() {
		f.endedBy = ""
		f.uncarriedSince = time.Time{}
	} else if f.uncarriedSince.IsZero() {
		f.uncarriedSince = e.now
	}
	switch {
	case f.endedBy != "":
		return model.ByTarget, fmt.Errorf("target %s has ended it", f.endedBy)
	case b.Direct():
		return model.ByUserPlane, checkDirect(b)
	case f.proposal != nil || s.workers.Stopping():
		return "", nil
	}
	forwardingErr := s.forwardingError(f)
	starting := !f.startingSince.IsZero()
	switch {
	case errors.Is(forwardingErr, model.ErrIngressLost):
		return model.ByUserPlane, forwardingErr
	case starting && !e.reached(f.startingSince.Add(startTime)):
		return "", nil
	case starting && b.Carried():
		return model.ByUserPlane, forwardingErr
	case b.Carried() || b.State == model.Scheduled && !starting:
		return "", nil
	}
	legErr := s.legErrors(f)
	outOfTime := starting || isRefusal(legErr) || e.reached(f.uncarriedSince.Add(reviveTime))
	if !outOfTime {
		return "", nil
	}
	if !s.everyLegHasFailed(f) {
		e.reached(e.now.Add(healthCheck))
		return "", nil
	}
	return model.ByTarget, legErr
}

// checkDirect fails for a direct bearer whose leg is not where its owner sends.
func checkDirect(b model.Bearer) error {
	if slices.Equal(b.Exits(), []model.Exit{{Tunnel: b.Ingress}}) {
		return nil
	}
	return fmt.Errorf("%w: the bearer skips the user plane, and its tunnel has moved or gone", model.ErrIngressLost)
}

// isRefusal reports whether a network has said no, as opposed to having failed.
func isRefusal(err error) bool {
	reasons := []error{model.ErrNotAuthorized, model.ErrUnknownTMGI, model.ErrOverlap, model.ErrQoS, model.ErrAreaNotAuthorized}
	return slices.ContainsFunc(reasons, func(reason error) bool { return errors.Is(err, reason) })
}

// announce tells the owner that a bearer is on the air, and what has become of FEC and ROHC. It
// waits for the user plane, since the owner starts to talk on that news.
func (s *Service) announce(e *entry, f *flow) {
	if f.proposal != nil || f.Announced && len(f.Trying) == 0 {
		return
	}
	b := f.Bearer
	var notices []model.Notice
	onAir := slices.ContainsFunc(b.Legs, func(leg model.Leg) bool { return leg.Confirmed && leg.Carries() })
	if onAir && !b.Announced && b.State == model.Active {
		b.Announced = true
		notices = append(notices, model.Notice{ID: b.ID, Owner: b.Owner, Event: model.Activated})
	}
	var results []model.ProtocolResult
	b.Trying, results = settleProtocols(b, b.Trying)
	if len(results) > 0 {
		notices = append(notices, model.Notice{ID: b.ID, Owner: b.Owner, Event: model.Activated, Results: results})
	}
	if len(notices) > 0 && s.forwarded(f) {
		s.persist(e, func() error { return s.commitBearer(e, f, b, notices...) })
	}
}

// settleProtocols parts the requests that wait for a leg from those that have their result.
func settleProtocols(b model.Bearer, asked []model.Protocol) (trying []model.Protocol, results []model.ProtocolResult) {
	for _, p := range asked {
		granted, running := b.Applies(p)
		if granted && !running {
			trying = append(trying, p)
		} else {
			results = append(results, model.ProtocolResult{Protocol: p, Running: running})
		}
	}
	return trying, results
}
