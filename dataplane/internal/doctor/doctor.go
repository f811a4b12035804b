// Package doctor says what an engine would do on this host. It asks the same questions as the
// engine does, but attaches nothing, sends nothing and changes nothing.
package doctor

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"runtime"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/xdp"
)

// Options is the configuration to judge.
type Options struct {
	// Addr is the MB2-U address. It may be zero or absent from the host if it is Floating.
	Addr     netip.Addr
	Floating bool
	Ports    [2]uint16
	// Interfaces are those on which MB2-U arrives. The default is the one that has Addr.
	Interfaces []string
	// Exits get a program at start.
	Exits  []string
	PinDir string
	// NeedsXDP and NeedsSockets are both false if the engine is to be chosen.
	NeedsXDP, NeedsSockets bool
	// Tunnels are legs to look up.
	Tunnels []Tunnel
}

// Tunnel is a leg to look up.
type Tunnel struct {
	To     netip.AddrPort
	Source netip.Addr
	DSCP   uint8
}

type doctor struct {
	Options
	resolver  *route.Resolver
	inspector *nic.Inspector
	view      *route.View
	// pinned are the interfaces whose programs are an msfu's.
	pinned    []int
	entrances []nic.Entrance
	// cannotLoad is why the programs do not load for this user.
	cannotLoad error
	// whySockets is why the engine would be the socket engine.
	whySockets string
}

// Examine writes its findings. After that, it returns why the engine would not start, if it would not.
func Examine(w io.Writer, o Options) (err error) {
	d := &doctor{Options: o, pinned: xdp.PinnedInterfaces(o.PinDir)}
	if d.resolver, err = route.NewResolver(); err != nil {
		return err
	}
	defer d.resolver.Close()
	if d.inspector, err = nic.NewInspector(); err != nil {
		return err
	}
	defer d.inspector.Close()
	d.view = d.resolver.NewView(route.IgnoreNeighbours, func(link *route.Link) string { return d.sending(link).whySockets })
	links, err := d.view.Links()
	if err != nil {
		return err
	}

	host := section{title: "Host"}
	describeKernel(&host)
	addressFault := d.examineAddress(&host)
	engineFault := d.chooseEngine(&host)
	d.examinePins(&host)
	d.examineDescriptors(&host)
	d.examineRouting(&host)
	sections := []section{host}
	for _, link := range links {
		if !link.Loopback {
			sections = append(sections, d.examineLink(link))
		}
	}
	for _, tunnel := range o.Tunnels {
		sections = append(sections, d.examineTunnel(tunnel))
	}
	if err := write(w, sections); err != nil {
		return err
	}
	for _, fault := range []error{addressFault, engineFault} {
		if fault != nil {
			return fmt.Errorf("it would not start on this host: %w", fault)
		}
	}
	return nil
}

func describeKernel(s *section) {
	var name unix.Utsname
	_ = unix.Uname(&name) // Its argument is right.
	s.say("Kernel", fmt.Sprintf("Linux %s, with %d CPUs", unix.ByteSliceToString(name.Release[:]), runtime.NumCPU()))
}

func (d *doctor) examineAddress(s *section) error {
	holder, err := d.view.Holder(d.Addr)
	switch {
	case err == nil:
		s.say("MB2-U", fmt.Sprintf("%s, on %s%s", d.Addr, holder.Name, d.inVRF(holder)))
		if d.Floating && !slices.Contains(d.view.AddressesOf(holder), netip.PrefixFrom(d.Addr, d.Addr.BitLen())) {
			s.advise(nic.Change{Why: "the host itself has set up this address, but it floats, so msfu would remove it; drop it there, or drop mb2u.interface"})
		}
		if d.view.Unlisted(d.Addr, d.Interfaces) != nil && !d.NeedsSockets {
			s.advise(nic.Change{Why: fmt.Sprintf("add %s to xdp.interfaces, or all MB2-U that arrives there goes through sockets", holder.Name)})
		}
	case d.Floating && errors.Is(err, route.ErrNoHolder):
		s.say("MB2-U", "floats, and is added when msfc assigns an address")
		for _, name := range d.Interfaces {
			if _, err := d.view.LinkByName(name); err != nil {
				s.advise(nic.Change{Why: err.Error()})
			}
		}
	default:
		s.say("MB2-U", err.Error())
		return err
	}
	return nil
}

func (d *doctor) inVRF(link *route.Link) string {
	if link.VRF() == 0 || link.Kind == route.KindVRF {
		return ""
	}
	return " in VRF " + d.nameOf(link.VRF())
}

func (d *doctor) nameOf(index int) string {
	link, err := d.view.Link(index)
	if err != nil {
		return fmt.Sprint("interface ", index)
	}
	return link.Name
}

// chooseEngine repeats the choice of the engine, as far as that can be done without attaching.
func (d *doctor) chooseEngine(s *section) error {
	if d.NeedsSockets {
		d.whySockets = "the configuration asks for the socket engine"
		s.say("Engine", "socket: the configuration asks for it")
		return nil
	}
	d.cannotLoad = xdp.TryLoad(d.Addr)
	lacksRights := errors.Is(d.cannotLoad, xdp.ErrNoRights)
	var fault error
	d.entrances, fault = d.inspector.Entrances(d.view, d.Addr, d.Interfaces)
	way := d.bestWayIn()
	switch {
	case fault != nil:
	case d.cannotLoad != nil && !lacksRights:
		fault = d.cannotLoad
	case way.whySockets != "":
		fault = errors.New(way.whySockets)
	case lacksRights:
		s.say("Engine", "unknown: this user has "+d.cannotLoad.Error())
		s.advise(nic.Change{Why: "run msfu doctor as root; the rest of this report assumes that msfu has those rights, as its systemd unit gives them"})
		return nil
	default:
		s.say("Engine", way.String())
		return nil
	}
	d.whySockets = "the engine would be socket"
	if d.NeedsXDP {
		s.say("Engine", "none, since the configuration asks for xdp: "+fault.Error())
		return fmt.Errorf("engine xdp: %w", fault)
	}
	if xdp.IsForwarding(d.PinDir) {
		s.say("Engine", "none, since it could not replace the XDP program that is forwarding: "+fault.Error())
		return fmt.Errorf("the XDP program of an earlier run would go on forwarding: %w", fault)
	}
	s.say("Engine", "socket: "+fault.Error())
	return nil
}

// bestWayIn fails with any entrance that refuses, but for the slave of a bond while another does not.
func (d *doctor) bestWayIn() (best way) {
	for i, entrance := range d.entrances {
		w := d.receiving(entrance.Device)
		if w.whySockets != "" && entrance.Bond == 0 {
			return w
		}
		if i == 0 || best.whySockets != "" {
			best = w
		}
	}
	return best
}

func (d *doctor) examinePins(s *section) {
	if d.NeedsSockets {
		return
	}
	err := xdp.CanPin(d.PinDir)
	if errors.Is(err, unix.EACCES) {
		s.say("Pins", "unknown: "+err.Error())
	} else if err != nil {
		s.say("Pins", "none, so media would stop when msfu ends")
		s.advise(nic.Change{Why: err.Error()})
	} else {
		s.say("Pins", fmt.Sprintf("in %s, so legs in XDP outlive msfu", d.PinDir))
	}
}

func (d *doctor) examineDescriptors(s *section) {
	const forOtherUses = 256
	ports := uint64(d.Ports[1]-d.Ports[0]) + 1
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		s.say("Descriptors", "unknown: "+err.Error())
		return
	}
	// Go raises the soft limit to the hard one.
	s.say("Descriptors", fmt.Sprintf("this shell allows %d, and each of up to %d bearers needs one", limit.Max, ports))
	needed := ports + forOtherUses
	if limit.Max < needed {
		s.advise(nic.Change{
			Why:     fmt.Sprintf("give msfu at least %d descriptors, as LimitNOFILE in its systemd unit does", needed),
			Command: fmt.Sprint("ulimit -n ", needed),
		})
	}
}

func (d *doctor) examineRouting(s *section) {
	outgoing, incoming, err := d.resolver.Policies()
	switch {
	case err != nil:
		s.say("IPsec", "unknown: "+err.Error())
	case outgoing+incoming == 0:
		s.say("IPsec", "no policy covers UDP")
	default:
		s.say("IPsec", fmt.Sprintf("policies cover UDP, %d going out and %d coming in; what they cover uses sockets", outgoing, incoming))
	}
	if d.resolver.RoutesByMark() && d.whySockets == "" {
		s.advise(nic.Change{Why: "a rule routes by firewall mark, which XDP never sees; for media, route by port or DSCP, or set engine: socket"})
	}
}

func (d *doctor) hasForeignProgram(link *route.Link) bool {
	isOurs := slices.Contains(d.pinned, link.Index) || slices.Contains(d.pinned, link.Master)
	return link.HasProgram && !isOurs
}
