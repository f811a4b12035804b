package dataplane

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/farend"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/internal/evidence"
)

// maxSteadySequence is the longest SYNC sequence whose closing PDUs count as steady traffic.
const maxSteadySequence = time.Second

// farFinding returns what ICMP says about the far end of one of the destination's legs.
func (d *destination) farFinding(leg Leg) evidence.Finding {
	if d.far == nil {
		return evidence.Finding{}
	}
	return d.far.Finding(leg.Tunnel.Port())
}

// reviewFarEnds takes the ICMP errors, and compares them with the traffic. It goes through the bearers
// only after an error, or if a far end with a finding may have recovered.
func (e *Engine) reviewFarEnds(now time.Time, hasSent bool) {
	e.findings.mustCountLegs = e.findings.mustCountLegs || hasSent
	var hasErrors, hasFaults, needsLegs bool
	for _, d := range e.destinations {
		e.readErrors(d)
		if d.far != nil {
			hasErrors = hasErrors || d.far.HasErrors()
			hasFaults = hasFaults || d.far.HasFaults()
			needsLegs = needsLegs || d.far.NeedsLegs(now)
		}
	}
	if !hasErrors && !hasFaults {
		return
	}

	countsLegs := hasErrors || (needsLegs && e.findings.mustCountLegs)
	if countsLegs {
		e.findings.mustCountLegs = false
		e.findings.hasSYNC = false
		for _, b := range e.bearers {
			e.countLegs(b)
		}
	}
	e.findings.routerTokens.NoteRound(now, hasSent, hasErrors || e.findings.hasSYNC)
	e.endFarRounds(now, countsLegs)
}

func (e *Engine) readErrors(d *destination) {
	if d.output == nil {
		return
	}
	d.output.ReadErrors(func(err socket.ICMPError) {
		if d.far == nil {
			d.far = farend.NewHost(d.host)
		}
		// This host says so itself when the next hop is dead. The probes know better when that is over.
		isAboutNextHop := d.far.IsUnreachableAddress(err) && e.resolver.HasAddress(err.From)
		if !isAboutNextHop {
			d.far.NoteError(err)
		}
	})
}

// countLegs tells the far ends that ICMP has spoken of what a bearer has sent to them.
func (e *Engine) countLegs(b *bearer) {
	for i, x := range b.exits {
		leg := &b.version.Legs[i]
		hasSYNC := !leg.SYNC.IsZero()
		e.findings.hasSYNC = e.findings.hasSYNC || hasSYNC
		far := x.destination.far
		if far == nil {
			continue
		}
		total, packets := b.takeSent(b.version.Slots[i])

		// SYNC closes each sequence with a PDU, also for a silent group. No counter has those.
		if hasSYNC && leg.SYNC.Sequence <= maxSteadySequence {
			packets += uint64(max(roundInterval/leg.SYNC.Sequence, 1))
			e.findings.mustCountLegs = true
		}
		if x.hop.Down != "" || isCertain(x.findings.nextHop) {
			packets = 0 // They cannot have drawn an error.
		}
		far.NoteLeg(leg.Tunnel.Port(), packets, total > 0 || hasSYNC)
	}
}

// takeSent returns how many packets the leg in a slot has sent in all, and since the last call.
func (b *bearer) takeSent(slot uint8) (total, fresh uint64) {
	total = b.version.State.TotalSent(slot).Packets
	if b.sentSeen == nil {
		if total == 0 {
			return 0, 0
		}
		b.sentSeen = new([forward.MaxLegs]uint32)
	}
	// The slot may have gone to a new leg, which counts from zero.
	fresh = min(uint64(uint32(total)-b.sentSeen[slot]), total)
	b.sentSeen[slot] = uint32(total)
	return total, fresh
}

func (e *Engine) endFarRounds(now time.Time, sawAllLegs bool) {
	changed := map[*destination]farend.Changes{}
	for _, d := range e.destinations {
		if d.far == nil {
			continue
		}
		hadFaults := d.far.HasFaults()
		changes := d.far.EndRound(now, sawAllLegs, e.findings.routerTokens)
		if d.output != nil {
			d.far.SendProbes(func(ttl int) { d.output.SendProbe(farend.ProbePort, ttl) })
		}
		if len(changes) > 0 {
			changed[d] = changes
			e.logFarEnd(d, hadFaults, changes)
		}
		if !d.far.HasFaults() {
			d.far = nil
		}
	}
	if len(changed) == 0 {
		return
	}
	e.markBearers(func(b *bearer) bool {
		for i, x := range b.exits {
			if changed[x.destination].Has(b.version.Legs[i].Tunnel.Port()) {
				return true
			}
		}
		return false
	})
}

// logFarEnd logs the first fault of a host and the end of its last, since it may have thousands of ports.
func (e *Engine) logFarEnd(d *destination, hadFaults bool, changes farend.Changes) {
	if !d.far.HasFaults() {
		e.log.Info("a destination refuses no more media", "to", d.host)
	}
	if hadFaults {
		return
	}
	for _, finding := range changes {
		e.log.Warn("a destination refuses media", "to", d.host, "cause", finding.Cause, "why", finding.Text)
		break
	}
}
