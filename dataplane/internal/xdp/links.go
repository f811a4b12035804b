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

// links is the programs that we have on interfaces. Attaching the first program to a NIC, or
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

// refusal is a driver's, of a program. It is tried again at once if the NIC is no longer as it was.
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

// covering returns our link that gives a NIC its program: its own, or one that an older
// msfu put on its bond.
func (l *links) covering(device nic.NIC) (attachment, bool) {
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
	if r.mtu != device.MTU || r.hadProgram != device.HasProgram {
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

// start gives each entrance the first program, and every other inherited link the idle one.
// A bond may have slaves without XDP. What may be refused comes before any inherited link is changed.
func (l *links) start(entrances []nic.Entrance) error {
	if err := l.inherit(); err != nil {
		return err
	}
	var refusals error
	ingress := map[int]string{}
	for _, e := range entrances {
		err := l.attach(e.Device, ingressRole)
		if err != nil && e.Bond == 0 {
			return err
		}
		refusals = errors.Join(refusals, err)
		if err == nil {
			ingress[e.Index], ingress[e.Bond] = e.Device.Name, "the bond of "+e.Device.Name
		}
	}
	if len(ingress) == 0 {
		return refusals
	}
	for _, index := range l.indexes() {
		name, isEntrance := ingress[index]
		wanted := ingressRole
		if !isEntrance {
			name = fmt.Sprint("interface ", index)
			wanted = idleRole
		}
		if err := l.swap(index, wanted); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
	}
	return l.pinAll()
}

// attach gives a NIC a program, unless it has one of ours. The kernel refuses to replace another's.
func (l *links) attach(device nic.NIC, r role) error {
	if _, found := l.covering(device); found {
		return nil
	}
	attached, err := link.AttachXDP(link.XDPOptions{Program: l.programs[r], Interface: device.Index, Flags: link.XDPDriverMode})
	if err != nil {
		err = device.ExplainRefusal(err)
		l.noteRefusal(device, err)
		return err
	}
	l.set(device.Index, attachment{link: attached, role: r})
	return nil
}

// swap gives a link our program for a role. A pin says "idle" only while that is true, even after a crash.
func (l *links) swap(index int, r role) error {
	a, _ := l.get(index)
	if a.role == r && !a.inherited {
		return nil
	}
	if a.pinned && r == ingressRole {
		if err := a.link.Pin(l.pins.path(linkPin(index, r))); err != nil {
			return err
		}
	}
	if err := a.link.Update(l.programs[r]); err != nil {
		return fmt.Errorf("the link %s refuses the new program, and keeps the old; msfu unload removes it: %w", l.describe(index, a), err)
	}
	a.role = r
	a.inherited = false
	l.set(index, a)
	if a.pinned {
		return a.link.Pin(l.pins.path(linkPin(index, r)))
	}
	return nil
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
	keep := map[string]bool{}
	for _, index := range l.indexes() {
		a, _ := l.get(index)
		keep[linkPin(index, a.role)] = a.pinned
	}
	err := l.pins.clear(func(name string) bool { return !isLinkPin(name) || keep[name] })
	for _, index := range l.indexes() {
		a, _ := l.get(index)
		if a.pinned {
			continue
		}
		fault := a.link.Pin(l.pins.path(linkPin(index, a.role)))
		a.pinned = fault == nil
		l.set(index, a)
		err = errors.Join(err, fault)
	}
	if err != nil {
		return fmt.Errorf("pin in %s: %w", l.pins.dir.Name(), err)
	}
	return nil
}

func (l *links) detach(index int) error {
	a, found := l.get(index)
	if !found {
		return nil
	}
	l.mu.Lock()
	delete(l.attached, index)
	l.mu.Unlock()
	return errors.Join(a.link.Unpin(), closeLink(a.link, false))
}

// close leaves the pinned links attached.
func (l *links) close() (err error) {
	for _, index := range l.indexes() {
		a, _ := l.get(index)
		err = errors.Join(err, closeLink(a.link, a.pinned))
	}
	return err
}

// closeLink detaches a link that is not pinned before closing it: on close
// alone, the kernel may do so too late for a process that starts next.
func closeLink(l link.Link, pinned bool) (err error) {
	if !pinned {
		err = l.Detach()
	}
	return errors.Join(err, l.Close())
}
