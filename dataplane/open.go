// Package dataplane replicates the datagrams of MB2-U ports to the legs of
// their bearers, in XDP or through sockets. It knows neither Diameter nor PFCP.
package dataplane

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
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
	// Bearers is the most that will be open at once.
	Bearers int
	// Interfaces are those on which XDP takes MB2-U. The default is the one that has Addr.
	Interfaces []string
	// PinDir, if it is on a BPF file system, lets XDP forward after the process ends.
	PinDir string
	Log    *slog.Logger
}

// Open starts an engine with no bearers, and logs which kind it is and why.
func Open(o Options) (*Engine, error) {
	relay, err := socket.Open(o.Addr)
	if err != nil {
		return nil, err
	}
	e := &Engine{log: o.Log, relay: relay, handover: relay.NewSender(), bearers: map[uint16]*bearer{}, exits: map[route.Destination]*exit{}}
	err = e.choose(o)
	if err == nil {
		e.resolver, err = route.NewResolver(e.xdp != nil)
	}
	if err == nil {
		e.watcher, err = route.NewWatcher()
	}
	if err != nil {
		return nil, errors.Join(err, e.Close())
	}
	e.following.Go(e.followRoutes)
	return e, nil
}

func (e *Engine) choose(o Options) error {
	why := errors.New("the configuration asks for it")
	switch o.Kind {
	case XDP, Auto:
		if e.xdp, why = openXDP(o); why == nil {
			return nil
		}
		if o.Kind == XDP || errors.Is(why, xdp.ErrPinsInUse) {
			return fmt.Errorf("engine xdp: %w", why)
		}
	case Socket:
	default:
		return fmt.Errorf("unknown engine %q", o.Kind)
	}
	// A program left by an earlier run would take the packets before our sockets
	// do. Pins that we may not read, or that are in use, are another instance's.
	if o.PinDir != "" && xdp.CanPin(o.PinDir) == nil {
		if err := xdp.Unload(o.PinDir); err != nil && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, xdp.ErrPinsInUse) {
			return fmt.Errorf("remove the XDP program of an earlier run: %w", err)
		}
	}
	e.log.Info("engine chosen", "engine", Socket, "why", why.Error())
	return nil
}

func openXDP(o Options) (*xdp.Path, error) {
	options := xdp.Options{Addr: o.Addr, Interfaces: o.Interfaces, Bearers: o.Bearers}
	if len(options.Interfaces) == 0 {
		name, err := route.InterfaceOf(o.Addr)
		if err != nil {
			return nil, err
		}
		options.Interfaces = []string{name}
	}
	unpinned := errors.New("no pin directory is set")
	if o.PinDir != "" {
		if unpinned = xdp.CanPin(o.PinDir); unpinned == nil {
			options.PinDir = o.PinDir
		}
	}
	path, err := xdp.Open(options)
	if err != nil {
		return nil, err
	}
	o.Log.Info("engine chosen", "engine", XDP, "why", "attached in native mode", "interfaces", options.Interfaces)
	if unpinned != nil {
		o.Log.Warn("media will stop when this process ends", "why", unpinned.Error())
	}
	return path, nil
}

// Unload stops the forwarding that an earlier engine left pinned in dir.
func Unload(dir string) error { return xdp.Unload(dir) }
