package bearer

import (
	"context"
	"errors"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// stage is how far a proposal has come.
type stage uint8

const (
	// admitted means that the proposal has its quota and its area, but nothing is stored or sent yet.
	admitted stage = iota
	// atNetworks means that its legs are being opened or updated.
	atNetworks
	// atUserPlane means that the networks have agreed, and the user plane is given the new values.
	atUserPlane
)

// proposal is an activation or a modification that has been admitted but not answered. The flow has the
// new values already. It is rolled back unless the networks, the user plane and the store all take them.
type proposal struct {
	// before is the bearer to roll back to. For an activation it is ending, and has no legs.
	before model.Bearer
	stage  stage
	began  time.Time
	// protocols are the requests for FEC and ROHC that the answer has results for.
	protocols []model.Protocol
	// dualStack means that the answer to an activation can hold an address of each IP version.
	dualStack bool
	// saveAt is the latest time at which what has been observed meanwhile is stored.
	saveAt time.Time
	// aborted is set if the bearer has ended while the proposal was under way. The request then
	// returns abortErr, which may be nil.
	aborted  bool
	abortErr error
}

// proposalStep is called with the entry's lock, and releases it whenever it waits.
type proposalStep func(ctx context.Context, e *entry, f *flow) error

// runProposal runs the steps of a proposal in order, and rolls it back if one fails.
func (s *Service) runProposal(ctx context.Context, e *entry, f *flow, steps ...proposalStep) error {
	p := f.proposal
	for _, step := range steps {
		err := step(ctx, e, f)
		if p.aborted {
			return p.abortErr
		}
		if err != nil {
			s.rejectProposal(e, f, err)
			return err
		}
	}
	return nil
}

// storeUndoRecord stores how to undo a proposal, before any network hears of it. The user plane needs
// no such record: after a crash it drops whatever is not restored.
func (s *Service) storeUndoRecord(_ context.Context, e *entry, f *flow) error {
	b := s.acknowledged(f)
	if f.legsDifferFromStore(b) {
		if err := s.commit(e, e.leaseWithLastFlow(), []model.Bearer{b}, nil); err != nil {
			return err
		}
	}
	f.proposal.stage = atNetworks
	f.proposal.began = time.Now()
	return nil
}

// acceptProposal stores the new values. Only then may the request be answered.
func (s *Service) acceptProposal(_ context.Context, e *entry, f *flow) error {
	b := s.withoutObsoleteLegs(f.Bearer)
	b.PendingProtocols = pendingProtocolsAfter(b, f.proposal.protocols)
	lease := e.leaseWithLastFlow()
	lease.Ending = false
	if err := s.commit(e, lease, []model.Bearer{b}, nil); err != nil {
		return err
	}

	f.Bearer = b
	f.proposal = nil
	e.wakeWaiters()
	return nil
}

// rejectProposal rolls a flow back to what its owner knows. Reconciling then undoes the rest.
func (s *Service) rejectProposal(e *entry, f *flow, reason error) {
	f.Bearer = s.acknowledged(f)
	f.proposal = nil
	e.wakeWaiters()

	// The owner is about to be told that the bearer is gone, so it must not come back.
	reportedGone := errors.Is(reason, model.ErrNoBearer)
	if reportedGone && f.live() && !f.HasWorkingLeg() {
		e.now = time.Now()
		s.giveUp(e, f, model.ByTarget, reason)
	}
}

// abortProposal ends a flow's proposal, if it has one, because the bearer has ended. Its request returns err.
func (e *entry) abortProposal(f *flow, err error) {
	if f.proposal == nil {
		return
	}
	f.proposal.aborted = true
	f.proposal.abortErr = err
	f.proposal = nil
	e.wakeWaiters()
}
