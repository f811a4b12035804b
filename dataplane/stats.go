package dataplane

import (
	"cmp"
	"net"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

// Stats is the state of an engine.
type Stats struct {
	Bearers int
	// Legs counts the legs that each path serves, and LegsDown those that cannot send.
	Legs     map[Kind]int
	LegsDown int
	// Entries counts what the XDP maps hold for bearers. It lags by a second or two.
	Entries int
	// Packets counts by the path that did the work.
	Packets map[Kind]Counters
}

// Stats returns the state now.
func (e *Engine) Stats() (Stats, error) {
	bySockets := e.relay.Counters() // It makes a system call for each port, so it comes before the lock.
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return Stats{}, net.ErrClosed
	}

	stats := Stats{Bearers: len(e.bearers), Packets: map[Kind]Counters{Socket: bySockets}}
	var inXDP, inSockets int
	for _, b := range e.bearers {
		for i := range b.exits {
			path, _ := e.pathOf(b, i)
			switch path {
			case XDP:
				inXDP++
			case Socket:
				inSockets++
			default:
				stats.LegsDown++
			}
		}
	}
	stats.Legs = map[Kind]int{XDP: inXDP, Socket: inSockets}
	if e.xdp == nil {
		return stats, nil
	}

	stats.Entries = e.xdp.Entries()
	byXDP, err := e.xdp.Counters()
	stats.Packets[XDP] = byXDP
	return stats, err
}

// Summary is the part of [Stats] that can be had without a look at every bearer.
type Summary struct {
	Bearers, LegsDown int
	// Packets may lack the latest drops by the kernel, if there are over a thousand bearers.
	Packets map[Kind]Counters
}

// Summary returns the state now. Its cost does not grow with the number of bearers.
func (e *Engine) Summary() (Summary, error) {
	bySockets := e.relay.RecentCounters() // It makes system calls, so it comes before the lock.
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return Summary{}, net.ErrClosed
	}

	summary := Summary{Bearers: len(e.bearers), Packets: map[Kind]Counters{Socket: bySockets}}
	for _, x := range e.exits {
		if x.hop.Down != "" {
			summary.LegsDown += x.legs
		}
	}
	if e.xdp == nil {
		return summary, nil
	}
	byXDP, err := e.xdp.Counters()
	summary.Packets[XDP] = byXDP
	return summary, err
}

// pathOf returns what serves a leg, and why that is not XDP. It returns nothing while the leg is down.
func (e *Engine) pathOf(b *bearer, leg int) (path Kind, whySockets string) {
	hop := &b.exits[leg].hop
	if hop.Down != "" {
		return "", ""
	}
	var processing string
	if !b.version.Legs[leg].Plain() {
		processing = "FEC, ROHC and SYNC are done in user space"
	}
	why := cmp.Or(e.whySockets, processing, e.ingress.whyNotXDP, b.whyNotInXDP, hop.WhySockets)
	if why != "" {
		return Socket, why
	}
	return XDP, ""
}

// Usage is what one bearer has carried, on both paths together.
type Usage struct {
	Received Tally
	Dropped  forward.Drops
	Legs     []LegUsage
}

// LegUsage is what a leg has sent since it was added.
type LegUsage struct {
	Leg
	Sent Tally
	// Path serves the leg now. If it is empty, Down says why the leg cannot send.
	Path Kind
	Down string
	// WhySockets says why the path is not XDP.
	WhySockets string
}

// Usage returns the counters of a port's bearer, if it has one.
func (e *Engine) Usage(port uint16) (usage Usage, found bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b == nil {
		return Usage{}, false
	}

	b.port.CountKernelDrops()
	state := b.version.State
	usage = Usage{Received: state.TotalReceived(), Dropped: state.Drops()}
	for i, leg := range b.version.Legs {
		path, whySockets := e.pathOf(b, i)
		usage.Legs = append(usage.Legs, LegUsage{
			Leg:        leg,
			Sent:       state.TotalSent(b.version.Slots[i]),
			Path:       path,
			Down:       b.exits[i].hop.Down,
			WhySockets: whySockets,
		})
	}
	return usage, true
}
