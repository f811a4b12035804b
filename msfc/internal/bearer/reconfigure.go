package bearer

import (
	"context"
	"maps"
	"slices"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Effect counts the bearers that new settings will change, and those that they will end.
// The others are not touched.
type Effect struct{ Changed, Ending int }

// Reconfigure applies new settings, without stopping any work. A target that they lack is retired,
// and stays until [Service.Forget]. If ctx ends, the service is of no further use. Calls of
// Reconfigure and of Forget must not overlap.
func (s *Service) Reconfigure(ctx context.Context, next Settings) Effect {
	next.Targets = withRetiredTargets(next.Targets, s.settings.Load().Targets)
	s.settings.Store(&next)

	// A request that has read the old settings has its entry already, and so is covered here.
	entries := s.allEntries()
	effects := make([]Effect, len(entries))
	inParallel(len(entries), func(i int) {
		e, err := s.lockTMGI(ctx, entries[i].tmgi)
		if err != nil {
			return // A TMGI that has gone needs nothing.
		}
		defer s.reconcileAndUnlock(e)
		effects[i] = s.reconfigureEntry(e)
	})

	for _, t := range next.Targets {
		if t.Network != nil {
			s.delivery.Target(t.Name).Resume()
		}
	}

	var total Effect
	for _, effect := range effects {
		total.Changed += effect.Changed
		total.Ending += effect.Ending
	}
	return total
}

// withRetiredTargets returns the configured targets, and after them the previous ones that they lack.
func withRetiredTargets(configured, previous []target.Target) []target.Target {
	all := slices.Clone(configured)
	for _, old := range previous {
		isConfigured := slices.ContainsFunc(all, func(t target.Target) bool { return t.Name == old.Name })
		if !isConfigured {
			old.Retired = true
			all = append(all, old)
		}
	}
	return all
}

// reconfigureEntry marks the flows that the new settings affect. Reconciling then changes them.
func (s *Service) reconfigureEntry(e *entry) Effect {
	var effect Effect
	for _, f := range e.flows {
		// The new settings may have corrected just what has been failing.
		f.resetBackoffs()
		f.forwarding.skipPause()

		var outdated bool
		f.Bearer, outdated = s.withOutdatedLegsStale(e, f.Bearer)
		changes, ends := s.compareWithSettings(e, f)
		if ends {
			effect.Ending++
		} else if changes || outdated {
			effect.Changed++
		}
	}
	e.releasing.skipPause()
	return effect
}

// compareWithSettings marks a flow that disagrees with the settings, and says whether they change or end it.
func (s *Service) compareWithSettings(e *entry, f *flow) (changes, ends bool) {
	if f.State == model.Ending {
		return false, false
	}
	goal := s.configuredBearer(e, f)
	nodeRemoved := !f.Direct() && !s.userPlane.Has(f.Node)
	if nodeRemoved {
		// The resend fails with model.ErrIngressLost, and that ends the bearer.
		f.forwarding.resend = true
	}

	changes = !sameSettings(s.withoutObsoleteLegs(goal), s.withoutObsoleteLegs(f.Bearer))
	// A proposal may be rolled back to values that have not been compared here.
	if changes || f.proposal != nil {
		f.needsReconfigure = true
	}
	return changes, nodeRemoved || !hasWantedLeg(goal)
}

// configuredBearer returns a bearer as the settings would have it now. If the table no longer knows
// its area, it keeps the legs that it has.
func (s *Service) configuredBearer(e *entry, f *flow) model.Bearer {
	settings := s.settings.Load()
	b := f.Bearer
	if policy, known := settings.Policies[b.Owner]; known {
		b.Senders = policy.Senders
	}

	extent, areaErr := settings.Areas.Resolve(b.Area)
	b = s.withLegs(b, func(t target.Target) (area.Share, bool) {
		if areaErr != nil {
			old, _ := f.Leg(t.Name)
			return old.Share, old.Wanted
		}
		return shareOf(extent, t)
	})
	b.Legs = slices.DeleteFunc(b.Legs, func(leg model.Leg) bool {
		isNew := f.LegIndex(leg.Target) < 0
		return isNew && !s.mayGainLeg(e, f, leg.Target)
	})

	b = s.withProcessing(b, processing.Plan{})
	return s.withGenerations(e, f.Bearer, b)
}

// mayGainLeg reports whether a change of the settings may give a flow a new leg toward a target.
func (s *Service) mayGainLeg(e *entry, f *flow, name string) bool {
	if f.Local != nil {
		return s.takesLocalUserPlane(name)
	}
	// A direct bearer cannot gain a leg, and ends if it loses the one that it has.
	if f.live() && f.Direct() {
		return false
	}
	// A multicast target that is new to several flows of a TMGI goes to only one of them.
	usesChannel := func(other *flow) bool { return s.usesMulticastChannel(other.Bearer, name) }
	return !slices.ContainsFunc(e.flows, usesChannel)
}

// TargetUsage counts the legs that a target has, and the TMGIs that it has issued or is being asked for.
func (s *Service) TargetUsage(target string) (legs, tmgis int) {
	s.mu.Lock()
	for key, count := range s.counts.Legs {
		if key.Target == target {
			legs += count
		}
	}
	allocating := s.allocating[target]
	s.mu.Unlock()

	if s.issuer(target) != nil {
		tmgis = allocating + s.tmgis.IssuedBy(target)
	}
	return legs, tmgis
}

// RemoveRetiredTarget removes a retired target if it is out of use, and reports whether it is gone.
func (s *Service) RemoveRetiredTarget(name string) bool {
	t := s.target(name)
	if t == nil {
		return true
	}
	if !t.Retired {
		return false
	}
	legs, tmgis := s.TargetUsage(name)
	if legs+tmgis > 0 {
		return false
	}

	next := *s.settings.Load()
	next.Targets = slices.DeleteFunc(slices.Clone(next.Targets), func(t target.Target) bool { return t.Name == name })
	s.settings.Store(&next)
	s.delivery.RemoveTarget(name)

	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.counts.Legs, func(key LegKey, _ int) bool { return key.Target == name })
	return true
}
