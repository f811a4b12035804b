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
	fecState                 *fecState
	channels                 []channel
	channelRoom              [1]channel
	chooser                  process.Chooser
}

// fecState is a bearer's FEC. It lasts through the plans that ask for the same.
type fecState struct {
	// plan is where repair packets go when a window ends, or nil if they are not wanted.
	plan atomic.Pointer[Plan]
	// scheduled is the earliest time for which it is among the processor's deadlines.
	scheduled time.Duration
	process.Protector
}

func newFECState(plan *processing.FEC) *fecState {
	p := &fecState{scheduled: process.Never}
	_ = p.Start(plan) // The bearer has been validated.
	return p
}

// channel is the legs that get the same ROHC packets.
type channel struct {
	fec, mapped bool
	legs        forward.LegSet
	compressor  *rohc.Compressor
}

// newProcessedPlan carries on the FEC, ROHC and SYNC of the plan before, if it can. That may be nil.
func newProcessedPlan(b *backlog, v *forward.Version, exits []Exit, before *Plan) *Plan {
	// One allocation puts the two parts side by side in memory.
	both := new(struct {
		plan Plan
		part processed
	})
	plan := both.plan.fill(v, exits)
	p := &both.part
	plan.processed = p
	p.inbox.backlog = b
	p.chooser.Plan = v.Processing.ROHC
	p.channels = p.channelRoom[:0]

	var hasFEC bool
	for i, l := range v.Legs {
		if !l.Plain() {
			p.addLeg(l, v.Slots[i], before)
			hasFEC = hasFEC || l.FEC
		}
	}
	if before != nil && before.processed != nil {
		p.inherit(v, before)
	}

	if !hasFEC {
		p.fecState = nil
	} else if p.fecState == nil {
		p.fecState = newFECState(v.Processing.FEC)
	}
	for i := range p.channels {
		if p.channels[i].compressor == nil {
			p.channels[i].compressor, _ = rohc.NewCompressor(v.Processing.ROHC.MaxCID) // The bearer has been validated.
		}
	}
	return plan
}

func (p *processed) addLeg(l forward.Leg, slot uint8, before *Plan) {
	p.legs.Add(slot)
	switch {
	case l.ROHC:
		p.channelFor(l).legs.Add(slot)
	case l.FEC:
		p.uncompressed.Add(slot)
	default:
		p.bare.Add(slot)
	}
	if !l.SYNC.IsZero() {
		p.streams = append(p.streams, streamOf(l, slot, before))
	}
}

// channelFor returns the channel of a leg with ROHC, which it adds if need be.
func (p *processed) channelFor(l forward.Leg) *channel {
	for i, c := range p.channels {
		if c.fec == l.FEC && c.mapped == l.Mapped {
			return &p.channels[i]
		}
	}
	p.channels = append(p.channels, channel{fec: l.FEC, mapped: l.Mapped})
	return &p.channels[len(p.channels)-1]
}

// inherit takes the FEC state and the compressors of the plan before, where their parameters are the same.
func (p *processed) inherit(v *forward.Version, before *Plan) {
	old := before.bearer.Processing
	if old.FEC.Equal(v.Processing.FEC) {
		p.fecState = before.processed.fecState
	}
	if !old.ROHC.Equal(v.Processing.ROHC) {
		return
	}
	for i, c := range p.channels {
		for _, was := range before.processed.channels {
			// A new leg needs full headers now, and a new compressor starts with them.
			hasNewLeg := c.legs&^was.legs != 0
			if was.fec == c.fec && was.mapped == c.mapped && !hasNewLeg {
				p.channels[i].compressor = was.compressor
			}
		}
	}
}

// passOnState tells the FEC and SYNC of two plans, either of which may be nil, that one follows the other.
func passOnState(old, next *Plan) {
	passStreams(old, next)
	if next.hasFEC() {
		next.processed.fecState.plan.Store(next)
	}
	if old.hasFEC() {
		// This does nothing if the next plan has just taken the same state.
		old.processed.fecState.plan.CompareAndSwap(old, nil)
	}
}

// hasFEC may be called on a nil plan.
func (p *Plan) hasFEC() bool { return p != nil && p.processed != nil && p.processed.fecState != nil }
