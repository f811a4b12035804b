package bearer

import (
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// place authorizes b's area, and returns b with the legs that it calls for.
func (s *Service) place(e *entry, policy admission.Policy, b model.Bearer) (model.Bearer, error) {
	table := s.settings.Load().Areas
	extent, err := policy.AllowArea(table, b.Area)
	if err != nil {
		return b, err
	}
	b = s.route(b, func(t target.Target) (area.Share, bool) { return shareOf(extent, t) })
	if !isServed(b) {
		return b, fmt.Errorf("%w: no target serves it", model.ErrUnknownArea)
	}
	others := slices.DeleteFunc(slices.Clone(e.flows), func(f *flow) bool { return f.Flow == b.Flow || f.State == model.Ending })
	overlapping := e.overlapping(table, extent, others)
	for _, other := range others {
		if s.dependsOn(b, overlapping, other) {
			return b, errUndecided
		}
		if err := s.conflict(b, overlapping, other.Bearer); err != nil {
			return b, err
		}
	}
	return b, nil
}

// overlapping returns which areas of some flows an extent overlaps, among those that they have or may go back to.
func (e *entry) overlapping(table area.Table, extent area.Extent, flows []*flow) map[area.Key]bool {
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

// dependsOn reports whether the fate of another flow's proposal decides if b can exist.
func (s *Service) dependsOn(b model.Bearer, overlapping map[area.Key]bool, other *flow) bool {
	if other.proposal == nil {
		return false
	}
	// A network may refuse b's session until the other has left it.
	takesItsPlace := slices.ContainsFunc(other.Legs, func(leaving model.Leg) bool {
		own, _ := b.Leg(leaving.Target)
		return !leaving.Wanted && !other.closing(leaving) && own.Wanted && !own.Open && s.network(own.Target) != nil
	})
	conflictsIfRejected := other.live() && s.conflict(b, overlapping, other.proposal.before) != nil
	return takesItsPlace || conflictsIfRejected || s.conflict(b, overlapping, other.Bearer) != nil
}

// conflict returns why two bearers of one TMGI cannot both exist, or nil. overlapping holds the areas that b overlaps.
func (s *Service) conflict(b model.Bearer, overlapping map[area.Key]bool, other model.Bearer) error {
	if overlapping[other.Area.Key()] {
		return fmt.Errorf("%w: flow %d covers some of the area", model.ErrOverlap, other.Flow)
	}
	for _, leg := range b.Legs {
		if leg.Wanted && s.takesChannel(other, leg.Target) {
			return fmt.Errorf("%w: flow %d has the TMGI's multicast channel on target %s", model.ErrOverlap, other.Flow, leg.Target)
		}
	}
	return nil
}

// takesChannel reports whether b has a leg on a multicast target. The packets of another bearer of
// its TMGI could not be told apart there.
func (s *Service) takesChannel(b model.Bearer, name string) bool {
	leg, _ := b.Leg(name)
	t := s.target(name)
	return leg.Wanted && t != nil && t.Exit.Interface != ""
}

func shareOf(extent area.Extent, t target.Target) (share area.Share, serves bool) {
	share = extent.Share(t.Radio, t.SAIs, t.NR)
	return share, share != ""
}

func isServed(b model.Bearer) bool {
	return slices.ContainsFunc(b.Legs, func(leg model.Leg) bool { return leg.Wanted })
}

// route returns b with a wanted leg for each target that serves it, in the order of the targets.
// Its other legs stay, and are not wanted.
func (s *Service) route(b model.Bearer, serves func(target.Target) (area.Share, bool)) model.Bearer {
	var legs []model.Leg
	for _, t := range s.settings.Load().Targets {
		leg, had := b.Leg(t.Name)
		share, wanted := serves(t)
		leg.Target = t.Name
		leg.Wanted = wanted && !t.Retired
		if leg.Wanted {
			leg.Share = share
		}
		if leg.Wanted || had {
			legs = append(legs, leg)
		}
	}
	for _, leg := range b.Legs {
		if s.target(leg.Target) == nil {
			leg.Wanted = false
			legs = append(legs, leg)
		}
	}
	b.Legs = legs
	return b
}

// withProcessing gives b the parts of a plan that some of its targets allow. The owner is told
// that the others are refused, so they must not start by themselves later.
func (s *Service) withProcessing(b model.Bearer, asked processing.Plan) model.Bearer {
	b = b.Clone()
	for _, leg := range b.Legs {
		t := s.target(leg.Target)
		if t == nil || !leg.Wanted {
			continue
		}
		if t.FEC && asked.FEC != nil {
			b.Processing.FEC = asked.FEC
		}
		if t.ROHC && asked.ROHC != nil {
			b.Processing.ROHC = asked.ROHC
		}
	}
	repairPercent := s.settings.Load().RepairPercent
	fec := b.Processing.FEC
	if fec != nil && fec.RepairPercent != repairPercent {
		b.Processing.FEC = &processing.FEC{Streams: fec.Streams, RepairPercent: repairPercent}
	}
	for i := range b.Legs {
		t := s.target(b.Legs[i].Target)
		if t != nil {
			b.Legs[i].FEC = t.FEC && b.Processing.FEC != nil
			b.Legs[i].ROHC = t.ROHC && b.Processing.ROHC != nil
		}
	}
	return b
}

// revise completes next, which is was with other desired values. A leg that is no session is open
// at once. Any other gets a new generation if its network must be told.
func (s *Service) revise(e *entry, was, next model.Bearer) model.Bearer {
	next = next.Clone()
	for i := range next.Legs {
		leg := &next.Legs[i]
		t := s.target(leg.Target)
		old, had := was.Leg(leg.Target)
		leg.Generation = old.Generation
		switch {
		case t == nil:
		case t.Network == nil:
			leg.Observed = model.Observed{Open: true, Applied: leg.Generation, Exit: t.Exit}
		case !had:
			leg.Generation = 1
			leg.Observed = observed(*leg, t.Network.Observe(e.withExpiry(next), *leg))
		case old.Wanted != leg.Wanted:
			leg.Generation++
		case leg.Wanted && differsForNetwork(old, *leg, !was.Processing.Equal(next.Processing)):
			leg.Generation++
		}
	}
	return next
}

func differsForNetwork(old, leg model.Leg, newProcessing bool) bool {
	newShare := old.Share != "" && old.Share != leg.Share
	return newShare || old.FEC != leg.FEC || old.ROHC != leg.ROHC || leg.FEC && newProcessing
}

// renewOutdated gives a new generation to each leg whose network may not have what b and the settings
// now say. It reports whether one of them was current.
func (s *Service) renewOutdated(e *entry, b model.Bearer) (_ model.Bearer, outdated bool) {
	b = b.Clone()
	for i, leg := range b.Legs {
		t := s.target(leg.Target)
		switch {
		case t == nil || t.Network == nil || !leg.Wanted:
		case !leg.Current(): // A call under way has the old values.
			b.Legs[i].Generation++
		case t.Network.Outdated(e.withExpiry(b), leg):
			b.Legs[i].Generation++
			outdated = true
		}
	}
	return b, outdated
}
