package dataplane

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/dataplane/internal/route"
)

const (
	// checkInterval catches the changes that netlink does not announce, such as a path's MTU
	// or a driver's XDP features.
	checkInterval = time.Second
	// eventPause lets one pass serve the rest of a burst of events.
	eventPause = 10 * time.Millisecond
)

// occasion says why the engine looks at the host.
type occasion int

const (
	// ifChanged does nothing unless netlink has announced a change that matters.
	ifChanged occasion = iota
	onRequest
	periodically
)

// followHost keeps the plans true to the host until the engine is closed.
func (e *Engine) followHost() {
	lossWarning := rate.Sometimes{Interval: time.Minute}
	nextCheck := time.Now().Add(checkInterval)
	for {
		why := ifChanged
		if e.watcher.Wait(nextCheck) {
			why = onRequest
		}
		if !time.Now().Before(nextCheck) {
			why, nextCheck = periodically, time.Now().Add(checkInterval)
			e.reviewLosses(&lossWarning)
		}
		began := time.Now()
		refreshed, open := e.followIfOpen(why)
		if !open {
			return
		}
		// Activations need the lock too, so they get it for half of the time at least.
		pause := max(eventPause, time.Since(began))
		if refreshed {
			e.takeOverIfDistrusted()
		}
		if refreshed && e.attachPrograms() {
			e.watcher.Wake()
			continue
		}
		time.Sleep(pause)
	}
}

func (e *Engine) followIfOpen(why occasion) (refreshed, open bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return false, false
	}
	return e.follow(why), true
}

// reviewLosses frees XDP's old plans, and acts on the copies that were lost after XDP.
func (e *Engine) reviewLosses(warning *rate.Sometimes) {
	if e.xdp == nil {
		return
	}
	sample, err := e.xdp.Settle()
	if err != nil {
		e.log.Error("old XDP plans remain", "error", err)
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.xdp.Sweep(sample.Settled)
	if err := e.xdp.NoteLosses(sample); err != nil {
		e.log.Error("the counts of refused frames cannot be cleared", "error", err)
	}
	e.ingress.seenByXDP = sample.Received > 0
	lostMore := sample.Lost > e.lost
	e.lost = sample.Lost
	maps.DeleteFunc(e.probes, func(_ probeKey, taken bool) bool { return lostMore || !taken })
	if lostMore {
		warning.Do(func() {
			e.log.Warn("copies were lost after XDP; see the drops driver_refused and not_copied", "total", sample.Lost)
		})
	}
}

// follow takes the host's changes into the plans, and reports whether it has looked. It needs e.mu.
func (e *Engine) follow(why occasion) (refreshed bool) {
	var announced uint32
	var held bool
	if e.xdp != nil {
		announced, held = e.xdp.Held()
	}
	changes := e.watcher.Changes(route.Interest{Route: e.sendsTo, Neighbour: e.usesNeighbour})
	if held {
		// The kernel runs the filter before it queues the event, so that may not be here yet.
		changes |= route.LinkChange | route.IPsecChange
	}
	if why == periodically && e.watcher.CatchLateIPsec() {
		changes |= route.IPsecChange
	}
	if why == ifChanged && changes == 0 {
		return false
	}
	e.refresh(changes, why)
	if held {
		if err := e.xdp.Release(announced); err != nil {
			e.log.Error("XDP stays held back, and sockets do its work", "error", err)
		}
	}
	return true
}

func (e *Engine) sendsTo(network netip.Prefix) bool {
	for key := range e.destinations {
		if network.Contains(key.host) {
			return true
		}
	}
	return false
}

func (e *Engine) usesNeighbour(n route.Neighbour) bool { return e.neighbours[n] }

func (e *Engine) refresh(changes route.Changes, why occasion) {
	e.resolver.Update(changes)
	mode := route.ResolveNeighbours
	if why == periodically {
		mode = route.ConfirmNeighbours
		e.dropIdleExits()
	}
	p := e.newPass(mode)
	regrouped := e.regroupExits()
	lookUp := regrouped || changes.Has(route.AnyChange&^route.NeighbourChange) || p.routesHaveDrifted()
	changed := e.refreshExits(p, lookUp)

	mayLeaveOrJoinXDP := e.xdp != nil && (why == periodically || changes.Has(route.IPsecChange))
	if regrouped || len(changed) > 0 || mayLeaveOrJoinXDP {
		for port, b := range e.bearers {
			outdated := regrouped || slices.ContainsFunc(b.exits, func(x *exit) bool { return changed[x] })
			if outdated || mayLeaveOrJoinXDP && e.mayChangePath(port, b, changes) {
				_ = b.port.Set(e.install(port, b)) // Only the first call can fail.
			}
		}
	}
	// At the first periodic look, the stored bearers have had their time to be put.
	if why == periodically || changes.Has(route.IPsecChange) {
		e.distrustInherited()
	}
	e.followVRF(p.view)
	if e.xdp != nil {
		e.followEntrances(p.view)
		e.listNeeds(p)
	}
}

// mayChangePath reports whether XDP may now take a bearer that it did not have, or must give one up.
func (e *Engine) mayChangePath(port uint16, b *bearer, changes route.Changes) bool {
	inXDP := b.notInXDP == ""
	if inXDP && !changes.Has(route.IPsecChange) {
		return false
	}
	allowed := e.incomingProtection(port, b) == ""
	return allowed != inXDP
}

// regroupExits gives every leg its exit anew, if the host now tells other ports apart.
func (e *Engine) regroupExits() (regrouped bool) {
	classes := e.resolver.PortClasses()
	if classes.Equal(e.portClasses) {
		return false
	}
	e.portClasses = classes
	for _, b := range e.bearers {
		old := b.exits
		b.exits, _ = e.acquireExits(&b.version.Bearer)
		for i, x := range b.exits {
			x.hop = old[i].hop
			x.rerouted = old[i].rerouted
		}
		releaseExits(old, b.version.Legs)
	}
	return true
}

// refreshExits resolves them all, and returns those whose way has changed.
func (e *Engine) refreshExits(p *pass, lookUp bool) (changed map[*exit]bool) {
	changed = map[*exit]bool{}
	clear(e.neighbours)
	for _, x := range e.exits {
		old := x.hop
		p.resolve(x, lookUp)
		e.neighbours[x.hop.Neighbour()] = true
		old.Resolving = x.hop.Resolving
		if old == x.hop {
			continue
		}
		changed[x] = true
		if old.Wire.Index != 0 && old.Wire.Index != x.hop.Wire.Index {
			p.forget(old.Wire.Index)
		}
		if x.legs > 0 && (old.Down != x.hop.Down || old.Indirect != x.hop.Indirect) {
			e.report(x)
		}
	}
	return changed
}

// forget keeps new plans from the device maps that have an interface, unless it is still there.
func (p *pass) forget(index int) {
	link, err := p.view.Link(index)
	if err != nil || !link.Up || !link.Carrier {
		p.engine.xdp.Forget(index)
	}
}
