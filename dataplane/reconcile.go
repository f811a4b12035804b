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
	// eventPause lets one reconciliation serve the rest of a burst of events.
	eventPause = 10 * time.Millisecond
)

// trigger says why the engine reconciles its plans with the host.
type trigger int

const (
	// ifChanged does nothing unless netlink has announced a change that matters.
	ifChanged trigger = iota
	onRequest
	periodically
)

// reconcileLoop keeps the plans in step with the host until the engine is closed.
func (e *Engine) reconcileLoop() {
	lossWarning := rate.Sometimes{Interval: time.Minute}
	nextCheck := time.Now().Add(checkInterval)
	for {
		why := ifChanged
		woken := e.watcher.Wait(nextCheck)
		if woken {
			why = onRequest
		}
		if !time.Now().Before(nextCheck) {
			why = periodically
			nextCheck = time.Now().Add(checkInterval)
			e.reviewLosses(&lossWarning)
		}

		began := time.Now()
		reconciled, open := e.reconcileIfOpen(why)
		if !open {
			return
		}
		// Activations need the lock too, so they get it for half of the time at least.
		pause := max(eventPause, time.Since(began))

		if reconciled {
			e.takeOverEarlyIfDue()
			programsChanged := e.attachPrograms()
			if programsChanged {
				e.watcher.Wake()
				continue
			}
		}
		time.Sleep(pause)
	}
}

func (e *Engine) reconcileIfOpen(why trigger) (reconciled, open bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return false, false
	}
	return e.reconcile(why), true
}

// reviewLosses frees XDP's old plans, and acts on the copies that were lost after XDP.
func (e *Engine) reviewLosses(warning *rate.Sometimes) {
	if e.xdp == nil {
		return
	}
	sample, err := e.xdp.TakeSample()
	if err != nil {
		e.log.Error("old XDP plans remain", "error", err)
		return
	}

	e.mu.Lock()
	defer e.mu.Unlock()
	e.xdp.FreeRetired(sample.DrainedAt)
	e.noteRefusedFrames(e.xdp.NewlyRefused(sample))
	if err := e.xdp.NoteLosses(sample); err != nil {
		e.log.Error("the counts of refused frames cannot be cleared", "error", err)
	}
	e.ingress.seenByXDP = sample.Received > 0

	lostMore := sample.Lost > e.lostCopies
	e.lostCopies = sample.Lost
	// A probe that failed is repeated, and after a loss so is every other.
	maps.DeleteFunc(e.probes, func(_ probeKey, taken bool) bool { return lostMore || !taken })
	if lostMore {
		warning.Do(func() {
			e.log.Warn("copies were lost after XDP; see the drops driver_refused and not_copied", "total", sample.Lost)
		})
	}
}

// reconcile takes the host's changes into the plans. It reports false if there was nothing to do. It needs e.mu.
func (e *Engine) reconcile(why trigger) (reconciled bool) {
	var announced uint32
	var paused bool
	if e.xdp != nil {
		announced, paused = e.xdp.IsPaused()
	}

	changes := e.watcher.Changes(route.Interest{Route: e.sendsTo, Neighbour: e.usesNeighbour})
	if paused {
		// The kernel runs the filter that pauses XDP before it queues the event, so that may not be here yet.
		changes |= route.LinkChange | route.IPsecChange
	}
	if why == periodically && e.watcher.WatchIPsecIfLoaded() {
		changes |= route.IPsecChange
	}
	if why == ifChanged && changes == 0 {
		return false
	}

	e.applyChanges(changes, why)
	if paused {
		if err := e.xdp.Resume(announced); err != nil {
			e.log.Error("XDP stays paused, and sockets do its work", "error", err)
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

// applyChanges resolves every exit again, and then updates the plans and the way in.
func (e *Engine) applyChanges(changes route.Changes, why trigger) {
	e.resolver.Update(changes)
	mode := route.ResolveNeighbours
	if why == periodically {
		mode = route.ConfirmNeighbours
		e.dropIdleExits()
	}
	scan := e.newScan(mode)

	regrouped := e.regroupExits()
	mayAffectRoutes := changes.Has(route.AnyChange &^ route.NeighbourChange)
	lookUpRoutes := regrouped || mayAffectRoutes || scan.routesHaveDrifted()
	changedExits := e.resolveExits(scan, lookUpRoutes)

	checkIPsec := why == periodically || changes.Has(route.IPsecChange)
	checkPaths := checkIPsec && e.xdp != nil
	if regrouped || len(changedExits) > 0 || checkPaths {
		e.reinstall(func(port uint16, b *bearer) bool {
			hasNewHop := regrouped || b.usesAnyOf(changedExits)
			return hasNewHop || (checkPaths && e.mayChangePath(port, b, changes))
		})
	}
	// At the first periodic check, the stored bearers have had their time to be put.
	if checkIPsec {
		e.stopInheritedIfIPsec()
	}

	e.findings.nextHops.WatchOnly(scan.nextHops)
	e.updateExitFindings()
	e.updateIngressFinding(scan.view)
	e.updateVRF(scan.view)
	e.updateIngress6(scan.view)
	if e.xdp != nil {
		e.updateIngress(scan.view)
		e.listNeeds(scan)
	}
}

// reinstall gives new plans to the bearers whose plans are outdated.
func (e *Engine) reinstall(isOutdated func(port uint16, b *bearer) bool) {
	for port, b := range e.bearers {
		if isOutdated(port, b) {
			_ = b.port.Set(e.install(port, b)) // Only the first call can fail.
		}
	}
}

func (b *bearer) usesAnyOf(exits map[*exit]bool) bool {
	return slices.ContainsFunc(b.exits, func(x *exit) bool { return exits[x] })
}

// mayChangePath reports whether XDP may now take a bearer that it did not have, or must give one up.
func (e *Engine) mayChangePath(port uint16, b *bearer, changes route.Changes) bool {
	inXDP := b.whyNotInXDP == ""
	if inXDP && !changes.Has(route.IPsecChange) {
		return false
	}
	allowed := e.incomingIPsec(port, b) == ""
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
			x.path = old[i].path
			x.findings = old[i].findings
		}
		releaseExits(old, b.version.Legs)
	}
	return true
}

// resolveExits brings every exit's hop up to date, and returns the exits whose hop has changed.
func (e *Engine) resolveExits(scan *hostScan, lookUpRoutes bool) map[*exit]bool {
	changed := map[*exit]bool{}
	clear(e.neighbours)
	for _, x := range e.exits {
		old := x.hop
		scan.resolve(x, lookUpRoutes)
		scan.noteNextHop(x)
		e.neighbours[x.hop.Neighbour()] = true
		old.Resolving = x.hop.Resolving // No plan depends on that.
		if old == x.hop {
			continue
		}

		changed[x] = true
		hasLeftNIC := old.LowerDev.Index != 0 && old.LowerDev.Index != x.hop.LowerDev.Index
		if hasLeftNIC {
			e.forgetNICIfDown(scan.view, old.LowerDev.Index)
		}
		stateChanged := old.Down != x.hop.Down || old.WhySockets != x.hop.WhySockets
		if stateChanged && x.legs > 0 {
			e.logExit(x)
		}
	}
	return changed
}

// forgetNICIfDown keeps new plans from the device maps that have a NIC, if that is gone or down.
func (e *Engine) forgetNICIfDown(view *route.View, index int) {
	link, err := view.Link(index)
	if err != nil || !link.Up || !link.Carrier {
		e.xdp.ForgetInterface(index)
	}
}
