package dataplane

import (
	"cmp"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/dataplane/internal/dropwatch"
	"github.com/msf-gateway/msf/dataplane/internal/farend"
	"github.com/msf-gateway/msf/dataplane/internal/nexthop"
	"github.com/msf-gateway/msf/internal/evidence"
)

// roundInterval is the pause between two looks at the probes' answers, the ICMP errors and the drop counters.
const roundInterval = 200 * time.Millisecond

// Findings is what is wrong on the way of one bearer's media. None of it stops any sending.
type Findings struct {
	// Ingress is about the media's arrival.
	Ingress evidence.Finding
	// Legs has one element for each of the bearer's legs, in their order.
	Legs []evidence.Finding
}

// findingsState is what the engine as a whole keeps for the findings. Most are kept where they
// belong, with an exit or a destination, and are only looked up for a bearer.
type findingsState struct {
	// changed has the ports for [Engine.ChangedFindings].
	changed map[uint16]bool
	// stop is closed to end the rounds.
	stop chan struct{}

	probeSockets *nexthop.Sockets
	nextHops     *nexthop.Monitor
	// lastVainWait is when a new next hop last failed to answer in time.
	lastVainWait time.Time

	// sent and dropped are the engine's totals at the last round. While they stand still, so do all bearers' counters.
	sent, dropped movement
	// mustCountLegs means that legs may have sent, or been changed, since they were last counted.
	mustCountLegs bool
	// hasSYNC means that any leg had SYNC when they were last counted, and so sends what no total shows.
	hasSYNC      bool
	routerTokens farend.Tokens
	// mustScanDrops means that something has been dropped since all bearers were last looked at. That is
	// not done again before nextDropScan.
	mustScanDrops bool
	nextDropScan  time.Time
	// dropping has the bearers whose drops are recent enough to matter.
	dropping map[uint16]*bearer
	dropLog  rate.Sometimes
	// refusingNICs has the NICs whose drivers have lately refused XDP frames, by their indexes.
	refusingNICs map[int]*dropwatch.Series
}

// movement tells whether a total has changed.
type movement struct {
	total    uint64
	hadMoved bool
}

// hasMoved also reports true in the round after a change, since a bearer's counter may follow the total.
func (m *movement) hasMoved(total uint64) bool {
	movedBefore := m.hadMoved
	m.hadMoved = total != m.total
	m.total = total
	return m.hadMoved || movedBefore
}

// Findings returns what is known to be wrong with a port's bearer, if it has one. It only looks up
// what the engine has found before, and makes no system call.
func (e *Engine) Findings(port uint16) (findings Findings, found bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b == nil {
		return Findings{}, false
	}

	findings = Findings{Ingress: e.ingressFinding(b), Legs: make([]evidence.Finding, len(b.exits))}
	for i := range b.exits {
		findings.Legs[i] = b.legFinding(i)
	}
	return findings, true
}

// IngressFinding returns what is wrong with the MB2-U link, which concerns every bearer.
func (e *Engine) IngressFinding() evidence.Finding {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.ingress.finding
}

// ChangedFindings returns the ports of the bearers whose [Engine.Findings] may have changed since the
// last call. A bearer that was put is among them if it had a finding before, or has one now.
func (e *Engine) ChangedFindings() (ports []uint16) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for port := range e.findings.changed {
		ports = append(ports, port)
	}
	if len(ports) > 0 {
		e.findings.changed = map[uint16]bool{} // A map that is only cleared stays large, and slow to go through.
	}
	return ports
}

func (e *Engine) ingressFinding(b *bearer) evidence.Finding {
	return cmp.Or(e.ingress.finding, b.drops.Ingress())
}

// legFinding returns the first fault on the way of a leg's copies, since that explains any later ones.
func (b *bearer) legFinding(i int) evidence.Finding {
	x := b.exits[i]
	leg := b.version.Legs[i]
	beyondLink := firstFault(x.findings.nextHop, x.destination.farFinding(leg))
	if x.path.isDetour() && isCertain(beyondLink) {
		return evidence.Finding{Cause: evidence.Link, Text: x.findings.path.Text}
	}

	var driver evidence.Finding
	if leg.Plain() {
		driver = x.findings.driver
	}
	return firstFault(x.findings.path, beyondLink, x.findings.socket, driver, b.drops.Leg(leg))
}

// firstFault prefers a finding that is certain to one that is not.
func firstFault(findings ...evidence.Finding) evidence.Finding {
	i := slices.IndexFunc(findings, isCertain)
	if i >= 0 {
		return findings[i]
	}
	return cmp.Or(findings...)
}

func isCertain(f evidence.Finding) bool { return f.IsFault() && f.Cause != evidence.Unverified }

// markIfFaulty notes a change for a bearer that has any finding.
func (e *Engine) markIfFaulty(port uint16, b *bearer) {
	isFaulty := e.ingressFinding(b).IsFault()
	for i := range b.exits {
		isFaulty = isFaulty || b.legFinding(i).IsFault()
	}
	if isFaulty {
		e.findings.changed[port] = true
	}
}

// forgetFindings is for a bearer that is removed.
func (e *Engine) forgetFindings(port uint16) {
	delete(e.findings.changed, port)
	delete(e.findings.dropping, port)
	e.findings.mustCountLegs = true
}

// markBearers notes a change for each bearer that it concerns.
func (e *Engine) markBearers(isConcerned func(*bearer) bool) {
	for port, b := range e.bearers {
		if isConcerned(b) {
			e.findings.changed[port] = true
		}
	}
}

// openFindings prepares the search for faults. A host that allows no probes is no error.
func (e *Engine) openFindings() {
	sockets, err := nexthop.OpenSockets()
	if err != nil {
		e.log.Warn("next hops are not probed, so a dead one may go unnoticed for a minute", "why", err.Error())
	}
	e.findings = findingsState{
		changed:      map[uint16]bool{},
		stop:         make(chan struct{}),
		probeSockets: sockets,
		nextHops:     nexthop.NewMonitor(sockets),
		dropping:     map[uint16]*bearer{},
		dropLog:      rate.Sometimes{First: 10, Interval: 10 * time.Second},
		refusingNICs: map[int]*dropwatch.Series{},
	}
}

// findingsLoop looks for faults until the engine is closed. It has no ticker, which would make up for
// a delay with a round that leaves no time for answers.
func (e *Engine) findingsLoop() {
	for {
		select {
		case <-e.findings.stop:
			return
		case <-time.After(roundInterval):
			e.findingsRound()
		}
	}
}

func (e *Engine) findingsRound() {
	e.mu.Lock()
	defer e.mu.Unlock()
	// No probe may claim an address that the host has given up, as it may have while this process was paused.
	reconciled := e.reconcile(ifChanged)
	if reconciled {
		e.watcher.Wake()
	}

	now := time.Now()
	e.findings.nextHops.Round()
	sendingChanged := e.reviewSendFailures(now)
	if e.findings.nextHops.TakeChanged() || sendingChanged {
		e.updateExitFindings()
	}

	sent, dropped := e.totals()
	e.reviewFarEnds(now, e.findings.sent.hasMoved(sent))
	e.reviewDrops(now, e.findings.dropped.hasMoved(dropped))
}

// totals returns how many copies both paths have sent, and how many packets they have dropped for
// the reasons that make a bearer's findings.
func (e *Engine) totals() (sent, dropped uint64) {
	bySockets := e.relay.KnownCounters()
	var byXDP Counters
	if e.xdp != nil {
		byXDP, _ = e.xdp.Counters() // reviewLosses logs that error.
	}
	sent = bySockets.Sent.Packets + byXDP.Sent.Packets
	dropped = dropwatch.Total(&bySockets.Dropped) + dropwatch.Total(&byXDP.Dropped)
	return sent, dropped
}
