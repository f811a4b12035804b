package socket

import (
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/process"
	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/internal/processing"
)

// processed is the part of a plan for its legs with FEC, ROHC or SYNC. All that changes in it
// belongs to its processor's goroutine.
type processed struct {
	inbox inbox
	// legs has all of them, and uncompressed those with FEC and no ROHC. bare has those with neither.
	legs, uncompressed, bare forward.LegSet
	streams                  []*stream
	protection               *protection
	channels                 []channel
	channelRoom              [1]channel
	chooser                  process.Chooser
}

// protection is a bearer's FEC. It lasts through the plans that ask for the same.
type protection struct {
	// plan is where repair packets go when a window ends, or nil if they are not wanted.
	plan atomic.Pointer[Plan]
	// scheduled is the earliest time for which it is on the processor's agenda.
	scheduled time.Duration
	process.Protector
}

func newProtection(plan *processing.FEC) *protection {
	p := &protection{scheduled: process.Never}
	_ = p.Start(plan) // The bearer has been validated.
	return p
}

// channel is the legs that get the same ROHC packets.
type channel struct {
	fec, mapped bool
	legs        forward.LegSet
	compressor  *rohc.Compressor
}

// newProcessedPlan carries on from the plan before, if it can. Its two parts lie side by side in memory.
func newProcessedPlan(b *backlog, v *forward.Version, exits []Exit, before *Plan) *Plan {
	both := &struct {
		plan Plan
		part processed
	}{part: processed{inbox: inbox{backlog: b}, chooser: process.Chooser{Plan: v.Processing.ROHC}}}
	plan := both.plan.fill(v, exits)
	p := &both.part
	protects := false
	plan.processed = p
	p.channels = p.channelRoom[:0]
	for i, l := range v.Legs {
		bit := forward.LegSet(1) << v.Slots[i]
		protects = protects || l.FEC
		switch {
		case l.ROHC:
			p.channel(l).legs |= bit
		case l.FEC:
			p.uncompressed |= bit
		case l.Plain():
			continue
		default:
			p.bare |= bit
		}
		p.legs |= bit
		if !l.SYNC.IsZero() {
			p.streams = append(p.streams, streamOf(l, v.Slots[i], before))
		}
	}
	if before != nil && before.processed != nil {
		p.inherit(v, before)
	}
	if !protects {
		p.protection = nil
	} else if p.protection == nil {
		p.protection = newProtection(v.Processing.FEC)
	}
	for i := range p.channels {
		if p.channels[i].compressor == nil {
			p.channels[i].compressor, _ = rohc.NewCompressor(v.Processing.ROHC.MaxCID) // As for the FEC.
		}
	}
	return plan
}

func (p *processed) channel(l forward.Leg) *channel {
	for i, c := range p.channels {
		if c.fec == l.FEC && c.mapped == l.Mapped {
			return &p.channels[i]
		}
	}
	p.channels = append(p.channels, channel{fec: l.FEC, mapped: l.Mapped})
	return &p.channels[len(p.channels)-1]
}

func (p *processed) inherit(v *forward.Version, before *Plan) {
	old := before.bearer.Processing
	if old.FEC.Equal(v.Processing.FEC) {
		p.protection = before.processed.protection
	}
	if !old.ROHC.Equal(v.Processing.ROHC) {
		return
	}
	for i, c := range p.channels {
		for _, was := range before.processed.channels {
			// A new leg needs full headers now, and a new compressor starts with them.
			if was.fec == c.fec && was.mapped == c.mapped && c.legs&^was.legs == 0 {
				p.channels[i].compressor = was.compressor
			}
		}
	}
}

// succeed tells the FEC and SYNC of two plans, either of which may be nil, that one follows the other.
func succeed(old, next *Plan) {
	passStreams(old, next)
	if old != nil && old.processed != nil && old.processed.protection != nil {
		defer old.processed.protection.plan.CompareAndSwap(old, nil)
	}
	if next != nil && next.processed != nil && next.processed.protection != nil {
		next.processed.protection.plan.Store(next)
	}
}
