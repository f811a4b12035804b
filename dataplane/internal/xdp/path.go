// Package xdp forwards bearers inside the kernel, with the programs of package bpf.
package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/cilium/ebpf/link"
	"github.com/cilium/ebpf/ringbuf"
	"github.com/cilium/ebpf/rlimit"

	"github.com/msf-gateway/msf/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Options configures a [Path].
type Options struct {
	Addr       netip.Addr
	Interfaces []string
	Bearers    int
	// PinDir, if set, keeps the programs attached after the process ends.
	PinDir string
}

// Path is the loaded programs and their maps. Only [Path.Counters] may be
// called concurrently with other methods.
type Path struct {
	addr    netip.Addr
	objects bpf.MSFObjects
	links   []link.Link
	pins    *pins
	ring    *ringbuf.Reader
	reading sync.WaitGroup
	late    atomic.Uint64 // Handovers whose plan was gone.

	fanouts fanouts
	ports   map[uint16]uint32
	retired []retired
	last    uint32

	mu    sync.RWMutex // Guards writes to plans against the ring's reader.
	plans map[uint32]installed
}

// Open loads the programs and attaches them in the drivers' native mode.
func Open(o Options) (*Path, error) {
	p := &Path{addr: o.Addr, ports: map[uint16]uint32{}, plans: map[uint32]installed{}}
	err := p.load(o)
	if err == nil {
		err = p.attach(o)
	}
	if err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.reading.Go(p.readHandovers)
	return p, nil
}

func (p *Path) load(o Options) error {
	// Room for every bearer to change at once, and for a second of heavy churn.
	const spare = 1 << 15
	spec, err := bpf.LoadMSF()
	if err != nil {
		return err
	}
	spec.Maps[bpf.MSFMapPlans].MaxEntries = uint32(2*o.Bearers + spare)
	var local [4]uint32
	putWords(local[:], o.Addr.AsSlice())
	if err := errors.Join(spec.Variables[bpf.MSFVarLocalAddr].Set(local), spec.Variables[bpf.MSFVarLocalIsIpv6].Set(o.Addr.Is6())); err != nil {
		return err
	}
	_ = rlimit.RemoveMemlock() // If it was needed, loading says so.
	if err := spec.LoadAndAssign(&p.objects, nil); lacksRights(err) {
		return errors.New("no right to load BPF programs; XDP needs CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN")
	} else if err != nil {
		return fmt.Errorf("load BPF programs: %w", err)
	}
	p.fanouts = fanouts{table: p.objects.Fanouts, spec: spec.Maps[bpf.MSFMapFanouts].InnerMap, egress: p.objects.MsfEgress}
	if p.ring, err = ringbuf.NewReader(p.objects.Ring); err != nil {
		return fmt.Errorf("open ring buffer: %w", err)
	}
	return nil
}

func (p *Path) readHandovers() {
	var record ringbuf.Record
	for {
		if err := p.ring.ReadInto(&record); errors.Is(err, ringbuf.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		// The record is a bpf.MSFHandover and then the payload.
		number, legs := binary.NativeEndian.Uint32(record.RawSample), binary.NativeEndian.Uint16(record.RawSample[4:])
		p.mu.RLock()
		finish := p.plans[number].finish
		p.mu.RUnlock()
		if finish == nil {
			p.late.Add(1)
			continue
		}
		finish(forward.LegSet(legs), record.RawSample[8:])
	}
}

// Counters returns the packets so far.
func (p *Path) Counters() (forward.Counters, error) {
	var c forward.Counters
	c.Dropped[forward.HandoverFull] = p.late.Load()
	for key, total := range map[bpf.MSFCounter]*uint64{
		bpf.MSFCounterRECEIVED:       &c.Received,
		bpf.MSFCounterSENT:           &c.Sent,
		bpf.MSFCounterDROP_SENDER:    &c.Dropped[forward.SenderNotAllowed],
		bpf.MSFCounterDROP_NO_LEGS:   &c.Dropped[forward.NoLegs],
		bpf.MSFCounterDROP_CHECKSUM:  &c.Dropped[forward.BadChecksum],
		bpf.MSFCounterDROP_RING_FULL: &c.Dropped[forward.HandoverFull],
		bpf.MSFCounterDROP_INTERNAL:  &c.Dropped[forward.Internal],
	} {
		var perCPU []uint64
		if err := p.objects.Counters.Lookup(uint32(key), &perCPU); err != nil {
			return c, fmt.Errorf("read counter: %w", err)
		}
		for _, n := range perCPU {
			*total += n
		}
	}
	return c, nil
}

// Close releases this process's hold. Pinned programs go on forwarding.
func (p *Path) Close() (err error) {
	if p.ring != nil {
		err = p.ring.Close()
	}
	p.reading.Wait()
	for _, l := range p.links {
		err = errors.Join(err, closeLink(l, p.pins != nil))
	}
	if p.pins != nil {
		err = errors.Join(err, p.pins.close())
	}
	return errors.Join(err, p.objects.Close())
}
