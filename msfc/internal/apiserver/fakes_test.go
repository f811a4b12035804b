package apiserver

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

const (
	node   = "127.0.0.2:8805"
	nodeID = "user-plane-1"
)

// fakes stands in for all that is around the bearer service: its store, one user plane, and the network of
// the target lte. Tests change it with [fakes.set], and read it with [readLocked].
type fakes struct {
	mu    sync.Mutex
	ports uint16
	node  userplane.NodeStatus
	peers []api.Peer
	// Each query for a bearer's usage finds it with step more packets. One of them all was over the rate.
	step         uint64
	packets      map[model.ID]uint64
	usageQueries int
	// healthChecks counts the times that a bearer's health has been worked out.
	healthChecks int
	// linkDown is why the legs on an interface cannot send.
	linkDown string
	// moreTunnels are those that an LTE leg has after its first, and tunnelDown is one that has no route.
	moreTunnels []netip.AddrPort
	tunnelDown  netip.AddrPort
	// ingress is what the user plane has found where the media of every bearer arrives.
	ingress evidence.Finding
	// evidenceChanged tells the monitor of health that any bearer's evidence may have changed.
	evidenceChanged func()
	// These are returned for opening an LTE leg, a commit or a backup, confirming leadership, and counters.
	lteErr      error
	storeErr    error
	leaderErr   error
	countersErr error
	standby     bool
	// captures counts those that are on.
	captures int
	// opening is held for reading by each Open.
	opening sync.RWMutex
}

// holdOpens keeps further calls of Open from ending.
func (f *fakes) holdOpens() (release func()) {
	f.opening.Lock()
	return f.opening.Unlock
}

func (f *fakes) set(change func()) {
	f.mu.Lock()
	change()
	f.mu.Unlock()
	f.evidenceChanged()
}

func readLocked[T any](f *fakes, v *T) T {
	f.mu.Lock()
	defer f.mu.Unlock()
	return *v
}

func (f *fakes) Commit(model.Change) error                       { return readLocked(f, &f.storeErr) }
func (*fakes) Pick(context.Context, area.Extent) (string, error) { return nodeID, nil }
func (*fakes) Has(string) bool                                   { return true }
func (*fakes) Remove(context.Context, model.Bearer)              {}
func (f *fakes) Peers() []api.Peer                               { return slices.Clone(readLocked(f, &f.peers)) }

func (f *fakes) LacksIngress6(b model.Bearer) bool {
	return b.Ingress6 != readLocked(f, &f.node).Addr6
}

func (f *fakes) Nodes() []userplane.NodeStatus { return []userplane.NodeStatus{readLocked(f, &f.node)} }

func (*fakes) RefreshEvidence(context.Context, model.Bearer) error { return nil }

func (f *fakes) Evidence(b model.Bearer) (model.Evidence, bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.healthChecks++
	found := model.Evidence{Ingress: f.ingress}
	if f.packets[b.ID] > 0 {
		found.DropReasons = []string{"over_rate"}
	}
	for _, each := range b.Copies() {
		id := model.CopyID{Target: each.Target, Tunnel: each.Tunnel}
		found.Copies = append(found.Copies, model.CopyEvidence{CopyID: id, Finding: f.findingOf(each)})
	}
	return found, true
}

// findingOf needs f.mu.
func (f *fakes) findingOf(each model.Copy) evidence.Finding {
	switch {
	case each.Interface != "" && f.linkDown != "":
		return evidence.Finding{Cause: evidence.Link, Text: f.linkDown}
	case each.Tunnel.IsValid() && each.Tunnel == f.tunnelDown:
		return evidence.Finding{Cause: evidence.Route, Text: "no route"}
	}
	return evidence.Finding{}
}

func (f *fakes) Apply(_ context.Context, b model.Bearer) (model.Ingress, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if b.Ingress.IsValid() {
		return model.Ingress{Address: b.Ingress}, nil
	}
	f.ports++
	address := netip.AddrPortFrom(f.node.Addr, 19999+f.ports)
	return model.Ingress{Address: address, Address6: f.node.Addr6}, nil
}

func (f *fakes) Drain(_ context.Context, _ string, on bool) error {
	f.set(func() { f.node.Drained = on })
	return nil
}

func (f *fakes) Usage(_ context.Context, b model.Bearer) (pfcp.Usage, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.usageQueries++
	f.packets[b.ID] += f.step
	n := f.packets[b.ID]
	u := pfcp.Usage{Received: pfcp.Tally{Packets: n, Bytes: 100 * n}}
	if n > 0 {
		u.Dropped = map[string]uint64{"over_rate": 1}
		n--
	}
	for i, outlet := range b.Copies() {
		// The bytes tell the legs apart.
		leg := pfcp.LegUsage{Sent: pfcp.Tally{Packets: n, Bytes: uint64(i)}, Path: "xdp"}
		finding := f.findingOf(outlet)
		if finding.IsFault() {
			leg = pfcp.LegUsage{Down: finding.Text}
		}
		u.Legs = append(u.Legs, leg)
	}
	return u, f.countersErr
}

func (f *fakes) Totals(context.Context, string) (pfcp.Totals, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	t := pfcp.Totals{
		Capacity: 12000,
		LegsDown: min(len(f.linkDown), 1),
		Dropped:  map[string]uint64{"over_rate": uint64(len(f.packets))},
	}
	for _, n := range f.packets {
		t.Received.Packets += n
	}
	return t, f.countersErr
}

// network is a [target.Network]. open holds the IDs of its sessions.
type network struct {
	target.Network
	fakes *fakes
	open  sync.Map
}

func (n *network) Open(_ context.Context, b model.Bearer, _ model.Leg) error {
	n.fakes.opening.RLock()
	defer n.fakes.opening.RUnlock()
	err := readLocked(n.fakes, &n.fakes.lteErr)
	if err == nil {
		n.open.Store(b.ID, true)
	}
	return err
}

func (n *network) Observe(b model.Bearer, _ model.Leg) target.Observation {
	_, open := n.open.Load(b.ID)
	tunnels := []netip.AddrPort{netip.MustParseAddrPort("198.51.100.4:5000")}
	tunnels = append(tunnels, readLocked(n.fakes, &n.fakes.moreTunnels)...)
	return target.Observation{Open: open, Exit: model.Exit{}.WithTunnels(tunnels)}
}

func (n *network) Forget(b model.Bearer, _ model.Leg) bool {
	n.open.Delete(b.ID)
	return true
}

func (*network) Update(context.Context, model.Bearer, model.Leg) error { return nil }
func (*network) Outdated(model.Bearer, model.Leg) bool                 { return false }
func (*network) Status() target.Status                                 { return target.Status{Up: true} }

var errBroken = errors.New("it is broken")
