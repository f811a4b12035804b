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
func (e *Engine) listNeeds(p *pass) {
	needs := xdp.Needs{Obsolete: e.obsoleteLinks(p.view)}
	needs.Entrances = e.ingress.entrances
	needs.Exits = e.inspector.Unprepared(p.view, e.options.Exits)
	bonds := map[int]bool{}
	for _, entrance := range needs.Entrances {
		if entrance.Bond != 0 {
			bonds[entrance.Bond], bonds[entrance.Index] = true, true
		}
	}
	listed := map[int]bool{}
	for _, x := range e.exits {
		wire := x.hop.Wire
		if x.usesBond() {
			bonds[wire.Bond], bonds[wire.Index] = true, true
		}
		if x.waitsForProgram() && !listed[wire.Index] {
			listed[wire.Index] = true
			needs.Exits = append(needs.Exits, p.nicsToPrepare(wire)...)
		}
	}
	e.needs = needs
	if err := e.xdp.WatchBonds(slices.Sorted(maps.Keys(bonds))); err != nil {
		e.log.Error("XDP may be late to follow a bond's failover", "error", err)
	}
}

// obsoleteLinks returns the interfaces that are gone or have lost our program, and the bonds to
// which an older msfu attached. Those keep it until every bearer has its socket.
func (e *Engine) obsoleteLinks(view *route.View) (indexes []int) {
	for _, index := range e.xdp.Attached() {
		link, err := view.Link(index)
		switch {
		case errors.Is(err, route.ErrNoLink), err == nil && !link.HasProgram:
			e.ingress.dropEntrance(index)
			indexes = append(indexes, index)
		case err == nil && !link.IsNIC() && e.knowsAllBearers:
			indexes = append(indexes, index)
		}
	}
	return indexes
}

// nicsToPrepare returns a wire's NIC or, under a bond, each slave that needs a program.
func (p *pass) nicsToPrepare(wire route.Wire) []nic.NIC {
	if wire.Bond != 0 {
		if bond, err := p.view.Link(wire.Bond); err == nil {
			return p.engine.inspector.Unprepared(p.view, []string{bond.Name})
		}
	}
	return []nic.NIC{p.nics[wire.Index].NIC}
}

// attachPrograms meets the needs, and reports whether the host may have changed by that.
// A driver may take seconds, so it does not hold e.mu.
func (e *Engine) attachPrograms() (tried bool) {
	e.attaching.Lock()
	defer e.attaching.Unlock()
	e.mu.Lock()
	needs := e.needs
	mayAttach := e.xdp != nil && !e.xdp.Waiting()
	e.mu.Unlock()
	if !mayAttach {
		return false
	}
	tried, err := e.xdp.Attach(needs)
	if err != nil {
		e.log.Error("the XDP programs of the interfaces cannot be changed", "error", err)
	}
	return tried && err == nil
}

// Standby is [Unload] for a node that may be given an address at any moment. Where XDP is to be
// used, it keeps a program that does nothing on the NICs of o.Interfaces and o.Exits, and on any that
// has one of ours. Many drivers restart their link for a first program, which would prolong a takeover.
func Standby(o Options) error {
	if o.Kind == Socket || o.PinDir == "" || xdp.CanPin(o.PinDir) != nil {
		return Unload(o.PinDir)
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
	// What is wrong with an interface is for Open to say.
	view := resolver.NewView(route.IgnoreNeighbours, nil)
	entrances, _ := inspector.Entrances(view, o.Addr, o.Interfaces)
	if err := xdp.Park(o.PinDir, entrances, inspector.Unprepared(view, o.Exits)); err != nil {
		if !errors.Is(err, xdp.ErrNoRights) {
			o.Log.Warn("no XDP program is kept attached, so a takeover may restart links", "why", err.Error())
		}
		return Unload(o.PinDir)
	}
	return nil
}
