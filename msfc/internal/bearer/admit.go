package bearer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// This file decides whether an activation or a modification is refused, before anything is stored
// or sent. The limits of each AS are checked by package admission.

const (
	// maxFlows is the most bearers that one TMGI can have at once.
	maxFlows = 1024
	// maxClockSkew is how far in the past a start time may lie and still mean "now".
	maxClockSkew = 5 * time.Minute
)

// errUndecided means that a request has to wait for the answer to another one, and is then checked again.
// It never leaves this package.
var errUndecided = errors.New("it depends on another request for the TMGI, which is not answered yet")

// admitActivation refuses an activation, or reserves its quota and returns the bearer that it asks for.
// The bearer has its legs, but no flow identifier yet.
func (s *Service) admitActivation(e *entry, req Activation) (model.Bearer, error) {
	if req.TMGI.IsValid() && !e.isAllocated() {
		return model.Bearer{}, model.ErrUnknownTMGI
	}
	owner := e.lease.Owner
	policy, err := s.policyOf(owner)
	if err != nil {
		return model.Bearer{}, err
	}
	qos, err := policy.GrantQoS(req.QoS)
	if err != nil {
		return model.Bearer{}, err
	}
	b := model.Bearer{
		ID:      model.ID{TMGI: e.tmgi},
		Owner:   owner,
		State:   model.Active,
		QoS:     qos,
		Area:    req.Area,
		Senders: policy.Senders,
	}

	b, err = admitStartTime(e, b, req.Start)
	if err != nil {
		return model.Bearer{}, err
	}
	b, err = s.admitArea(e, policy, b)
	if err != nil {
		return model.Bearer{}, err
	}
	if len(e.flows) >= maxFlows {
		return model.Bearer{}, fmt.Errorf("%w: a TMGI can have %d bearers", model.ErrResources, maxFlows)
	}

	if err := s.quotas.ReserveBearer(owner, policy, qos); err != nil {
		return model.Bearer{}, err
	}
	e.usage = e.usage.Add(admission.UsageOf(qos))
	return b, nil
}

// admitModification refuses a modification, or returns its flow and the bearer as that is to become.
func (s *Service) admitModification(e *entry, req *Modification) (*flow, model.Bearer, error) {
	if e.mustWaitForEarlierRequest(req) {
		return nil, model.Bearer{}, errUndecided
	}
	f, err := e.liveFlow(req.Flow)
	if err != nil {
		return nil, model.Bearer{}, err
	}
	policy, err := s.policyOf(f.Owner)
	if err != nil {
		return nil, model.Bearer{}, err
	}

	b := f.Bearer
	b.QoS, err = admitQoSChange(policy, f.QoS, req.QoS)
	if err != nil {
		return nil, model.Bearer{}, err
	}
	if req.Area.IsZero() {
		return f, b, nil
	}

	b.Area = req.Area
	b, err = s.admitArea(e, policy, b)
	if err != nil {
		return nil, model.Bearer{}, err
	}
	if err := s.checkReachable(f.Bearer, b); err != nil {
		return nil, model.Bearer{}, err
	}
	return f, b, nil
}

// policyOf refuses an owner that is not configured.
func (s *Service) policyOf(owner model.Owner) (admission.Policy, error) {
	return s.settings.Load().Policies.Of(owner)
}

// admitWhenDecidable calls propose until its result no longer depends on another request. If that
// takes longer than the grace period, the requests behind this one are allowed to pass it.
func (s *Service) admitWhenDecidable(ctx context.Context, e *entry, propose func() (*flow, error)) (*flow, error) {
	f, err := propose()
	if !errors.Is(err, errUndecided) {
		return f, err
	}

	letOthersPass := time.AfterFunc(delivery.GracePeriod, requestOf(ctx).markBegun)
	defer letOthersPass.Stop()
	for errors.Is(err, errUndecided) {
		if err := s.wait(ctx, e, noDeadline); err != nil {
			return nil, err
		}
		f, err = propose()
	}
	return f, err
}

// mustWaitForEarlierRequest reports whether the bearer of a modification has an unanswered request ahead of it.
func (e *entry) mustWaitForEarlierRequest(req *Modification) bool {
	f := e.flow(req.Flow)
	if f == nil {
		return false
	}
	return f.proposal != nil || slices.Index(f.modifications, req) > 0
}

// admitStartTime returns b as a scheduled bearer, unless its start time means "now".
func admitStartTime(e *entry, b model.Bearer, start time.Time) (model.Bearer, error) {
	needsLaterExpiry := !start.Before(e.lease.Expires)
	if needsLaterExpiry && e.refreshesUnderWay.Load() > 0 {
		return b, errUndecided
	}
	if start.IsZero() {
		return b, nil
	}

	wait := time.Until(start)
	switch {
	case wait < -maxClockSkew:
		return b, fmt.Errorf("%w: it is %s ago", model.ErrStartTime, -wait.Round(time.Second))
	case wait >= time.Until(e.lease.Expires):
		return b, fmt.Errorf("%w: the TMGI expires before it", model.ErrStartTime)
	case wait > 0:
		b.State = model.Scheduled
		b.Start = start
	}
	return b, nil
}

// admitQoSChange returns the QoS of a bearer after a modification, which may change only its ARP.
func admitQoSChange(policy admission.Policy, current, asked model.QoS) (model.QoS, error) {
	changesQCI := asked.QCI != 0 && asked.QCI != current.QCI
	changesGuaranteed := asked.Guaranteed != 0 && asked.Guaranteed != current.Guaranteed
	changesMaximum := asked.Maximum != 0 && asked.Maximum != current.Maximum
	if changesQCI || changesGuaranteed || changesMaximum {
		return current, fmt.Errorf("%w: only the priority of a bearer can change", model.ErrQoS)
	}

	changed := current
	if asked.ARP.Level != 0 {
		changed.ARP = asked.ARP
	}
	return changed, policy.AllowQoS(changed)
}

// admitArea refuses b's area, or returns b with a leg for each target that serves it.
func (s *Service) admitArea(e *entry, policy admission.Policy, b model.Bearer) (model.Bearer, error) {
	table := s.settings.Load().Areas
	extent, err := policy.AllowArea(table, b.Area)
	if err != nil {
		return b, err
	}
	b = s.withLegs(b, func(t target.Target) (area.Share, bool) { return shareOf(extent, t) })
	if !hasWantedLeg(b) {
		return b, fmt.Errorf("%w: no target serves it", model.ErrUnknownArea)
	}

	others := e.selectFlows(func(f *flow) bool { return f.Flow != b.Flow && f.State != model.Ending })
	overlapping := e.overlappingAreas(table, extent, others)
	for _, other := range others {
		if s.dependsOnProposal(b, overlapping, other) {
			return b, errUndecided
		}
		if err := s.checkConflict(b, overlapping, other.Bearer); err != nil {
			return b, err
		}
	}
	return b, nil
}

// overlappingAreas returns which areas of some flows an extent overlaps. It looks at the areas that
// they have, and at those that they go back to if their proposals are rejected.
func (e *entry) overlappingAreas(table area.Table, extent area.Extent, flows []*flow) map[area.Key]bool {
	if len(flows) == 0 {
		return nil
	}
	areas := make([]area.Area, 0, len(flows))
	for _, f := range flows {
		areas = append(areas, f.Area)
		if f.proposal != nil {
			areas = append(areas, f.proposal.before.Area)
		}
	}

	if e.areas == nil {
		e.areas = &area.Index{}
	}
	e.areas.Set(table, areas)
	return e.areas.Overlapping(extent)
}

// dependsOnProposal reports whether the outcome of another flow's proposal decides if b can exist.
func (s *Service) dependsOnProposal(b model.Bearer, overlapping map[area.Key]bool, other *flow) bool {
	if other.proposal == nil {
		return false
	}
	// A network may refuse b's session until it has closed the one that the other flow is giving up.
	replacesSession := slices.ContainsFunc(other.Legs, func(theirs model.Leg) bool {
		closesIfAccepted := !theirs.Wanted && !other.mustClose(theirs)
		ours, _ := b.Leg(theirs.Target)
		needsSession := ours.Wanted && !ours.Open && s.network(ours.Target) != nil
		return closesIfAccepted && needsSession
	})
	conflictsIfRejected := other.live() && s.checkConflict(b, overlapping, other.proposal.before) != nil
	conflictsIfAccepted := s.checkConflict(b, overlapping, other.Bearer) != nil
	return replacesSession || conflictsIfRejected || conflictsIfAccepted
}

// checkConflict returns why two bearers of one TMGI cannot both exist, or nil. The map overlapping
// holds the areas that b overlaps.
func (s *Service) checkConflict(b model.Bearer, overlapping map[area.Key]bool, other model.Bearer) error {
	if overlapping[other.Area.Key()] {
		return fmt.Errorf("%w: flow %d covers some of the area", model.ErrOverlap, other.Flow)
	}
	for _, leg := range b.Legs {
		if leg.Wanted && s.usesMulticastChannel(other, leg.Target) {
			return fmt.Errorf("%w: flow %d has the TMGI's multicast channel on target %s",
				model.ErrOverlap, other.Flow, leg.Target)
		}
	}
	return nil
}
