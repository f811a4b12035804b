package xdp

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// watchDrivers starts counting the frames that drivers refuse.
func (p *Path) watchDrivers() {
	p.tracepoint, p.blind = link.AttachRawTracepoint(link.RawTracepointOptions{Name: "xdp_devmap_xmit", Program: p.objects.MsfTransmitted})
}

// Blind returns why the path cannot see what drivers do with its frames, or nil.
func (p *Path) Blind() error { return p.blind }

// Probe has XDP send one frame on a NIC, to its own address, and reports whether the driver took
// it. The frame has an EtherType for local experiments (IEEE 802).
func (p *Path) Probe(device nic.NIC) (bool, error) {
	const leastFrame = 60
	if p.blind != nil {
		return false, p.blind
	}
	if err := errors.Join(p.objects.ProbeIfindex.Set(uint32(device.Index)), p.objects.ProbeTaken.Set(uint32(0))); err != nil {
		return false, err
	}
	frame := make([]byte, leastFrame)
	copy(frame, slices.Concat(device.MAC[:], device.MAC[:], []byte{0x88, 0xB5}))
	if _, err := p.objects.MsfProbe.Run(&ebpf.RunOptions{Data: frame, Flags: unix.BPF_F_TEST_XDP_LIVE_FRAMES}); err != nil {
		return false, err
	}
	var taken uint32
	err := p.objects.ProbeTaken.Get(&taken)
	return taken != 0, err
}

// Counters returns the packets so far.
func (p *Path) Counters() (forward.Counters, error) {
	c, _, err := p.totals()
	c.Dropped[forward.HandoverFull] += p.handovers.late.Load()
	c.Dropped[forward.NotCopied] = p.notCopied.Load()
	return c, err
}

func (p *Path) totals() (c forward.Counters, ordered uint64, err error) {
	var perCPU []bpf.MSFTotals
	if err := p.objects.Totals.Lookup(uint32(0), &perCPU); err != nil {
		return c, 0, fmt.Errorf("read counters: %w", err)
	}
	for _, cpu := range perCPU {
		c.Received.Add(forward.Tally{Packets: cpu.Received.Packets, Bytes: cpu.Received.Bytes})
		c.Sent.Add(forward.Tally{Packets: cpu.Sent.Packets, Bytes: cpu.Sent.Bytes})
		ordered += cpu.Ordered
		for reason, n := range cpu.Dropped {
			c.Dropped[reason] += n
		}
	}
	return c, ordered + p.surplus, nil
}

// seedSerials keeps our packets' serials apart from those that the second program of an
// earlier process has seen. It must come before the first program is attached.
func (p *Path) seedSerials() error {
	perCPU := make([]bpf.MSFTotals, ebpf.MustPossibleCPU())
	for i := range perCPU {
		perCPU[i].Serial = rand.Uint32()
	}
	return p.objects.Totals.Put(uint32(0), perCPU)
}

// discount evens the totals after a time in which one of the two programs was an earlier
// process's, and counted in its own.
func (p *Path) discount() error {
	if err := p.barrier(); err != nil {
		return err
	}
	c, ordered, err := p.totals()
	p.surplus = c.Sent.Packets - ordered // It may wrap around.
	return err
}

// Sample is what the kernel and the drivers have done with XDP's copies so far.
type Sample struct {
	// Settled is the time before which all frames have left the programs.
	Settled time.Time
	// Received counts the packets that XDP has taken, and Lost the copies that the kernel or a driver has lost.
	Received, Lost uint64

	ordered, notCopied uint64
	// refusing has the interfaces whose drivers have lately refused frames.
	refusing map[uint32]bpf.MSFTransmissions
}

// Settle waits for the frames in flight, which takes milliseconds. One goroutine may call it,
// beside any other method but Close.
func (p *Path) Settle() (Sample, error) {
	s := Sample{Settled: time.Now(), refusing: map[uint32]bpf.MSFTransmissions{}}
	var err error
	if _, s.ordered, err = p.totals(); err != nil {
		return Sample{}, err
	}
	if err := p.barrier(); err != nil {
		return Sample{}, err
	}
	c, _, err := p.totals()
	if err != nil {
		return Sample{}, err
	}
	// Copies ordered during the wait can hide a loss for now, but never feign one.
	if s.ordered > c.Sent.Packets+p.notCopied.Load() {
		p.notCopied.Store(s.ordered - c.Sent.Packets)
	}
	s.Received = c.Received.Packets
	s.notCopied = p.notCopied.Load()
	s.Lost = s.notCopied + c.Dropped[forward.DriverRefused]

	var index uint32
	var counts bpf.MSFTransmissions
	entries := p.objects.RefusingLinks.Iterate()
	for entries.Next(&index, &counts) {
		s.refusing[index] = counts
	}
	return s, entries.Err()
}
