package socket

import (
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/tap"
)

// process takes a packet through FEC and ROHC, to each processed leg.
func (p *processor) process(plan *Plan, payload []byte, now time.Duration) {
	p.batch.Clear()
	p.batch.Packets = append(p.batch.Packets, payload)
	p.sender.replicate(plan, plan.processed.bare, p.batch.Packets)
	p.emit(plan, false, now)
	fec := plan.processed.fecState
	if fec != nil {
		p.batch.Clear()
		if !fec.Protect(&p.batch, payload, now) {
			p.relay.dropPayloads(plan.state.BearerCounters, forward.DropTooBig, tap.NoSlot, payload)
		}
		p.emit(plan, true, now)
		p.deadlines.add(fec)
	}
}

// emit sends the batch on the processed legs that have FEC, or on those that do not.
func (p *processor) emit(plan *Plan, fec bool, now time.Duration) {
	for i, packets := range [2][][]byte{p.batch.Packets, p.batch.Repairs} {
		areRepairs := i == 1
		if fec && plan.processed.uncompressed != 0 {
			p.sender.replicate(plan, plan.processed.uncompressed, packets)
		}
		for _, c := range plan.processed.channels {
			if c.fec == fec {
				p.compress(plan, c, packets, areRepairs, now)
			}
		}
	}
}

// compress compresses each packet once, and queues it on every leg of a channel.
func (p *processor) compress(plan *Plan, c channel, packets [][]byte, areRepairs bool, now time.Duration) {
	for _, packet := range packets {
		choice := plan.processed.chooser.Choose(packet, areRepairs)
		isIP := true
		if c.mapped {
			packet = p.batch.Clone(packet)
			isIP = plan.bearer.Map(packet)
		}
		if isIP {
			p.one[0] = choice.Compress(&p.batch, c.compressor, packet, now)
		}
		for _, leg := range plan.legs {
			switch {
			case !c.legs.Has(leg.slot):
			case isIP:
				p.sender.enqueue(plan, leg, p.one[:])
			default:
				p.relay.dropPayloads(plan.state.BearerCounters, forward.DropNotIP, leg.slot, packet)
			}
		}
	}
}
