package bearer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"sync"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

var errInjected = errors.New("injected fault")

// world fakes all that is outside the rules: a disk, a user plane and networks.
//
// A test makes calls to it slow, or fail, by their names:
//
//   - "commit" for the disk;
//   - "pick", "has", "apply" and "faults" for the user plane, and "route A" for its route to network A;
//   - "open A", "update A" and "close A" for network A.
type world struct {
	mu sync.Mutex
	// fault is asked before each call, which fails with what it returns.
	fault func(call string) error
	// leasesRefused fails each commit that puts a lease which is held.
	leasesRefused bool

	leases  map[tmgimap.TMGI]model.Lease
	bearers map[model.ID]model.Bearer
	notices map[uint64]model.Notice
	peers   map[model.Owner]model.Peer
	cursor  uint32
	// cursorSteps are those of cursor, until the next start.
	cursorSteps uint64

	forwarded map[model.ID][]model.Exit
	ports     int
	lastPort  uint16
	// address6 is the user plane's IPv6 address, if it has one.
	address6 netip.Addr
	// moreTunnels are those that each network gives a session after its first.
	moreTunnels []netip.AddrPort
	// sessions holds what each network has, by target and bearer.
	sessions map[string]session
	// observed holds what each driver would report, for the legs that it has been asked to open.
	observed map[string]target.Observation
	reports  target.Reports
}

type session struct {
	area area.Area
	qos  model.QoS
}

func sessionOf(b model.Bearer) session { return session{area: b.Area, qos: b.QoS} }

func newWorld() *world {
	return &world{
		leases:    map[tmgimap.TMGI]model.Lease{},
		bearers:   map[model.ID]model.Bearer{},
		notices:   map[uint64]model.Notice{},
		peers:     map[model.Owner]model.Peer{},
		forwarded: map[model.ID][]model.Exit{},
		sessions:  map[string]session{},
		observed:  map[string]target.Observation{},
		ports:     1 << 15,
	}
}

// injectedFault is call without any work: it returns only the injected fault.
func (w *world) injectedFault(name string) error {
	return w.call(name, func() error { return nil })
}

// call runs work unless a fault is injected, which may also take its time.
func (w *world) call(name string, work func() error) error {
	w.mu.Lock()
	fault := w.fault
	w.mu.Unlock()
	if fault != nil {
		if err := fault(name); err != nil {
			return err
		}
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	return work()
}

func (w *world) inject(fault func(string) error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.fault = fault
}

func (w *world) refuseLeases(refused bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.leasesRefused = refused
}

// failCalls makes the named calls fail from now on.
func (w *world) failCalls(err error, calls ...string) {
	w.inject(func(call string) error { return errorIf(slices.Contains(calls, call), err) })
}

func errorIf(condition bool, err error) error {
	if condition {
		return err
	}
	return nil
}

// isNetworkCall reports whether a call names a network, as "open A" does.
func isNetworkCall(call string) bool { return strings.Contains(call, " ") }

// asStored returns a bearer as it comes back from the store.
func asStored(b model.Bearer) model.Bearer {
	b = b.Clone()
	for i, leg := range b.Legs {
		b.Legs[i] = leg.Record().Leg()
	}
	return b
}

func (w *world) load() model.Change {
	w.mu.Lock()
	defer w.mu.Unlock()
	bySerial := func(a, b model.Notice) int { return cmp.Compare(a.Serial, b.Serial) }
	return model.Change{
		Leases:  slices.Collect(maps.Values(w.leases)),
		Bearers: slices.Collect(maps.Values(w.bearers)),
		Peers:   slices.Collect(maps.Values(w.peers)),
		Notices: slices.SortedFunc(maps.Values(w.notices), bySerial),
		Cursor:  w.cursor,
	}
}

func (w *world) Commit(c model.Change) error {
	return w.call("commit", func() error {
		putsHeldLease := slices.ContainsFunc(c.Leases, func(l model.Lease) bool { return !l.Ending })
		if w.leasesRefused && putsHeldLease {
			return errInjected
		}
		w.apply(c)
		return nil
	})
}

// apply needs w.mu.
func (w *world) apply(c model.Change) {
	for _, l := range c.Leases {
		w.leases[l.TMGI] = l
	}
	for _, b := range c.Bearers {
		w.bearers[b.ID] = asStored(b)
	}
	for _, n := range c.Notices {
		w.notices[n.Serial] = n
	}
	for _, p := range c.Peers {
		w.peers[p.Owner] = p
	}
	for _, t := range c.GoneLeases {
		delete(w.leases, t)
	}
	for _, id := range c.GoneBearers {
		delete(w.bearers, id)
	}
	for _, n := range c.GoneNotices {
		delete(w.notices, n.Serial)
	}
	if c.Cursor != 0 && c.CursorSteps >= w.cursorSteps {
		w.cursor = c.Cursor
		w.cursorSteps = c.CursorSteps
	}
}

func (w *world) Pick(context.Context, area.Extent) (string, error) {
	return "node", w.injectedFault("pick")
}

func (w *world) Has(node string) bool {
	return w.injectedFault("has") == nil && node == "node"
}

func (w *world) Apply(_ context.Context, b model.Bearer) (ingress model.Ingress, err error) {
	err = w.call("apply", func() error {
		ingress = model.Ingress{Address: b.Ingress, Address6: w.address6}
		if !b.Ingress.IsValid() {
			if len(w.forwarded) >= w.ports {
				return model.ErrResources
			}
			w.lastPort++
			ingress.Address = netip.AddrPortFrom(netip.MustParseAddr("192.0.2.1"), w.lastPort)
		}
		w.forwarded[b.ID] = b.Exits()
		return nil
	})
	return ingress, err
}

func (w *world) legFaults(_ context.Context, b model.Bearer) (map[string]string, error) {
	faults := map[string]string{}
	for _, each := range b.Copies() {
		// The port of a network's tunnel is the letter that names the network: see network.Open.
		route := fmt.Sprintf("route %c", each.Tunnel.Port())
		if err := w.injectedFault(route); err != nil {
			faults[each.Target] = "no route"
		}
	}
	return faults, w.injectedFault("faults")
}

func (w *world) Remove(_ context.Context, b model.Bearer) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.forwarded, b.ID)
}

// network is a target's control plane.
type network struct {
	*world
	name string
}

func sessionName(target string, id model.ID) string { return fmt.Sprint(target, id) }

// call fails as a driver does, if an injected fault marks the network as unreachable.
func (n network) call(operation string, work func() error) error {
	err := n.world.call(operation+" "+n.name, work)
	n.mu.Lock()
	reports := n.reports
	n.mu.Unlock()
	if target.IsUnreachable(err) {
		reports.Reachable(n.name, err)
	} else {
		reports.Reachable(n.name, nil)
	}
	return err
}

func (n network) Open(_ context.Context, b model.Bearer, _ model.Leg) error {
	name := sessionName(n.name, b.ID)
	n.mu.Lock()
	n.observed[name] = target.Observation{}
	n.mu.Unlock()
	return n.call("open", func() error {
		port := uint16(n.name[0])
		first := netip.AddrPortFrom(netip.MustParseAddr("198.51.100.3"), port)
		exit := model.Exit{}.WithTunnels(append([]netip.AddrPort{first}, n.moreTunnels...))
		n.sessions[name] = sessionOf(b)
		n.observed[name] = target.Observation{Open: true, Session: name, Exit: exit}
		return nil
	})
}

func (n network) Update(_ context.Context, b model.Bearer, leg model.Leg) error {
	if !n.Outdated(b, leg) {
		return nil
	}
	return n.call("update", func() error {
		if _, open := n.sessions[leg.Session]; !open {
			panic("a leg that is not open was updated")
		}
		n.sessions[leg.Session] = sessionOf(b)
		return nil
	})
}

func (n network) Close(_ context.Context, b model.Bearer, _ model.Leg) error {
	return n.call("close", func() error {
		delete(n.sessions, sessionName(n.name, b.ID))
		delete(n.observed, sessionName(n.name, b.ID))
		return nil
	})
}

func (network) Resume(model.Bearer, model.Leg) bool { return false }

func (n network) Outdated(b model.Bearer, leg model.Leg) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return !reflect.DeepEqual(n.sessions[leg.Session], sessionOf(b))
}

func (n network) Observe(b model.Bearer, _ model.Leg) target.Observation {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.observed[sessionName(n.name, b.ID)]
}

func (n network) Forget(b model.Bearer, _ model.Leg) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	_, tried := n.observed[sessionName(n.name, b.ID)]
	return !tried
}

func (network) Status() target.Status { return target.Status{} }

func (w *world) sessionCount() int {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.sessions)
}
