package sessions

import (
	"slices"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
)

// counters turns a bearer's counters in the engine into increases. Both start at zero with each run.
type counters struct {
	// read is what the engine's counters last held.
	read pfcp.Counts
	// unsent is the part of their growth that is in no page.
	unsent pfcp.Counts
}

// packetsRead returns what [Engine.PacketSum] gives while the session is idle.
func (s *session) packetsRead() uint64 {
	if s.counters == nil {
		return 0
	}
	read := s.counters.read
	sum := read.Received.Packets
	for _, drop := range read.Dropped {
		sum += drop.Packets
	}
	for _, leg := range read.Sent {
		sum += leg.Packets
	}
	return sum
}

// readCounters adds to a session's unsent counts what it has carried since the last call.
func (t *Table) readCounters(s *session) {
	usage, _ := t.engine.Usage(s.Port) // Every session has a bearer.
	now := countsOf(usage)
	if s.counters == nil {
		if now.IsZero() {
			return
		}
		s.counters = &counters{}
	}

	if len(now.Dropped) != len(s.counters.read.Dropped) {
		s.cluster.markChanged(s) // Its findings have a new reason for drops.
	}
	s.counters.unsent.Add(now.Since(s.counters.read))
	s.counters.read = now
}

func countsOf(usage dataplane.Usage) pfcp.Counts {
	counts := pfcp.Counts{Received: pfcp.Tally(usage.Received)}
	for reason, packets := range usage.Dropped {
		if packets > 0 {
			counts.AddDropped(dataplane.Reason(reason).String(), packets)
		}
	}

	hasSent := slices.ContainsFunc(usage.Legs, func(leg dataplane.LegUsage) bool { return leg.Sent.Packets > 0 })
	if !hasSent {
		return counts
	}
	legs := make([]processing.Leg, len(usage.Legs))
	for i, leg := range usage.Legs {
		legs[i] = leg.Leg
	}
	for i, key := range pfcp.LegKeys(legs) {
		counts.AddSent(key, pfcp.Tally(usage.Legs[i].Sent))
	}
	return counts
}

// replaceBearer gives the engine a session's new rules. It first saves the counts of the legs that they remove.
func (t *Table) replaceBearer(s *session, rules pfcp.Rules) error {
	if slices.Equal(s.Rules.Legs, rules.Legs) {
		return t.putBearer(s.Port, rules)
	}
	t.readCounters(s)
	if err := t.putBearer(s.Port, rules); err != nil {
		return err
	}
	if s.counters != nil {
		s.counters.read.KeepLegs(pfcp.LegKeys(rules.Legs))
	}
	return nil
}

// delete serves a Session Deletion Request.
func (t *Table) delete(s *session, request *pfcp.Message) (*pfcp.Message, error) {
	t.readCounters(s)
	if err := t.remove(s); err != nil {
		return nil, err
	}

	var final pfcp.FinalCounts
	if s.counters != nil {
		last := &s.cluster.feed.last
		final = pfcp.FinalCounts{Unsent: s.counters.unsent, Unconfirmed: last.counts[s], Poll: last.id}
	}
	response := t.endpoint.Self().Respond(request, s.SEID, nil)
	response.SetFinalCounts(final)
	return response, nil
}
