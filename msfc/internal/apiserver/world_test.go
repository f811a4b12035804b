package apiserver

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

const node = "127.0.0.2:8805"

// world is all that is around the rules: their store, a user plane, and the network of the target lte.
type world struct {
	mu    sync.Mutex
	ports uint16
	node  api.UserPlane
	peers []api.Peer
	// Each question about a bearer finds it with step more packets, of which one was over the rate.
	step      uint64
	packets   map[model.ID]uint64
	questions int
	// looks counts the times that a bearer has been judged.
	looks int
	// linkDown is why the legs on an interface cannot send.
	linkDown                      string
	noLTE, noStore, deposed, mute error
	standby                       bool
}

func (w *world) set(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func get[T any](w *world, v *T) T {
	w.mu.Lock()
	defer w.mu.Unlock()
	return *v
}

func (w *world) Commit(model.Change) error                            { return get(w, &w.noStore) }
func (*world) Pick(context.Context, area.Extent) (string, error)      { return "seat", nil }
func (*world) Faults(context.Context, model.Bearer) ([]string, error) { return nil, nil }
func (*world) Has(string) bool                                        { return true }
func (*world) Remove(context.Context, model.Bearer)                   {}
func (w *world) Nodes() []api.UserPlane                               { return []api.UserPlane{get(w, &w.node)} }
func (w *world) Peers() []api.Peer                                    { return slices.Clone(get(w, &w.peers)) }

func (w *world) NodeOf(model.Bearer) string {
	w.set(func() { w.looks++ })
	return node
}

func (w *world) Apply(_ context.Context, b model.Bearer) (netip.AddrPort, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if b.Ingress.IsValid() {
		return b.Ingress, nil
	}
	w.ports++
	return netip.AddrPortFrom(w.node.Address, 19999+w.ports), nil
}

func (w *world) Drain(_ context.Context, _ string, on bool) error {
	w.set(func() { w.node.Drained = on })
	return nil
}

func (w *world) Usage(_ context.Context, b model.Bearer) (pfcp.Usage, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.questions++
	w.packets[b.ID] += w.step
	n := w.packets[b.ID]
	u := pfcp.Usage{Received: pfcp.Tally{Packets: n, Bytes: 100 * n}}
	if n > 0 {
		u.Dropped = map[string]uint64{"over_rate": 1}
		n = n - 1
	}
	for i, outlet := range b.Copies() {
		// The bytes tell the legs apart.
		leg := pfcp.LegUsage{Sent: pfcp.Tally{Packets: n, Bytes: uint64(i)}, Path: "xdp"}
		if outlet.Interface != "" && w.linkDown != "" {
			leg = pfcp.LegUsage{Down: w.linkDown}
		}
		u.Legs = append(u.Legs, leg)
	}
	return u, w.mute
}

func (w *world) Totals(context.Context, string) (pfcp.Totals, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	t := pfcp.Totals{Capacity: 12000, LegsDown: min(len(w.linkDown), 1), Dropped: map[string]uint64{"over_rate": uint64(len(w.packets))}}
	for _, n := range w.packets {
		t.Received.Packets += n
	}
	return t, w.mute
}

// network is a [target.Network]. open holds the IDs of its sessions.
type network struct {
	target.Network
	w    *world
	open sync.Map
}

func (n *network) Open(_ context.Context, b model.Bearer, _ model.Leg) error {
	err := get(n.w, &n.w.noLTE)
	if err == nil {
		n.open.Store(b.ID, true)
	}
	return err
}

func (n *network) Observe(b model.Bearer, _ model.Leg) target.Observation {
	_, open := n.open.Load(b.ID)
	return target.Observation{Open: open, Exit: model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.4:5000")}}
}

func (n *network) Forget(b model.Bearer, _ model.Leg) bool {
	n.open.Delete(b.ID)
	return true
}

func (*network) Update(context.Context, model.Bearer, model.Leg) error { return nil }
func (*network) Outdated(model.Bearer, model.Leg) bool                 { return false }
func (*network) Status() target.Status                                 { return target.Status{Up: true} }

var errBroken = errors.New("it is broken")
