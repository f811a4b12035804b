package msfu

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/floating"
	"github.com/msf-gateway/msf/msfu/internal/sessions"
)

// addresses is the configured part of the MB2-U address.
type addresses struct {
	own netip.Addr
	// advertise is what servers know own as, if it is behind NAT.
	advertise netip.Addr
	// on is empty if own is fixed. canTake then is too.
	on      floating.Interface
	canTake []netip.Addr
}

// withEntrances names the interface on which MB2-U is to arrive, for when the host has no address to find it by.
func (a addresses) withEntrances(o dataplane.Options) dataplane.Options {
	if len(o.Interfaces) == 0 && a.on != "" {
		o.Interfaces = []string{string(a.on)}
	}
	return o
}

// lowerAllBut removes the floating addresses other than one.
func (a addresses) lowerAllBut(keep netip.Addr) (err error) {
	for _, addr := range a.canTake {
		if addr != keep {
			err = errors.Join(err, a.on.Lower(addr))
		}
	}
	return err
}

// present returns the address to serve at start. A floating one is never raised here: it
// is gone after a reboot, and a spare may have it by now.
func (a addresses) present() (netip.Addr, error) {
	if a.on == "" {
		return a.own, nil
	}
	// One that this node stands in for comes before its own, which a boot script may have added.
	for _, addr := range slices.Backward(a.canTake) {
		has, err := a.on.Has(addr)
		if has || err != nil {
			return addr, err
		}
	}
	return netip.Addr{}, nil
}

// plane is a [sessions.Plane].
type plane struct {
	addresses
	options dataplane.Options
	log     *slog.Logger

	// changing is held while an address is raised or lowered.
	changing   sync.Mutex
	announcing sync.WaitGroup
	hush       context.CancelFunc

	mu     sync.Mutex
	addr   netip.Addr
	engine *dataplane.Engine
}

func openPlane(a addresses, o dataplane.Options, log *slog.Logger) (*plane, error) {
	o.Log = log
	p := &plane{addresses: a, options: o, log: log, hush: func() {}}
	if _, err := net.InterfaceByName(string(a.on)); a.on != "" && err != nil {
		log.Warn("mb2u.interface is not there, so no address can be served until it is", "interface", a.on)
	}
	addr, err := a.present()
	switch {
	case err != nil:
		return nil, fmt.Errorf("mb2u.interface: %w", err)
	case addr.IsValid():
		return p, p.start(addr)
	}
	log.Info("no MB2-U address is served until a controller assigns one", "can_take", a.canTake)
	return p, p.standBy()
}

func (p *plane) current() (netip.Addr, *dataplane.Engine) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.addr, p.engine
}

func (p *plane) set(addr netip.Addr, engine *dataplane.Engine) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.addr = addr
	p.engine = engine
}

func (p *plane) Serving() (netip.Addr, sessions.Engine) {
	addr, engine := p.current()
	if engine != nil {
		return addr, engine
	}
	return netip.Addr{}, nil
}

func (p *plane) Holding() pfcp.Holding {
	h := pfcp.Holding{Own: p.own, Advertise: p.advertise, CanTake: p.canTake, Ports: p.options.Ports, TakesSource: true}
	addr, engine := p.current()
	if engine != nil && !p.lost() {
		h.Addr, h.Engine = addr, string(engine.Kind())
	}
	return h
}

// lost reports whether something else has removed the floating address that is served.
func (p *plane) lost() bool {
	p.changing.Lock()
	defer p.changing.Unlock()
	addr, _ := p.current()
	if p.on == "" || !addr.IsValid() {
		return false
	}
	has, err := p.on.Has(addr)
	return !has && err == nil
}

func (p *plane) Serve(addr netip.Addr) error {
	p.changing.Lock()
	defer p.changing.Unlock()
	old, _ := p.current()
	p.Silence()
	err := p.lowerAllBut(addr)
	if err == nil && old.IsValid() && old != addr {
		p.log.Info("MB2-U address given up", "address", old)
		err = errors.Join(p.close(), p.standBy())
	}
	if err != nil || !addr.IsValid() {
		return err
	}
	if err := p.on.Raise(addr); err != nil {
		return err
	}
	if old != addr {
		if err := p.start(addr); err != nil {
			return errors.Join(err, p.on.Lower(addr))
		}
		p.log.Info("MB2-U address taken", "address", addr)
	}
	return nil
}

func (p *plane) start(addr netip.Addr) error {
	o := p.options
	o.Addr = addr
	engine, err := dataplane.Open(o)
	if err == nil {
		p.set(addr, engine)
	}
	return err
}

func (p *plane) Announce() {
	p.Silence()
	addr, _ := p.current()
	if !addr.IsValid() {
		return
	}
	ctx, cancel := context.WithCancel(context.Background())
	p.hush = cancel
	p.announcing.Go(func() {
		p.on.Announce(ctx, addr, func(err error) {
			p.log.Warn("neighbours may go on sending to the address's former holder", "why", err)
		})
	})
}

func (p *plane) Silence() {
	p.hush()
	p.announcing.Wait()
}

// standBy ends the pinned forwarding, unless it is another user's, and makes ready for an address.
func (p *plane) standBy() error {
	err := dataplane.Standby(p.withEntrances(p.options))
	if !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil
}

// close leaves the address where it is, and what is pinned.
func (p *plane) close() error {
	p.Silence()
	_, engine := p.current()
	p.set(netip.Addr{}, nil)
	if engine == nil {
		return nil
	}
	return engine.Close()
}
