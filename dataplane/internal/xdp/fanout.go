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

// barrierPlace is the place in the map of fan-outs that no plan uses.
const barrierPlace = uint32(bpf.MSFLimitMAX_FANOUTS - 1)

// interfaces lists the interface index of each leg, in order, then zeros.
type interfaces [forward.MaxLegs]uint32

// ofFallback returns those of a plan's fallback legs.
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
func (p *Path) writeFanout(place uint16, set interfaces) error {
	// A broadcast visits every entry, even an empty one.
	legs := slices.DeleteFunc(set[:], func(index uint32) bool { return index == 0 })
	spec := *p.fanoutSpec
	spec.MaxEntries = uint32(max(len(legs), 1))
	devices, err := ebpf.NewMap(&spec)
	if err != nil {
		return fmt.Errorf("create device map: %w", err)
	}
	for i, index := range legs {
		if err == nil {
			err = devices.Put(uint32(i), bpf.MSFFanoutEntry{Ifindex: index, Program: uint32(p.objects.MsfEgress.FD())})
		}
	}
	if err == nil {
		err = p.objects.Fanouts.Put(uint32(place), devices)
	}
	if err = errors.Join(err, devices.Close()); err != nil {
		return fmt.Errorf("fill device map: %w", err)
	}
	return nil
}

// Forget keeps new plans from the fan-outs that have an interface. The kernel drops
// the entries of one that is deleted or moved away, and its index may come back.
func (p *Path) Forget(index int) {
	maps.DeleteFunc(p.fanouts.places, func(set interfaces, _ uint16) bool { return slices.Contains(set[:], uint32(index)) })
}

// barrier returns once every frame that was in the programs has left them. A frame
// stays within one poll of its receive queue, which is an RCU read-side section, and
// the kernel waits for those after each update of a map of maps.
func (p *Path) barrier() error {
	if err := p.objects.Fanouts.Put(barrierPlace, p.noDevices); err != nil {
		return fmt.Errorf("wait for frames in flight: %w", err)
	}
	return nil
}
