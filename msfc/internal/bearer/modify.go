package bearer

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Modification changes a bearer. What it leaves zero stays as it is.
type Modification struct {
	model.ID
	// QoS may change only the ARP.
	QoS  model.QoS
	Area area.Area
	// Processing replaces the parts of the bearer's processing that it names, as far as the targets
	// allow. Protocols are the owner's requests for it.
	Processing processing.Plan
	Protocols  []model.Protocol
}

// Modify changes a bearer's priority, area or processing, and returns it. Legs that both the old and
// the new area need are not disturbed. On error the bearer is as it was.
//
// The reasons for which it refuses a request are in admit.go.
func (s *Service) Modify(ctx context.Context, owner model.Owner, req Modification) (model.Bearer, error) {
	if _, err := s.policyOf(owner); err != nil {
		return model.Bearer{}, err
	}
	e, err := s.lockOwnedTMGI(ctx, owner, req.TMGI)
	if err != nil {
		return model.Bearer{}, err
	}
	defer s.reconcileAndUnlock(e)

	dequeue := e.enqueueModification(&req)
	defer dequeue()

	f, err := s.admitWhenDecidable(ctx, e, func() (*flow, error) {
		return s.proposeModification(e, &req)
	})
	if err != nil {
		return model.Bearer{}, err
	}
	requestOf(ctx).markBegun()

	proposed := f.Bearer
	err = s.runProposal(ctx, e, f,
		s.storeUndoRecord,
		s.awaitNetworks,
		s.awaitUserPlane,
		s.acceptProposal,
	)
	if err != nil {
		return model.Bearer{}, err
	}
	if !f.live() { // The owner's next request has stopped the bearer already.
		return proposed, nil
	}
	return f.Bearer, nil
}

// enqueueModification puts a request behind the unanswered modifications of the same bearer.
func (e *entry) enqueueModification(req *Modification) (dequeue func()) {
	f := e.flow(req.Flow)
	if f == nil {
		return func() {}
	}
	f.modifications = append(f.modifications, req)
	return func() {
		f.modifications = slices.DeleteFunc(f.modifications, func(other *Modification) bool { return other == req })
		e.wakeWaiters()
	}
}

// proposeModification gives a flow its new values and a proposal, if the request is admitted.
func (s *Service) proposeModification(e *entry, req *Modification) (*flow, error) {
	f, b, err := s.admitModification(e, req)
	if err != nil {
		return nil, err
	}
	if !b.Direct() {
		b = s.withProcessing(b, req.Processing)
	}

	f.proposal = &proposal{before: f.Bearer, began: time.Now(), protocols: req.Protocols}
	b = s.withGenerations(e, f.Bearer, b)
	f.Bearer, _ = s.withOutdatedLegsStale(e, b)
	return f, nil
}
