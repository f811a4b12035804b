package xdp

import (
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// grace is how long a replaced plan stays. A frame refers to its plan for one
// poll of the receive queue, and a handover for its wait in the ring.
const grace = time.Second

// installed is a plan that is in the kernel.
type installed struct {
	fanout uint32
	finish func(forward.LegSet, []byte)
}

type retired struct {
	number uint32
	at     time.Time
}

// Put makes the port follow plan. Each packet follows either the old plan or
// the new. After an error, the port's packets go to the kernel's stack.
func (p *Path) Put(port uint16, plan Plan) error {
	number, err := p.install(plan)
	return errors.Join(err, p.point(port, number))
}

// Remove gives the port's packets back to the kernel's stack.
func (p *Path) Remove(port uint16) error { return p.point(port, 0) }

func (p *Path) install(plan Plan) (uint32, error) {
	if len(p.plans) >= int(p.objects.Plans.MaxEntries()) && len(p.retired) > 0 {
		time.Sleep(time.Until(p.retired[0].at.Add(grace)))
	}
	if err := p.Sweep(); err != nil {
		return 0, err
	}
	compiled, set := compile(plan, p.addr)
	var err error
	if compiled.Fanout, err = p.fanouts.acquire(set); err != nil {
		return 0, err
	}
	for p.last++; p.last == 0 || p.plans[p.last].finish != nil; {
		p.last++
	}
	if err := p.objects.Plans.Update(p.last, compiled, ebpf.UpdateNoExist); err != nil {
		p.fanouts.release(compiled.Fanout)
		return 0, fmt.Errorf("store plan: %w", err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.plans[p.last] = installed{compiled.Fanout, plan.Finish}
	return p.last, nil
}

// point switches a port to a plan, or to none, and retires the one it had.
func (p *Path) point(port uint16, number uint32) error {
	if err := p.objects.Ports.Put(uint32(port), number); err != nil {
		return fmt.Errorf("switch port %d: %w", port, err)
	}
	if old := p.ports[port]; old != 0 {
		p.retired = append(p.retired, retired{old, time.Now()})
	}
	if p.ports[port] = number; number == 0 {
		delete(p.ports, port)
	}
	return nil
}

// Sweep deletes the plans whose grace has passed.
func (p *Path) Sweep() error {
	for len(p.retired) > 0 && time.Since(p.retired[0].at) >= grace {
		number := p.retired[0].number
		if err := p.objects.Plans.Delete(number); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return fmt.Errorf("delete plan: %w", err)
		}
		p.fanouts.release(p.plans[number].fanout)
		p.mu.Lock()
		delete(p.plans, number)
		p.mu.Unlock()
		p.retired = p.retired[1:]
	}
	return nil
}
