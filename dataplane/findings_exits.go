package dataplane

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/dropwatch"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/internal/evidence"
)

const (
	// firstAnswerWait is how long the first bearer to a next hop waits for its answer, so that a
	// healthy leg does not begin as unverified.
	firstAnswerWait = 20 * time.Millisecond
	// pauseAfterVainWait keeps many dead next hops from holding up the activations.
	pauseAfterVainWait = time.Second
)

// exitFindings is what is wrong for all the legs of an exit.
type exitFindings struct {
	path, nextHop evidence.Finding
	// socket and driver are about the copies that are lost as they leave by sockets, and by XDP.
	socket, driver evidence.Finding
}

func (e *Engine) examineExit(x *exit) exitFindings {
	return exitFindings{
		path:    x.path.finding,
		nextHop: e.findings.nextHops.Finding(x.nextHop),
		socket:  x.destination.sendFinding,
		driver:  e.driverFinding(x),
	}
}

// updateExitFindings works out the findings of each exit anew.
func (e *Engine) updateExitFindings() {
	changed := map[*exit]bool{}
	for _, x := range e.exits {
		findings := e.examineExit(x)
		if findings == x.findings {
			continue
		}
		x.findings = findings
		changed[x] = true
		e.logExitFindings(x)
	}
	if len(changed) > 0 {
		e.markBearers(func(b *bearer) bool { return b.usesAnyOf(changed) })
	}
}

// logExitFindings logs a change once for each destination. [Engine.logExit] says when one is down.
func (e *Engine) logExitFindings(x *exit) {
	finding := firstFault(x.findings.nextHop, x.findings.socket, x.findings.driver)
	if x.path.isDetour() && !isCertain(finding) {
		finding = x.findings.path
	}
	isNewNextHop := !isCertain(finding) && finding.IsFault() && !x.path.isDetour()
	if x.hop.Down != "" || isNewNextHop || finding == x.destination.loggedFinding {
		return
	}
	x.destination.loggedFinding = finding
	log := x.addAttributes(e.log)
	if finding.IsFault() {
		log.Warn("media may not reach a destination", "cause", finding.Cause, "why", finding.Text)
	} else {
		log.Info("the way to a destination works again")
	}
}

// noteNextHop gives an exit its next hop, and lists that in the scan.
func (s *hostScan) noteNextHop(x *exit) {
	x.nextHop = route.Neighbour{Index: x.hop.Index, Addr: x.route.Next}
	listed, isListed := s.nextHops[x.nextHop]
	if isListed && (!listed.MayBeUnused || !x.hop.Next.IsValid()) {
		return
	}
	if next, found := s.view.NextHop(x.route, x.hop); found {
		s.nextHops[x.nextHop] = next
	}
}

// watchNextHops has the next hops of some exits watched, and returns those that were not watched before.
func (e *Engine) watchNextHops(exits []*exit) (added []route.Neighbour) {
	scan := e.newScan(route.ResolveNeighbours)
	for _, x := range exits {
		scan.noteNextHop(x)
	}
	for neighbour, next := range scan.nextHops {
		isNew := e.findings.nextHops.Watch(next)
		if isNew {
			added = append(added, neighbour)
		}
	}
	return added
}

// examineNewExits gives exits their first findings.
func (e *Engine) examineNewExits(exits []*exit) {
	monitor := e.findings.nextHops
	isUnverified := func(n route.Neighbour) bool { return monitor.Finding(n).IsFault() }
	added := e.watchNextHops(exits)
	if len(added) > 0 {
		monitor.Receive()
	}

	began := time.Now()
	for slices.ContainsFunc(added, isUnverified) && time.Since(e.findings.lastVainWait) > pauseAfterVainWait {
		if time.Since(began) > firstAnswerWait {
			e.findings.lastVainWait = time.Now()
		}
		time.Sleep(time.Millisecond)
		e.watchNextHops(exits) // Where no probe can be sent, the answer is in the kernel's table.
		monitor.Receive()
	}
	for _, x := range exits {
		x.findings = e.examineExit(x)
	}
}

// reviewSendFailures looks at the copies that the destinations' sockets have refused, and reports
// whether a finding has changed.
func (e *Engine) reviewSendFailures(now time.Time) (changed bool) {
	for _, d := range e.destinations {
		if d.output == nil {
			continue
		}
		failures, lastErr := d.output.TakeFailures()
		hasChanged := d.sendFailures.Add(failures, now)
		if !hasChanged {
			continue
		}
		changed = true
		d.sendFinding = evidence.Finding{}
		if d.sendFailures.IsFault() {
			text := fmt.Sprintf("copies for %s are lost, because the host refuses them (send_failed): %v", d, lastErr)
			d.sendFinding = evidence.Finding{Cause: evidence.EgressDrops, Text: text}
		}
	}
	return changed
}

// noteRefusedFrames takes how many XDP frames each NIC has refused since the last call.
func (e *Engine) noteRefusedFrames(refused map[int]uint64) {
	for index := range refused {
		e.findings.refusingNICs[index] = cmp.Or(e.findings.refusingNICs[index], &dropwatch.Series{})
	}
	now := time.Now()
	for index, series := range e.findings.refusingNICs {
		series.Add(refused[index], now)
		if series.IsOver() {
			delete(e.findings.refusingNICs, index)
		}
	}
}

func (e *Engine) driverFinding(x *exit) evidence.Finding {
	if e.xdp == nil || !x.hop.SuitsXDP() {
		return evidence.Finding{}
	}
	refusals := e.findings.refusingNICs[x.hop.LowerDev.Index]
	switch {
	case refusals != nil && refusals.IsFault():
		text := fmt.Sprintf("copies for %s are lost, because the NIC's driver refuses them (driver_refused)",
			x.destination)
		return evidence.Finding{Cause: evidence.EgressDrops, Text: text}
	case e.xdp.KeepsLosingCopies():
		text := "copies are lost, because the kernel does not make them (not_copied)"
		return evidence.Finding{Cause: evidence.EgressDrops, Text: text}
	}
	return evidence.Finding{}
}
