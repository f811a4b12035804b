package msfu

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/sessions"
)

// dataPlane is the MB2-U address that is served now, and its engine. It implements [sessions.DataPlane].
type dataPlane struct {
	mb2u    mb2uConfig
	options dataplane.Options
	log     *slog.Logger

	// addressChange is held while a floating address is added or removed.
	addressChange sync.Mutex

	announcer       sync.WaitGroup
	cancelAnnouncer context.CancelFunc

	mu     sync.Mutex
	addr   netip.Addr
	engine *dataplane.Engine
}

// openDataPlane starts an engine if the host has an MB2-U address, and otherwise stands by for one.
func openDataPlane(mb2u mb2uConfig, options dataplane.Options, log *slog.Logger) (*dataPlane, error) {
	options.Log = log
	p := &dataPlane{mb2u: mb2u, options: options, log: log, cancelAnnouncer: func() {}}

	if mb2u.isFloating() {
		if _, err := net.InterfaceByName(string(mb2u.floatsOn)); err != nil {
			log.Warn("mb2u.interface is not there, so no address can be served until it is", "interface", mb2u.floatsOn)
		}
	}
	addr, err := mb2u.addressAtStart()
	if err != nil {
		return nil, fmt.Errorf("mb2u.interface: %w", err)
	}
	if !addr.IsValid() {
		log.Info("no MB2-U address is served until a controller assigns one", "can_take", mb2u.canTake)
		return p, p.standBy()
	}
	return p, p.startEngine(addr)
}

func (p *dataPlane) current() (netip.Addr, *dataplane.Engine) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.addr, p.engine
}

func (p *dataPlane) setCurrent(addr netip.Addr, engine *dataplane.Engine) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.addr = addr
	p.engine = engine
}

func (p *dataPlane) Serving() (netip.Addr, sessions.Engine) {
	addr, engine := p.current()
	if engine == nil {
		return netip.Addr{}, nil
	}
	return addr, engine
}

func (p *dataPlane) AddressState() pfcp.AddressState {
	addressState := pfcp.AddressState{
		Own:         p.mb2u.own,
		Advertise:   p.mb2u.advertise,
		CanTake:     p.mb2u.canTake,
		Ports:       p.options.Ports,
		TakesSource: true,
	}
	addr, engine := p.current()
	if engine != nil && !p.hasLostAddress() {
		addressState.Addr = addr
		addressState.Engine = string(engine.Kind())
	}
	return addressState
}

// hasLostAddress reports whether something else has removed the floating address that is served.
func (p *dataPlane) hasLostAddress() bool {
	p.addressChange.Lock()
	defer p.addressChange.Unlock()

	addr, _ := p.current()
	if !p.mb2u.isFloating() || !addr.IsValid() {
		return false
	}
	has, err := p.mb2u.floatsOn.Has(addr)
	return err == nil && !has
}

// watchAddress calls onLoss each time that something else removes the floating address, as the
// kernel does to an IPv6 address when its link goes down. It returns when ctx is done.
func (p *dataPlane) watchAddress(ctx context.Context, onLoss func()) {
	var wasLost bool
	for backoff.Sleep(ctx, time.Second) {
		isLost := p.hasLostAddress()
		if isLost && !wasLost {
			onLoss()
		}
		wasLost = isLost
	}
}

func (p *dataPlane) Serve(addr netip.Addr) error {
	p.addressChange.Lock()
	defer p.addressChange.Unlock()

	previous, _ := p.current()
	p.StopAnnouncing()
	if err := p.mb2u.removeFloatingExcept(addr); err != nil {
		return err
	}
	if previous.IsValid() && previous != addr {
		p.log.Info("MB2-U address given up", "address", previous)
		closeErr := p.close()
		standByErr := p.standBy()
		if err := errors.Join(closeErr, standByErr); err != nil {
			return err
		}
	}
	if !addr.IsValid() {
		return nil
	}

	if err := p.mb2u.floatsOn.Add(addr); err != nil {
		return err
	}
	if addr == previous {
		return nil // Its engine is still running.
	}
	if err := p.startEngine(addr); err != nil {
		return errors.Join(err, p.mb2u.floatsOn.Remove(addr))
	}
	p.log.Info("MB2-U address taken", "address", addr)
	return nil
}

func (p *dataPlane) startEngine(addr netip.Addr) error {
	options := p.options
	options.Addr = addr
	engine, err := dataplane.Open(options)
	if err != nil {
		return err
	}
	p.setCurrent(addr, engine)
	return nil
}

func (p *dataPlane) Announce() {
	p.StopAnnouncing()
	addr, _ := p.current()
	if !addr.IsValid() {
		return
	}

	ctx, cancel := context.WithCancel(context.Background())
	p.cancelAnnouncer = cancel
	warn := func(err error) {
		p.log.Warn("neighbours may go on sending to the address's former holder", "why", err)
	}
	p.announcer.Go(func() { p.mb2u.floatsOn.Announce(ctx, addr, warn) })
}

func (p *dataPlane) StopAnnouncing() {
	p.cancelAnnouncer()
	p.announcer.Wait()
}

// standBy ends the pinned forwarding, unless it is another user's, and makes ready for an address.
func (p *dataPlane) standBy() error {
	err := dataplane.Standby(p.mb2u.withIngressInterface(p.options))
	if errors.Is(err, fs.ErrPermission) {
		return nil
	}
	return err
}

// close stops the engine. The address stays on its interface, and pinned XDP programs go on forwarding.
func (p *dataPlane) close() error {
	p.StopAnnouncing()
	_, engine := p.current()
	p.setCurrent(netip.Addr{}, nil)
	if engine == nil {
		return nil
	}
	return engine.Close()
}
