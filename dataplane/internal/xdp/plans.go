package xdp

import (
	"errors"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// setting is the programs' union setting.
type setting uint64

func newSetting(plan, place uint16, details *bpf.MSFDetails) setting {
	return setting(plan) | setting(place)<<16 | setting(details.Ports[0])<<32 | setting(details.Ports[1])<<48
}

func (s setting) plan() uint16    { return uint16(s) }
func (s setting) details() uint16 { return uint16(s >> 16) }

// retired is a setting that no account has, and that frames may still refer to.
type retired struct {
	setting
	at time.Time
}

// Account returns the account of a port in the path's range.
func (p *Path) Account(port uint16) forward.Account {
	i := port - p.options.Ports[0]
	return forward.Account{Head: &p.heads[i], Ledger: &p.ledgers[i]}
}

// Put makes the port follow plan. Each packet follows either the old plan or
// the new. After an error, the port's packets go to the kernel's stack.
func (p *Path) Put(port uint16, plan Plan) error {
	s, err := p.install(plan)
	_, full := errors.AsType[fullError](err)
	if full && len(p.retired) > 0 {
		if err = p.barrier(); err == nil {
			p.Sweep(time.Now())
			s, err = p.install(plan)
		}
	}
	p.handovers.setOwner(port-p.options.Ports[0], plan.OwnerKey())
	p.point(port, s)
	return err
}

// Remove gives the port's packets back to the kernel's stack.
func (p *Path) Remove(port uint16) { p.point(port, 0) }

func (p *Path) install(plan Plan) (setting, error) {
	if len(p.free) == 0 {
		return 0, fullError{"versions of bearers", len(p.details) - 1}
	}
	compiled, details, hops := compile(plan)
	shared, err := p.acquire(&compiled, hops[:compiled.LegCount], compileSenders(plan.Senders, p.options.Addr))
	if err != nil {
		return 0, err
	}
	details.Version = p.handovers.add(plan.Finish)
	place := p.free[len(p.free)-1]
	p.details[place], p.free = details, p.free[:len(p.free)-1]
	return newSetting(shared, place, &details), nil
}

// acquire takes a use of a plan and of all that it refers to, or of nothing.
func (p *Path) acquire(plan *bpf.MSFPlan, hops []bpf.MSFHop, senders bpf.MSFSenderList) (place uint16, err error) {
	if plan.Senders, err = p.senders.acquire(senders); err != nil {
		return 0, err
	}
	var set interfaces
	for i, hop := range hops {
		if plan.Legs[i].Hop, err = p.hops.acquire(hop); err != nil {
			p.release(plan, i)
			return 0, err
		}
		set[i] = hop.Ifindex
	}
	if err = p.acquireFanouts(plan, set); err == nil {
		if place, err = p.plans.acquire(*plan); err != nil {
			p.releaseFanouts(plan)
		}
	}
	if err != nil {
		p.release(plan, len(hops))
	}
	return place, err
}

func (p *Path) acquireFanouts(plan *bpf.MSFPlan, set interfaces) (err error) {
	plan.Fanout, err = p.fanouts.acquire(set)
	if err != nil || plan.FallbackLegs == 0 {
		return err
	}
	if plan.FallbackFanout, err = p.fanouts.acquire(set.ofFallback(plan)); err != nil {
		p.fanouts.release(plan.Fanout)
	}
	return err
}

func (p *Path) releaseFanouts(plan *bpf.MSFPlan) {
	p.fanouts.release(plan.Fanout)
	if plan.FallbackLegs != 0 {
		p.fanouts.release(plan.FallbackFanout)
	}
}

// release frees a plan's senders, and the hops of its first legs.
func (p *Path) release(plan *bpf.MSFPlan, legs int) {
	p.senders.release(plan.Senders)
	for _, leg := range plan.Legs[:legs] {
		p.hops.release(leg.Hop)
	}
}

// point gives a port a setting, or none, and retires the one it had.
func (p *Path) point(port uint16, s setting) {
	old := setting(p.Account(port).Setting.Swap(uint64(s)))
	if old != 0 {
		p.retired = append(p.retired, retired{old, time.Now()})
		p.handovers.retire(p.details[old.details()].Version)
	}
}

// Sweep frees what was replaced by a time that [Path.Settle] has returned.
func (p *Path) Sweep(settled time.Time) {
	for ; len(p.retired) > 0 && !p.retired[0].at.After(settled); p.retired = p.retired[1:] {
		old := p.retired[0]
		plan := &p.plans.entries[old.plan()].value
		p.release(plan, int(plan.LegCount))
		p.releaseFanouts(plan)
		p.plans.release(old.plan())
		p.free = append(p.free, old.details())
	}
	p.handovers.expire()
}

// Entries returns how many details, plans, hops, sender lists and fan-outs the maps hold.
func (p *Path) Entries() int {
	return len(p.details) - 1 - len(p.free) + p.plans.used() + p.hops.used() + p.senders.used() + p.fanouts.used()
}
