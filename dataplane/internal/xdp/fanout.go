package xdp

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// barrierIndex is the index in the map of fan-outs that no plan uses.
const barrierIndex = uint32(bpf.MSFLimitMAX_FANOUTS - 1)

// interfaces describes a fan-out: the device map by which the kernel makes a copy for each leg.
// It lists the interface index of each leg, in order, and then zeros.
type interfaces [forward.MaxLegs]uint32

// ofFallback returns the interfaces of a plan's fallback legs.
func (set interfaces) ofFallback(plan *bpf.MSFPlan) (subset interfaces) {
	count := 0
	for n := range int(plan.LegCount) {
		if inFallback(plan, n) {
			subset[count] = set[n]
			count++
		}
	}
	return subset
}

// writeFanout makes a device map with one entry per leg. The kernel then waits for
// an RCU grace period, which is why plans share them.
func (p *Path) writeFanout(index uint16, set interfaces) error {
	// A broadcast visits every entry, even an empty one.
	ifindexes := slices.DeleteFunc(set[:], func(ifindex uint32) bool { return ifindex == 0 })
	spec := *p.fanoutSpec
	spec.MaxEntries = uint32(max(len(ifindexes), 1))
	devices, err := ebpf.NewMap(&spec)
	if err != nil {
		return fmt.Errorf("create device map: %w", err)
	}

	fillErr := p.fillFanout(index, devices, ifindexes)
	if err := errors.Join(fillErr, devices.Close()); err != nil {
		return fmt.Errorf("fill device map: %w", err)
	}
	return nil
}

func (p *Path) fillFanout(index uint16, devices *ebpf.Map, ifindexes []uint32) error {
	for i, ifindex := range ifindexes {
		entry := bpf.MSFFanoutEntry{Ifindex: ifindex, Program: uint32(p.objects.MsfEgress.FD())}
		if err := devices.Put(uint32(i), entry); err != nil {
			return err
		}
	}
	return p.objects.Fanouts.Put(uint32(index), devices)
}

// ForgetInterface keeps new plans from the fan-outs that have an interface. The kernel drops
// the entries of one that is deleted or moved away, and its index may come back.
func (p *Path) ForgetInterface(ifindex int) {
	maps.DeleteFunc(p.fanouts.indexOf, func(set interfaces, _ uint16) bool {
		return slices.Contains(set[:], uint32(ifindex))
	})
}

// barrier returns once every frame that was in the programs has left them. A frame
// stays within one poll of its receive queue, which is an RCU read-side section, and
// the kernel waits for those after each update of a map of maps.
func (p *Path) barrier() error {
	if err := p.objects.Fanouts.Put(barrierIndex, p.noDevices); err != nil {
		return fmt.Errorf("wait for frames in flight: %w", err)
	}
	return nil
}
