// Package nexthop finds out whether next hops are alive, by asking them with ARP and neighbour solicitations.
//
// The kernel's own checks take up to a minute, and packets that XDP sends never start them. The probes
// go round the kernel's neighbour table, so a missing answer changes nothing there. The kernel does see
// the answers, and so learns of a new Ethernet address at once.
//
// monitor.go decides when to ask and what the answers mean, and wire.go sends and receives.
package nexthop

import (
	"fmt"

	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/internal/evidence"
)

const (
	// MaxProbed is how many next hops are probed. The kernel's table has to do for any others.
	MaxProbed = 1024
	// missesUntilDead is how many rounds in a row may pass without an answer. Rounds are counted, and not
	// time, so that a pause of this process is not taken for the next hop's silence.
	missesUntilDead = 7
)

// Answer is an ARP reply or a neighbour advertisement.
type Answer struct {
	From route.Neighbour
	// MAC is zero if the answer names none.
	MAC [6]byte
}

// Wire carries probes and their answers. None of its methods waits.
type Wire interface {
	// CanProbe reports whether there are the sockets and the source address for a probe.
	CanProbe(to route.NextHop) bool
	// Probe asks at the next hop's Ethernet address, or else asks everyone on its link.
	Probe(to route.NextHop, broadcast bool)
	// Receive gives take the answers that have come.
	Receive(take func(Answer))
}

// Monitor knows which next hops answer. It serves one caller at a time.
type Monitor struct {
	wire Wire
	hops map[route.Neighbour]*watched
	// probed counts the next hops that have hasPlace set.
	probed  int
	rounds  int
	changed bool
}

// watched is a next hop, and what has been heard from it.
type watched struct {
	route.NextHop
	// hasPlace means that it is among the MaxProbed.
	hasPlace    bool
	hasAnswered bool
	// misses counts the rounds since the last answer in which one was asked for.
	misses           int
	lastWasBroadcast bool
	finding          evidence.Finding
}

// NewMonitor returns a monitor that watches nothing yet.
func NewMonitor(wire Wire) *Monitor {
	return &Monitor{wire: wire, hops: map[route.Neighbour]*watched{}}
}

// Watch takes what the host now knows of a next hop. It probes a new one at once.
func (m *Monitor) Watch(hop route.NextHop) (isNew bool) {
	w := m.hops[hop.Neighbour]
	isNew = w == nil
	if isNew {
		w = &watched{hasAnswered: hop.IsReachable}
		m.hops[hop.Neighbour] = w
	}
	w.NextHop = hop
	if !w.hasPlace && m.probed < MaxProbed {
		w.hasPlace = true
		m.probed++
	}

	switch {
	case !m.isProbed(w) && w.HasMAC():
		m.noteAnswer(w)
	case isNew:
		m.updateFinding(w)
		m.ask(w)
	}
	return isNew
}

// WatchOnly is [Monitor.Watch] for some next hops, and forgets all others.
func (m *Monitor) WatchOnly(hops map[route.Neighbour]route.NextHop) {
	for neighbour, w := range m.hops {
		if _, isWanted := hops[neighbour]; isWanted {
			continue
		}
		delete(m.hops, neighbour)
		if w.hasPlace {
			m.probed--
		}
	}
	for _, hop := range hops {
		m.Watch(hop)
	}
}

// Round takes the answers and sends the probes that are due. A next hop is asked in every second
// round, but in each while its last probe is unanswered.
func (m *Monitor) Round() {
	m.Receive()
	m.rounds++
	for _, w := range m.hops {
		m.updateFinding(w)
		isInDoubt := w.misses > 0 && w.misses < missesUntilDead
		if isInDoubt || m.rounds%2 == 0 {
			m.ask(w)
		}
	}
}

// Receive takes the answers that have come.
func (m *Monitor) Receive() {
	if len(m.hops) == 0 {
		return
	}
	m.wire.Receive(func(answer Answer) {
		w := m.hops[answer.From]
		if w != nil && w.accepts(answer) {
			m.noteAnswer(w)
		}
	})
}

// Finding returns what is wrong with a next hop. That is nothing for one that is not watched.
func (m *Monitor) Finding(neighbour route.Neighbour) evidence.Finding {
	w := m.hops[neighbour]
	if w == nil {
		return evidence.Finding{}
	}
	return w.finding
}

// TakeChanged reports whether any finding has changed since the last call.
func (m *Monitor) TakeChanged() bool {
	changed := m.changed
	m.changed = false
	return changed
}

func (m *Monitor) isProbed(w *watched) bool { return w.hasPlace && m.wire.CanProbe(w.NextHop) }

// ask counts a miss, which the answer will undo. Where it cannot probe, an address in the kernel's
// table stands for the answer.
func (m *Monitor) ask(w *watched) {
	if !m.isProbed(w) {
		if !w.HasMAC() {
			w.misses++
		}
		return
	}
	// After a miss, every second probe goes to everyone, in case the next hop has a new address. The
	// kernel would not follow that if the entry is permanent.
	mayHaveMoved := w.misses%2 == 1 && !w.IsPermanent
	w.lastWasBroadcast = !w.HasMAC() || mayHaveMoved
	w.misses++
	m.wire.Probe(w.NextHop, w.lastWasBroadcast)
}

// accepts refuses the answer to a broadcast if it comes from another address than the media goes to.
func (w *watched) accepts(answer Answer) bool {
	namesOtherMAC := w.HasMAC() && answer.MAC != [6]byte{} && answer.MAC != w.MAC
	return !w.lastWasBroadcast || !namesOtherMAC
}

func (m *Monitor) noteAnswer(w *watched) {
	w.hasAnswered = true
	w.misses = 0
	m.updateFinding(w)
}

func (m *Monitor) updateFinding(w *watched) {
	finding := w.verdict()
	if finding != w.finding {
		w.finding = finding
		m.changed = true
	}
}

func (w *watched) verdict() evidence.Finding {
	isSilent := w.misses >= missesUntilDead
	// An entry is often made permanent just because its host answers nothing.
	owesAnswer := w.hasAnswered || (!w.IsPermanent && !w.MayBeUnused)
	switch {
	case isSilent && owesAnswer:
		return w.describe(evidence.Neighbour, "does not answer")
	case !w.hasAnswered:
		return w.describe(evidence.Unverified, "has not yet answered")
	}
	return evidence.Finding{}
}

func (w *watched) describe(cause evidence.Cause, what string) evidence.Finding {
	question := "ARP"
	if w.Addr.Is6() {
		question = "neighbour solicitations"
	}
	text := fmt.Sprintf("the next hop %s on %s %s %s", w.Addr, w.LinkName, what, question)
	if w.IsPermanent {
		text += " at the Ethernet address of its permanent entry"
	}
	return evidence.Finding{Cause: cause, Text: text}
}
