package xdp

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// Needs is the programs that the host's NICs should have.
type Needs struct {
	// Entrances need the first program, and Exits need any.
	Entrances []nic.Entrance
	Exits     []nic.NIC
	// Obsolete are the indexes of interfaces whose links are to go.
	Obsolete []int
}

// Attached returns the indexes of the interfaces that have a link of ours.
func (p *Path) Attached() []int { return p.links.indexes() }

// Receives reports whether a NIC has the first program.
func (p *Path) Receives(device nic.NIC) bool {
	a, found := p.links.covering(device)
	return found && a.role == ingressRole
}

// Refusal returns why a NIC has refused a program, until it is time to offer one again.
func (p *Path) Refusal(device nic.NIC) string { return p.links.refusalOf(device) }

// Attach meets the needs, and reports whether it has tried anything. A driver may take seconds, so
// one goroutine may call it beside any other method but TakeOver and Close. A driver's refusal
// is no error here: see [Path.Refusal].
func (p *Path) Attach(needs Needs) (tried bool, err error) {
	l := p.links
	for _, index := range needs.Obsolete {
		tried = true
		err = errors.Join(err, l.detach(index))
	}
	offer := func(device nic.NIC, r role) {
		_, found := l.covering(device)
		if !found && l.refusalOf(device) == "" {
			tried = true
			_ = l.attach(device, r) // It is noted as a refusal.
		}
	}
	for _, e := range needs.Entrances {
		offer(e.Device, ingressRole)
	}
	for _, device := range needs.Exits {
		offer(device, idleRole)
	}
	for _, index := range l.indexes() {
		wanted := idleRole
		if slices.ContainsFunc(needs.Entrances, func(e nic.Entrance) bool { return e.Index == index || e.Bond == index }) {
			wanted = ingressRole
		}
		a, _ := l.get(index)
		if a.role != wanted {
			tried = true
			err = errors.Join(err, l.swap(index, wanted))
		}
	}
	if tried {
		err = errors.Join(err, l.pinAll())
	}
	return tried, err
}

// Park ends the forwarding that is pinned in dir, but leaves the idle program on every NIC that
// had one of ours, and puts it on the entrances and exits. A later [Open] then restarts no link.
func Park(dir string, entrances []nic.Entrance, exits []nic.NIC) (err error) {
	spec, err := bpf.LoadMSF()
	if err != nil {
		return err
	}
	idle, err := ebpf.NewProgram(spec.Programs[bpf.MSFProgMsfIdle])
	if lacksRights(err) {
		return ErrNoRights
	}
	if err != nil {
		return fmt.Errorf("load the idle program: %w", err)
	}
	defer idle.Close()
	pinned, err := openPins(dir)
	if err != nil {
		return err
	}
	l := newLinks(pinned, idle, nil)
	defer func() { err = errors.Join(err, l.close(), pinned.close()) }()
	if err := l.inherit(); err != nil {
		return err
	}
	for _, e := range entrances {
		err = errors.Join(err, l.detach(e.Bond))
		_ = l.attach(e.Device, idleRole) // If it is refused, Open says so.
	}
	for _, device := range exits {
		_ = l.attach(device, idleRole) // If it is refused, the legs there say so.
	}
	for _, index := range l.indexes() {
		err = errors.Join(err, l.swap(index, idleRole))
	}
	return errors.Join(err, l.pinAll(), pinned.clear(isLinkPin))
}
