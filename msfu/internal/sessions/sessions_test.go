package sessions_test

import (
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfu/internal/sessions"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// engine records bearers, and fails on request.
type engine struct {
	bearers map[uint16]dataplane.Bearer
	fail    map[uint16]error
	down    []string
	// takenAtAddr6 is a port that another program has at the IPv6 address.
	takenAtAddr6 uint16

	revisions map[uint16]uint64
	inherited []uint16
	tookOver  bool

	measurements
}

func newEngine() *engine {
	return &engine{
		bearers:   map[uint16]dataplane.Bearer{},
		fail:      map[uint16]error{},
		revisions: map[uint16]uint64{},

		measurements: newMeasurements(),
	}
}

func (e *engine) Summary() (dataplane.Summary, error)      { return dataplane.Summary{}, nil }
func (e *engine) Inherited() []uint16                      { return e.inherited }
func (e *engine) SetRevision(port uint16, revision uint64) { e.revisions[port] = revision }

func (e *engine) Outdated(port uint16, revision uint64) bool {
	return e.revisions[port] != 0 && e.revisions[port] != revision
}

func (e *engine) TakeOver() error {
	e.tookOver = true
	return nil
}

func (e *engine) Put(port uint16, b dataplane.Bearer) error {
	if e.fail[port] == nil {
		e.bearers[port] = b
		e.setLegs(port, b.Legs)
	}
	return e.fail[port]
}

func (e *engine) ListensAtAddr6(port uint16) bool { return port != e.takenAtAddr6 }

func (e *engine) Down(uint16) []string { return e.down }

func (e *engine) Remove(port uint16) error {
	delete(e.bearers, port)
	delete(e.usage, port)
	e.inherited = slices.DeleteFunc(e.inherited, func(p uint16) bool { return p == port })
	return nil
}

// controller drives a table, and stands in for its plane and endpoint.
type controller struct {
	testing.TB
	pfcp.Node
	*engine
	table        *sessions.Table
	options      sessions.Options
	port         uint16
	addressState pfcp.AddressState
	announced    int
	revoked      []netip.AddrPort
	log          strings.Builder
}

var mb2u = netip.MustParseAddr("192.0.2.1")

func (c *controller) Self() pfcp.Node                 { return c.Node }
func (c *controller) Revoke(from netip.AddrPort)      { c.revoked = append(c.revoked, from) }
func (c *controller) AddressState() pfcp.AddressState { return c.addressState }

func (c *controller) Announce()       { c.announced++ }
func (c *controller) StopAnnouncing() { c.announced = 0 }

func (c *controller) Serving() (netip.Addr, sessions.Engine) {
	if !c.addressState.Addr.IsValid() {
		return netip.Addr{}, nil
	}
	return c.addressState.Addr, c.engine
}

func (c *controller) Addr6() netip.Addr { return c.addressState.Addr6 }

func (c *controller) Serve(addr, addr6 netip.Addr) error {
	c.addressState.Addr6 = addr6
	if addr != c.addressState.Addr {
		c.addressState.Addr = addr
		c.engine = newEngine()
	}
	return nil
}

// newController returns one whose table has the ports 1 to 3.
func newController(t *testing.T) *controller { return newControllerWithPorts(t, 3) }

func newControllerWithPorts(t testing.TB, ports uint16) *controller {
	c := &controller{
		TB:           t,
		Node:         pfcp.Node{Addr: netip.MustParseAddr("127.0.0.1"), Started: time.Now()},
		port:         8805,
		addressState: pfcp.AddressState{Own: mb2u, Addr: mb2u},
		options: sessions.Options{
			Ports:        [2]uint16{1, ports},
			MulticastTTL: 9,
			Burst:        time.Second,
			Dir:          t.TempDir(),
		},
	}
	c.open(newEngine())
	t.Cleanup(func() { c.table.Close() })
	return c
}

func (c *controller) open(e *engine) {
	c.engine = e
	log := slog.New(slog.NewTextHandler(&c.log, nil))
	c.table = check.Must(sessions.Open(c, c, c.options, log))
}

func newAssociatedController(t *testing.T) *controller {
	c := newController(t)
	c.expect(c.Establish(1, session(anyPort)), noAssociation)
	c.expect(c.Associate(), accepted)
	return c
}

// anyPort leaves the choice of the MB2-U port to the table.
const anyPort = 0

// session returns one with a tunnel, which is new or is restored at a port.
func session(port uint16) pfcp.Session {
	tmgi, _ := tmgimap.Parse("00010000F110")
	leg := processing.Leg{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}
	s := pfcp.Session{TMGI: tmgi, Rules: pfcp.Rules{Legs: []processing.Leg{leg}}}
	if port != anyPort {
		s.Ingress = netip.AddrPortFrom(mb2u, port)
	}
	return s
}

func (c *controller) expect(request *pfcp.Message, want uint8) *pfcp.Message {
	c.Helper()
	response := c.table.Handle(netip.AddrPortFrom(c.Addr, c.port), request)
	got := ie.CauseRequestAccepted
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
	response := c.expect(c.Establish(seid, session(askPort)), accepted)
	userPlaneSEID, ingress, err := response.Created()
	if err != nil || ingress != netip.AddrPortFrom(mb2u, wantPort) || response.SEID != seid {
		c.Fatalf("session %d is at %s, %v; want port %d", response.SEID, ingress, err, wantPort)
	}
	return userPlaneSEID
}

func (c *controller) expectPorts(want ...uint16) {
	c.Helper()
	got := slices.Sorted(maps.Keys(c.bearers))
	if !slices.Equal(got, want) {
		c.Fatalf("the engine has ports %v, want %v", got, want)
	}
}

func TestLifeOfASession(t *testing.T) {
	c := newAssociatedController(t)
	seid := c.establish(10, anyPort, 1)
	changed := session(1)
	changed.Legs = nil
	c.expect(pfcp.Modify(seid, session(2)), ie.CauseRuleCreationModificationFailure)
	response := c.expect(pfcp.Modify(seid, changed), accepted)
	if response.SEID != 10 || len(c.bearers[1].Legs) != 0 {
		t.Errorf("after the modification: %+v", c.bearers)
	}
	c.expect(pfcp.Delete(seid), accepted)
	c.expect(pfcp.Delete(seid), ie.CauseSessionContextNotFound)
	c.expectPorts()
}

func TestQoSReachesTheEngine(t *testing.T) {
	c := newAssociatedController(t)
	s := session(anyPort)
	s.QoS = pfcp.QoS{Marked: true, DSCP: 46, MaxBitrate: 64000}
	c.expect(c.Establish(10, s), accepted)
	want := dataplane.Treatment{Marked: true, DSCP: 46, MulticastTTL: 9, MaxBitrate: 64000, Burst: time.Second}
	check.Equal(t, "the treatment", c.bearers[1].Treatment, want)
}

func TestAFreedPortIsQuarantinedAndComesBackLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newAssociatedController(t)
		first := c.establish(10, anyPort, 1)
		c.expect(pfcp.Delete(first), accepted)
		c.fail[2] = dataplane.ErrPortTaken
		last := c.establish(11, anyPort, 3)

		time.Sleep(pfcp.PortQuarantine - time.Millisecond)
		c.expect(c.Establish(12, session(anyPort)), ie.CausePFCPEntityInCongestion)
		time.Sleep(time.Millisecond)
		c.establish(12, anyPort, 1)
		c.expect(c.Establish(13, session(anyPort)), ie.CauseNoResourcesAvailable)

		clear(c.fail)
		c.expect(pfcp.Delete(last), accepted)
		c.establish(13, anyPort, 2)
		c.establish(11, 3, 3) // Its own bearer need not wait.
	})
}

func TestFailuresLeakNoPort(t *testing.T) {
	c := newAssociatedController(t)
	for range 1000 {
		causeByError := map[error]uint8{
			dataplane.ErrInvalid:     ie.CauseRuleCreationModificationFailure,
			dataplane.ErrNoResources: ie.CauseNoResourcesAvailable,
			errors.New("other"):      ie.CauseSystemFailure,
		}
		for err, cause := range causeByError {
			c.fail = map[uint16]error{1: err, 2: err, 3: err}
			c.expect(c.Establish(10, session(anyPort)), cause)
			c.expect(c.Establish(10, session(3)), cause)
		}

		c.fail = nil
		c.down = []string{"no route"}
		c.expect(c.Establish(10, session(anyPort)), ie.CauseRuleCreationModificationFailure)
		c.expectPorts()
	}
	for port := range uint16(3) {
		c.establish(uint64(port), port+1, port+1) // A restored bearer may have all its legs down.
	}
}

func TestSweepRemovesWhatTheControllerForgot(t *testing.T) {
	c := newAssociatedController(t)
	for port := range uint16(3) {
		c.establish(uint64(10+port), anyPort, port+1)
	}
	c.expect(c.Associate(), accepted)
	c.expectPorts(1, 2, 3)
	c.establish(10, 1, 1)
	c.establish(20, 2, 2)
	c.expect(c.Establish(21, session(2)), ie.CauseRuleCreationModificationFailure)
	c.expect(c.Establish(21, session(4)), ie.CauseRuleCreationModificationFailure)
	c.expect(c.Sweep(), accepted)
	c.expectPorts(1, 2)
}

func TestControllersCannotTouchEachOthersSessions(t *testing.T) {
	c := newAssociatedController(t)
	seid := c.establish(10, anyPort, 1)
	c.Addr = c.Addr.Next()
	c.expect(c.Associate(), accepted)
	c.expect(pfcp.Delete(seid), ie.CauseSessionContextNotFound)
	c.expect(c.Establish(10, session(1)), ie.CauseRuleCreationModificationFailure)
	c.establish(10, anyPort, 2)
	c.expect(c.Sweep(), accepted)
	c.expectPorts(1, 2)
}
