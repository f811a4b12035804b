package bearer

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Effect counts the bearers that new settings will change, and those that they will end.
// The others are not touched.
type Effect struct{ Changed, Ending int }

// Reconfigure applies new settings, and stops no work for that. A target that they lack is retired,
// and stays until [Service.Forget]. If ctx ends, the service is of no further use. Calls of it and of
// Forget must not overlap.
func (s *Service) Reconfigure(ctx context.Context, next Settings) (effect Effect) {
	next.Targets = slices.Clone(next.Targets)
	for _, old := range s.settings.Load().Targets {
		if !slices.ContainsFunc(next.Targets, func(t target.Target) bool { return t.Name == old.Name }) {
			old.Retired = true
			next.Targets = append(next.Targets, old)
		}
	}
	s.settings.Store(&next)

	// A request that has read the old settings has its entry already, and so is reviewed here.
	entries := s.allEntries()
	effects := make([]Effect, len(entries))
	inParallel(len(entries), func(i int) {
		_ = s.withLock(ctx, entries[i].tmgi, func(e *entry) error { // One that has gone needs nothing.
			effects[i] = s.reviewEntry(e)
			return nil
		})
	})
	for _, own := range effects {
		effect.Changed += own.Changed
		effect.Ending += own.Ending
	}
	for _, t := range next.Targets {
		if t.Network != nil {
			s.delivery.Target(t.Name).Resume()
		}
	}
	return effect
}

func (s *Service) reviewEntry(e *entry) (effect Effect) {
	for _, f := range e.flows {
		// What has been failing may be just what was put right.
		f.forgetFailures()
		f.forwarding.retryAt = time.Time{}
		var outdated bool
		f.Bearer, outdated = s.renewOutdated(e, f.Bearer)
		changes, ends := s.review(e, f)
		if ends {
			effect.Ending++
		} else if changes || outdated {
			effect.Changed++
		}
	}
	e.returning.retryAt = time.Time{}
	return effect
}

// review marks a bearer that the settings would have otherwise, and says whether they change or end it.
func (s *Service) review(e *entry, f *flow) (changes, ends bool) {
	if f.State == model.Ending {
		return false, false
	}
	goal := s.configured(e, f)
	nodeRemoved := !f.Direct() && !s.userPlane.Has(f.Node)
	if nodeRemoved {
		f.forwarding.outdated = true // The attempt tells that its address is lost.
	}
	changes = !sameSettings(s.withoutIdleLegs(goal), s.withoutIdleLegs(f.Bearer))
	// What a proposal may go back to has not been compared.
	f.reconfigure = f.reconfigure || changes || f.proposal != nil
	return changes, nodeRemoved || !isServed(goal)
}

// configured returns a bearer as the settings would have it now. An area that the table has lost
// keeps the legs that it has.
func (s *Service) configured(e *entry, f *flow) model.Bearer {
	settings := s.settings.Load()
	b := f.Bearer
	if policy, known := settings.Policies[b.Owner]; known {
		b.Senders = policy.Senders
	}
	extent, unknownArea := settings.Areas.Resolve(b.Area)
	b = s.route(b, func(t target.Target) (area.Share, bool) {
		old, _ := f.Leg(t.Name)
		if unknownArea != nil {
			return old.Share, old.Wanted
		}
		return shareOf(extent, t)
	})
	b.Legs = slices.DeleteFunc(b.Legs, func(leg model.Leg) bool {
		isNew := f.LegIndex(leg.Target) < 0
		// A multicast target that is new to several flows of a TMGI goes to one of them.
		return isNew && slices.ContainsFunc(e.flows, func(other *flow) bool { return s.takesChannel(other.Bearer, leg.Target) })
	})
	if f.live() && f.Direct() {
		// It cannot gain a leg, and ends if it loses its own.
		b.Legs = slices.DeleteFunc(b.Legs, func(leg model.Leg) bool { return f.LegIndex(leg.Target) < 0 })
	}
	return s.revise(e, f.Bearer, s.withProcessing(b, processing.Plan{}))
}

// Use counts the legs that a target has, and the TMGIs that it has issued or is being asked for.
func (s *Service) Use(target string) (legs, tmgis int) {
	s.mu.Lock()
	for class, n := range s.census.Legs {
		if class.Target == target {
			legs += n
		}
	}
	allocating := s.allocating[target]
	s.mu.Unlock()
	if s.issuer(target) != nil {
		tmgis = allocating + s.tmgis.IssuedBy(target)
	}
	return legs, tmgis
}

// Forget drops a retired target that is out of use, and reports whether it is gone.
func (s *Service) Forget(name string) bool {
	if t := s.target(name); t == nil || !t.Retired {
		return t == nil
	}
	legs, tmgis := s.Use(name)
	if legs+tmgis > 0 {
		return false
	}
	next := *s.settings.Load()
	next.Targets = slices.DeleteFunc(slices.Clone(next.Targets), func(t target.Target) bool { return t.Name == name })
	s.settings.Store(&next)
	s.delivery.Forget(name)
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.census.Legs, func(class LegCount, _ int) bool { return class.Target == name })
	return true
}
