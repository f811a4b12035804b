// Package dataplane replicates the datagrams of MB2-U ports to the legs of
// their bearers, in XDP or through sockets. It knows neither Diameter nor PFCP.
package dataplane

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/dataplane/internal/xdp"
)

type (
	// Bearer says who may send to a port, and lists its legs.
	Bearer = forward.Bearer
	// Leg is one copy of a bearer's packets: a UDP tunnel, or multicast on an interface.
	Leg = forward.Leg
	// Channel is the (S,G) that a mapped leg gives to inner packets.
	Channel = forward.Channel
	// Treatment is how a bearer's packets are marked and policed.
	Treatment = forward.Treatment
	// Tally counts datagrams, and the bytes of their MB2-U payloads.
	Tally = forward.Tally
	// Counters count the packets of one path.
	Counters = forward.Counters
	// Reason names why a packet was dropped. It indexes Counters.Dropped.
	Reason = forward.Reason
)

// Kind names what moves packets.
type Kind string

const (
	// XDP forwards in the driver, and uses sockets only for what it cannot finish.
	XDP Kind = "xdp"
	// Socket forwards through ordinary sockets.
	Socket Kind = "socket"
	// Auto is XDP where the host allows it, and Socket elsewhere.
	Auto Kind = "auto"
)

// Options configures an [Engine].
type Options struct {
	Kind Kind
	// Addr is the MB2-U address.
	Addr netip.Addr
	// Ports are the first and the last that a bearer may have.
	Ports [2]uint16
	// Interfaces are those on which XDP takes MB2-U. The default is the one that has Addr.
	Interfaces []string
	// Exits are interfaces by which legs will leave. Their NICs get the program that they need
	// for sending at once, and not with their first leg.
	Exits []string
	// PinDir, if it is on a BPF file system, lets XDP forward after the process ends.
	PinDir string
	Log    *slog.Logger
}

// Open starts an engine with no bearers, and logs which kind it is and why. What an
// earlier engine left pinned goes on forwarding, even if Open fails: see [Engine.Inherited]
// and [Engine.TakeOver].
func Open(o Options) (*Engine, error) {
	if o.Ports[0] == 0 || o.Ports[0] > o.Ports[1] {
		return nil, fmt.Errorf("%d-%d is not a range of ports", o.Ports[0], o.Ports[1])
	}
	e := &Engine{
		options:      o,
		log:          o.Log,
		bearers:      map[uint16]*bearer{},
		destinations: map[destinationKey]*destination{},
		exits:        map[exitKey]*exit{},
		neighbours:   map[route.Neighbour]bool{},
		probes:       map[probeKey]bool{},
	}
	if err := e.open(); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	if e.waiting() {
		e.log.Warn("the XDP program of an earlier run has another layout, address, range of ports or engine; it forwards until its bearers are known")
	}
	e.follow(onRequest)
	if e.attachPrograms() {
		e.follow(onRequest)
	}
	e.following.Go(e.followHost)
	return e, nil
}

func (e *Engine) open() (err error) {
	if e.watcher, err = route.NewWatcher(); err != nil {
		return err
	}
	if e.resolver, err = route.NewResolver(); err != nil {
		return err
	}
	if e.inspector, err = nic.NewInspector(); err != nil {
		return err
	}
	// If no interface has the address, binding it says whether it is the host's all the same.
	e.ingress.vrf, err = vrfOf(e.newPass(route.IgnoreNeighbours).view, e.options.Addr)
	if err != nil && !errors.Is(err, route.ErrNoHolder) {
		return err
	}
	if e.relay, err = socket.Open(e.options.Addr, e.ingress.vrf, e.options.Ports); err != nil {
		return err
	}
	if err := e.choose(e.options); err != nil || e.xdp == nil {
		return err
	}
	return e.watcher.SetFilters(e.xdp.Filters())
}

func (e *Engine) choose(o Options) error {
	why := errors.New("the configuration asks for it")
	switch o.Kind {
	case XDP, Auto:
		why = e.openXDP(o)
		if why == nil {
			return nil
		}
		if o.Kind == XDP {
			return fmt.Errorf("engine xdp: %w", why)
		}
	case Socket:
	default:
		return fmt.Errorf("unknown engine %q", o.Kind)
	}
	var err error
	if e.remains, err = findRemains(o.PinDir); err != nil {
		return err
	}
	forwarding := e.remains.Forwarding()
	switch {
	case forwarding && o.Kind == Auto:
		return fmt.Errorf("the XDP program of an earlier run goes on forwarding, since this one cannot replace it (to use sockets, set engine: socket): %w", why)
	case !forwarding:
		if err := e.removeRemains(); err != nil {
			return err
		}
	}
	e.whySockets = "the engine is socket: " + why.Error()
	e.log.Info("engine chosen", "engine", Socket, "why", why.Error())
	return nil
}

func (e *Engine) openXDP(o Options) error {
	entrances, err := e.findEntrances(e.newPass(route.IgnoreNeighbours).view)
	if err != nil {
		return err
	}
	options := xdp.Options{Addr: o.Addr, Ports: o.Ports}
	unpinned := errors.New("no pin directory is set")
	if o.PinDir != "" {
		unpinned = xdp.CanPin(o.PinDir)
		if unpinned == nil {
			options.PinDir = o.PinDir
		}
	}
	if e.xdp, err = xdp.Open(options, entrances); err != nil {
		return err
	}
	var names []string
	for _, entrance := range entrances {
		if e.xdp.Receives(entrance.Device) || e.xdp.Waiting() {
			names = append(names, entrance.Device.Name)
		}
	}
	e.log.Info("engine chosen", "engine", XDP, "why", "attached in native mode", "interfaces", names)
	if unpinned != nil {
		e.log.Warn("media will stop when this process ends", "why", unpinned.Error())
	}
	blind := e.xdp.Blind()
	if blind != nil {
		e.log.Warn("frames that a driver refuses will not be counted", "why", blind.Error())
	}
	return nil
}
