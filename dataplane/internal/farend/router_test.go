package farend

import (
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/test/check"
)

// routerLab is a way on which one router spends its tokens as Linux does. The far host answers nothing.
type routerLab struct {
	*Host
	now    time.Time
	known  Tokens
	tokens time.Duration
	// port is that of the only leg, and distance that of the router.
	port     uint16
	distance int
	// code is what the router says while it has no route.
	code                    uint8
	hasRoute, ignoresProbes bool
	// hasOtherTraffic is for a host that the router cannot reach either, and says nothing of.
	hasOtherTraffic bool
	probes          int
}

func newRouterLab(code uint8) *routerLab {
	host := NewHost(netip.MustParseAddr("198.51.100.2"))
	return &routerLab{Host: host, now: time.Unix(1e9, 0), tokens: 5 * time.Second, port: 1, distance: 5, code: code}
}

// run lets time pass with so many packets in each round, and returns the causes that the leg has had.
func (l *routerLab) run(duration time.Duration, packets uint64) (causes []evidence.Cause) {
	for range duration / roundInterval {
		l.now = l.now.Add(roundInterval)
		l.tokens = min(l.tokens+roundInterval, 5*time.Second)
		for range packets {
			l.send(l.port, 64)
		}
		if l.hasOtherTraffic {
			l.spend()
		}
		l.known.NoteRound(l.now, packets > 0 || l.hasOtherTraffic, l.HasErrors())
		l.NoteLeg(l.port, packets, true)
		l.EndRound(l.now, true, l.known)
		l.SendProbes(func(ttl int) {
			l.probes++
			l.send(ProbePort, ttl)
		})
		cause := l.Finding(l.port).Cause
		if len(causes) == 0 || causes[len(causes)-1] != cause {
			causes = append(causes, cause)
		}
	}
	return causes
}

func (l *routerLab) spend() bool {
	if l.tokens < time.Second {
		return false
	}
	l.tokens -= time.Second
	return true
}

func (l *routerLab) send(port uint16, ttl int) {
	const unreachable, timeExceeded, silentHop = 3, 11, 2
	from := netip.AddrFrom4([4]byte{203, 0, 113, byte(min(ttl, l.distance))})
	expired := socket.ICMPError{From: from, Port: port, Type: timeExceeded}
	switch {
	case ttl == silentHop:
	case ttl < l.distance:
		l.NoteError(expired)
	case !l.hasRoute:
		maySend := l.spend()
		if maySend && l.spend() {
			l.NoteError(socket.ICMPError{From: from, Port: port, Type: unreachable, Code: l.code})
		}
	case ttl == l.distance && !l.ignoresProbes && l.spend():
		l.NoteError(expired)
	}
}

func TestASilentRouterMustAnswerAProbe(t *testing.T) {
	const noNetwork, noHost, filtered = 0, 1, 13
	for _, code := range []uint8{noNetwork, noHost, filtered} {
		l := newRouterLab(code)
		check.Equal(t, "at first", l.run(30*time.Second, 10), []evidence.Cause{evidence.FarHost})
		check.Equal(t, "later", l.run(time.Minute, 10), []evidence.Cause{evidence.FarHost, evidence.Unverified})
		l.hasRoute = true
		check.Equal(t, "with a route", l.run(2*time.Second, 10), []evidence.Cause{evidence.Unverified, ""})
		l.probes = 0
		l.run(time.Minute, 10)
		check.Equal(t, "probes for a healthy leg", l.probes, 0)
	}
}

func TestMediaAfterAPauseShowsWhetherARouterHasARoute(t *testing.T) {
	l := newRouterLab(0)
	l.ignoresProbes = true
	l.run(time.Minute, 10)
	l.run(3*time.Second, 0)
	check.Equal(t, "without a route", l.run(10*time.Second, 10), []evidence.Cause{evidence.FarHost})

	l.hasOtherTraffic = true
	l.run(3*time.Second, 0)
	check.Equal(t, "if others have used the tokens", l.run(5*time.Second, 10), []evidence.Cause{evidence.FarHost})

	l.hasOtherTraffic = false
	l.hasRoute = true
	check.Equal(t, "in the pause", l.run(3*time.Second, 0), []evidence.Cause{evidence.FarHost})
	check.Equal(t, "with a route", l.run(time.Second, 10), []evidence.Cause{evidence.FarHost, ""})
}

func TestNoProbeGoesToTheFarPort(t *testing.T) {
	l := newRouterLab(0)
	l.port = ProbePort
	check.Equal(t, "the causes", l.run(10*time.Second, 10), []evidence.Cause{evidence.FarHost})
	check.Equal(t, "probes", l.probes, 0)
}
