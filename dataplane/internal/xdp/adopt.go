package xdp

import (
	"errors"
	"fmt"
	"io/fs"
	"unsafe"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// layout numbers the meaning of the pinned maps and of the stamp on a frame. Programs
// with the same number can share both. It changes whenever one of them does in bpf/src/maps.h.
const layout = 1

// identity is pinned beside the maps, after them, and says which paths can adopt them.
type identity struct {
	Layout uint32
	Ports  [2]uint16
	Addr   [16]byte
}

func (o Options) identity() identity { return identity{layout, o.Ports, o.Addr.As16()} }

// lasting returns the maps that pass from one process to the next.
func (p *Path) lasting() map[string]*ebpf.Map {
	return map[string]*ebpf.Map{
		bpf.MSFMapAccounts: p.objects.Accounts, bpf.MSFMapLedgers: p.objects.Ledgers, bpf.MSFMapPlans: p.objects.Plans,
		bpf.MSFMapDetails: p.objects.Details, bpf.MSFMapHops: p.objects.Hops, bpf.MSFMapSenderLists: p.objects.SenderLists,
		bpf.MSFMapFanouts: p.objects.Fanouts, bpf.MSFMapRing: p.objects.Ring,
	}
}

// pinnedMaps opens the lasting maps, if they are all there and are for this path.
func (p *Path) pinnedMaps(spec *ebpf.CollectionSpec) map[string]*ebpf.Map {
	if p.pins == nil {
		return nil
	}
	label, err := ebpf.LoadPinnedMap(p.pins.path(identityPin), nil)
	if err != nil {
		return nil
	}
	defer label.Close()
	var theirs identity
	if label.Lookup(uint32(0), &theirs) != nil || theirs != p.options.identity() {
		return nil
	}
	found := map[string]*ebpf.Map{}
	for name := range p.lasting() {
		found[name], err = ebpf.LoadPinnedMap(p.pins.path(mapPrefix+name), nil)
		if err != nil || spec.Maps[name].Compatible(found[name]) != nil {
			closeMaps(found)
			return nil
		}
	}
	return found
}

func closeMaps(maps map[string]*ebpf.Map) {
	for _, m := range maps {
		_ = m.Close() // It is still pinned.
	}
}

// pinMaps replaces the pinned maps with the path's own.
func (p *Path) pinMaps() error {
	label, err := ebpf.NewMap(&ebpf.MapSpec{
		Type: ebpf.Array, KeySize: 4, ValueSize: uint32(unsafe.Sizeof(identity{})), MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: p.options.identity()}},
	})
	if err != nil {
		return err
	}
	defer label.Close()
	if err := p.pins.remove(identityPin); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := p.pins.clear(isLinkPin); err != nil {
		return err
	}
	for name, m := range p.lasting() {
		if err := m.Pin(p.pins.path(mapPrefix + name)); err != nil {
			return err
		}
	}
	return label.Pin(p.pins.path(identityPin))
}

// adopt rebuilds the tables from the settings in the accounts. The bearers go on meanwhile.
func (p *Path) adopt() error {
	taken := make([]bool, len(p.details))
	for i := range p.heads {
		s := setting(p.heads[i].Setting.Load())
		if s == 0 {
			continue
		}
		if int(s.details()) >= len(taken) || taken[s.details()] || !p.adoptPlan(s.plan()) {
			return fmt.Errorf("the maps in %s are damaged at port %d; msfu unload removes them", p.options.PinDir, int(p.options.Ports[0])+i)
		}
		taken[s.details()] = true
	}
	p.free = p.free[:0]
	for place := len(p.details) - 1; place > 0; place-- {
		// What is in the ring must not be taken for a version of ours.
		p.handovers.last = max(p.handovers.last, p.details[place].Version)
		if !taken[place] {
			p.free = append(p.free, uint16(place))
		}
	}
	p.plans.reckonFree()
	p.hops.reckonFree()
	p.senders.reckonFree()
	p.fanouts.reckonFree()
	// Frames may still follow a setting that the process before had only just replaced.
	return p.barrier()
}

func (p *Path) adoptPlan(place uint16) bool {
	// An older msfu may have had the maps in between, and given the fallback's fan-out to another plan.
	if int(place) < len(p.plans.shared) {
		p.plans.shared[place].FallbackLegs = 0
	}
	plan, ok := p.plans.adoptShared(place)
	if !ok || plan.LegCount > forward.MaxLegs {
		return false
	}
	var set interfaces
	for i, leg := range plan.Legs[:plan.LegCount] {
		hop, ok := p.hops.adoptShared(leg.Hop)
		if !ok {
			return false
		}
		set[i] = hop.Ifindex
	}
	_, ok = p.senders.adoptShared(plan.Senders)
	return ok && p.fanouts.adopt(plan.Fanout, set)
}

// renewFanouts gives the adopted fan-outs our second program, and empties those that no plan
// uses, so that nothing holds the old one. In Linux 6.1 even a lookup waits for an RCU grace
// period, so it stops at the first place that was never used: places are given out in order.
func (p *Path) renewFanouts() error {
	for place := range uint16(barrierPlace) {
		isAdopted := int(place) < len(p.fanouts.entries)
		if isAdopted && p.fanouts.entries[place].users > 0 {
			// If one of its interfaces is gone, it serves the others as it is, and no new plan.
			set := p.fanouts.entries[place].value
			if p.writeFanout(place, set) != nil {
				delete(p.fanouts.places, set)
			}
			continue
		}
		var id uint32
		if !isAdopted && p.objects.Fanouts.Lookup(uint32(place), &id) != nil {
			break
		}
		if err := p.objects.Fanouts.Put(uint32(place), p.noDevices); err != nil {
			return fmt.Errorf("drop an old device map: %w", err)
		}
	}
	return nil
}
