package bearer

import (
	"context"
	"errors"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// reopenDelay is how long a leg that its network has ended is left alone.
const reopenDelay = 5 * time.Second

var errEndedByNetwork = errors.New("the network has ended it")

// observe copies a driver's report on a leg.
func (s *Service) observe(e *entry, f *flow, name string) {
	leg, has := f.Leg(name)
	network := s.network(name)
	if !has || network == nil {
		return
	}
	seen := network.Observe(e.withExpiry(f.Bearer), leg)
	e.lost = e.lost || seen.TMGILost
	now := observed(leg, seen)
	if now != leg.Observed {
		f.editLeg(name, func(leg *model.Leg) { leg.Observed = now })
	}
	if seen.Ended && leg.Open && !seen.Open && !f.closing(leg) {
		f.endedBy = name
		pause := f.progress(leg)
		pause.failures, pause.err, pause.retryAt = 0, errEndedByNetwork, time.Now().Add(reopenDelay)
		pause.operation = 0
		pause.generation = leg.Generation
		f.setProgress(name, pause)
	}
}

func observed(leg model.Leg, seen target.Observation) model.Observed {
	return model.Observed{
		Open: seen.Open, Applied: leg.Applied, Doubted: seen.Doubted,
		Exit: seen.Exit, Session: seen.Session, Confirmed: seen.Confirmed, Fault: seen.Fault,
	}
}

func (s *Service) observeAll(e *entry, f *flow) {
	for _, leg := range f.Legs {
		s.observe(e, f, leg.Target)
	}
}

func (s deliveryRules) Observe(ctx context.Context, name string, id model.ID, store bool) error {
	err := s.withLock(ctx, id.TMGI, func(e *entry) error {
		issuer := s.issuer(name)
		if issuer != nil && e.lease.Source == name {
			e.lost = e.lost || issuer.Lost(e.tmgi)
		}
		f := e.flow(id.Flow)
		if f == nil {
			return nil
		}
		// The news may be just what a failed call was waiting for.
		a := f.calls[name]
		if a != nil && a.failures > 0 {
			a.retryAt = time.Time{}
		}
		s.observe(e, f, name)
		e.wakeWaiters()
		if store {
			return s.storeObservation(ctx, e, f)
		}
		return nil
	})
	if errors.Is(err, model.ErrUnknownTMGI) {
		return nil
	}
	return err
}

func (s *Service) storeObservation(ctx context.Context, e *entry, f *flow) error {
	s.reconcile(e)
	b := s.acknowledged(f)
	if f.unsaved(b) && e.flow(f.Flow) == f {
		if err := s.commit(e, e.lease, []model.Bearer{b}, nil); err != nil {
			return err
		}
	}
	return s.waitWhile(ctx, e, time.Now().Add(delivery.Grace), func() bool { return !s.forwardingSettled(f) })
}
