// Package doctor says what an engine would do on this host. It asks the same questions as the
// engine does, but attaches nothing, sends nothing and changes nothing.
//
// doctor.go has the findings about the host, links.go those about each interface and tunnel,
// and report.go the format.
package doctor

import (
	"cmp"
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

// Options is the configuration to examine.
type Options struct {
	// Addr is the MB2-U address. It may be zero or absent from the host if it is Floating.
	Addr netip.Addr
	// Addr6 is the IPv6 address that goes with an IPv4 Addr, or zero.
	Addr6    netip.Addr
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
	pinned      []int
	ingressNICs []nic.IngressNIC
	// loadErr is why the programs do not load for this user.
	loadErr error
	// whySockets is why the engine would be the socket engine.
	whySockets string
}

// Examine writes its findings. After that, it returns why the engine would not start, if it would not.
func Examine(w io.Writer, options Options) (err error) {
	d := &doctor{Options: options, pinned: xdp.PinnedInterfaces(options.PinDir)}
	d.resolver, err = route.NewResolver()
	if err != nil {
		return err
	}
	defer d.resolver.Close()
	d.inspector, err = nic.NewInspector()
	if err != nil {
		return err
	}
	defer d.inspector.Close()
	checkTransmit := func(link *route.Link) string { return d.sending(link).whySockets }
	d.view = d.resolver.NewView(route.IgnoreNeighbours, checkTransmit)
	links, err := d.view.Links()
	if err != nil {
		return err
	}

	host := section{title: "Host"}
	describeKernel(&host)
	addressFault := d.examineAddress(&host)
	engineFault := d.chooseEngine(&host)
	d.examineAddress6(&host)
	d.examinePins(&host)
	d.examineDescriptors(&host)
	d.examineRouting(&host)

	sections := []section{host}
	for _, link := range links {
		if !link.Loopback {
			sections = append(sections, d.examineLink(link))
		}
	}
	for _, tunnel := range options.Tunnels {
		sections = append(sections, d.examineTunnel(tunnel))
	}
	if err := write(w, sections); err != nil {
		return err
	}

	fault := cmp.Or(addressFault, engineFault)
	if fault != nil {
		return fmt.Errorf("it would not start on this host: %w", fault)
	}
	return nil
}

func describeKernel(s *section) {
	var name unix.Utsname
	_ = unix.Uname(&name) // It fails only for a bad pointer.
	release := unix.ByteSliceToString(name.Release[:])
	s.addFact("Kernel", fmt.Sprintf("Linux %s, with %d CPUs", release, runtime.NumCPU()))
}

func (d *doctor) examineAddress(s *section) error {
	link, err := d.view.LinkWithAddress(d.Addr)
	if d.Floating && errors.Is(err, route.ErrAddressNotFound) {
		s.addFact("MB2-U", "floats, and is added when msfc assigns an address")
		for _, name := range d.Interfaces {
			if _, err := d.view.LinkByName(name); err != nil {
				s.addAdvice(err.Error())
			}
		}
		return nil
	}
	if err != nil {
		s.addFact("MB2-U", err.Error())
		return err
	}

	d.describeAddress(s, "MB2-U", d.Addr, link)
	return nil
}

// examineAddress6 also adds that address's NICs to d.ingressNICs. They have no say in the choice of the engine.
func (d *doctor) examineAddress6(s *section) {
	const label = "MB2-U, IPv6"
	if !d.Addr6.IsValid() {
		return
	}
	link, err := d.view.LinkWithAddress(d.Addr6)
	if d.Floating && errors.Is(err, route.ErrAddressNotFound) {
		s.addFact(label, d.Addr6.String()+" floats with the IPv4 address")
		return
	}
	if err != nil {
		s.addFact(label, err.Error())
		s.addAdvice("add mb2u.address6 to an interface; until then, servers are given only the IPv4 address")
		return
	}

	d.describeAddress(s, label, d.Addr6, link)
	if d.whySockets != "" {
		return
	}
	nics, err := d.inspector.IngressNICs6(d.view, d.Addr6, d.Interfaces)
	d.ingressNICs = append(d.ingressNICs, nics...)
	if err != nil {
		s.addFact("", "it may be taken by sockets: "+err.Error())
	}
}

func (d *doctor) describeAddress(s *section, label string, addr netip.Addr, link *route.Link) {
	s.addFact(label, fmt.Sprintf("%s, on %s%s", addr, link.Name, d.inVRF(link)))
	asMSFUAddsIt := netip.PrefixFrom(addr, addr.BitLen())
	if d.Floating && !slices.Contains(d.view.AddressesOf(link), asMSFUAddsIt) {
		s.addAdvice("the host itself has set up this address, but it floats, so msfu would remove it; " +
			"drop it there, or drop mb2u.interface")
	}
	if d.view.UnlistedLink(addr, d.Interfaces) != nil && !d.NeedsSockets {
		s.addAdvice("add " + link.Name + " to xdp.interfaces, or all MB2-U that arrives there goes through sockets")
	}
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
		s.addFact("Engine", "socket: the configuration asks for it")
		return nil
	}

	d.loadErr = xdp.TryLoad(d.Addr)
	lacksRights := errors.Is(d.loadErr, xdp.ErrNoRights)
	var ingressErr error
	d.ingressNICs, ingressErr = d.inspector.IngressNICs(d.view, d.Addr, d.Interfaces)
	ingress := d.bestIngressVerdict()
	switch {
	case ingressErr != nil:
		return d.explainNoXDP(s, ingressErr)
	case d.loadErr != nil && !lacksRights:
		return d.explainNoXDP(s, d.loadErr)
	case ingress.whySockets != "":
		return d.explainNoXDP(s, errors.New(ingress.whySockets))
	case lacksRights:
		s.addFact("Engine", "unknown: this user has "+d.loadErr.Error())
		s.addAdvice("run msfu doctor as root; " +
			"the rest of this report assumes that msfu has those rights, as its systemd unit gives them")
	default:
		s.addFact("Engine", ingress.String())
	}
	return nil
}

// explainNoXDP says what happens since XDP cannot be used. It returns an error if msfu would not start.
func (d *doctor) explainNoXDP(s *section, why error) error {
	d.whySockets = "the engine would be socket"
	if d.NeedsXDP {
		s.addFact("Engine", "none, since the configuration asks for xdp: "+why.Error())
		return fmt.Errorf("engine xdp: %w", why)
	}
	if xdp.IsForwarding(d.PinDir) {
		s.addFact("Engine", "none, since it could not replace the XDP program that is forwarding: "+why.Error())
		return fmt.Errorf("the XDP program of an earlier run would go on forwarding: %w", why)
	}
	s.addFact("Engine", "socket: "+why.Error())
	return nil
}

// bestIngressVerdict is against XDP if any ingress NIC refuses it. The slave of a bond
// may refuse it, as long as another NIC does not.
func (d *doctor) bestIngressVerdict() (best verdict) {
	for i, ingress := range d.ingressNICs {
		v := d.receiving(ingress.Device)
		if v.whySockets != "" && ingress.Bond == 0 {
			return v
		}
		if i == 0 || best.whySockets != "" {
			best = v
		}
	}
	return best
}

func (d *doctor) examinePins(s *section) {
	if d.NeedsSockets {
		return
	}
	err := xdp.CanPin(d.PinDir)
	switch {
	case errors.Is(err, unix.EACCES):
		s.addFact("Pins", "unknown: "+err.Error())
	case err != nil:
		s.addFact("Pins", "none, so media would stop when msfu ends")
		s.addAdvice(err.Error())
	default:
		s.addFact("Pins", fmt.Sprintf("in %s, so legs in XDP outlive msfu", d.PinDir))
	}
}

func (d *doctor) examineDescriptors(s *section) {
	const forOtherUses = 256
	ports := uint64(d.Ports[1]-d.Ports[0]) + 1
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		s.addFact("Descriptors", "unknown: "+err.Error())
		return
	}
	// Go raises the soft limit to the hard one.
	each := "one"
	needed := ports + forOtherUses
	if d.Addr6.IsValid() {
		each = "two"
		needed += ports
	}
	allowed := fmt.Sprintf("this shell allows %d, and each of up to %d bearers needs %s", limit.Max, ports, each)
	s.addFact("Descriptors", allowed)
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
		s.addFact("IPsec", "unknown: "+err.Error())
	case outgoing+incoming == 0:
		s.addFact("IPsec", "no policy covers UDP")
	default:
		const format = "policies cover UDP, %d going out and %d coming in; what they cover uses sockets"
		s.addFact("IPsec", fmt.Sprintf(format, outgoing, incoming))
	}
	if d.resolver.RoutesByMark() && d.whySockets == "" {
		s.addAdvice("a rule routes by firewall mark, which XDP never sees; " +
			"for media, route by port or DSCP, or set engine: socket")
	}
}

func (d *doctor) hasForeignProgram(link *route.Link) bool {
	isOurs := slices.Contains(d.pinned, link.Index) || slices.Contains(d.pinned, link.Master)
	return link.HasProgram && !isOurs
}
