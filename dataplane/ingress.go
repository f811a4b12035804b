package dataplane

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/internal/evidence"
)

// ingress is how MB2-U comes in.
type ingress struct {
	// vrf is the index of the VRF that the bearers' sockets are bound to, or 0.
	vrf  int
	nics []nic.IngressNIC
	// whyNotXDP says why no MB2-U at all is taken by XDP, and is empty if some is.
	whyNotXDP string
	// seenByXDP means that XDP has taken a packet.
	seenByXDP bool
	// vrfFault and nicFault are the faults that were last logged.
	vrfFault, nicFault string
	// finding is about the MB2-U address and its link. linkName is the interface that last had the address.
	finding  evidence.Finding
	linkName string
}

// vrfOf returns the VRF of the interface that has an address.
func vrfOf(view *route.View, addr netip.Addr) (int, error) {
	link, err := view.LinkWithAddress(addr)
	if err != nil {
		return 0, err
	}
	return link.VRF(), nil
}

// updateVRF moves the bearers' sockets to the VRF that has the MB2-U address.
func (e *Engine) updateVRF(view *route.View) {
	vrf, err := vrfOf(view, e.options.Addr)
	if err != nil {
		return // An address that is gone is likely to come back where it was.
	}
	if vrf == e.ingress.vrf && e.ingress.vrfFault == "" {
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

// ingressNICsAtStart returns the NICs for both addresses. Its error is only about [Options.Addr], since
// [Engine.updateIngress] reports what is wrong with the other.
func (e *Engine) ingressNICsAtStart(view *route.View) ([]nic.IngressNIC, error) {
	found, err := e.inspector.IngressNICs(view, e.options.Addr, e.options.Interfaces)
	found6, _ := e.findIngressNICs6(view)
	return append(found, found6...), err
}

// updateIngress has XDP take MB2-U just where the host's stack would. Where it takes none,
// the packets reach the bearers' sockets.
func (e *Engine) updateIngress(view *route.View) {
	found, faults := e.inspector.IngressNICs(view, e.options.Addr, e.options.Interfaces)
	// As for the VRF, an address that is gone is waited for where it was.
	if errors.Is(faults, route.ErrAddressNotFound) {
		found = nicsFor(e.ingress.nics, false)
	}
	found6, faults6 := e.findIngressNICs6(view)
	e.ingress.nics = slices.Concat(found, found6)

	enabled := e.ingress.nics
	suspended := e.xdp.WhyCannotRedirect()
	if suspended != "" {
		enabled = nil
		faults = errors.New(suspended)
	}
	if !e.xdp.AwaitsTakeOver() {
		faults = errors.Join(faults, e.xdp.SetIngress(enabled))
	}

	someByXDP, whyDiscarded, programFaults := e.checkIngressPrograms(nicsFor(enabled, false))
	faults = errors.Join(faults, programFaults)
	_, _, programFaults6 := e.checkIngressPrograms(nicsFor(enabled, true))
	faults6 = errors.Join(faults6, programFaults6)

	// MB2-U may come by another interface than the one that has its address, but only a packet shows that.
	unlisted := view.UnlistedLink(e.options.Addr, e.options.Interfaces)
	if unlisted != nil && !e.ingress.seenByXDP {
		someByXDP = false
		faults = errors.Join(faults, fmt.Errorf("%s has mb2u.address, and is not in xdp.interfaces", unlisted.Name))
	}

	var fault string
	if faults != nil {
		fault = faults.Error()
	}
	e.ingress.whyNotXDP = ""
	if !someByXDP {
		e.ingress.whyNotXDP = "MB2-U arrives by sockets: " + cmp.Or(fault, whyDiscarded)
	}
	if faults == nil && faults6 != nil {
		fault = "over IPv6: " + faults6.Error()
	}
	e.logIngressFault(fault)
}

// checkIngressPrograms reports whether XDP takes MB2-U on any of some NICs. It also returns why
// the host discards what arrives on one of them, if it does, and which of them lack the program.
func (e *Engine) checkIngressPrograms(nics []nic.IngressNIC) (someByXDP bool, whyDiscarded string, faults error) {
	for _, ingress := range nics {
		switch {
		case ingress.WhyDiscarded != "":
			whyDiscarded = ingress.WhyDiscarded
		case e.receivesByXDP(ingress.Device):
			someByXDP = true
		default:
			why := cmp.Or(e.xdp.AttachRefusal(ingress.Device), ingress.Device.Name+" has no program yet")
			faults = errors.Join(faults, errors.New(why))
		}
	}
	return someByXDP, whyDiscarded, faults
}

// receivesByXDP counts on an earlier engine's program while that is still in the place of ours.
func (e *Engine) receivesByXDP(device nic.NIC) bool {
	return e.xdp.Receives(device) || e.xdp.AwaitsTakeOver()
}

func (e *Engine) logIngressFault(fault string) {
	if fault == e.ingress.nicFault {
		return
	}
	e.ingress.nicFault = fault
	if fault != "" {
		e.log.Warn("MB2-U may be taken by sockets, not XDP", "why", fault)
	} else {
		e.log.Info("MB2-U is taken by XDP again")
	}
}

// removeNIC forgets a NIC that is gone, which updateIngress does not do while the MB2-U address is gone too.
func (in *ingress) removeNIC(index int) {
	isGone := func(ingress nic.IngressNIC) bool { return ingress.Index == index }
	in.nics = slices.DeleteFunc(slices.Clone(in.nics), isGone)
}

// incomingIPsec returns why a bearer's packets must pass the host's IPsec, and so not XDP, or "".
func (e *Engine) incomingIPsec(port uint16, b *bearer) string {
	why := e.resolver.IncomingIPsec(b.version.Senders, netip.AddrPortFrom(e.options.Addr, port))
	if why != "" || !b.port.IsOpen6() {
		return why
	}
	return e.resolver.IncomingIPsec(b.version.Senders, netip.AddrPortFrom(e.ingress6.addr, port))
}
