package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// ingress is how MB2-U comes in.
type ingress struct {
	// vrf is the one that the bearers' sockets are bound to, or 0.
	vrf       int
	entrances []nic.Entrance
	// notByXDP says why no MB2-U at all is taken by XDP, and is empty if some is.
	notByXDP string
	// seenByXDP means that XDP has taken a packet.
	seenByXDP bool
	// vrfFault and entranceFault are as last logged.
	vrfFault, entranceFault string
}

// vrfOf returns that of the interface that has an address.
func vrfOf(view *route.View, addr netip.Addr) (int, error) {
	holder, err := view.Holder(addr)
	if err != nil {
		return 0, err
	}
	return holder.VRF(), nil
}

// followVRF moves the bearers' sockets with the interface of the MB2-U address.
func (e *Engine) followVRF(view *route.View) {
	vrf, err := vrfOf(view, e.options.Addr)
	// An address that is gone is likely to come back where it was.
	if err != nil || vrf == e.ingress.vrf && e.ingress.vrfFault == "" {
		return
	}
	e.ingress.vrf = vrf
	var fault string
	for _, b := range e.bearers {
		if err := b.port.MoveToVRF(vrf); err != nil {
			fault = err.Error()
		}
	}
	if fault != "" && fault != e.ingress.vrfFault {
		e.log.Error("the MB2-U address has moved to another VRF, and its sockets cannot follow", "why", fault)
	}
	e.ingress.vrfFault = fault
}

func (e *Engine) findEntrances(view *route.View) ([]nic.Entrance, error) {
	return e.inspector.Entrances(view, e.options.Addr, e.options.Interfaces)
}

// followEntrances has XDP take MB2-U just where the host's stack would. Where it takes none,
// the packets reach the bearers' sockets.
func (e *Engine) followEntrances(view *route.View) {
	entrances, faults := e.findEntrances(view)
	// As for the VRF, an address that is gone is waited for where it was.
	if !errors.Is(faults, route.ErrNoHolder) {
		e.ingress.entrances = entrances
	}
	admitted := e.ingress.entrances
	if why := e.xdp.CannotRedirect(); why != "" {
		admitted, faults = nil, errors.New(why)
	}
	if !e.xdp.Waiting() {
		faults = errors.Join(faults, e.xdp.Admit(admitted))
	}

	var someByXDP bool
	var closed string
	for _, entrance := range admitted {
		switch {
		case entrance.Closed != "":
			closed = entrance.Closed
		case e.xdp.Receives(entrance.Device) || e.xdp.Waiting():
			someByXDP = true
		default:
			why := cmp.Or(e.xdp.Refusal(entrance.Device), entrance.Device.Name+" has no program yet")
			faults = errors.Join(faults, errors.New(why))
		}
	}
	// MB2-U may come by another interface than the one that has its address, but only a packet shows that.
	holder := view.Unlisted(e.options.Addr, e.options.Interfaces)
	if holder != nil && !e.ingress.seenByXDP {
		someByXDP = false
		faults = errors.Join(faults, fmt.Errorf("%s has mb2u.address, and is not in xdp.interfaces", holder.Name))
	}
	var fault string
	if faults != nil {
		fault = faults.Error()
	}
	e.ingress.notByXDP = ""
	if !someByXDP {
		e.ingress.notByXDP = "MB2-U arrives by sockets: " + cmp.Or(fault, closed)
	}
	e.reportEntrances(fault)
}

func (e *Engine) reportEntrances(fault string) {
	switch {
	case fault == e.ingress.entranceFault:
	case fault != "":
		e.log.Warn("MB2-U may be taken by sockets, not XDP", "why", fault)
	default:
		e.log.Info("MB2-U is taken by XDP again")
	}
	e.ingress.entranceFault = fault
}

// dropEntrance forgets a NIC that is gone, while the MB2-U address is too.
func (in *ingress) dropEntrance(index int) {
	in.entrances = slices.DeleteFunc(slices.Clone(in.entrances), func(e nic.Entrance) bool { return e.Index == index })
}

func (e *Engine) incomingProtection(port uint16, b *bearer) string {
	return e.resolver.IncomingProtection(b.version.Senders, netip.AddrPortFrom(e.options.Addr, port))
}
