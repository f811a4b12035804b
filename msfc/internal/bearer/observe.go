package bearer

import (
	"context"
	"errors"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// observeLeg copies a driver's report into the observed state of the leg toward a target.
func (s *Service) observeLeg(e *entry, f *flow, name string) {
	leg, found := f.Leg(name)
	network := s.network(name)
	if !found || network == nil {
		return
	}

	report := network.Observe(e.withExpiry(f.Bearer), leg)
	if report.TMGILost {
		e.expiredInNetwork = true
	}
	observed := observedState(leg, report)
	if observed != leg.Observed {
		f.editLeg(name, func(leg *model.Leg) { leg.Observed = observed })
	}

	justEnded := report.Ended && leg.Open && !report.Open
	if justEnded && !f.mustClose(leg) {
		f.endedByTarget = name
		f.scheduleLegReopen(leg)
	}
}

func observedState(leg model.Leg, report target.Observation) model.Observed {
	return model.Observed{
		Open:       report.Open,
		Applied:    leg.Applied,
		Unverified: report.Unverified,
		Exit:       report.Exit,
		Session:    report.Session,
		Confirmed:  report.Confirmed,
		Fault:      report.Fault,
	}
}

func (s *Service) observeAllLegs(e *entry, f *flow) {
	for _, leg := range f.Legs {
		s.observeLeg(e, f, leg.Target)
	}
}

// Observe implements [delivery.Rules].
func (s deliveryRules) Observe(ctx context.Context, name string, id model.ID, store bool) error {
	err := s.withLock(ctx, id.TMGI, func(e *entry) error {
		s.observeTMGI(e, name)
		f := e.flow(id.Flow)
		if f == nil {
			return nil
		}

		// The change may be just what a failed or pending call was waiting for.
		last := f.attempts[name]
		if last != nil {
			last.noteChange()
		}
		s.observeLeg(e, f, name)
		e.wakeWaiters()
		if !store {
			return nil
		}
		return s.storeObservation(ctx, e, f)
	})
	if errors.Is(err, model.ErrUnknownTMGI) {
		return nil
	}
	return err
}

// observeTMGI asks a target whether it still has the TMGI, if that target has issued it.
func (s *Service) observeTMGI(e *entry, name string) {
	issuer := s.issuer(name)
	if issuer != nil && e.lease.Source == name {
		e.expiredInNetwork = e.expiredInNetwork || issuer.Lost(e.tmgi)
	}
}

// storeObservation stores a flow's legs now, and gives the user plane the grace period to follow them.
func (s *Service) storeObservation(ctx context.Context, e *entry, f *flow) error {
	s.reconcile(e)
	b := s.acknowledged(f)
	stillExists := e.flow(f.Flow) == f
	if stillExists && f.legsDifferFromStore(b) {
		if err := s.commitBearer(e, b); err != nil {
			return err
		}
	}
	deadline := time.Now().Add(delivery.GracePeriod)
	return s.waitWhile(ctx, e, deadline, func() bool { return s.forwardingPending(f) })
}
