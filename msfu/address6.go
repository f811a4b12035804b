package msfu

import (
	"errors"
	"net/netip"
)

// Addr6 returns the IPv6 address that is served beside the IPv4 one, or zero.
func (p *dataPlane) Addr6() netip.Addr {
	p.addressChange.Lock()
	defer p.addressChange.Unlock()
	return p.noteAddr6()
}

// noteAddr6 returns the IPv6 address that is served, and notes if that has changed. It needs p.addressChange.
func (p *dataPlane) noteAddr6() netip.Addr {
	var addr6 netip.Addr
	_, engine := p.current()
	if engine != nil {
		addr6 = engine.Addr6()
	}
	if addr6 == p.addr6 {
		return addr6
	}

	if p.addr6.IsValid() && engine != nil {
		p.log.Warn("the IPv6 MB2-U address is gone; servers that were given it can send only over IPv4",
			"address", p.addr6)
	}
	if addr6.IsValid() {
		p.log.Info("media is taken at the IPv6 MB2-U address too", "address", addr6)
	}
	p.addr6 = addr6
	p.addr6Changed = true
	return addr6
}

// takeAddr6Change reports, once for each change, that the controllers' view of the IPv6 address, or of
// the bearers that have their ports there, is out of date.
func (p *dataPlane) takeAddr6Change() bool {
	p.addressChange.Lock()
	defer p.addressChange.Unlock()
	p.noteAddr6()
	_, engine := p.current()
	portsChanged := engine != nil && engine.RetryAddr6()
	changed := p.addr6Changed || portsChanged
	p.addr6Changed = false
	return changed
}

// acceptAddr6 is for a moment at which the controllers are about to learn the IPv6 address anyway.
// It needs p.addressChange.
func (p *dataPlane) acceptAddr6(wanted netip.Addr) {
	served := p.noteAddr6()
	p.addr6Changed = false
	if served != wanted {
		p.log.Warn("this host does not have the IPv6 MB2-U address, so servers are given only the IPv4 one",
			"address", wanted)
	}
}

// assignedAddr6 returns the IPv6 address to serve with addr, given the one that a controller has assigned.
func (p *dataPlane) assignedAddr6(addr, assigned netip.Addr) netip.Addr {
	if addr == p.mb2u.own {
		return p.mb2u.own6
	}
	if !assigned.IsValid() || p.mb2u.canStandInFor(addr, assigned) {
		return assigned
	}
	p.log.Warn("only the IPv4 address is taken over, since the IPv6 one is not in mb2u.spare_for",
		"address", addr, "address6", assigned)
	return netip.Addr{}
}

// addFloating6 adds a floating IPv6 address, unless it is zero. The bearers go on over IPv4 if that fails.
func (p *dataPlane) addFloating6(addr6 netip.Addr) {
	if !addr6.IsValid() {
		return
	}
	if err := p.mb2u.floatsOn.Add(addr6); err != nil {
		p.log.Error("the IPv6 MB2-U address cannot be added", "error", err)
	}
}

// setOwn6 applies a new mb2u.address6. If it floats, it is added when a controller next assigns the
// address, since only that shows that the address is still this node's.
func (p *dataPlane) setOwn6(own6 netip.Addr) error {
	p.addressChange.Lock()
	defer p.addressChange.Unlock()
	previous := p.mb2u.own6
	if own6 == previous {
		return nil
	}
	p.mb2u.own6 = own6
	p.addr6Changed = true

	addr, engine := p.current()
	if engine == nil || addr != p.mb2u.own {
		return nil
	}
	err := engine.SetAddr6(own6)
	if p.mb2u.isFloating() && previous.IsValid() {
		err = errors.Join(err, p.mb2u.floatsOn.Remove(previous))
	}
	return err
}
