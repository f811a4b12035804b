package dataplane

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"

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
	// Addr6, if set, is an IPv6 address at which each bearer's port takes MB2-U too. Addr must then be an
	// IPv4 address. The host need not have Addr6 yet.
	Addr6 netip.Addr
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
func Open(options Options) (*Engine, error) {
	if options.Ports[0] == 0 || options.Ports[0] > options.Ports[1] {
		return nil, fmt.Errorf("%d-%d is not a range of ports", options.Ports[0], options.Ports[1])
	}
	if err := checkAddr6(options.Addr, options.Addr6); err != nil {
		return nil, err
	}
	e := &Engine{
		ingress6:     ingress6{addr: options.Addr6},
		options:      options,
		log:          options.Log,
		bearers:      map[uint16]*bearer{},
		destinations: map[destinationKey]*destination{},
		exits:        map[exitKey]*exit{},
		neighbours:   map[route.Neighbour]bool{},
		probes:       map[probeKey]bool{},
	}
	e.openFindings()
	if err := e.openParts(); err != nil {
		return nil, errors.Join(err, e.Close())
	}
	if e.awaitsTakeOver() {
		e.log.Warn("the XDP program of an earlier run has another layout, address, range of ports or engine; " +
			"it forwards until its bearers are known")
	}

	e.reconcile(onRequest)
	programsChanged := e.attachPrograms()
	if programsChanged {
		e.reconcile(onRequest)
	}
	e.reconciler.Go(e.reconcileLoop)
	e.reconciler.Go(e.findingsLoop)
	return e, nil
}

func (e *Engine) openParts() (err error) {
	e.watcher, err = route.NewWatcher()
	if err != nil {
		return err
	}
	e.resolver, err = route.NewResolver()
	if err != nil {
		return err
	}
	e.inspector, err = nic.NewInspector()
	if err != nil {
		return err
	}

	// If no interface has the address, binding it says whether it is the host's all the same.
	view := e.newScan(route.IgnoreNeighbours).view
	e.ingress.vrf, err = vrfOf(view, e.options.Addr)
	if err != nil && !errors.Is(err, route.ErrAddressNotFound) {
		return err
	}
	e.relay, err = socket.Open(e.options.Addr, e.ingress.vrf, e.options.Ports)
	if err != nil {
		return err
	}

	if err := e.chooseEngine(); err != nil {
		return err
	}
	if e.xdp == nil {
		return nil
	}
	return e.watcher.SetFilters(e.xdp.Filters())
}

func (e *Engine) chooseEngine() error {
	switch e.options.Kind {
	case Socket:
		return e.useSockets(errors.New("the configuration asks for it"))
	case XDP:
		if err := e.openXDP(); err != nil {
			return fmt.Errorf("engine xdp: %w", err)
		}
		return nil
	case Auto:
		if err := e.openXDP(); err != nil {
			return e.useSockets(err)
		}
		return nil
	default:
		return fmt.Errorf("unknown engine %q", e.options.Kind)
	}
}

// useSockets makes this the socket engine. An XDP program that an earlier run left forwarding
// goes on until [Engine.TakeOver], and is replaced by sockets only if the operator has asked for them.
func (e *Engine) useSockets(why error) (err error) {
	e.oldPins, err = lockOldPins(e.options.PinDir)
	if err != nil {
		return err
	}
	isForwarding := e.oldPins.IsForwarding()
	if isForwarding && e.options.Kind == Auto {
		return fmt.Errorf("the XDP program of an earlier run goes on forwarding, "+
			"since this one cannot replace it (to use sockets, set engine: socket): %w", why)
	}
	if !isForwarding {
		if err := e.removeOldPins(); err != nil {
			return err
		}
	}

	e.whySockets = "the engine is socket: " + why.Error()
	e.log.Info("engine chosen", "engine", Socket, "why", why.Error())
	return nil
}

func (e *Engine) openXDP() error {
	view := e.newScan(route.IgnoreNeighbours).view
	ingressNICs, err := e.ingressNICsAtStart(view)
	if err != nil {
		return err
	}

	options := xdp.Options{Addr: e.options.Addr, Addr6: e.options.Addr6, Ports: e.options.Ports}
	whyUnpinned := errors.New("no pin directory is set")
	if e.options.PinDir != "" {
		whyUnpinned = xdp.CanPin(e.options.PinDir)
	}
	if whyUnpinned == nil {
		options.PinDir = e.options.PinDir
	}
	e.xdp, err = xdp.Open(options, ingressNICs)
	if err != nil {
		return err
	}

	var names []string
	for _, ingress := range ingressNICs {
		if e.receivesByXDP(ingress.Device) && !slices.Contains(names, ingress.Device.Name) {
			names = append(names, ingress.Device.Name)
		}
	}
	e.log.Info("engine chosen", "engine", XDP, "why", "attached in native mode", "interfaces", names)
	if whyUnpinned != nil {
		e.log.Warn("media will stop when this process ends", "why", whyUnpinned.Error())
	}
	if err := e.xdp.TracepointError(); err != nil {
		e.log.Warn("frames that a driver refuses will not be counted", "why", err.Error())
	}
	return nil
}
