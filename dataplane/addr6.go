package dataplane

import (
	"errors"
	"fmt"
	"net"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
)

// ingress6 is how MB2-U comes in at the IPv6 address that an engine has beside its IPv4 one. Nothing
// that goes wrong here fails a bearer, whose server may well be sending over IPv4.
type ingress6 struct {
	// addr is zero if there is none.
	addr     netip.Addr
	isOnHost bool
	// vrf is the index of the VRF that has addr, or 0.
	vrf int
	// lastFault is the one that was last logged.
	lastFault string
	// portsChanged means that a running bearer has gained or lost its port at addr, since [Engine.RetryAddr6]
	// last said so.
	portsChanged bool
}

func checkAddr6(addr, addr6 netip.Addr) error {
	if addr6.IsValid() && (!addr.Is4() || !addr6.Is6()) {
		return fmt.Errorf("%s and %s are not an IPv4 and an IPv6 address", addr, addr6)
	}
	return nil
}

// Addr6 returns [Options.Addr6] while the host has that address, and otherwise zero.
func (e *Engine) Addr6() netip.Addr {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed || !e.ingress6.addr.IsValid() {
		return netip.Addr{}
	}
	// A change that the kernel has announced must count for this call.
	reconciled := e.reconcile(ifChanged)
	if reconciled {
		e.watcher.Wake()
	}
	if !e.ingress6.isOnHost {
		return netip.Addr{}
	}
	return e.ingress6.addr
}

// ListensAtAddr6 reports whether a port's bearer has that port at [Options.Addr6] too. It has not
// if another program has it there. [Engine.Put] and [Engine.RetryAddr6] try again.
func (e *Engine) ListensAtAddr6(port uint16) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	return b != nil && b.port.IsOpen6()
}

// RetryAddr6 opens the ports at [Options.Addr6] that another program has let go. It reports whether
// [Engine.ListensAtAddr6] has changed for a running bearer since the last call, other than by [Engine.SetAddr6].
func (e *Engine) RetryAddr6() (changed bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed || !e.ingress6.addr.IsValid() {
		return false
	}
	e.reinstall(func(_ uint16, b *bearer) bool {
		opened := b.isTakenAtAddr6 && e.listen6(b)
		e.ingress6.portsChanged = e.ingress6.portsChanged || opened
		return opened
	})
	changed = e.ingress6.portsChanged
	e.ingress6.portsChanged = false
	return changed
}

// SetAddr6 replaces [Options.Addr6], for every bearer. No packet to [Options.Addr] is lost. Even with the
// same address, it looks again whether the host has it.
func (e *Engine) SetAddr6(addr netip.Addr) error {
	if err := checkAddr6(e.options.Addr, addr); err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.closed {
		return net.ErrClosed
	}
	// The kernel announces a new IPv6 address a moment after it has added it.
	e.resolver.Update(route.AddressChange)
	if addr == e.ingress6.addr {
		e.updateIngress6(e.newScan(route.IgnoreNeighbours).view)
		return nil
	}
	if e.xdp != nil {
		if err := e.xdp.SetAddr6(addr); err != nil {
			return err
		}
	}

	for _, b := range e.bearers {
		e.logFault6(b.port.Close6())
		b.isTakenAtAddr6 = false
	}
	e.ingress6 = ingress6{addr: addr}
	e.ingress.nics = nicsFor(e.ingress.nics, false)
	e.reconcile(onRequest)
	e.reinstall(func(_ uint16, b *bearer) bool {
		e.listen6(b)
		return true
	})
	e.watcher.Wake()
	return nil
}

// listen6 opens a bearer's port at the IPv6 address, and reports whether that is a change.
func (e *Engine) listen6(b *bearer) (opened bool) {
	if !e.ingress6.addr.IsValid() || b.port.IsOpen6() {
		return false
	}
	err := b.port.Listen6(e.ingress6.addr, e.ingress6.vrf)
	wasTaken := b.isTakenAtAddr6
	b.isTakenAtAddr6 = errors.Is(classify(err), ErrPortTaken)
	isKnownFault := wasTaken && b.isTakenAtAddr6
	if !isKnownFault {
		e.logFault6(err)
	}
	return err == nil
}

// listen opens a new bearer's port at [Options.Addr]. While the bearers of an earlier run are being put,
// one that finds no descriptor left gets that of another's IPv6 socket.
func (e *Engine) listen(port uint16) (*socket.Port, error) {
	listener, err := e.relay.Listen(port, e.ingress.vrf)
	lacksDescriptor := errors.Is(classify(err), ErrNoResources)
	if !lacksDescriptor || e.knowsAllBearers {
		return listener, err
	}
	for number, other := range e.bearers {
		if other.port.IsOpen6() {
			e.logFault6(errors.Join(errors.New("no descriptor is left"), other.port.Close6()))
			_ = other.port.Set(e.install(number, other)) // Only the first call can fail.
			e.ingress6.portsChanged = true
			return e.relay.Listen(port, e.ingress.vrf)
		}
	}
	return nil, err
}

// updateIngress6 finds whether the host has the IPv6 address, and moves the bearers' sockets to its VRF.
func (e *Engine) updateIngress6(view *route.View) {
	if !e.ingress6.addr.IsValid() {
		return
	}
	vrf, err := vrfOf(view, e.ingress6.addr)
	e.ingress6.isOnHost = err == nil
	if err != nil || vrf == e.ingress6.vrf {
		return
	}

	for _, b := range e.bearers {
		if err := b.port.MoveToVRF6(vrf); err != nil {
			e.logFault6(err)
			e.ingress6.isOnHost = false
			return
		}
	}
	e.ingress6.vrf = vrf
}

func (e *Engine) logFault6(err error) {
	if err == nil || err.Error() == e.ingress6.lastFault {
		return
	}
	e.ingress6.lastFault = err.Error()
	e.log.Warn("a bearer takes no media at the IPv6 address", "address", e.ingress6.addr, "why", err.Error())
}

// findIngressNICs6 returns the NICs on which XDP can take MB2-U for the IPv6 address, and why it cannot on others.
func (e *Engine) findIngressNICs6(view *route.View) ([]nic.IngressNIC, error) {
	if !e.ingress6.addr.IsValid() {
		return nil, nil
	}
	found, faults := e.inspector.IngressNICs6(view, e.ingress6.addr, e.options.Interfaces)
	if errors.Is(faults, route.ErrAddressNotFound) {
		return nicsFor(e.ingress.nics, true), nil // It is waited for where it was.
	}
	unlisted := view.UnlistedLink(e.ingress6.addr, e.options.Interfaces)
	if unlisted != nil && !e.ingress.seenByXDP {
		faults = errors.Join(faults, fmt.Errorf("%s has mb2u.address6, and is not in xdp.interfaces", unlisted.Name))
	}
	return found, faults
}

// nicsFor returns those of some NICs that are listed for [Options.Addr6], or else those for [Options.Addr].
func nicsFor(nics []nic.IngressNIC, addr6 bool) (found []nic.IngressNIC) {
	for _, ingress := range nics {
		if ingress.ForAddr6 == addr6 {
			found = append(found, ingress)
		}
	}
	return found
}
