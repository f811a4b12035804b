package xdp

import (
	"errors"
	"time"

	"github.com/msf-gateway/msf/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// retired is a plan that no account points to, and that frames may still refer to.
type retired struct {
	place uint32
	at    time.Time
}

// Account returns the account of a port in the path's range.
func (p *Path) Account(port uint16) *forward.Account { return &p.accounts[port-p.options.Ports[0]] }

// Put makes the port follow plan. Each packet follows either the old plan or
// the new. After an error, the port's packets go to the kernel's stack.
func (p *Path) Put(port uint16, plan Plan) error {
	place, err := p.install(port, plan)
	if _, full := errors.AsType[fullError](err); full && len(p.retired) > 0 {
		if err = p.barrier(); err == nil {
			p.Sweep(time.Now())
			place, err = p.install(port, plan)
		}
	}
	p.point(port, place)
	return err
}

// Remove gives the port's packets back to the kernel's stack.
func (p *Path) Remove(port uint16) { p.point(port, 0) }

func (p *Path) install(port uint16, plan Plan) (uint32, error) {
	if len(p.free) == 0 {
		return 0, fullError{"plans", len(p.plans) - 1}
	}
	compiled, hops := compile(plan)
	if err := p.acquire(&compiled, hops[:compiled.LegCount], compileSenders(plan.Senders, p.options.Addr)); err != nil {
		return 0, err
	}
	compiled.Account, compiled.Version = port-p.options.Ports[0], p.handovers.add(plan.Finish)
	place := p.free[len(p.free)-1]
	p.plans[place], p.free = compiled, p.free[:len(p.free)-1]
	return place, nil
}

// acquire gives a plan its places in the tables, or none.
func (p *Path) acquire(plan *bpf.MSFPlan, hops []bpf.MSFHop, senders bpf.MSFSenderList) (err error) {
	if plan.Senders, err = p.senders.acquire(senders); err != nil {
		return err
	}
	var set interfaces
	for i, hop := range hops {
		if plan.Legs[i].Hop, err = p.hops.acquire(hop); err != nil {
			p.release(plan, i)
			return err
		}
		set[i] = hop.Ifindex
	}
	if plan.Fanout, err = p.fanouts.acquire(set); err != nil {
		p.release(plan, len(hops))
	}
	return err
}

// release frees a plan's senders, and the hops of its first legs.
func (p *Path) release(plan *bpf.MSFPlan, legs int) {
	p.senders.release(plan.Senders)
	for _, leg := range plan.Legs[:legs] {
		p.hops.release(leg.Hop)
	}
}

// point switches a port to a plan, or to none, and retires the one it had.
func (p *Path) point(port uint16, place uint32) {
	if old := p.Account(port).Plan.Swap(place); old != 0 {
		p.retired = append(p.retired, retired{old, time.Now()})
		p.handovers.retire(p.plans[old].Version)
	}
}

// Sweep frees the plans that were replaced by a time that [Path.Settle] has returned.
func (p *Path) Sweep(settled time.Time) {
	for ; len(p.retired) > 0 && !p.retired[0].at.After(settled); p.retired = p.retired[1:] {
		place := p.retired[0].place
		plan := &p.plans[place]
		p.release(plan, int(plan.LegCount))
		p.fanouts.release(plan.Fanout)
		p.free = append(p.free, place)
	}
	p.handovers.expire()
}

// Entries returns how many plans, hops, sender lists and fan-outs the maps hold.
func (p *Path) Entries() int {
	return len(p.plans) - 1 - len(p.free) + p.hops.used() + p.senders.used() + p.fanouts.used()
}
