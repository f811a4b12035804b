// Package farend turns ICMP errors into findings about the far ends of tunnels.
//
// An error shows a fault at once. Only traffic that draws none shows a recovery, and that takes care:
// Linux sends a peer about one error a second, for all ports together. So while a host sends errors
// for fewer datagrams than deserve them, its silence about any one port proves nothing.
// Nor does the silence of a router that had no IPv4 route: see router.go.
package farend

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/internal/evidence"
)

const (
	// errorInterval is how long after an error a host may withhold the next.
	errorInterval = 1100 * time.Millisecond
	// minQuiet is the least time without errors that ends a finding. It allows for one error that is lost.
	minQuiet = 2100 * time.Millisecond
	// errorDelay is how long an error may take to come. A router first asks for the host, for 3 s.
	errorDelay, noAnswerDelay = 350 * time.Millisecond, 3300 * time.Millisecond

	// A port is unverified once it has gone without errors for so long, and without so many that its share
	// of the traffic should have drawn, while other ports had them all.
	doubtAfter, doubtAfterErrors = 30 * time.Second, 10

	// allPorts stands for the whole host. No tunnel has that port.
	allPorts = 0
)

// Host is what ICMP says about one far host. In each round its user calls [Host.NoteError] for each
// error, then perhaps [Host.NoteLeg] for each leg, and then [Host.EndRound] and [Host.SendProbes].
type Host struct {
	addr netip.Addr
	// faults has only ports that legs use, which bounds it.
	faults map[uint16]*fault
	// ports is what the present round has shown.
	ports     map[uint16]*portRound
	lastRound time.Time

	// probes has the TTLs of those that are due. None is sent once a leg has used their port.
	probes        map[int]bool
	lastProbe     time.Time
	usesProbePort bool
}

// portRound is what has happened at a port in one round.
type portRound struct {
	errors, packets uint64
	last            socket.ICMPError
	hasLeg, hasSent bool
}

type fault struct {
	finding evidence.Finding
	// reason is the error that the finding was made from.
	reason    socket.ICMPError
	kind      kind
	lastError time.Time
	// quietSince is when it last drew an error, or may have had one withheld.
	quietSince time.Time
	// triedAt is when a datagram was first known to be sent that would have drawn one, or zero.
	triedAt time.Time
	// errorsDue is its share of the errors that other ports have drawn since its own last.
	errorsDue float64
	// route is nil if the lack of errors is enough to end the fault.
	route *routeCheck
}

// NewHost returns a host of which nothing bad is known.
func NewHost(addr netip.Addr) *Host {
	return &Host{addr: addr, faults: map[uint16]*fault{}, ports: map[uint16]*portRound{}, probes: map[int]bool{}}
}

// NoteError takes an error. It counts only if a leg turns out to have sent to its port.
func (h *Host) NoteError(err socket.ICMPError) {
	if kindOf(h.addr, err) == harmless || err.Port == allPorts {
		return
	}
	if err.Port == ProbePort && !h.usesProbePort {
		h.noteAnswer(err)
	}
	port := h.port(err.Port)
	port.errors++
	port.last = err
}

func (h *Host) noteAnswer(err socket.ICMPError) {
	for _, f := range h.faults {
		if f.route != nil {
			f.route.noteAnswer(h.addr, err)
		}
	}
}

// IsUnreachableAddress reports whether an error is the one for a neighbour that does not answer.
func (h *Host) IsUnreachableAddress(err socket.ICMPError) bool {
	return kindOf(h.addr, err) == noAnswer
}

// HasErrors reports whether the present round has had any.
func (h *Host) HasErrors() bool { return len(h.ports) > 0 }

// HasFaults reports whether any port has a finding.
func (h *Host) HasFaults() bool { return len(h.faults) > 0 }

// NeedsLegs reports whether the legs' packets could show anything in a round without errors. They cannot
// while the host may still be withholding errors, unless a router is being checked.
func (h *Host) NeedsLegs(now time.Time) bool {
	for _, f := range h.faults {
		mayDrawError := f.kind == noAnswer || now.Sub(f.quietSince) >= errorInterval
		if f.route != nil || (mayDrawError && f.triedAt.IsZero()) {
			return true
		}
	}
	return false
}

// NoteLeg takes a leg to a port, with the packets that it has sent since it was last noted.
func (h *Host) NoteLeg(port uint16, packets uint64, hasEverSent bool) {
	h.usesProbePort = h.usesProbePort || port == ProbePort
	for _, number := range [...]uint16{port, allPorts} {
		if number != allPorts && h.faults[number] == nil && h.ports[number] == nil {
			continue
		}
		round := h.port(number)
		round.packets += packets
		round.hasLeg = true
		round.hasSent = round.hasSent || hasEverSent
	}
}

func (h *Host) port(number uint16) *portRound {
	if h.ports[number] == nil {
		h.ports[number] = &portRound{}
	}
	return h.ports[number]
}

// Finding returns what is wrong with a port.
func (h *Host) Finding(port uint16) evidence.Finding {
	for _, number := range [...]uint16{allPorts, port} {
		if f, found := h.faults[number]; found {
			return f.finding
		}
	}
	return evidence.Finding{}
}

// Changes has the ports whose findings have changed in a round, with their new findings.
type Changes map[uint16]evidence.Finding

// Has reports whether the finding of a port may have changed.
func (c Changes) Has(port uint16) bool {
	_, forHost := c[allPorts]
	_, forPort := c[port]
	return forHost || forPort
}

// EndRound works out the findings. sawAllLegs means that [Host.NoteLeg] was called for each leg, so
// that a port without one is no longer in use.
func (h *Host) EndRound(now time.Time, sawAllLegs bool, tokens Tokens) Changes {
	changes := Changes{}
	errors, deserved := h.takeErrors(now, changes)
	// The counts of errors and of packets are taken a moment apart, so they may differ a little.
	isWithholding := 10*errors < 9*deserved || errors == 1

	packetsToFaults := h.packetsToFaults()
	for number, f := range h.faults {
		round := h.port(number)
		if isWithholding && round.packets > 0 {
			f.errorsDue += float64(errors*round.packets) / float64(packetsToFaults)
		}
		h.noteTraffic(f, now, round.packets, isWithholding)
		if f.route != nil {
			f.route.noteTraffic(now, round.packets, tokens)
		}

		isUnused := sawAllLegs && !round.hasLeg
		if isUnused || f.hasRecovered(now) {
			delete(h.faults, number)
			changes[number] = evidence.Finding{}
			continue
		}
		if f.becomesUnverified(now) {
			f.finding = h.unverifiedFinding(number, f)
			changes[number] = f.finding
		}
		if f.needsProbes(now, round.packets, tokens) {
			h.planProbes(f.route, now)
		}
	}
	h.ports = map[uint16]*portRound{}
	h.lastRound = now
	return changes
}

// packetsToFaults returns how many packets the round has had for ports with a fault.
func (h *Host) packetsToFaults() (packets uint64) {
	for number, round := range h.ports {
		if h.faults[number] != nil {
			packets += round.packets
		}
	}
	return packets
}

// takeErrors makes faults of the round's errors. It returns their number, and that of the packets to their ports.
func (h *Host) takeErrors(now time.Time, changes Changes) (errors, packets uint64) {
	for _, round := range h.ports {
		if round.errors == 0 || !round.hasSent {
			continue
		}
		errors += round.errors
		packets += round.packets

		number, f := h.faultOf(round.last, now)
		// Routers may take turns to send the errors, which is no change.
		old := h.faults[number]
		if old != nil && old.finding.Cause == f.finding.Cause {
			f.finding = old.finding
			f.reason = old.reason
		} else {
			changes[number] = f.finding
		}
		h.faults[number] = f
	}
	return errors, packets
}

// faultOf returns the fault that an error shows, and the port that has it.
func (h *Host) faultOf(err socket.ICMPError, now time.Time) (uint16, *fault) {
	said := kindOf(h.addr, err)
	finding := said.describe(err.From, netip.AddrPortFrom(h.addr, err.Port))
	f := &fault{finding: finding, reason: err, kind: said, lastError: now, quietSince: now}
	f.route = newRouteCheck(h.addr, err)
	if said.concernsHost() {
		return allPorts, f
	}
	return err.Port, f
}

// Reasons returns the error behind each finding.
func (h *Host) Reasons() (reasons []socket.ICMPError) {
	for _, f := range h.faults {
		reasons = append(reasons, f.reason)
	}
	return reasons
}

// Recall makes a finding of one of an earlier process's [Host.Reasons], as if that error had just come.
func (h *Host) Recall(reason socket.ICMPError, now time.Time) {
	if kindOf(h.addr, reason) == harmless || reason.Port == allPorts {
		return
	}
	number, f := h.faultOf(reason, now)
	h.faults[number] = f
}

func (h *Host) noteTraffic(f *fault, now time.Time, packets uint64, isWithholding bool) {
	if isWithholding {
		f.quietSince = now
		f.triedAt = time.Time{}
	}
	// The round's packets may have been sent at any time since the round before.
	quietBefore := h.lastRound.Sub(f.quietSince)
	couldDrawError := quietBefore >= errorInterval || (f.kind == noAnswer && now.After(f.quietSince))
	if packets > 0 && couldDrawError && f.triedAt.IsZero() {
		f.triedAt = now
	}
}

// delay returns how long the next error may take to come.
func (f *fault) delay() time.Duration {
	if f.kind == noAnswer {
		return noAnswerDelay
	}
	return errorDelay
}

// isQuiet reports whether media has stopped drawing errors.
func (f *fault) isQuiet(now time.Time) bool {
	return !f.triedAt.IsZero() && now.Sub(f.triedAt) >= f.delay() && now.Sub(f.quietSince) >= minQuiet
}

func (f *fault) hasRecovered(now time.Time) bool {
	return f.isQuiet(now) && (f.route == nil || f.route.hasPassed(now, f.delay()))
}

// needsProbes waits for the errors to end, since a probe's answer would use up the token for one. That
// would hide a firewall, which lets a TTL run out before it refuses the packet. While routers have
// their tokens, the media itself is the test.
func (f *fault) needsProbes(now time.Time, packets uint64, tokens Tokens) bool {
	return f.route != nil && packets > 0 && f.isQuiet(now) && !tokens.areRefilled
}

func (f *fault) becomesUnverified(now time.Time) bool {
	isOverdue := f.errorsDue >= doubtAfterErrors && now.Sub(f.lastError) >= doubtAfter
	isOverdue = isOverdue || (f.route != nil && f.route.isOverdue())
	return isOverdue && f.finding.Cause != evidence.Unverified
}

func (h *Host) unverifiedFinding(port uint16, f *fault) evidence.Finding {
	if f.route != nil && f.route.isOverdue() {
		return f.route.unverifiedFinding(h.addr)
	}
	far := netip.AddrPortFrom(h.addr, port).String()
	if port == allPorts {
		far = h.addr.String()
	}
	return evidence.Finding{
		Cause: evidence.Unverified,
		Text:  fmt.Sprintf("media to %s was refused, and ICMP errors for other ports hide whether it still is", far),
	}
}
