package farend

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/test/check"
)

const (
	roundInterval  = 200 * time.Millisecond
	packetInterval = 20 * time.Millisecond
)

// lab is a far host that limits its errors as Linux does: a burst of six, and then one in each interval.
type lab struct {
	*Host
	now      time.Time
	interval time.Duration
	tokens   time.Duration
	// legs are the ports in use, and closed those that draw errors with code.
	legs, closed []uint16
	code         uint8
	// lose is how many of the next errors are lost.
	lose    int
	shuffle *rand.Rand
	// unnoted counts the packets to each port that the host has yet to be told of.
	unnoted map[uint16]uint64
}

func newLab(legs ...uint16) *lab {
	const portUnreachable = 3
	return &lab{
		Host:     NewHost(netip.MustParseAddr("198.51.100.2")),
		now:      time.Unix(1e9, 0),
		interval: time.Second,
		tokens:   6 * time.Second,
		legs:     legs,
		code:     portUnreachable,
		unnoted:  map[uint16]uint64{},
	}
}

// run lets time pass while some ports have traffic, and returns how many findings have changed.
func (l *lab) run(duration time.Duration, talking ...uint16) (changes int) {
	for range duration / roundInterval {
		for range roundInterval / packetInterval {
			l.sendToEach(talking)
		}
		notesLegs := l.HasErrors() || l.NeedsLegs(l.now)
		if notesLegs {
			for _, port := range l.legs {
				l.NoteLeg(port, l.unnoted[port], true)
			}
			clear(l.unnoted)
		}
		changes += len(l.EndRound(l.now, notesLegs, Tokens{}))
	}
	return changes
}

func (l *lab) sendToEach(ports []uint16) {
	l.now = l.now.Add(packetInterval)
	l.tokens = min(l.tokens+packetInterval, 6*l.interval)
	if l.shuffle != nil {
		l.shuffle.Shuffle(len(ports), func(i, j int) { ports[i], ports[j] = ports[j], ports[i] })
	}
	for _, port := range ports {
		l.unnoted[port]++
		if !slices.Contains(l.closed, port) || l.tokens < l.interval {
			continue
		}
		l.tokens -= l.interval
		if l.lose > 0 {
			l.lose--
			continue
		}
		l.NoteError(socket.ICMPError{From: l.addr, Port: port, Type: 3, Code: l.code})
	}
}

func (l *lab) causes() (causes []evidence.Cause) {
	for _, port := range l.legs {
		causes = append(causes, l.Finding(port).Cause)
	}
	return causes
}

func TestAClosedPortStandsUntilTrafficDrawsNoErrors(t *testing.T) {
	l := newLab(1, 2)
	l.closed = []uint16{1}
	check.Equal(t, "changes under steady traffic", l.run(time.Minute, 1, 2), 1)
	l.lose = 1
	check.Equal(t, "changes when an error is lost", l.run(10*time.Second, 1, 2), 0)
	l.closed = nil
	l.run(time.Hour, 2)
	check.Equal(t, "while its group is silent", l.causes(), []evidence.Cause{evidence.FarPort, ""})
	l.run(roundInterval, 1)
	l.run(2 * roundInterval)
	check.Equal(t, "after one short burst", l.causes(), []evidence.Cause{"", ""})

	l.closed = []uint16{1}
	l.run(10*time.Second, 1)
	l.closed = nil
	l.run(2400*time.Millisecond, 1)
	check.Equal(t, "soon after it opens under traffic", l.HasFaults(), false)
}

func TestClosedPortsThatShareTheErrorsDoNotFlap(t *testing.T) {
	ports := []uint16{1, 2, 3, 4, 5}
	for _, interval := range []time.Duration{time.Second, 100 * time.Millisecond, 25 * time.Millisecond} {
		l := newLab(ports...)
		l.closed = ports
		l.interval = interval
		l.shuffle = rand.New(rand.NewPCG(1, 2))
		changes := l.run(5*time.Minute, slices.Clone(ports)...)
		check.Equal(t, "changes with an error in each "+interval.String(), changes, len(ports))
	}
}

func TestAPortThatNeverGetsAnErrorIsNotCalledOpen(t *testing.T) {
	l := newLab(1, 2)
	l.closed = l.legs
	l.run(20*time.Second, 1, 2)
	check.Equal(t, "at first", l.causes(), []evidence.Cause{evidence.FarPort, evidence.FarPort})
	check.Equal(t, "later changes", l.run(time.Minute, 1, 2), 1)
	check.Equal(t, "later", l.causes(), []evidence.Cause{evidence.FarPort, evidence.Unverified})
	l.run(2*time.Second, 2)
	check.Equal(t, "once it has the errors to itself", l.Finding(2).Cause, evidence.FarPort)
}

func TestWithoutALimitOnePortRecoversBesideAClosedOne(t *testing.T) {
	l := newLab(1, 2)
	l.interval = 0
	l.closed = l.legs
	l.run(5*time.Second, 1, 2)
	l.closed = []uint16{1}
	l.run(2400*time.Millisecond, 1, 2)
	check.Equal(t, "the causes", l.causes(), []evidence.Cause{evidence.FarPort, ""})
}

// A Linux router asks for the host for 3 s, and only then sends errors.
func TestAnUnreachableHostConcernsAllPortsAndIsGivenTime(t *testing.T) {
	l := newLab(1, 2)
	l.code = 1
	l.closed = []uint16{1}
	l.interval = 3100 * time.Millisecond
	check.Equal(t, "changes", l.run(time.Minute, 1), 1)
	check.Equal(t, "the causes", l.causes(), []evidence.Cause{evidence.FarHost, evidence.FarHost})
	l.closed = nil
	l.run(3800*time.Millisecond, 2)
	check.Equal(t, "after traffic to any port", l.HasFaults(), false)
}

func TestOnlyPortsInUseAreRemembered(t *testing.T) {
	l := newLab(1)
	l.interval = 0
	l.closed = []uint16{1, 2}
	l.run(time.Second, 1, 2)
	check.Equal(t, "faults", len(l.faults), 1)
	l.legs = nil
	l.run(errorInterval + roundInterval)
	check.Equal(t, "any without a leg", l.HasFaults(), false)
}

func TestAPacketThatIsTooBigIsNoFault(t *testing.T) {
	v4 := NewHost(netip.MustParseAddr("198.51.100.2"))
	v4.NoteError(socket.ICMPError{Port: 1, Type: 3, Code: 4})
	v6 := NewHost(netip.MustParseAddr("2001:db8::2"))
	v6.NoteError(socket.ICMPError{Port: 1, Type: 2})
	check.Equal(t, "errors", v4.HasErrors() || v6.HasErrors(), false)
}

func TestARecalledFindingStandsUntilTrafficDrawsNoErrors(t *testing.T) {
	const hostUnreachable, portUnreachable = 1, 3
	for _, code := range []uint8{hostUnreachable, portUnreachable} {
		earlier := newLab(1, 2)
		earlier.code = code
		earlier.closed = []uint16{1}
		earlier.run(time.Second, 1)
		check.Equal(t, "the number of reasons", len(earlier.Reasons()), 1)

		l := newLab(1, 2)
		l.Recall(earlier.Reasons()[0], l.now)
		l.run(time.Minute)
		check.Equal(t, "the finding in silence", l.Finding(1), earlier.Finding(1))
		check.Equal(t, "the causes in silence", l.causes(), earlier.causes())
		l.run(4*time.Second, 1)
		check.Equal(t, "a fault after traffic", l.HasFaults(), false)
	}
}
