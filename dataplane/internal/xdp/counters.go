package xdp

import (
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Counters returns the packets so far.
func (p *Path) Counters() (forward.Counters, error) {
	counters, _, err := p.totals()
	counters.Dropped[forward.DropHandoverFull] += p.handovers.droppedLate.Load()
	counters.Dropped[forward.DropNotCopied] = p.notCopied.Load()
	return counters, err
}

// totals adds up what each CPU has counted. ordered is how many copies the ingress program has asked of the kernel.
func (p *Path) totals() (counters forward.Counters, ordered uint64, err error) {
	var perCPU []bpf.MSFTotals
	if err := p.objects.Totals.Lookup(uint32(0), &perCPU); err != nil {
		return counters, 0, fmt.Errorf("read counters: %w", err)
	}
	for _, cpu := range perCPU {
		counters.Received.Add(forward.Tally{Packets: cpu.Received.Packets, Bytes: cpu.Received.Bytes})
		counters.Sent.Add(forward.Tally{Packets: cpu.Sent.Packets, Bytes: cpu.Sent.Bytes})
		ordered += cpu.Ordered
		for reason, count := range cpu.Dropped {
			counters.Dropped[reason] += count
		}
	}
	return counters, ordered + p.orderedOffset, nil
}

// seedSerials keeps our packets' serials apart from those that the egress program of an
// earlier process has seen. It must come before the ingress program is attached.
func (p *Path) seedSerials() error {
	perCPU := make([]bpf.MSFTotals, ebpf.MustPossibleCPU())
	for i := range perCPU {
		perCPU[i].Serial = rand.Uint32()
	}
	return p.objects.Totals.Put(uint32(0), perCPU)
}

// resyncTotals makes the copies ordered equal to those sent. They differ after a time in which
// one of the two programs was an earlier process's, and counted in that process's map.
func (p *Path) resyncTotals() error {
	if err := p.barrier(); err != nil {
		return err
	}
	counters, ordered, err := p.totals()
	p.orderedOffset = counters.Sent.Packets - ordered // It may wrap around.
	return err
}

// Sample is what the kernel and the drivers have done with XDP's copies so far.
type Sample struct {
	// DrainedAt is a time such that every frame that came before it has left the programs.
	DrainedAt time.Time
	// Received counts the packets that XDP has taken.
	Received uint64
	// Lost counts the copies that the kernel or a driver has lost.
	Lost uint64

	ordered, notCopied uint64
	// refusing has the interfaces whose drivers have lately refused frames.
	refusing map[uint32]bpf.MSFTransmissions
}

// TakeSample waits for the frames in flight, which takes milliseconds, and counts the copies that
// were ordered before that and never sent. One goroutine may call it, beside any other method but Close.
func (p *Path) TakeSample() (Sample, error) {
	began := time.Now()
	_, ordered, err := p.totals()
	if err != nil {
		return Sample{}, err
	}
	if err := p.barrier(); err != nil {
		return Sample{}, err
	}
	counters, _, err := p.totals()
	if err != nil {
		return Sample{}, err
	}

	// Copies that were ordered during the wait can hide a loss for now, but never show a false one.
	if ordered > counters.Sent.Packets+p.notCopied.Load() {
		p.notCopied.Store(ordered - counters.Sent.Packets)
	}
	notCopied := p.notCopied.Load()

	refusing, err := p.refusingInterfaces()
	return Sample{
		DrainedAt: began,
		Received:  counters.Received.Packets,
		Lost:      notCopied + counters.Dropped[forward.DropDriverRefused],
		ordered:   ordered,
		notCopied: notCopied,
		refusing:  refusing,
	}, err
}

func (p *Path) refusingInterfaces() (map[uint32]bpf.MSFTransmissions, error) {
	refusing := map[uint32]bpf.MSFTransmissions{}
	var ifindex uint32
	var counts bpf.MSFTransmissions
	entries := p.objects.RefusingLinks.Iterate()
	for entries.Next(&ifindex, &counts) {
		refusing[ifindex] = counts
	}
	return refusing, entries.Err()
}
