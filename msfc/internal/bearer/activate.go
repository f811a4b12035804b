package bearer

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Activation asks for a bearer.
type Activation struct {
	// TMGI is one that the owner holds, or zero for a new one.
	TMGI  tmgimap.TMGI
	QoS   model.QoS
	Area  area.Area
	Start time.Time
	// Processing is applied as far as the targets allow. Protocols are the owner's requests for it.
	Processing processing.Plan
	Protocols  []model.Protocol
	// Local is a user plane that the owner offers, or nil. The bearer keeps it only if it can be used.
	Local *model.LocalUserPlane
	// DualStack means that the owner can be given an address of each IP version.
	DualStack bool
}

// Activate starts or schedules a bearer for owner, and returns it with the expiry of its TMGI.
// Some of its legs may still be opening. On error, whatever was begun is undone.
//
// The reasons for which it refuses a request are in admit.go.
func (s *Service) Activate(ctx context.Context, owner model.Owner, req Activation) (model.Bearer, time.Time, error) {
	request := requestOf(ctx)
	leases, bearers := s.resultsBeforeRestart(owner, request)
	if len(bearers) > 0 {
		return bearers[0], leases[0].Expires, nil
	}

	e, err := s.lockOrReserveTMGI(ctx, owner, req.TMGI)
	if err != nil {
		return model.Bearer{}, time.Time{}, err
	}
	defer s.reconcileAndUnlock(e)

	f, err := s.admitWhenDecidable(ctx, e, func() (*flow, error) {
		return s.proposeActivation(e, req, request.ID)
	})
	if err != nil {
		return model.Bearer{}, time.Time{}, err
	}
	request.markBegun()

	err = s.runProposal(ctx, e, f,
		s.pickUserPlaneIfNeeded,
		s.storeUndoRecord,
		s.awaitNetworks,
		s.pickUserPlaneForTunnels,
		s.obtainIngress,
		s.acceptProposal,
	)
	if err != nil {
		return model.Bearer{}, time.Time{}, err
	}
	return f.Bearer, e.lease.Expires, nil
}

// lockOrReserveTMGI locks the TMGI that an activation names, or reserves a new one if it names none.
func (s *Service) lockOrReserveTMGI(ctx context.Context, owner model.Owner, tmgi tmgimap.TMGI) (*entry, error) {
	if _, err := s.policyOf(owner); err != nil {
		return nil, err
	}
	if tmgi.IsValid() {
		return s.lockOwnedTMGI(ctx, owner, tmgi)
	}
	entries, err := s.reserveTMGIs(ctx, owner, 1)
	if len(entries) == 0 {
		return nil, err
	}
	return entries[0], nil
}

// proposeActivation adds a flow with a proposal to the entry, if the request is admitted.
func (s *Service) proposeActivation(e *entry, req Activation, requestID string) (*flow, error) {
	b, err := s.admitActivation(e, req)
	if err != nil {
		return nil, err
	}

	// A network may refuse the new bearer while it still has the session of one that was stopped.
	for _, other := range e.flows {
		if other.State == model.Ending {
			other.resetBackoffs()
		}
	}

	b.Flow = e.nextFlowID()
	b.Request = requestID
	b = s.withProcessing(b, req.Processing)
	b = s.withLocalUserPlane(b, req.Local)
	before := model.Bearer{
		ID:         model.ID{TMGI: e.tmgi},
		Owner:      b.Owner,
		State:      model.Ending,
		QoS:        b.QoS,
		Area:       b.Area,
		Processing: b.Processing,
	}
	b = s.withGenerations(e, before, b)

	f := e.addFlow(b)
	f.proposal = &proposal{before: before, began: time.Now(), protocols: req.Protocols, dualStack: req.DualStack}
	return f, nil
}
