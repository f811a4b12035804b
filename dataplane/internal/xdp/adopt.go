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

func (o Options) identity() identity {
	return identity{Layout: layout, Ports: o.Ports, Addr: o.Addr.As16()}
}

// persistentMaps returns the maps that pass from one process to the next, by their names.
func (p *Path) persistentMaps() map[string]*ebpf.Map {
	return map[string]*ebpf.Map{
		bpf.MSFMapAccounts:    p.objects.Accounts,
		bpf.MSFMapLedgers:     p.objects.Ledgers,
		bpf.MSFMapPlans:       p.objects.Plans,
		bpf.MSFMapDetails:     p.objects.Details,
		bpf.MSFMapHops:        p.objects.Hops,
		bpf.MSFMapSenderLists: p.objects.SenderLists,
		bpf.MSFMapFanouts:     p.objects.Fanouts,
		bpf.MSFMapRing:        p.objects.Ring,
	}
}

// openPinnedMaps returns the persistent maps of an earlier process, or nil unless they are
// all there and suit this path.
func (p *Path) openPinnedMaps(spec *ebpf.CollectionSpec) map[string]*ebpf.Map {
	if p.pins == nil || !p.matchesPinnedIdentity() {
		return nil
	}
	opened := map[string]*ebpf.Map{}
	for name := range p.persistentMaps() {
		pinned, err := ebpf.LoadPinnedMap(p.pins.path(mapPrefix+name), nil)
		if err != nil {
			closeMaps(opened)
			return nil
		}
		opened[name] = pinned
		if err := spec.Maps[name].Compatible(pinned); err != nil {
			closeMaps(opened)
			return nil
		}
	}
	return opened
}

func (p *Path) matchesPinnedIdentity() bool {
	identityMap, err := ebpf.LoadPinnedMap(p.pins.path(identityPin), nil)
	if err != nil {
		return false
	}
	defer identityMap.Close()

	var pinned identity
	err = identityMap.Lookup(uint32(0), &pinned)
	return err == nil && pinned == p.options.identity()
}

func closeMaps(maps map[string]*ebpf.Map) {
	for _, m := range maps {
		_ = m.Close() // It is still pinned.
	}
}

// pinMaps replaces the pinned maps with the path's own. The identity goes first and comes
// back last, so that a crash in between leaves nothing that could be adopted.
func (p *Path) pinMaps() error {
	identityMap, err := ebpf.NewMap(&ebpf.MapSpec{
		Type:       ebpf.Array,
		KeySize:    4,
		ValueSize:  uint32(unsafe.Sizeof(identity{})),
		MaxEntries: 1,
		Contents:   []ebpf.MapKV{{Key: uint32(0), Value: p.options.identity()}},
	})
	if err != nil {
		return err
	}
	defer identityMap.Close()

	err = p.pins.remove(identityPin)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := p.pins.removeAllExcept(isLinkPin); err != nil {
		return err
	}
	for name, m := range p.persistentMaps() {
		if err := m.Pin(p.pins.path(mapPrefix + name)); err != nil {
			return err
		}
	}
	return identityMap.Pin(p.pins.path(identityPin))
}

// adopt rebuilds the tables from each port's setting in the pinned maps. The bearers go on meanwhile.
func (p *Path) adopt() error {
	detailsInUse := make([]bool, len(p.details))
	for i := range p.hotStates {
		s := setting(p.hotStates[i].Setting.Load())
		if s == 0 {
			continue
		}
		hasOwnDetails := int(s.details()) < len(detailsInUse) && !detailsInUse[s.details()]
		if !hasOwnDetails || !p.adoptPlan(s.plan()) {
			port := int(p.options.Ports[0]) + i
			return fmt.Errorf("the maps in %s are damaged at port %d; msfu unload removes them", p.options.PinDir, port)
		}
		detailsInUse[s.details()] = true
	}

	p.freeDetails = p.freeDetails[:0]
	for index := len(p.details) - 1; index > 0; index-- {
		// What is in the ring must not be taken for a version of ours.
		p.handovers.lastVersion = max(p.handovers.lastVersion, p.details[index].Version)
		if !detailsInUse[index] {
			p.freeDetails = append(p.freeDetails, uint16(index))
		}
	}
	p.plans.rebuildFreeList()
	p.hops.rebuildFreeList()
	p.senders.rebuildFreeList()
	p.fanouts.rebuildFreeList()

	// Frames may still follow a setting that the process before had only just replaced.
	return p.barrier()
}

// adoptPlan records one use of a plan and of all that it refers to. It reports false if those are damaged.
func (p *Path) adoptPlan(index uint16) bool {
	// An older msfu may have had the maps in between, and given the fallback's fan-out to another plan.
	if int(index) < len(p.plans.shared) {
		p.plans.shared[index].FallbackLegs = 0
	}
	plan, ok := p.plans.adoptShared(index)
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
	if _, ok := p.senders.adoptShared(plan.Senders); !ok {
		return false
	}
	return p.fanouts.adopt(plan.Fanout, set)
}

// renewFanouts gives the adopted fan-outs our egress program, and empties those that no plan
// uses, so that nothing holds the old program. In Linux 6.1 even a lookup waits for an RCU grace
// period, so it stops at the first index that was never used: indexes are given out in order.
func (p *Path) renewFanouts() error {
	for index := range uint16(barrierIndex) {
		isAdopted := int(index) < len(p.fanouts.entries)
		if isAdopted && p.fanouts.entries[index].users > 0 {
			set := p.fanouts.entries[index].value
			if err := p.writeFanout(index, set); err != nil {
				// One of its interfaces is gone. It serves the others as it is, and no new plan.
				delete(p.fanouts.indexOf, set)
			}
			continue
		}
		if !isAdopted && !p.hasFanout(index) {
			break
		}
		if err := p.objects.Fanouts.Put(uint32(index), p.noDevices); err != nil {
			return fmt.Errorf("drop an old device map: %w", err)
		}
	}
	return nil
}

func (p *Path) hasFanout(index uint16) bool {
	var mapID uint32
	return p.objects.Fanouts.Lookup(uint32(index), &mapID) == nil
}
