package bearer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxFlows is the most bearers that one TMGI can have at once.
	maxFlows = 1024
	// clockSlack is how far in the past a start time may lie and still mean "now".
	clockSlack = 5 * time.Minute
)

// Activation asks for a bearer.
type Activation struct {
	// TMGI is one that the owner holds, or zero for a new one.
	TMGI  tmgimap.TMGI
	QoS   model.QoS
	Area  area.Area
	Start time.Time
	// Processing is done as far as the targets allow. Protocols are the requests that it stands for.
	Processing processing.Plan
	Protocols  []model.Protocol
}

// Activate starts or schedules a bearer for owner, and returns it with the expiry of its TMGI.
// Some of its legs may still be opening. On error, whatever was begun is undone.
func (s *Service) Activate(ctx context.Context, owner model.Owner, req Activation) (model.Bearer, time.Time, error) {
	request := requestOf(ctx)
	leases, bearers := s.madeEarlier(owner, request)
	if len(bearers) > 0 {
		return bearers[0], leases[0].Expires, nil
	}
	e, err := s.lockOrReserve(ctx, owner, req.TMGI)
	if err != nil {
		return model.Bearer{}, time.Time{}, err
	}
	defer s.unlock(e)
	var f *flow
	err = s.admit(ctx, e, func() (err error) {
		if req.TMGI.IsValid() && !e.held() {
			return model.ErrUnknownTMGI
		}
		f, err = s.proposeActivation(e, req, request.ID)
		return err
	})
	if err != nil {
		return model.Bearer{}, time.Time{}, err
	}
	request.begun()
	err = s.carryOut(ctx, e, f, s.pickUserPlane, s.storeIntent, s.awaitNetworks, s.obtainAddress, s.accept)
	if err != nil {
		return model.Bearer{}, time.Time{}, err
	}
	return f.Bearer, e.lease.Expires, nil
}

func (s *Service) lockOrReserve(ctx context.Context, owner model.Owner, tmgi tmgimap.TMGI) (*entry, error) {
	if _, err := s.settings.Load().Policies.Of(owner); err != nil {
		return nil, err
	}
	if tmgi.IsValid() {
		return s.lockAs(ctx, owner, tmgi)
	}
	entries, err := s.reserve(ctx, owner, 1)
	if len(entries) == 0 {
		return nil, err
	}
	return entries[0], nil
}

var errUndecided = errors.New("it cannot be judged until another request for the TMGI is answered")

// admit calls propose until that depends on no other request. If that takes long, the requests behind
// this one are let pass.
func (s *Service) admit(ctx context.Context, e *entry, propose func() error) error {
	err := propose()
	if !errors.Is(err, errUndecided) {
		return err
	}
	giveWay := time.AfterFunc(delivery.Grace, requestOf(ctx).begun)
	defer giveWay.Stop()
	for errors.Is(err, errUndecided) {
		if err := s.wait(ctx, e, time.Time{}); err != nil {
			return err
		}
		err = propose()
	}
	return err
}

// proposeActivation authorizes a request, and adds its flow.
func (s *Service) proposeActivation(e *entry, req Activation, requestID string) (*flow, error) {
	owner := e.lease.Owner
	policy, err := s.settings.Load().Policies.Of(owner)
	if err != nil {
		return nil, err
	}
	qos, err := policy.GrantQoS(req.QoS)
	if err != nil {
		return nil, err
	}
	before := model.Bearer{ID: model.ID{TMGI: e.tmgi}, Owner: owner, State: model.Ending, QoS: qos, Area: req.Area}
	b := before
	b.State = model.Active
	b.Senders = policy.Senders
	b.Request = requestID
	if e.refreshes.Load() > 0 && !req.Start.Before(e.lease.Expires) {
		return nil, errUndecided
	}
	if err := schedule(&b, req.Start, e.lease.Expires); err != nil {
		return nil, err
	}
	b, err = s.place(e, policy, b)
	if err != nil {
		return nil, err
	}
	if len(e.flows) >= maxFlows {
		return nil, fmt.Errorf("%w: a TMGI can have %d bearers", model.ErrResources, maxFlows)
	}
	if err := s.ledger.ReserveBearer(owner, policy, b.QoS); err != nil {
		return nil, err
	}
	e.charged = e.charged.Add(admission.UsageOf(b.QoS))

	// A network may refuse the new bearer while it has one that was stopped.
	for _, other := range e.flows {
		if other.State == model.Ending {
			other.forgetFailures()
		}
	}
	b.Flow = e.nextFlow()
	b = s.withProcessing(b, req.Processing)
	before.Processing = b.Processing
	f := e.addFlow(s.revise(e, before, b))
	f.proposal = &proposal{before: before, began: time.Now(), protocols: req.Protocols}
	return f, nil
}

// schedule gives a bearer its start time, unless that means "now".
func schedule(b *model.Bearer, start, expires time.Time) error {
	wait := time.Until(start)
	switch {
	case start.IsZero():
	case wait < -clockSlack:
		return fmt.Errorf("%w: it is %s ago", model.ErrStartTime, -wait.Round(time.Second))
	case wait >= time.Until(expires):
		return fmt.Errorf("%w: the TMGI expires before it", model.ErrStartTime)
	case wait > 0:
		b.State = model.Scheduled
		b.Start = start
	}
	return nil
}

// nextFlow gives an identifier out again only after all the others.
func (e *entry) nextFlow() uint16 {
	for {
		e.lastFlow++
		if e.lastFlow != 0 && e.flow(e.lastFlow) == nil {
			return e.lastFlow
		}
	}
}

// pickUserPlane gives a new bearer its node, unless it needs none. One that has a start time needs
// it to hold the media back.
func (s *Service) pickUserPlane(ctx context.Context, e *entry, f *flow) error {
	if f.State == model.Active && len(f.Legs) == 1 && f.Processing == (processing.Plan{}) {
		t := s.target(f.Legs[0].Target)
		if t != nil && t.Direct {
			return nil
		}
	}
	extent, _ := s.settings.Load().Areas.Resolve(f.Area) // It is only a preference.
	e.release()
	node, err := s.userPlane.Pick(ctx, extent)
	e.acquire()
	if err == nil && f.proposal != nil {
		f.Node = node
		f.forwarding = forwarding{}
	}
	return err
}

// obtainAddress is awaitUserPlane for a new bearer, whose node may turn out to have restarted or gone.
func (s *Service) obtainAddress(ctx context.Context, e *entry, f *flow) error {
	p := f.proposal
	err := s.awaitUserPlane(ctx, e, f)
	if p.over || f.Ingress.IsValid() || !errors.Is(err, model.ErrUnavailable) {
		return err
	}
	// Nothing is forwarded while another node is picked.
	p.stage = atNetworks
	f.forwarding = forwarding{}
	if err := s.pickUserPlane(ctx, e, f); err != nil || p.over {
		return err
	}
	return s.awaitUserPlane(ctx, e, f)
}
