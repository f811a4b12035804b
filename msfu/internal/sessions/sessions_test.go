package sessions_test

import (
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/sessions"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// engine records bearers, and fails on request.
type engine struct {
	bearers map[uint16]dataplane.Bearer
	fail    map[uint16]error
	down    []string
}

func (e *engine) Put(port uint16, b dataplane.Bearer) error {
	if e.fail[port] == nil {
		e.bearers[port] = b
	}
	return e.fail[port]
}

func (e *engine) Down(uint16) []string { return e.down }

func (e *engine) Remove(port uint16) error {
	delete(e.bearers, port)
	return nil
}

// controller drives a table with the ports 1 to 3.
type controller struct {
	*testing.T
	pfcp.Node
	*engine
	table *sessions.Table
}

var mb2u = netip.MustParseAddr("192.0.2.1")

func associated(t *testing.T) *controller {
	node := pfcp.Node{Addr: netip.MustParseAddr("127.0.0.1"), Started: time.Now()}
	e := &engine{bearers: map[uint16]dataplane.Bearer{}, fail: map[uint16]error{}}
	c := &controller{t, node, e, sessions.New(e, node, sessions.Options{Addr: mb2u, Ports: [2]uint16{1, 3}, MulticastTTL: 9, Burst: time.Second}, slog.New(slog.DiscardHandler))}
	c.expect(c.Establish(1, session(0)), ie.CauseNoEstablishedPFCPAssociation)
	c.expect(c.Associate(), ie.CauseRequestAccepted)
	return c
}

func session(port uint16) pfcp.Session {
	tmgi, _ := tmgimap.Parse("00010000F110")
	s := pfcp.Session{TMGI: tmgi, Rules: pfcp.Rules{Legs: []pfcp.Leg{{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}}}}
	if port != 0 {
		s.Ingress = netip.AddrPortFrom(mb2u, port)
	}
	return s
}

func (c *controller) expect(request *pfcp.Message, want uint8) *pfcp.Message {
	c.Helper()
	response, got := c.table.Handle(c.Addr, request), ie.CauseRequestAccepted
	if refusal, refused := errors.AsType[*pfcp.Error](response.Err()); refused {
		got = refusal.Cause
	}
	if got != want {
		c.Fatalf("message %d got cause %d, want %d", request.Type, got, want)
	}
	return response
}

// establish requires that a session gets wantPort, and returns the user plane's SEID.
func (c *controller) establish(seid uint64, askPort, wantPort uint16) uint64 {
	c.Helper()
	response := c.expect(c.Establish(seid, session(askPort)), ie.CauseRequestAccepted)
	theirs, ingress, err := response.Created()
	if err != nil || ingress != netip.AddrPortFrom(mb2u, wantPort) || response.SEID != seid {
		c.Fatalf("session %d is at %s, %v; want port %d", response.SEID, ingress, err, wantPort)
	}
	return theirs
}

func (c *controller) expectPorts(want ...uint16) {
	c.Helper()
	if got := slices.Sorted(maps.Keys(c.bearers)); !slices.Equal(got, want) {
		c.Fatalf("the engine has ports %v, want %v", got, want)
	}
}

func TestLifeOfASession(t *testing.T) {
	c := associated(t)
	seid := c.establish(10, 0, 1)
	changed := session(1)
	changed.Legs = nil
	c.expect(pfcp.Modify(seid, session(2)), ie.CauseRuleCreationModificationFailure)
	if c.expect(pfcp.Modify(seid, changed), ie.CauseRequestAccepted).SEID != 10 || len(c.bearers[1].Legs) != 0 {
		t.Errorf("after the modification: %+v", c.bearers)
	}
	c.expect(pfcp.Delete(seid), ie.CauseRequestAccepted)
	c.expect(pfcp.Delete(seid), ie.CauseSessionContextNotFound)
	c.expectPorts()
}

func TestQoSReachesTheEngine(t *testing.T) {
	c, s := associated(t), session(0)
	s.QoS = pfcp.QoS{Marked: true, DSCP: 46, MaxBitrate: 64000}
	c.expect(c.Establish(10, s), ie.CauseRequestAccepted)
	check.Equal(t, "the treatment", c.bearers[1].Treatment, dataplane.Treatment{Marked: true, DSCP: 46, MulticastTTL: 9, MaxBitrate: 64000, Burst: time.Second})
}

func TestAFreedPortRestsAndComesBackLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := associated(t)
		c.expect(pfcp.Delete(c.establish(10, 0, 1)), ie.CauseRequestAccepted)
		c.fail[2] = dataplane.ErrPortTaken
		last := c.establish(11, 0, 3)
		time.Sleep(pfcp.PortRest - time.Millisecond)
		c.expect(c.Establish(12, session(0)), ie.CausePFCPEntityInCongestion)
		time.Sleep(time.Millisecond)
		c.establish(12, 0, 1)
		c.expect(c.Establish(13, session(0)), ie.CauseNoResourcesAvailable)
		clear(c.fail)
		c.expect(pfcp.Delete(last), ie.CauseRequestAccepted)
		c.establish(13, 0, 2)
		c.establish(11, 3, 3) // Its own bearer need not wait.
	})
}

func TestFailuresLeakNoPort(t *testing.T) {
	c := associated(t)
	for range 1000 {
		for err, cause := range map[error]uint8{
			dataplane.ErrInvalid: ie.CauseRuleCreationModificationFailure, dataplane.ErrNoResources: ie.CauseNoResourcesAvailable, errors.New("other"): ie.CauseSystemFailure,
		} {
			c.fail = map[uint16]error{1: err, 2: err, 3: err}
			c.expect(c.Establish(10, session(0)), cause)
			c.expect(c.Establish(10, session(3)), cause)
		}
		c.fail, c.down = nil, []string{"no route"}
		c.expect(c.Establish(10, session(0)), ie.CauseRuleCreationModificationFailure)
		c.expectPorts()
	}
	for port := range uint16(3) {
		c.establish(uint64(port), port+1, port+1) // A restored bearer may have all its legs down.
	}
}

func TestSweepRemovesWhatTheControllerForgot(t *testing.T) {
	c := associated(t)
	for port := range uint16(3) {
		c.establish(uint64(10+port), 0, port+1)
	}
	c.expect(c.Associate(), ie.CauseRequestAccepted)
	c.expectPorts(1, 2, 3)
	c.establish(10, 1, 1)
	c.establish(20, 2, 2)
	c.expect(c.Establish(21, session(2)), ie.CauseRuleCreationModificationFailure)
	c.expect(c.Establish(21, session(4)), ie.CauseRuleCreationModificationFailure)
	c.expect(c.Sweep(), ie.CauseRequestAccepted)
	c.expectPorts(1, 2)
}

func TestControllersCannotTouchEachOthersSessions(t *testing.T) {
	c := associated(t)
	seid := c.establish(10, 0, 1)
	c.Addr = c.Addr.Next()
	c.expect(c.Associate(), ie.CauseRequestAccepted)
	c.expect(pfcp.Delete(seid), ie.CauseSessionContextNotFound)
	c.expect(c.Establish(10, session(1)), ie.CauseRuleCreationModificationFailure)
	c.establish(10, 0, 2)
	c.expect(c.Sweep(), ie.CauseRequestAccepted)
	c.expectPorts(1, 2)
}
