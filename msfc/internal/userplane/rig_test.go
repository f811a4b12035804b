package userplane

import (
	"context"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

var (
	loopback = netip.MustParseAddr("127.0.0.1")
	floating = netip.MustParseAddr("192.0.2.1")
)

// Every node has these ports.
const (
	firstPort = 20000
	lastPort  = 29999
)

// fakeNode is an MSF-U that speaks real PFCP on loopback, and forwards nothing.
type fakeNode struct {
	*pfcp.Endpoint
	name string

	mu           sync.Mutex
	addressState pfcp.AddressState
	// sessions holds them by SEID, which is also their port. confirmed are those of this association.
	sessions   map[uint64]pfcp.Session
	confirmed  map[uint64]bool
	latestPort uint16
	// refusal is the answer to each establishment, unless it is nil.
	refusal error

	fakeFeed
}

func (n *fakeNode) handle(from netip.AddrPort, m *pfcp.Message) *pfcp.Message {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.ignores != nil && n.ignores(m) {
		return nil
	}
	if m.AsksCapture() {
		return n.answerCapture(m)
	}
	if m.IsPoll() || m.AsksUsage() {
		return n.answerQuery(m)
	}
	return n.addReports(m, n.change(from, m))
}

// change serves the requests that are no queries.
func (n *fakeNode) change(from netip.AddrPort, m *pfcp.Message) *pfcp.Message {
	switch m.Type {
	case message.MsgTypeAssociationSetupRequest:
		claim := check.Must(m.Claimed(from.Addr()))
		if claim.Assign && len(n.addressState.CanTake) > 0 {
			n.addressState.Addr = claim.Addr
			n.addressState.Addr6 = netip.Addr{}
		}
		if slices.Contains(n.addressState.CanTake, claim.Addr6) {
			n.addressState.Addr6 = claim.Addr6
		}
		clear(n.confirmed)
		return n.Self().Associated(m, true, n.addressState)
	case message.MsgTypeSessionEstablishmentRequest:
		return n.establish(m)
	case message.MsgTypeSessionDeletionRequest:
		delete(n.sessions, m.SEID)
	case message.MsgTypeSessionModificationRequest:
		s := n.sessions[m.SEID]
		_, s.Rules, _ = m.Modification() // The test compares them.
		n.sessions[m.SEID] = s
	default:
		if m.IsSweep() {
			maps.DeleteFunc(n.sessions, func(seid uint64, _ pfcp.Session) bool { return !n.confirmed[seid] })
		}
	}
	return n.Respond(m, 0, nil)
}

func (n *fakeNode) establish(m *pfcp.Message) *pfcp.Message {
	theirSEID, s, err := m.Establishment()
	if err != nil {
		return n.Respond(m, theirSEID, err)
	}
	if n.refusal != nil {
		return n.Respond(m, theirSEID, n.refusal)
	}

	if !s.Ingress.IsValid() {
		n.latestPort++
		s.Ingress = netip.AddrPortFrom(n.addressState.Addr, n.latestPort)
	}
	seid := uint64(s.Ingress.Port())
	n.sessions[seid] = s
	n.confirmed[seid] = true
	response := n.Established(m, theirSEID, seid, s.Ingress)
	response.SetIngress6(n.addressState.Addr6)
	return response
}

func (n *fakeNode) locked(edit func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	edit()
}

// legs returns how many legs each session has, in the order of their ports.
func (n *fakeNode) legs() (counts []int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, seid := range slices.Sorted(maps.Keys(n.sessions)) {
		counts = append(counts, len(n.sessions[seid].Legs))
	}
	return counts
}

// rig is a pool, with a state in memory and a list of bearers in place of the rules.
type rig struct {
	*testing.T
	*Pool
	options Options

	mu      sync.Mutex
	bearers []model.Bearer
	// lost holds the bearers that a restore has found to have lost their address.
	lost []model.ID
}

type memoryState struct{}

func (memoryState) Epoch() uint32                 { return 1 }
func (memoryState) Name() string                  { return "test" }
func (memoryState) Term() uint64                  { return 1 }
func (memoryState) Confirm(context.Context) error { return nil }
func (memoryState) Nodes() []store.Node           { return nil }
func (memoryState) PutNodes(...store.Node) error  { return nil }

func newRig(t *testing.T) *rig {
	t.Parallel()
	return &rig{T: t, options: Options{
		Listen:    netip.AddrPortFrom(loopback, 0),
		Timeout:   250 * time.Millisecond,
		Heartbeat: 20 * time.Millisecond,
		State:     memoryState{},
		Log:       check.Log(t),
	}}
}

func (r *rig) addNode(addressState pfcp.AddressState, sais ...uint16) *fakeNode {
	endpoint, err := pfcp.Listen(pfcp.Options{
		Listen:  netip.AddrPortFrom(loopback, 0),
		Started: time.Unix(1000, 0),
		Peers:   []netip.Addr{loopback},
		Log:     r.options.Log,
	})
	check.OK(r, err)

	addressState.Ports = [2]uint16{firstPort, lastPort}
	n := &fakeNode{
		Endpoint:     endpoint,
		addressState: addressState,
		sessions:     map[uint64]pfcp.Session{},
		confirmed:    map[uint64]bool{},
		latestPort:   firstPort - 1,
	}
	n.name = n.LocalAddr().String()

	var serving sync.WaitGroup
	serving.Go(func() { n.Serve(n.handle) })
	r.Cleanup(serving.Wait)
	r.options.Nodes = append(r.options.Nodes, NodeOptions{Addr: n.LocalAddr(), SAIs: sais})
	return check.Close(r, n)
}

// addFixedNode adds one whose address is 192.0.2.last.
func (r *rig) addFixedNode(last byte, sais ...uint16) *fakeNode {
	own := netip.AddrFrom4([4]byte{192, 0, 2, last})
	return r.addNode(pfcp.AddressState{Own: own, Addr: own, TakesSource: true}, sais...)
}

func (r *rig) start() {
	r.Pool = check.Must(Listen(r.options))
	var running sync.WaitGroup
	running.Go(func() { r.Pool.Run(r.Context(), r.restore) })
	r.Cleanup(running.Wait)
	check.Close(r, r.Pool)

	check.Eventually(r, "every node is up", func() bool {
		states := slices.Collect(maps.Values(r.Up()))
		return !slices.Contains(states, false)
	})
}

func (r *rig) restore(ctx context.Context, userPlaneID string) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, b := range r.bearers {
		if b.Node != userPlaneID {
			continue
		}
		_, err := r.Apply(ctx, b)
		if errors.Is(err, model.ErrIngressLost) {
			r.lost = append(r.lost, b.ID)
		} else if err != nil {
			return err
		}
	}
	return nil
}

func tunnelLeg(port uint16) model.Leg {
	tunnel := netip.AddrPortFrom(netip.MustParseAddr("198.51.100.2"), port)
	return model.LegRecord{State: model.Up, Exit: model.Exit{Tunnel: tunnel}}.Leg()
}

// addBearer gives a new bearer with one leg to the node that suits an SAI.
func (r *rig) addBearer(sai uint16) (b model.Bearer, err error) {
	extent := check.Must(area.Table{}.Resolve(area.Area{SAIs: []uint16{sai}}))
	b.Node, err = r.Pick(r.Context(), extent)
	if err != nil {
		return b, err
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	b.ID = model.ID{TMGI: check.Must(tmgimap.Parse("000100-001-01")), Flow: uint16(len(r.bearers) + 1)}
	b.State = model.Active
	b.Legs = []model.Leg{tunnelLeg(6000)}
	b.Senders = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}

	ingress, err := r.Apply(r.Context(), b)
	b.Ingress = ingress.Address
	b.Ingress6 = ingress.Address6
	if err == nil {
		r.bearers = append(r.bearers, b)
	}
	return b, err
}
