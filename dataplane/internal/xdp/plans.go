package xdp

import (
	"errors"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// setting is one version of a bearer, in a word that is swapped atomically. It is union setting
// in bpf/src/maps.h: the indexes of a plan and of its details, and the first two tunnels' ports.
type setting uint64

func newSetting(planIndex, detailsIndex uint16, details *bpf.MSFDetails) setting {
	return setting(planIndex) |
		setting(detailsIndex)<<16 |
		setting(details.Ports[0])<<32 |
		setting(details.Ports[1])<<48
}

func (s setting) plan() uint16    { return uint16(s) }
func (s setting) details() uint16 { return uint16(s >> 16) }

// retiredSetting is one that no port has any more, and that frames in flight may still refer to.
type retiredSetting struct {
	setting
	retiredAt time.Time
}

// State returns the policer and the counters of a port in the path's range.
func (p *Path) State(port uint16) forward.State {
	i := port - p.options.Ports[0]
	return forward.State{HotState: &p.hotStates[i], BearerCounters: &p.counters[i], RefusedSender: &p.refusedSenders[i]}
}

// Put makes the port follow plan. Each packet follows either the old plan or
// the new. After an error, the port's packets go to the kernel's stack.
func (p *Path) Put(port uint16, plan Plan) error {
	installed, err := p.installMakingRoom(plan)
	p.handovers.setOwner(port-p.options.Ports[0], plan.OwnerKey())
	p.swapSetting(port, installed)
	return err
}

// Remove gives the port's packets back to the kernel's stack.
func (p *Path) Remove(port uint16) { p.swapSetting(port, 0) }

// installMakingRoom frees the retired settings and tries again, if a map is full.
func (p *Path) installMakingRoom(plan Plan) (setting, error) {
	installed, err := p.install(plan)
	_, isFull := errors.AsType[fullError](err)
	if !isFull || len(p.retired) == 0 {
		return installed, err
	}

	if err := p.barrier(); err != nil {
		return 0, err
	}
	p.FreeRetired(time.Now())
	return p.install(plan)
}

// install writes a plan into the maps, and returns the setting that selects it.
func (p *Path) install(plan Plan) (setting, error) {
	if len(p.freeDetails) == 0 {
		return 0, fullError{what: "versions of bearers", limit: len(p.details) - 1}
	}
	c := compile(plan)
	senders, senders6 := compileSenders(plan, p.options.Addr)
	c.plan.Senders6 = senders6
	planIndex, err := p.acquirePlan(&c.plan, c.hops[:c.plan.LegCount], senders)
	if err != nil {
		return 0, err
	}

	last := len(p.freeDetails) - 1
	detailsIndex := p.freeDetails[last]
	p.freeDetails = p.freeDetails[:last]
	c.details.Version = p.handovers.add(plan.HandOver)
	p.details[detailsIndex] = c.details
	return newSetting(planIndex, detailsIndex, &c.details), nil
}

// acquirePlan takes a use of a plan and of all that it refers to, or after an error of nothing.
// It fills in the plan's indexes into the other maps, and returns its own.
func (p *Path) acquirePlan(plan *bpf.MSFPlan, hops []bpf.MSFHop, senders bpf.MSFSenderList) (uint16, error) {
	var err error
	plan.Senders, err = p.senders.acquire(senders)
	if err != nil {
		return 0, err
	}

	var set interfaces
	for i, hop := range hops {
		plan.Legs[i].Hop, err = p.hops.acquire(hop)
		if err != nil {
			p.releaseSendersAndHops(plan, i)
			return 0, err
		}
		set[i] = hop.Ifindex
	}

	if err := p.acquireFanouts(plan, set); err != nil {
		p.releaseSendersAndHops(plan, len(hops))
		return 0, err
	}
	index, err := p.plans.acquire(*plan)
	if err != nil {
		p.releaseFanouts(plan)
		p.releaseSendersAndHops(plan, len(hops))
		return 0, err
	}
	return index, nil
}

func (p *Path) acquireFanouts(plan *bpf.MSFPlan, set interfaces) (err error) {
	plan.Fanout, err = p.fanouts.acquire(set)
	if err != nil {
		return err
	}
	if plan.FallbackLegs == 0 {
		return nil
	}
	plan.FallbackFanout, err = p.fanouts.acquire(set.ofFallback(plan))
	if err != nil {
		p.fanouts.release(plan.Fanout)
		return err
	}
	return nil
}

func (p *Path) releaseFanouts(plan *bpf.MSFPlan) {
	p.fanouts.release(plan.Fanout)
	if plan.FallbackLegs != 0 {
		p.fanouts.release(plan.FallbackFanout)
	}
}

// releaseSendersAndHops releases a plan's senders, and the hops of its first so many legs.
func (p *Path) releaseSendersAndHops(plan *bpf.MSFPlan, legCount int) {
	p.senders.release(plan.Senders)
	for _, leg := range plan.Legs[:legCount] {
		p.hops.release(leg.Hop)
	}
}

// swapSetting gives a port a setting, or with 0 none, and retires the one that it had.
func (p *Path) swapSetting(port uint16, next setting) {
	old := setting(p.State(port).Setting.Swap(uint64(next)))
	if old == 0 {
		return
	}
	p.retired = append(p.retired, retiredSetting{setting: old, retiredAt: time.Now()})
	p.handovers.retire(p.details[old.details()].Version)
}

// FreeRetired frees the map entries of the settings that were replaced by the time [Sample.DrainedAt].
func (p *Path) FreeRetired(drainedAt time.Time) {
	for len(p.retired) > 0 && !p.retired[0].retiredAt.After(drainedAt) {
		old := p.retired[0]
		p.retired = p.retired[1:]

		plan := &p.plans.entries[old.plan()].value
		p.releaseSendersAndHops(plan, int(plan.LegCount))
		p.releaseFanouts(plan)
		p.plans.release(old.plan())
		p.freeDetails = append(p.freeDetails, old.details())
	}
	p.handovers.expire()
}

// Entries returns how many details, plans, hops, sender lists and fan-outs the maps hold.
func (p *Path) Entries() int {
	details := len(p.details) - 1 - len(p.freeDetails)
	return details + p.plans.used() + p.hops.used() + p.senders.used() + p.fanouts.used()
}
