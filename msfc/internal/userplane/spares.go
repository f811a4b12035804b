package userplane

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

const (
	// failureCheckInterval is how often we look at how long a node has been failing.
	failureCheckInterval = 100 * time.Millisecond
	// refusalHoldOff is how long a node that could not serve an address is given no other.
	refusalHoldOff = time.Minute
	// handoverTimeout is the longest that a node goes on forwarding for an address that it has lost.
	handoverTimeout = 10 * time.Second
	// announcementTime is how long the neighbours get to learn of a move, from when the successor is up.
	announcementTime = time.Second
)

// watchForFailure finds a spare for a node that is failing or drained, and gives up on the bearers
// of one that goes on failing.
func (p *Pool) watchForFailure(ctx context.Context, n *node, restore Restorer) {
	ticker := time.NewTicker(failureCheckInterval)
	defer ticker.Stop()
	log := p.options.Log
	for {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		if err := p.failOverIfDue(n); err != nil {
			log.Error("cannot pass a user plane's bearers to a spare", "node", n.name, "error", err)
			continue
		}
		userPlaneID := p.abandonIfDue(n)
		if userPlaneID != "" {
			log.Error("giving up on a failing user plane, for which there is no spare",
				"node", n.name, "after", p.options.GiveUp)
			// To apply its bearers now ends them. That fails only if the node has come back.
			_ = restore(ctx, userPlaneID)
		}
	}
}

// failOverIfDue passes a node's user-plane ID to a spare, if it is time to and there is one.
func (p *Pool) failOverIfDue(n *node) error {
	p.recordsMu.Lock()
	defer p.recordsMu.Unlock()
	p.mu.Lock()
	var spare *node
	record := p.recordOf(n)
	if record.Drained || n.hasFailedFor(p.options.SpareAfter) {
		spare = p.spareFor(record)
	}
	p.mu.Unlock()
	if spare == nil {
		return nil
	}

	if err := p.transfer(n, spare); err != nil {
		return err
	}
	p.options.Log.Warn("a spare takes over",
		"node", spare.name, "from", n.name, "address", record.Addr, "drained", record.Drained)
	return nil
}

// transfer gives one node's user-plane ID and address to another. It needs p.recordsMu.
func (p *Pool) transfer(giver, taker *node) error {
	p.mu.Lock()
	from := p.recordOf(giver)
	to := p.recordOf(taker)
	p.mu.Unlock()

	to.UserPlaneID = from.UserPlaneID
	to.Addr = from.Addr
	to.Advertise = from.Advertise
	to.Addr6 = from.Addr6
	to.Ports = from.Ports
	from.UserPlaneID = ""
	from.Addr = netip.Addr{}
	from.Advertise = netip.Addr{}
	from.Addr6 = netip.Addr{}

	// The taker's present association has no address, and must get no bearer.
	p.reassociate(taker)
	if err := p.storeRecords(from, to); err != nil {
		return err
	}
	p.reassociate(giver)
	return nil
}

// spareFor returns the spare that could take the place of a node now, or nil. It needs p.mu.
func (p *Pool) spareFor(replaced store.Node) *node {
	var best *node
	for _, n := range p.nodes {
		record := p.recordOf(n)
		isAvailable := n.state == up && isSpare(record) && !record.Drained && !n.refusedLately()
		if !isAvailable || !n.canReplace(replaced) {
			continue
		}
		if best == nil || n.isBetterSpare(best, replaced) {
			best = n
		}
	}
	return best
}

// isBetterSpare prefers a spare that can take the IPv6 address too. Next comes the one that can take the
// fewest addresses, to keep the others free.
func (n *node) isBetterSpare(other *node, replaced store.Node) bool {
	if n.canTakeAddr6(replaced) != other.canTakeAddr6(replaced) {
		return n.canTakeAddr6(replaced)
	}
	return len(n.addressState.CanTake) < len(other.addressState.CanTake)
}

// canTakeAddr6 reports whether n is configured to serve another node's IPv6 address, if that has one.
func (n *node) canTakeAddr6(other store.Node) bool {
	return !other.Addr6.IsValid() || slices.Contains(n.addressState.CanTake, other.Addr6)
}

// canReplace reports whether n is configured to serve another node's address, on all its ports.
func (n *node) canReplace(other store.Node) bool {
	if !other.Floating || isSpare(other) {
		return false
	}
	ports := n.addressState.Ports
	coversPorts := ports[0] <= other.Ports[0] && other.Ports[1] <= ports[1]
	return coversPorts && slices.Contains(n.addressState.CanTake, other.Addr)
}

func (n *node) refusedLately() bool { return time.Since(n.lastRefusal) < refusalHoldOff }

// warningFor says why a node that is up does not do what its operator would expect, or returns "". It needs p.mu.
func (p *Pool) warningFor(n *node) string {
	record := p.recordOf(n)
	if !isSpare(record) {
		return p.warningForServingNode(n, record)
	}

	if n.refusedLately() {
		return "it could not serve the address that it was last given; its log says why"
	}
	warning := "it can stand in for no node; see its mb2u.spare_for and mb2u.ports"
	for _, other := range p.nodes {
		replaced := p.recordOf(other)
		if !n.canReplace(replaced) {
			continue
		}
		if !n.canTakeAddr6(replaced) {
			return fmt.Sprintf("it would serve %s without %s; add that to its mb2u.spare_for",
				replaced.Addr, replaced.Addr6)
		}
		warning = ""
	}
	return warning
}

// warningForServingNode needs p.mu.
func (p *Pool) warningForServingNode(n *node, record store.Node) string {
	if record.Drained && record.Floating && p.spareFor(record) == nil {
		return fmt.Sprintf("it keeps its bearers, since no spare can take %s with the ports %d-%d",
			record.Addr, record.Ports[0], record.Ports[1])
	}
	if record.Addr6.IsValid() && record.Addr6 != n.addressState.Addr6 {
		return fmt.Sprintf("it serves %s without %s; its log says why", record.Addr, record.Addr6)
	}
	return ""
}

// handOverIfNeeded deals with a node that still serves another address than the wanted one. It
// lets the node go on forwarding while that address's successor is restored. It returns the
// address that the node is to have, which is the served one after all if the successor fails.
func (p *Pool) handOverIfNeeded(ctx context.Context, n *node, served, wanted netip.Addr) netip.Addr {
	if !served.IsValid() || served == wanted {
		return wanted
	}
	ctx, cancel := context.WithTimeout(ctx, handoverTimeout)
	defer cancel()
	p.mu.Lock()
	successor := p.nodeWithAddr(served, n)
	p.mu.Unlock()
	if successor == nil {
		return wanted
	}

	// The successor starts over, so that its announcement of the address is the last. The old node
	// may have attracted the packets again, and has stopped announcing only since we claimed it.
	p.reassociate(successor)
	upSince := p.waitWhileRestoring(ctx, successor)
	backoff.Sleep(ctx, time.Until(upSince.Add(announcementTime)))
	if p.takeBack(n, successor, served) {
		return served
	}
	return wanted
}

// waitWhileRestoring returns when the node last came up.
func (p *Pool) waitWhileRestoring(ctx context.Context, n *node) (upSince time.Time) {
	for ctx.Err() == nil {
		p.mu.Lock()
		changed := p.changed
		isRestoring := n.state == restoring
		upSince = n.upSince
		p.mu.Unlock()
		if !isRestoring {
			break
		}
		select {
		case <-changed:
		case <-ctx.Done():
		}
	}
	return upSince
}

// takeBack returns an address and its user-plane ID to the node that still serves it, if its
// successor is silent or cannot serve it. It reports whether it has done so.
func (p *Pool) takeBack(n, successor *node, addr netip.Addr) bool {
	p.recordsMu.Lock()
	defer p.recordsMu.Unlock()
	p.mu.Lock()
	successorFailed := successor.association == nil && p.recordOf(successor).Addr == addr
	canTakeBack := isSpare(p.recordOf(n))
	p.mu.Unlock()
	if !successorFailed || !canTakeBack {
		return false
	}

	if err := p.transfer(successor, n); err != nil {
		p.options.Log.Error("cannot return a user plane's bearers to it", "node", n.name, "error", err)
		return false
	}
	p.options.Log.Warn("a spare has failed to take over, so the bearers stay",
		"node", n.name, "spare", successor.name, "address", addr)
	return true
}

// abandonIfDue returns the user-plane ID of a node whose bearers are to end now, or "". Another
// node must have been up all that time. Otherwise it may be this machine that is cut off, while
// XDP goes on forwarding.
func (p *Pool) abandonIfDue(n *node) (userPlaneID string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	giveUp := p.options.GiveUp
	if n.abandoned || giveUp == 0 || !n.hasFailedFor(giveUp) {
		return ""
	}
	for _, other := range p.nodes {
		if other.state == up && time.Since(other.upSince) >= giveUp {
			n.abandoned = true
			return p.recordOf(n).UserPlaneID
		}
	}
	return ""
}
