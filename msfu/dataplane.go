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

	// addressChange is held while a floating address is added or removed. It guards mb2u.own6 and the next two.
	addressChange sync.Mutex
	// addr6 is the IPv6 address that was served when that was last looked up.
	addr6 netip.Addr
	// addr6Changed means that the controllers have yet to be asked to learn of a change.
	addr6Changed bool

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
	addr, addr6, err := mb2u.addressesAtStart()
	if err != nil {
		return nil, fmt.Errorf("mb2u.interface: %w", err)
	}
	if !addr.IsValid() {
		log.Info("no MB2-U address is served until a controller assigns one", "can_take", mb2u.canTake())
		return p, p.standBy()
	}
	if err := p.startEngine(addr, addr6); err != nil {
		return nil, err
	}
	p.acceptAddr6(addr6)
	return p, nil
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
	p.addressChange.Lock()
	defer p.addressChange.Unlock()

	addressState := pfcp.AddressState{
		Own:         p.mb2u.own,
		Own6:        p.mb2u.own6,
		Advertise:   p.mb2u.advertise,
		CanTake:     p.mb2u.canTake(),
		Ports:       p.options.Ports,
		TakesSource: true,
	}
	addr, engine := p.current()
	if engine != nil && !p.hasLostAddress() {
		addressState.Addr = addr
		addressState.Addr6 = p.noteAddr6()
		addressState.Engine = string(engine.Kind())
	}
	return addressState
}

// hasLostAddress reports whether something else has removed the floating address that is served.
// It needs p.addressChange.
func (p *dataPlane) hasLostAddress() bool {
	addr, _ := p.current()
	if !p.mb2u.isFloating() || !addr.IsValid() {
		return false
	}
	has, err := p.mb2u.floatsOn.Has(addr)
	return err == nil && !has
}

// watchAddresses calls onChange each time that something else removes the floating address, as the
// kernel does to an IPv6 address when its link goes down, and each time that mb2u.address6, or a bearer's
// port there, comes or goes. It returns when ctx is done.
func (p *dataPlane) watchAddresses(ctx context.Context, onChange func()) {
	var wasLost bool
	for backoff.Sleep(ctx, time.Second) {
		p.addressChange.Lock()
		isLost := p.hasLostAddress()
		p.addressChange.Unlock()

		isNewLoss := isLost && !wasLost
		if isNewLoss {
			p.log.Error("the MB2-U address has left its interface; it is added again when a controller assigns it")
		}
		addr6Changed := p.takeAddr6Change()
		if isNewLoss || addr6Changed {
			onChange()
		}
		wasLost = isLost
	}
}

func (p *dataPlane) Serve(addr, addr6 netip.Addr) error {
	p.addressChange.Lock()
	defer p.addressChange.Unlock()

	previous, _ := p.current()
	p.StopAnnouncing()
	addr6 = p.assignedAddr6(addr, addr6)
	if err := p.mb2u.removeFloatingExcept(addr, addr6); err != nil {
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
		p.acceptAddr6(netip.Addr{})
		return nil
	}

	if err := p.take(addr, addr6); err != nil {
		return err
	}
	p.acceptAddr6(addr6)
	return nil
}

// take adds floating addresses, and has an engine serve them. It needs p.addressChange.
func (p *dataPlane) take(addr, addr6 netip.Addr) error {
	if err := p.mb2u.floatsOn.Add(addr); err != nil {
		return err
	}
	p.addFloating6(addr6)

	_, running := p.current()
	if running != nil {
		return running.SetAddr6(addr6)
	}
	if err := p.startEngine(addr, addr6); err != nil {
		return errors.Join(err, p.mb2u.removeFloatingExcept())
	}
	p.log.Info("MB2-U address taken", "address", addr)
	return nil
}

func (p *dataPlane) startEngine(addr, addr6 netip.Addr) error {
	options := p.options
	options.Addr = addr
	options.Addr6 = addr6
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
	addr6 := p.Addr6()
	if addr6.IsValid() {
		p.announcer.Go(func() { p.mb2u.floatsOn.Announce(ctx, addr6, warn) })
	}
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
