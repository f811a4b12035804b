package bearer

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Deactivate ends a bearer at its owner's request. Its TMGI stays allocated.
func (s *Service) Deactivate(ctx context.Context, owner model.Owner, id model.ID) error {
	e, err := s.lockOwnedTMGI(ctx, owner, id.TMGI)
	if err != nil {
		return err
	}
	defer s.reconcileAndUnlock(e)

	f := e.flow(id.Flow)
	if f != nil {
		if err := s.letActivationFinish(ctx, e, f); err != nil {
			return err
		}
	}
	f, err = e.liveFlow(id.Flow)
	if err != nil {
		return err
	}
	requestOf(ctx).markBegun()

	if err := s.endFlows(e, e.lease, []*flow{f}, nil); err != nil {
		return err
	}
	s.awaitMediaStop(ctx, e, time.Now(), f)
	return nil
}

// letActivationFinish waits a moment for a flow's activation to be answered. That keeps the requests in
// order when an owner ends a bearer that it has only just asked for. It does not wait for a network.
func (s *Service) letActivationFinish(ctx context.Context, e *entry, f *flow) error {
	isAboutToFinish := func() bool {
		if !f.activating() {
			return false
		}
		return f.proposal.stage == atUserPlane || !slices.ContainsFunc(f.Legs, needsCall)
	}
	return s.waitWhile(ctx, e, time.Now().Add(delivery.GracePeriod), isAboutToFinish)
}

// Terminate ends a bearer at the operator's request, notifies its owner, and returns what it was.
func (s *Service) Terminate(ctx context.Context, id model.ID) (model.Bearer, error) {
	e, err := s.lockTMGI(ctx, id.TMGI)
	if err != nil {
		return model.Bearer{}, err
	}
	defer s.reconcileAndUnlock(e)

	f, err := e.liveFlow(id.Flow)
	if err != nil {
		return model.Bearer{}, err
	}
	terminated := s.acknowledged(f)
	notice := endNotice(terminated, model.ByOperator)
	if err := s.endFlows(e, e.lease, []*flow{f}, []model.Notice{notice}); err != nil {
		return terminated, err
	}
	s.awaitMediaStop(ctx, e, time.Now(), f)
	return terminated, nil
}

// endFlows stores a lease and the end of some flows. Once that is stored the bearers are over, and
// reconciling closes their legs. There are no notices if it is the owner who has asked.
func (s *Service) endFlows(e *entry, lease model.Lease, flows []*flow, notices []model.Notice) error {
	ended := make([]model.Bearer, len(flows))
	for i, f := range flows {
		ended[i] = s.asEnding(s.acknowledged(f))
	}
	if err := s.commit(e, lease, ended, notices); err != nil {
		return err
	}

	askedByOwner := len(notices) == 0
	for i, f := range flows {
		switch {
		case askedByOwner && !f.activating():
			// A modification that is under way came before the stop, and so is answered with success.
			e.abortProposal(f, nil)
		case lease.Ending:
			e.abortProposal(f, model.ErrUnknownTMGI)
		default:
			e.abortProposal(f, fmt.Errorf("%w: it has ended meanwhile", model.ErrNoBearer))
		}
		f.Bearer = ended[i]
	}
	return nil
}

// awaitMediaStop gives the user plane the grace period to stop the media of flows that have ended. Their
// sessions are closed after the answer.
func (s *Service) awaitMediaStop(ctx context.Context, e *entry, endedAt time.Time, flows ...*flow) {
	deadline := endedAt.Add(delivery.GracePeriod)
	for _, f := range flows {
		// The bearer has ended even if this wait is cut short.
		_ = s.waitWhile(ctx, e, deadline, func() bool { return s.forwardingPending(f) })
	}
}
