package xdp

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
)

// role says which program a NIC has.
type role int

const (
	// idleRole is for a NIC that only sends, or that is to receive later.
	idleRole role = iota
	ingressRole
)

// refusalSuspension is how long a driver that has refused a program is first left alone.
// Some take the link down before they find that they must refuse.
const refusalSuspension = 10 * time.Second

// links is the BPF links by which our programs are on interfaces. Attaching a first program to a NIC, or
// detaching the last, restarts many a link, whereas swapping one for another loses no frame.
// So a NIC keeps its link until the pins are removed, through every change of role and of process.
type links struct {
	pins     *pins
	programs map[role]*ebpf.Program

	// mu lets the two maps be read while one goroutine changes links. It is never held across a system call.
	mu       sync.Mutex
	attached map[int]attachment
	refusals map[int]refusal
}

type attachment struct {
	link link.Link
	role role
	// inherited means that the program is still an earlier process's.
	inherited, pinned bool
}

// refusal records that a driver has refused a program. The program is offered again at once if
// the NIC's MTU or its other program has changed.
type refusal struct {
	suspension
	mtu        int
	hadProgram bool
}

func newLinks(p *pins, idle, ingress *ebpf.Program) *links {
	return &links{
		pins:     p,
		programs: map[role]*ebpf.Program{idleRole: idle, ingressRole: ingress},
		attached: map[int]attachment{},
		refusals: map[int]refusal{},
	}
}

func (l *links) get(index int) (attachment, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a, found := l.attached[index]
	return a, found
}

func (l *links) set(index int, a attachment) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.attached[index] = a
	delete(l.refusals, index)
}

func (l *links) indexes() []int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Sorted(maps.Keys(l.attached))
}

// linkFor returns our link that gives a NIC its program: its own, or one that an older
// msfu put on its bond.
func (l *links) linkFor(device nic.NIC) (attachment, bool) {
	if a, found := l.get(device.Index); found {
		return a, true
	}
	return l.get(device.Master)
}

// refusalOf returns why a NIC is not to be offered a program now, or "".
func (l *links) refusalOf(device nic.NIC) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.refusals[device.Index]
	hasChanged := r.mtu != device.MTU || r.hadProgram != device.HasProgram
	if hasChanged {
		return ""
	}
	return r.reason()
}

func (l *links) noteRefusal(device nic.NIC, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r := l.refusals[device.Index]
	r.mtu = device.MTU
	r.hadProgram = device.HasProgram
	r.begin(err.Error(), refusalSuspension)
	l.refusals[device.Index] = r
}

// inherit opens the links that an earlier process pinned, and changes none of them.
func (l *links) inherit() error {
	if l.pins == nil {
		return nil
	}
	for _, pinned := range pinnedLinks(l.pins.dir.Name()) {
		_, known := l.get(pinned.index)
		if known || !pinned.isCurrent() {
			continue
		}
		opened, err := link.LoadPinnedLink(l.pins.path(pinned.name), nil)
		if err != nil {
			return fmt.Errorf("open %s: %w", l.pins.path(pinned.name), err)
		}
		l.set(pinned.index, attachment{link: opened, role: roleOfPin(pinned.name), inherited: true, pinned: true})
	}
	return nil
}

// start gives each ingress NIC the ingress program, and every other inherited link the idle one.
// A bond may have slaves without XDP. What may be refused comes before any inherited link is changed.
func (l *links) start(ingressNICs []nic.IngressNIC) error {
	if err := l.inherit(); err != nil {
		return err
	}

	var slaveRefusals []error
	ingressNames := map[int]string{}
	for _, ingress := range ingressNICs {
		err := l.attach(ingress.Device, ingressRole)
		switch {
		case err == nil:
			ingressNames[ingress.Index] = ingress.Device.Name
			ingressNames[ingress.Bond] = "the bond of " + ingress.Device.Name
		case ingress.ForAddr6:
			// The bearers' sockets take what comes there.
		case ingress.Bond != 0:
			slaveRefusals = append(slaveRefusals, err)
		default:
			return err
		}
	}
	if len(ingressNames) == 0 {
		return errors.Join(slaveRefusals...)
	}

	for _, index := range l.indexes() {
		name, isIngress := ingressNames[index]
		wanted := ingressRole
		if !isIngress {
			name = fmt.Sprint("interface ", index)
			wanted = idleRole
		}
		if err := l.swap(index, wanted); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return l.pinAll()
}

// attachIfDue offers a program to a NIC that has none of ours and has not refused one lately.
// It reports whether it has tried.
func (l *links) attachIfDue(device nic.NIC, wanted role) bool {
	_, isAttached := l.linkFor(device)
	if isAttached || l.refusalOf(device) != "" {
		return false
	}
	_ = l.attach(device, wanted) // An error is noted as a refusal.
	return true
}

// attach gives a NIC a program, unless it has one of ours. The kernel refuses to replace another's.
func (l *links) attach(device nic.NIC, wanted role) error {
	if _, found := l.linkFor(device); found {
		return nil
	}
	attached, err := link.AttachXDP(link.XDPOptions{
		Program:   l.programs[wanted],
		Interface: device.Index,
		Flags:     link.XDPDriverMode,
	})
	if err != nil {
		err = device.ExplainRefusal(err)
		l.noteRefusal(device, err)
		return err
	}
	l.set(device.Index, attachment{link: attached, role: wanted})
	return nil
}

// swap gives a link our program for a role. A pin's name must say "idle" only while that is true,
// even after a crash. So it is renamed before a change to the ingress role, and after a change from it.
func (l *links) swap(index int, wanted role) error {
	attached, _ := l.get(index)
	if attached.role == wanted && !attached.inherited {
		return nil
	}
	if attached.pinned && wanted == ingressRole {
		if err := l.pin(index, attached.link, wanted); err != nil {
			return err
		}
	}
	if err := attached.link.Update(l.programs[wanted]); err != nil {
		return fmt.Errorf("the link %s refuses the new program, and keeps the old; msfu unload removes it: %w",
			l.describe(index, attached), err)
	}

	attached.role = wanted
	attached.inherited = false
	l.set(index, attached)
	if attached.pinned {
		return l.pin(index, attached.link, wanted)
	}
	return nil
}

// pin pins a link under the name for a role, or moves its pin there.
func (l *links) pin(index int, bpfLink link.Link, named role) error {
	return bpfLink.Pin(l.pins.path(linkPin(index, named)))
}

func (l *links) describe(index int, a attachment) string {
	if !a.pinned {
		return fmt.Sprint("of interface ", index)
	}
	return l.pins.path(linkPin(index, a.role))
}

// pinAll pins the new links, and removes the pins of any others.
func (l *links) pinAll() error {
	if l.pins == nil {
		return nil
	}
	inUse := map[string]bool{}
	for _, index := range l.indexes() {
		attached, _ := l.get(index)
		inUse[linkPin(index, attached.role)] = attached.pinned
	}
	removeErr := l.pins.removeAllExcept(func(name string) bool { return !isLinkPin(name) || inUse[name] })

	errs := []error{removeErr}
	for _, index := range l.indexes() {
		attached, _ := l.get(index)
		if attached.pinned {
			continue
		}
		err := l.pin(index, attached.link, attached.role)
		errs = append(errs, err)
		attached.pinned = err == nil
		l.set(index, attached)
	}
	if err := errors.Join(errs...); err != nil {
		return fmt.Errorf("pin in %s: %w", l.pins.dir.Name(), err)
	}
	return nil
}

func (l *links) detach(index int) error {
	attached, found := l.get(index)
	if !found {
		return nil
	}
	l.mu.Lock()
	delete(l.attached, index)
	l.mu.Unlock()

	unpinErr := attached.link.Unpin()
	return errors.Join(unpinErr, detachAndClose(attached.link))
}

// close leaves the pinned links attached.
func (l *links) close() error {
	var errs []error
	for _, index := range l.indexes() {
		attached, _ := l.get(index)
		if attached.pinned {
			errs = append(errs, attached.link.Close())
		} else {
			errs = append(errs, detachAndClose(attached.link))
		}
	}
	return errors.Join(errs...)
}

// detachAndClose detaches a link first: on close alone, the kernel may do so too late
// for a process that starts next.
func detachAndClose(bpfLink link.Link) error {
	detachErr := bpfLink.Detach()
	return errors.Join(detachErr, bpfLink.Close())
}
