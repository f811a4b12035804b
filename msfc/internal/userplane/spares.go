package userplane

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/store"
)

const (
	// mindInterval is how often a node's silence is looked at.
	mindInterval = 100 * time.Millisecond
	// shunnedFor is how long a node that could not serve an address is given no other.
	shunnedFor = time.Minute
)

// mind finds a spare for a node that is failing or drained, and gives up on the bearers
// of one that goes on failing.
func (p *Pool) mind(ctx context.Context, n *node, restore Restorer) {
	ticker := time.NewTicker(mindInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		if err := p.replace(n); err != nil {
			p.o.Log.Error("cannot pass a user plane's bearers to a spare", "node", n.name, "error", err)
		} else if seat := p.abandon(n); seat != "" {
			p.o.Log.Error("giving up on a failing user plane, for which there is no spare", "node", n.name, "after", p.o.GiveUp)
			_ = restore(ctx, seat) // It fails only if the node has come back.
		}
	}
}

// replace passes a node's seat to a spare, if it is time to and there is one.
func (p *Pool) replace(n *node) error {
	p.seating.Lock()
	defer p.seating.Unlock()
	p.mu.Lock()
	var spare *node
	from := p.record(n)
	if from.Drained || n.failingFor(p.o.SpareAfter) {
		spare = p.spareFor(from)
	}
	p.mu.Unlock()
	if spare == nil {
		return nil
	}
	err := p.pass(n, spare)
	if err == nil {
		p.o.Log.Warn("a spare takes over", "node", spare.name, "from", n.name, "address", from.Addr, "drained", from.Drained)
	}
	return err
}

// pass gives one node's seat to another. It needs p.seating.
func (p *Pool) pass(giver, taker *node) error {
	p.mu.Lock()
	from := p.record(giver)
	to := p.record(taker)
	p.mu.Unlock()
	to.Seat = from.Seat
	to.Addr = from.Addr
	to.Advertise = from.Advertise
	to.Ports = from.Ports
	from.Seat, from.Addr, from.Advertise = "", netip.Addr{}, netip.Addr{}
	// The taker's association has no address, and must get no bearer.
	p.restart(taker)
	if err := p.put(from, to); err != nil {
		return err
	}
	p.restart(giver)
	return nil
}

// spareFor returns the node that could take a seat now, or nil. It needs p.mu.
func (p *Pool) spareFor(seated store.Node) (spare *node) {
	for _, n := range p.nodes {
		r := p.record(n)
		// The spare that can take the fewest addresses goes first, to keep the others free.
		if n.state == up && r.Seat == "" && !r.Drained && !n.shunned() && n.suits(seated) && (spare == nil || len(n.holding.CanTake) < len(spare.holding.CanTake)) {
			spare = n
		}
	}
	return spare
}

// suits reports whether n is configured to serve another's address, on all its ports.
func (n *node) suits(seated store.Node) bool {
	ports := n.holding.Ports
	return seated.Floating && seated.Seat != "" && slices.Contains(n.holding.CanTake, seated.Addr) && ports[0] <= seated.Ports[0] && seated.Ports[1] <= ports[1]
}

func (n *node) shunned() bool { return time.Since(n.refused) < shunnedFor }

// remark says why a node that is up does not do what its operator would expect. It needs p.mu.
func (p *Pool) remark(n *node) string {
	r := p.record(n)
	switch {
	case r.Seat != "" && r.Drained && r.Floating && p.spareFor(r) == nil:
		return fmt.Sprintf("it keeps its bearers, since no spare can take %s with the ports %d-%d", r.Addr, r.Ports[0], r.Ports[1])
	case r.Seat != "":
		return ""
	case n.shunned():
		return "it could not serve the address that it was last given; its log says why"
	}
	for _, other := range p.nodes {
		if n.suits(p.record(other)) {
			return ""
		}
	}
	return "it can stand in for no node; see its mb2u.spare_for and mb2u.ports"
}

// handOver lets a node go on forwarding for an address while its heir is restored for it.
// The heir starts over, so that its announcement is the last: the old node may have drawn
// the packets back, and is silent only since its claim. It reports whether the old node keeps the address after all.
func (p *Pool) handOver(ctx context.Context, n *node, addr netip.Addr) (kept bool) {
	// The neighbours have so long to hear of the move, from when the other is up.
	const patience, notice = 10 * time.Second, time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	p.mu.Lock()
	heir := p.assignee(addr, n)
	p.mu.Unlock()
	if heir == nil {
		return false
	}
	p.restart(heir)
	var heard time.Time
	for ctx.Err() == nil {
		p.mu.Lock()
		changed := p.changed
		busy := heir.state == restoring
		heard = heir.since.Add(notice)
		p.mu.Unlock()
		if !busy {
			break
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	select {
	case <-time.After(time.Until(heard)):
	case <-ctx.Done():
	}
	return p.takeBack(n, heir, addr)
}

// takeBack returns a seat to the node that still serves it, if its heir is silent or cannot.
func (p *Pool) takeBack(n, heir *node, addr netip.Addr) bool {
	p.seating.Lock()
	defer p.seating.Unlock()
	p.mu.Lock()
	own := p.record(n)
	seated := p.record(heir)
	due := heir.link == nil && own.Seat == "" && seated.Addr == addr
	p.mu.Unlock()
	if !due {
		return false
	}
	if err := p.pass(heir, n); err != nil {
		p.o.Log.Error("cannot return a user plane's bearers to it", "node", n.name, "error", err)
		return false
	}
	p.o.Log.Warn("a spare has failed to take over, so the bearers stay", "node", n.name, "spare", heir.name, "address", addr)
	return true
}

// abandon returns the seat of a node whose bearers are to end now. Another node must be
// up, or the silence may be this machine's own, while XDP goes on forwarding.
func (p *Pool) abandon(n *node) (seat string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n.abandoned || p.o.GiveUp == 0 || !n.failingFor(p.o.GiveUp) {
		return ""
	}
	for _, other := range p.nodes {
		if other.state == up && time.Since(other.since) >= p.o.GiveUp {
			n.abandoned = true
			return p.record(n).Seat
		}
	}
	return ""
}
