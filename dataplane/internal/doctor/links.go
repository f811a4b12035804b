package doctor

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
)

// verdict is how packets would pass a NIC: by XDP, unless there is a reason for sockets.
type verdict struct {
	whySockets string
	// condition is what XDP still depends on.
	condition string
}

func (v verdict) String() string {
	switch {
	case v.whySockets != "":
		return "socket: " + v.whySockets
	case v.condition != "":
		return "xdp, " + v.condition
	}
	return "xdp"
}

func (d *doctor) settings(device nic.NIC) nic.Settings {
	return d.inspector.Settings(device, d.Addr.Is6())
}

// given returns the verdict as it is once the changes that a NIC needs are taken into account.
func (v verdict) given(nicName string, changes []nic.Change) verdict {
	for _, change := range changes {
		if change.Blocks {
			return verdict{whySockets: nicName + ": " + change.Why}
		}
		if change.MayBlock {
			v.condition = "but on " + nicName + " " + change.Why
		}
	}
	return v
}

// receiving says how MB2-U would come in by a NIC.
func (d *doctor) receiving(device nic.NIC) verdict {
	switch {
	case d.hasForeignProgram(device.Link) && d.loadErr != nil:
		return verdict{condition: "if the program on " + device.Name + " is msfu's own, which this user cannot see"}
	case d.hasForeignProgram(device.Link):
		const format = "%s has XDP program %d, which is not pinned in xdp.pin_dir; msfu leaves it alone"
		return verdict{whySockets: fmt.Sprintf(format, device.Name, device.Program)}
	case !device.HasXDP():
		why := fmt.Sprintf("the driver of %s (%s) %s", device.Name, device.Driver, device.Abilities())
		return verdict{whySockets: why}
	}
	settings := d.settings(device)
	changes := slices.Concat(device.ChangesForProgram(settings), device.ChangesForReceiving(settings))
	return verdict{}.given(device.Name, changes)
}

// sending says how a leg would leave by a NIC.
func (d *doctor) sending(link *route.Link) verdict {
	device := d.inspector.Inspect(link)
	transmission, why := device.Transmission()
	switch transmission {
	case nic.Transmits:
		return verdict{}
	case nic.NeedsProbe:
		return verdict{condition: "if " + link.Name + " takes a test frame, which only msfu itself sends"}
	case nic.NeedsProgram:
		if d.isIngress(link.Index) {
			return d.receiving(device)
		}
		when := "for the first leg"
		if d.isListedExit(link.Index) {
			when = "at start"
		}
		v := verdict{condition: "once msfu has attached a program to " + link.Name + ", as it does " + when}
		changes := device.ChangesForProgram(d.settings(device))
		return v.given(link.Name, changes)
	default:
		return verdict{whySockets: why}
	}
}

// verdictOn says how the engine would use a hop.
func (d *doctor) verdictOn(hop route.Hop) string {
	switch {
	case hop.Down != "":
		return "down: " + hop.Down
	case d.whySockets != "":
		return verdict{whySockets: d.whySockets}.String()
	case hop.WhySockets != "":
		return verdict{whySockets: hop.WhySockets}.String()
	}
	link, err := d.view.Link(hop.LowerDev.Index)
	if err != nil {
		return "unknown: " + err.Error()
	}
	return d.sending(link).String()
}

func (d *doctor) examineLink(link *route.Link) section {
	s := section{title: "Interface " + link.Name}
	s.addFact("Is", d.describe(link))
	if link.IsNIC() {
		d.examineNIC(&s, d.inspector.Inspect(link))
	}
	// A slave or a bridge's port carries the legs of its master, and a VRF has none of its own.
	hasLegs := link.Kind != route.KindVRF && (link.Master == 0 || link.MasterKind == route.KindVRF)
	if hasLegs {
		s.addFact("Legs", d.verdictOn(d.view.MulticastHop(link.Name)))
	}
	if hasLegs && link.VRF() != 0 {
		const format = "a tunnel leaves here only if its target has a source in VRF %s, or msfu runs there"
		s.addFact("VRF", fmt.Sprintf(format, d.nameOf(link.VRF())))
	}
	return s
}

func (d *doctor) describe(link *route.Link) string {
	kind := link.Kind
	switch kind {
	case route.KindDevice:
		kind = "NIC"
	case route.KindBond:
		kind += " in mode " + link.BondMode()
	}
	parts := []string{kind, fmt.Sprint("MTU ", link.MTU)}
	if link.Master != 0 {
		parts = append(parts, "in "+d.nameOf(link.Master))
	}
	if link.Standby {
		parts = append(parts, "on standby")
	}
	for _, prefix := range d.view.AddressesOf(link) {
		if !prefix.Addr().IsLinkLocalUnicast() {
			parts = append(parts, prefix.String())
		}
	}
	const most = 10
	if len(parts) > most {
		parts = append(parts[:most], "and more")
	}
	return strings.Join(parts, ", ")
}

func (d *doctor) examineNIC(s *section, device nic.NIC) {
	settings := d.settings(device)
	s.addFact("Driver", device.Driver+" "+device.Abilities())
	if settings.MaxQueues > 0 {
		s.addFact("Queues", fmt.Sprintf("%d of at most %d", settings.Queues, settings.MaxQueues))
	}
	switch {
	case !device.HasProgram:
	case !d.hasForeignProgram(device.Link):
		s.addFact("Program", fmt.Sprintf("%d, msfu's own", device.Program))
	case d.loadErr != nil:
		s.addFact("Program", fmt.Sprintf("%d; this user cannot see whose it is", device.Program))
	default:
		s.addFact("Program", fmt.Sprintf("%d, not pinned in xdp.pin_dir", device.Program))
	}
	if d.NeedsSockets {
		return
	}
	s.advise(device.ChangesForProgram(settings)...)
	s.advise(device.ChangesForSending(settings)...)
	if d.isIngress(device.Index) {
		d.examineIngress(s, device, settings)
		return
	}
	transmission, _ := device.Transmission()
	if transmission == nic.NeedsProgram && device.RestartsLink() && !d.isListedExit(device.Index) {
		s.addAdvice("if legs are to leave here, add it to xdp.exits; " +
			"a first program may restart its link, which is better at start")
	}
}

func (d *doctor) isListedExit(index int) bool {
	exitNICs := d.inspector.NeedingProgram(d.view, d.Exits)
	return slices.ContainsFunc(exitNICs, func(n nic.NIC) bool { return n.Index == index })
}

func (d *doctor) isIngress(index int) bool {
	return slices.ContainsFunc(d.ingressNICs, func(e nic.IngressNIC) bool { return e.Index == index })
}

func (d *doctor) examineIngress(s *section, device nic.NIC, settings nic.Settings) {
	v := d.receiving(device)
	v.whySockets = cmp.Or(v.whySockets, d.whySockets)
	s.addFact("MB2-U", v.String())
	s.advise(device.ChangesForReceiving(settings)...)
	if d.Addr6.IsValid() {
		s.advise(device.ChangesForReceiving(d.inspector.Settings(device, true))...)
	}

	// A NIC is listed once for each of its VLANs that is named, and for each address.
	var seen []route.LowerDev
	for _, ingress := range d.ingressNICs {
		if ingress.Index != device.Index || slices.Contains(seen, ingress.LowerDev) {
			continue
		}
		seen = append(seen, ingress.LowerDev)
		if ingress.WhyDiscarded != "" {
			s.addFact("", "none is taken here while "+ingress.WhyDiscarded)
		}
		if ingress.StripsTag && device.HasXDP() {
			s.advise(nic.Change{
				Why:     "the NIC may strip VLAN tags, and XDP then takes MB2-U from every VLAN that the NIC lets in",
				Command: fmt.Sprintf("ethtool -K %s rxvlan off", device.Name),
			})
		}
	}
}

func (d *doctor) examineTunnel(t Tunnel) section {
	s := section{title: fmt.Sprintf("Leg to %s, with DSCP %d", t.To, t.DSCP)}
	flow, err := d.flowOf(t)
	if err != nil {
		s.addFact("Way", "down: "+err.Error())
		return s
	}
	found := d.view.Route(flow)
	hop := d.view.TunnelHop(flow, found, route.Hop{})

	link, err := d.view.Link(hop.Index)
	routeIsKnown := err == nil && hop.Down == "" && !hop.MayLeaveElsewhere
	if routeIsKnown {
		s.addFact("Route", fmt.Sprintf("by %s%s, from %s, next hop %s, MTU %d",
			link.Name, d.inVRF(link), found.Source, found.Next, hop.MTU))
		if d.resolver.MayHashPorts() {
			s.addFact("", "this host may choose among paths by ports, and msfu's source port will be another")
		}
	}

	// This user may be unable to read the IPsec policies, while msfu itself could.
	_, _, policiesErr := d.resolver.Policies()
	lacksOnlyPolicies := policiesErr != nil && hop.WhySockets == policiesErr.Error() && d.whySockets == ""
	if lacksOnlyPolicies {
		s.addFact("Way", "unknown: "+hop.WhySockets)
	} else {
		s.addFact("Way", d.verdictOn(hop))
	}
	return s
}

func (d *doctor) flowOf(t Tunnel) (route.Flow, error) {
	output, err := socket.NewTunnelOutput(t.To.Addr(), t.Source)
	if err != nil {
		return route.Flow{}, err
	}
	defer output.Close()
	flow, err := output.Flow(d.view)
	flow.To = t.To
	flow.DSCP = t.DSCP
	return flow, err
}
