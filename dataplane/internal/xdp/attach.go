package xdp

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// Needs is the programs that the host's NICs should have.
type Needs struct {
	// IngressNICs need the ingress program, and Exits need any.
	IngressNICs []nic.IngressNIC
	Exits       []nic.NIC
	// Obsolete are the indexes of interfaces whose links are to go.
	Obsolete []int
}

// Attached returns the indexes of the interfaces that have a link of ours.
func (p *Path) Attached() []int { return p.links.indexes() }

// Receives reports whether a NIC has the ingress program.
func (p *Path) Receives(device nic.NIC) bool {
	attached, found := p.links.linkFor(device)
	return found && attached.role == ingressRole
}

// AttachRefusal returns why a NIC has refused a program, until it is time to offer one again.
func (p *Path) AttachRefusal(device nic.NIC) string { return p.links.refusalOf(device) }

// Attach gives the NICs the programs that they need, and reports whether it has tried anything.
// A driver may take seconds, so one goroutine may call it beside any other method but TakeOver and
// Close. A driver's refusal is no error here: see [Path.AttachRefusal].
func (p *Path) Attach(needs Needs) (tried bool, err error) {
	var errs []error
	for _, index := range needs.Obsolete {
		tried = true
		errs = append(errs, p.links.detach(index))
	}
	for _, ingress := range needs.IngressNICs {
		if p.links.attachIfDue(ingress.Device, ingressRole) {
			tried = true
		}
	}
	for _, device := range needs.Exits {
		if p.links.attachIfDue(device, idleRole) {
			tried = true
		}
	}
	for _, index := range p.links.indexes() {
		current, _ := p.links.get(index)
		wanted := needs.roleOf(index)
		if current.role != wanted {
			tried = true
			errs = append(errs, p.links.swap(index, wanted))
		}
	}
	if tried {
		errs = append(errs, p.links.pinAll())
	}
	return tried, errors.Join(errs...)
}

// roleOf returns the role that an interface's link should have.
func (n Needs) roleOf(index int) role {
	for _, ingress := range n.IngressNICs {
		if ingress.Index == index || ingress.Bond == index {
			return ingressRole
		}
	}
	return idleRole
}

// KeepIdle ends the forwarding that is pinned in dir, but leaves the idle program on every NIC that had
// a program of ours, and puts it on the given NICs too. A later [Open] then restarts no link.
func KeepIdle(dir string, ingressNICs []nic.IngressNIC, exits []nic.NIC) (err error) {
	idle, err := loadIdleProgram()
	if err != nil {
		return err
	}
	defer idle.Close()

	pinned, err := openPins(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, pinned.close()) }()
	idleLinks := newLinks(pinned, idle, nil)
	defer func() { err = errors.Join(err, idleLinks.close()) }()
	if err := idleLinks.inherit(); err != nil {
		return err
	}

	var errs []error
	for _, ingress := range ingressNICs {
		errs = append(errs, idleLinks.detach(ingress.Bond))
		_ = idleLinks.attach(ingress.Device, idleRole) // If it is refused, Open says so.
	}
	for _, device := range exits {
		_ = idleLinks.attach(device, idleRole) // If it is refused, the legs there say so.
	}
	for _, index := range idleLinks.indexes() {
		errs = append(errs, idleLinks.swap(index, idleRole))
	}
	errs = append(errs, idleLinks.pinAll())
	errs = append(errs, pinned.removeAllExcept(isLinkPin))
	return errors.Join(errs...)
}

func loadIdleProgram() (*ebpf.Program, error) {
	spec, err := bpf.LoadMSF()
	if err != nil {
		return nil, err
	}
	idle, err := ebpf.NewProgram(spec.Programs[bpf.MSFProgMsfIdle])
	if lacksRights(err) {
		return nil, ErrNoRights
	}
	if err != nil {
		return nil, fmt.Errorf("load the idle program: %w", err)
	}
	return idle, nil
}
