package bearer

import (
	"slices"

	"github.com/msf-gateway/msf/internal/processing"
)

// Outlets lists the copies that the user plane is to make.
func (b Bearer) Outlets() (outlets []processing.Leg) {
	for _, leg := range b.Legs {
		if b.State == Active && leg.Carries() {
			x := leg.Exit
			outlets = append(outlets, processing.Leg{Tunnel: x.Tunnel, Source: x.Source, Interface: x.Interface, Mapped: x.Mapped, FEC: leg.FEC, ROHC: leg.ROHC, SYNC: x.SYNC})
		}
	}
	return outlets
}

// process gives b the parts of a plan that some of its targets allow. The owner is told
// that the others are refused, so they must not start by themselves later.
func (s *Service) process(b *Bearer, asked processing.Plan) {
	allowed := func(by func(*Target) bool) bool {
		return slices.ContainsFunc(b.Legs, func(leg Leg) bool {
			t := s.target(leg.Target)
			return leg.State != Dropped && t != nil && by(t)
		})
	}
	if asked.FEC != nil && allowed(func(t *Target) bool { return t.FEC }) {
		b.Processing.FEC = asked.FEC
	}
	if asked.ROHC != nil && allowed(func(t *Target) bool { return t.ROHC }) {
		b.Processing.ROHC = asked.ROHC
	}
	if fec := b.Processing.FEC; fec != nil && fec.RepairPercent != s.now().RepairPercent {
		b.Processing.FEC = &processing.FEC{Streams: fec.Streams, RepairPercent: s.now().RepairPercent}
	}
	for i := range b.Legs {
		if leg, t := &b.Legs[i], s.target(b.Legs[i].Target); t != nil {
			leg.FEC, leg.ROHC = t.FEC && b.Processing.FEC != nil, t.ROHC && b.Processing.ROHC != nil
		}
	}
}
