package farend

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/internal/evidence"
)

// A Linux router earns one token a second for each sender. It spends one on every IPv4 packet for which it
// has no route, and needs a second one to send the error. So under steady traffic it says nothing, and
// its silence is no recovery. Two things show one:
//
//   - It answers a probe with "time exceeded". It looks for the route first, and at the TTL only then.
//     An answer from the far host is as good.
//   - Media draws no error although the router must have had the tokens.
const (
	// ProbePort is where probes go. It is that of traceroute, on which nothing is meant to listen.
	ProbePort = 33434

	probeInterval = 500 * time.Millisecond
	// probesAtOnce have successive TTLs, to get past routers that never answer.
	probesAtOnce = 3
	maxRouters   = 30
	// doubtAfterAttempts makes about 30 s of traffic. In silence the last finding stands.
	doubtAfterAttempts = 50

	// refillTime is how long a router takes to earn the tokens for one error.
	refillTime = 2100 * time.Millisecond
)

// Tokens tells whether routers must have the tokens for an error. It goes by all of the sender's traffic,
// since packets to a host that has never drawn an error may be using them up.
type Tokens struct {
	lastUse     time.Time
	areRefilled bool
}

// NoteRound takes whether anything was sent in a round, and whether tokens may have been spent.
func (t *Tokens) NoteRound(now time.Time, hasSent, maySpend bool) {
	if hasSent || maySpend {
		t.lastUse = now
	}
	// A router that has the tokens cannot spend them without an error, so traffic alone leaves them.
	t.areRefilled = !maySpend && (t.areRefilled || now.Sub(t.lastUse) >= refillTime)
}

// routeCheck looks for evidence that a router which has sent an error has a route again.
type routeCheck struct {
	router netip.Addr
	// others are the other routers that have answered probes. Their number says how far the next must go.
	others      map[netip.Addr]bool
	hasAnswered bool
	// attempts counts the times that probes were due.
	attempts int
	// triedAt is when media was first sent while the router had tokens, or zero.
	triedAt time.Time
}

// newRouteCheck returns nil unless the error may be one after which a router falls silent. Linux has
// these three for a missing route, and for routes of the types "unreachable" and "prohibit".
func newRouteCheck(host netip.Addr, err socket.ICMPError) *routeCheck {
	const unreachable, noNetwork, noHost, filtered = 3, 0, 1, 13
	isAboutRoute := err.Type == unreachable && (err.Code == noNetwork || err.Code == noHost || err.Code == filtered)
	if !host.Is4() || err.From == host || !isAboutRoute {
		return nil
	}
	return &routeCheck{router: err.From, others: map[netip.Addr]bool{}}
}

// noteAnswer takes the error that a probe has drawn.
func (c *routeCheck) noteAnswer(host netip.Addr, err socket.ICMPError) {
	if c.attempts == 0 {
		return
	}
	hasExpired := kindOf(host, err) == hopLimitExceeded
	if err.From == host || (hasExpired && err.From == c.router) {
		c.hasAnswered = true
	} else if hasExpired && len(c.others) < maxRouters {
		c.others[err.From] = true
	}
}

func (c *routeCheck) noteTraffic(now time.Time, packets uint64, tokens Tokens) {
	if !tokens.areRefilled {
		c.triedAt = time.Time{}
	} else if packets > 0 && c.triedAt.IsZero() {
		c.triedAt = now
	}
}

// hasPassed takes how long an error may take to come.
func (c *routeCheck) hasPassed(now time.Time, delay time.Duration) bool {
	return c.hasAnswered || (!c.triedAt.IsZero() && now.Sub(c.triedAt) >= delay)
}

func (c *routeCheck) isOverdue() bool { return c.attempts >= doubtAfterAttempts }

func (c *routeCheck) unverifiedFinding(host netip.Addr) evidence.Finding {
	return evidence.Finding{
		Cause: evidence.Unverified,
		Text:  fmt.Sprintf("%s has refused media to %s, and nothing shows that it forwards it again", c.router, host),
	}
}

// planProbes is for a fault whose media draws no more errors. The ports of a host share their probes.
func (h *Host) planProbes(c *routeCheck, now time.Time) {
	isDue := now.Sub(h.lastProbe) >= probeInterval
	if !isDue {
		return
	}
	c.attempts++
	for i := range probesAtOnce {
		h.probes[len(c.others)+1+i] = true
	}
}

// SendProbes calls send with the TTL of each probe that the last round has made due.
func (h *Host) SendProbes(send func(ttl int)) {
	for ttl := range h.probes {
		if !h.usesProbePort {
			send(ttl)
		}
		h.lastProbe = h.lastRound
	}
	clear(h.probes)
}
