package xdp

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/bpf"
)

// attach puts the ingress program on each interface. With a pin directory, it
// takes over the links that an earlier process left there, because detaching
// and attaching again resets many NICs.
func (p *Path) attach(o Options) (err error) {
	if o.PinDir != "" {
		if p.pins, err = openPins(o.PinDir); err != nil {
			return err
		}
	}
	var names []string
	for _, name := range o.Interfaces {
		iface, err := net.InterfaceByName(name)
		if err != nil {
			return fmt.Errorf("%s: no such interface", name)
		}
		pin := linkPin(iface.Index)
		l := p.pins.takeOver(pin, iface.Index, p.objects.MsfIngress)
		if l == nil {
			if l, err = link.AttachXDP(link.XDPOptions{Program: p.objects.MsfIngress, Interface: iface.Index, Flags: link.XDPDriverMode}); err != nil {
				return explainAttach(iface, err)
			}
		}
		p.links, names = append(p.links, l), append(names, pin)
	}
	if p.pins == nil {
		return nil
	}
	if err := p.pins.clear(func(name string) bool { return slices.Contains(names, name) }); err != nil {
		return err
	}
	for i, l := range p.links {
		err = errors.Join(err, l.Pin(p.pins.path(names[i])))
	}
	for name, m := range map[string]*ebpf.Map{
		bpf.MSFMapPorts: p.objects.Ports, bpf.MSFMapPlans: p.objects.Plans, bpf.MSFMapFanouts: p.objects.Fanouts,
		bpf.MSFMapCounters: p.objects.Counters, bpf.MSFMapRing: p.objects.Ring,
	} {
		err = errors.Join(err, m.Pin(p.pins.path(mapPrefix+name)))
	}
	if err != nil {
		return fmt.Errorf("pin in %s: %w", o.PinDir, err)
	}
	return nil
}

func explainAttach(iface *net.Interface, err error) error {
	const safeMTU = 3400 // A frame and its headroom must fit one page.
	switch {
	case errors.Is(err, unix.EBUSY), errors.Is(err, unix.EEXIST):
		return fmt.Errorf("%s: another XDP program is attached; if an earlier msfu left it, run msfu unload with that one's configuration", iface.Name)
	case errors.Is(err, unix.ERANGE), iface.MTU > safeMTU && iface.Flags&net.FlagLoopback == 0:
		return fmt.Errorf("%s: native XDP refused with MTU %d; lower it to %d at both ends of the link or set engine: socket", iface.Name, iface.MTU, safeMTU)
	case errors.Is(err, unix.EOPNOTSUPP), errors.Is(err, ebpf.ErrNotSupported):
		return fmt.Errorf("%s: its driver has no native XDP", iface.Name)
	}
	return fmt.Errorf("%s: attach native XDP: %w", iface.Name, err)
}

// closeLink detaches a link that is not pinned before closing it: on close
// alone, the kernel may do so too late for a process that starts next.
func closeLink(l link.Link, pinned bool) (err error) {
	if !pinned {
		err = l.Detach()
	}
	return errors.Join(err, l.Close())
}

// lacksRights reports whether loading failed for want of capabilities. Without
// CAP_PERFMON it is the verifier that refuses, as it would a faulty program.
func lacksRights(err error) bool {
	var sets [2]unix.CapUserData
	if errors.Is(err, unix.EACCES) && unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0]) == nil {
		effective := uint64(sets[1].Effective)<<32 | uint64(sets[0].Effective)
		return effective&(1<<unix.CAP_PERFMON|1<<unix.CAP_SYS_ADMIN) == 0
	}
	return errors.Is(err, unix.EPERM)
}
