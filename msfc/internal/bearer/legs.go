package bearer

import (
	"slices"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// This file works out which legs a bearer should have, and which of them their networks must be told of.
// Its functions return a changed copy of a bearer, and store nothing.

// shareFunc says which part of a bearer's area a target serves, if it serves any.
type shareFunc func(target.Target) (share area.Share, serves bool)

func shareOf(extent area.Extent, t target.Target) (share area.Share, serves bool) {
	share = extent.Share(t.Radio, t.SAIs, t.NR)
	return share, share != ""
}

func hasWantedLeg(b model.Bearer) bool {
	return slices.ContainsFunc(b.Legs, func(leg model.Leg) bool { return leg.Wanted })
}

// usesMulticastChannel reports whether b has a leg on a target, and that is a multicast target. The
// packets of another bearer of the same TMGI could not be told apart from b's there.
func (s *Service) usesMulticastChannel(b model.Bearer, name string) bool {
	leg, _ := b.Leg(name)
	t := s.target(name)
	return leg.Wanted && t != nil && t.Exit.Interface != ""
}

// withLegs returns b with a wanted leg for each target that serves it, in the order of the targets.
// Its other legs stay, but are no longer wanted.
func (s *Service) withLegs(b model.Bearer, shareFor shareFunc) model.Bearer {
	var legs []model.Leg
	for _, t := range s.settings.Load().Targets {
		leg, existed := b.Leg(t.Name)
		share, serves := shareFor(t)
		leg.Target = t.Name
		leg.Wanted = serves && !t.Retired
		if leg.Wanted {
			leg.Share = share
		}
		if leg.Wanted || existed {
			legs = append(legs, leg)
		}
	}

	for _, leg := range b.Legs {
		isConfigured := s.target(leg.Target) != nil
		if !isConfigured {
			leg.Wanted = false
			legs = append(legs, leg)
		}
	}
	b.Legs = legs
	return b
}

// withProcessing gives b the parts of a plan that some of its targets allow. The owner is told that the
// other parts are refused, so those are not kept: they must not start by themselves later.
func (s *Service) withProcessing(b model.Bearer, asked processing.Plan) model.Bearer {
	b = b.Clone()
	b.Processing = s.grantProcessing(b, asked)
	for i := range b.Legs {
		leg := &b.Legs[i]
		t := s.target(leg.Target)
		if t != nil {
			leg.FEC = t.FEC && b.Processing.FEC != nil
			leg.ROHC = t.ROHC && b.Processing.ROHC != nil
		}
	}
	return b
}

func (s *Service) grantProcessing(b model.Bearer, asked processing.Plan) processing.Plan {
	granted := b.Processing
	for _, leg := range b.Legs {
		t := s.target(leg.Target)
		if t == nil || !leg.Wanted {
			continue
		}
		if t.FEC && asked.FEC != nil {
			granted.FEC = asked.FEC
		}
		if t.ROHC && asked.ROHC != nil {
			granted.ROHC = asked.ROHC
		}
	}

	repairPercent := s.settings.Load().RepairPercent
	if granted.FEC != nil && granted.FEC.RepairPercent != repairPercent {
		granted.FEC = &processing.FEC{Streams: granted.FEC.Streams, RepairPercent: repairPercent}
	}
	return granted
}

// withGenerations completes next, which is previous with other desired values. A leg gets a new
// generation if its network must be told. A leg that needs no session is open at once.
func (s *Service) withGenerations(e *entry, previous, next model.Bearer) model.Bearer {
	next = next.Clone()
	processingChanged := !previous.Processing.Equal(next.Processing)
	for i := range next.Legs {
		leg := &next.Legs[i]
		old, existed := previous.Leg(leg.Target)
		leg.Generation = old.Generation
		t := s.target(leg.Target)
		if t == nil {
			continue
		}

		switch {
		case t.Network == nil:
			leg.Observed = model.Observed{Open: true, Applied: leg.Generation, Exit: t.Exit}
		case !existed:
			leg.Generation = 1
			report := t.Network.Observe(e.withExpiry(next), *leg)
			leg.Observed = observedState(*leg, report)
		case old.Wanted != leg.Wanted:
			leg.Generation++
		case leg.Wanted && differsForNetwork(old, *leg, processingChanged):
			leg.Generation++
		}
	}
	return next
}

func differsForNetwork(old, leg model.Leg, processingChanged bool) bool {
	shareChanged := old.Share != "" && old.Share != leg.Share
	fecChanged := old.FEC != leg.FEC || leg.FEC && processingChanged
	return shareChanged || fecChanged || old.ROHC != leg.ROHC
}

// withOutdatedLegsStale gives a new generation to each leg whose network may not have what b and the
// settings now say. It also reports whether one of those legs was current.
func (s *Service) withOutdatedLegsStale(e *entry, b model.Bearer) (model.Bearer, bool) {
	b = b.Clone()
	var outdated bool
	for i, leg := range b.Legs {
		network := s.network(leg.Target)
		if network == nil || !leg.Wanted {
			continue
		}
		switch {
		case !leg.Current(): // A call that is under way has the old values.
			b.Legs[i].Generation++
		case network.Outdated(e.withExpiry(b), leg):
			b.Legs[i].Generation++
			outdated = true
		}
	}
	return b, outdated
}
