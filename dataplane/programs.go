package dataplane

import (
	"errors"
	"maps"
	"slices"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/xdp"
)

// listNeeds notes the programs that NICs should have, for [Engine.attachPrograms], and the
// bonds whose failover XDP must not miss.
func (e *Engine) listNeeds(scan *hostScan) {
	// This comes first, since it removes the NICs that are gone from e.ingress.
	obsolete := e.obsoleteLinks(scan.view)
	e.needs = xdp.Needs{
		IngressNICs: e.ingress.nics,
		Exits:       e.exitNICsNeedingProgram(scan),
		Obsolete:    obsolete,
	}
	if err := e.xdp.WatchBonds(e.bondLinksInUse()); err != nil {
		e.log.Error("XDP may be late to follow a bond's failover", "error", err)
	}
}

// exitNICsNeedingProgram returns those under [Options.Exits], and those by which a plain leg waits to leave.
func (e *Engine) exitNICsNeedingProgram(scan *hostScan) []nic.NIC {
	nics := e.inspector.NeedingProgram(scan.view, e.options.Exits)
	listed := map[int]bool{}
	for _, x := range e.exits {
		lower := x.hop.LowerDev
		if x.waitsForProgram() && !listed[lower.Index] {
			listed[lower.Index] = true
			nics = append(nics, scan.nicsNeedingProgram(lower)...)
		}
	}
	return nics
}

// bondLinksInUse returns the indexes of the bonds and slaves by which XDP receives or sends.
func (e *Engine) bondLinksInUse() []int {
	inUse := map[int]bool{}
	for _, ingress := range e.ingress.nics {
		if ingress.Bond != 0 {
			inUse[ingress.Bond] = true
			inUse[ingress.Index] = true
		}
	}
	for _, x := range e.exits {
		if x.usesBond() {
			inUse[x.hop.LowerDev.Bond] = true
			inUse[x.hop.LowerDev.Index] = true
		}
	}
	return slices.Sorted(maps.Keys(inUse))
}

// obsoleteLinks returns the interfaces that are gone or have lost our program, and the bonds to
// which an older msfu attached. Those keep it until every bearer has its socket.
func (e *Engine) obsoleteLinks(view *route.View) (indexes []int) {
	for _, index := range e.xdp.Attached() {
		link, err := view.Link(index)
		isGone := errors.Is(err, route.ErrNoLink)
		if err != nil && !isGone {
			continue
		}
		switch {
		case isGone || !link.HasProgram:
			e.ingress.removeNIC(index)
			indexes = append(indexes, index)
		case !link.IsNIC() && e.knowsAllBearers:
			indexes = append(indexes, index)
		}
	}
	return indexes
}

// nicsNeedingProgram returns the NIC itself or, under a bond, each slave that needs a program.
func (s *hostScan) nicsNeedingProgram(lower route.LowerDev) []nic.NIC {
	if lower.Bond != 0 {
		if bond, err := s.view.Link(lower.Bond); err == nil {
			return s.engine.inspector.NeedingProgram(s.view, []string{bond.Name})
		}
	}
	return []nic.NIC{s.nics[lower.Index].NIC}
}

// attachPrograms meets the needs, and reports whether the host may have changed by that.
// A driver may take seconds, so it does not hold e.mu.
func (e *Engine) attachPrograms() (changed bool) {
	e.attaching.Lock()
	defer e.attaching.Unlock()

	e.mu.Lock()
	needs := e.needs
	mayAttach := e.xdp != nil && !e.xdp.AwaitsTakeOver()
	e.mu.Unlock()
	if !mayAttach {
		return false
	}

	tried, err := e.xdp.Attach(needs)
	if err != nil {
		e.log.Error("the XDP programs of the interfaces cannot be changed", "error", err)
		return false
	}
	return tried
}

// Standby is [Unload] for a node that may be given an address at any moment. Where XDP is to be used,
// it keeps a program that does nothing on the NICs of the options' Interfaces and Exits, and on any that
// has one of ours. Many drivers restart their link for a first program, which would prolong a takeover.
func Standby(options Options) error {
	if options.Kind == Socket || !canPin(options.PinDir) {
		return Unload(options.PinDir)
	}
	resolver, err := route.NewResolver()
	if err != nil {
		return err
	}
	defer resolver.Close()
	inspector, err := nic.NewInspector()
	if err != nil {
		return err
	}
	defer inspector.Close()

	view := resolver.NewView(route.IgnoreNeighbours, nil)
	// What is wrong with an interface is for Open to say.
	ingressNICs, _ := inspector.IngressNICs(view, options.Addr, options.Interfaces)
	exitNICs := inspector.NeedingProgram(view, options.Exits)
	err = xdp.KeepIdle(options.PinDir, ingressNICs, exitNICs)
	if err == nil {
		return nil
	}

	if !errors.Is(err, xdp.ErrNoRights) {
		options.Log.Warn("no XDP program is kept attached, so a takeover may restart links", "why", err.Error())
	}
	return Unload(options.PinDir)
}
