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

// way is how packets would pass a NIC: by XDP, unless there is a reason for sockets.
type way struct {
	whySockets string
	// proviso is what XDP still depends on.
	proviso string
}

func (w way) String() string {
	switch {
	case w.whySockets != "":
		return "socket: " + w.whySockets
	case w.proviso != "":
		return "xdp, " + w.proviso
	}
	return "xdp"
}

func (d *doctor) settings(device nic.NIC) nic.Settings {
	return d.inspector.Settings(device, d.Addr.Is6())
}

// unless returns a way that heeds the changes that a NIC needs.
func (w way) unless(name string, changes []nic.Change) way {
	for _, change := range changes {
		if change.Blocks {
			return way{whySockets: name + ": " + change.Why}
		}
		if change.MayBlock {
			w.proviso = "but on " + name + " " + change.Why
		}
	}
	return w
}

func (d *doctor) receiving(device nic.NIC) way {
	switch {
	case d.hasForeignProgram(device.Link) && d.cannotLoad != nil:
		return way{proviso: "if the program on " + device.Name + " is msfu's own, which this user cannot see"}
	case d.hasForeignProgram(device.Link):
		return way{whySockets: fmt.Sprintf("%s has XDP program %d, which is not pinned in xdp.pin_dir; msfu leaves it alone", device.Name, device.Program)}
	case !device.HasXDP():
		return way{whySockets: fmt.Sprintf("the driver of %s (%s) %s", device.Name, device.Driver, device.Abilities())}
	}
	settings := d.settings(device)
	return way{}.unless(device.Name, slices.Concat(device.ChangesForProgram(settings), device.ChangesForReceiving(settings)))
}

func (d *doctor) sending(link *route.Link) way {
	device := d.inspector.Inspect(link)
	transmission, why := device.Transmission()
	switch transmission {
	case nic.Transmits:
		return way{}
	case nic.NeedsProbe:
		return way{proviso: "if " + link.Name + " takes a test frame, which only msfu itself sends"}
	case nic.NeedsProgram:
		if d.isEntrance(link.Index) {
			return d.receiving(device)
		}
		w := way{proviso: "once msfu has attached a program to " + link.Name + ", as it does for the first leg"}
		if d.isListedExit(link.Index) {
			w.proviso = "once msfu has attached a program to " + link.Name + ", as it does at start"
		}
		return w.unless(link.Name, device.ChangesForProgram(d.settings(device)))
	default:
		return way{whySockets: why}
	}
}

// wayOf words a hop as the engine would use it.
func (d *doctor) wayOf(hop route.Hop) string {
	switch {
	case hop.Down != "":
		return "down: " + hop.Down
	case d.whySockets != "":
		return way{whySockets: d.whySockets}.String()
	case hop.Indirect != "":
		return way{whySockets: hop.Indirect}.String()
	}
	link, err := d.view.Link(hop.Wire.Index)
	if err != nil {
		return "unknown: " + err.Error()
	}
	return d.sending(link).String()
}

func (d *doctor) examineLink(link *route.Link) section {
	s := section{title: "Interface " + link.Name}
	s.say("Is", d.describe(link))
	if link.IsNIC() {
		d.examineNIC(&s, d.inspector.Inspect(link))
	}
	// A slave or a bridge's port carries the legs of its master, and a VRF has none of its own.
	hasLegs := link.Kind != route.KindVRF && (link.Master == 0 || link.MasterKind == route.KindVRF)
	if hasLegs {
		s.say("Legs", d.wayOf(d.view.MulticastHop(link.Name)))
	}
	if hasLegs && link.VRF() != 0 {
		s.say("VRF", fmt.Sprintf("a tunnel leaves here only if its target has a source in VRF %s, or msfu runs there", d.nameOf(link.VRF())))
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
	s.say("Driver", device.Driver+" "+device.Abilities())
	if settings.MaxQueues > 0 {
		s.say("Queues", fmt.Sprintf("%d of at most %d", settings.Queues, settings.MaxQueues))
	}
	switch {
	case !device.HasProgram:
	case !d.hasForeignProgram(device.Link):
		s.say("Program", fmt.Sprintf("%d, msfu's own", device.Program))
	case d.cannotLoad != nil:
		s.say("Program", fmt.Sprintf("%d; this user cannot see whose it is", device.Program))
	default:
		s.say("Program", fmt.Sprintf("%d, not pinned in xdp.pin_dir", device.Program))
	}
	if d.NeedsSockets {
		return
	}
	s.advise(device.ChangesForProgram(settings)...)
	s.advise(device.ChangesForSending(settings)...)
	if d.isEntrance(device.Index) {
		d.examineEntrance(s, device, settings)
		return
	}
	transmission, _ := device.Transmission()
	if transmission == nic.NeedsProgram && device.RestartsLink() && !d.isListedExit(device.Index) {
		s.advise(nic.Change{Why: "if legs are to leave here, add it to xdp.exits; a first program may restart its link, which is better at start"})
	}
}

func (d *doctor) isListedExit(index int) bool {
	return slices.ContainsFunc(d.inspector.Unprepared(d.view, d.Exits), func(n nic.NIC) bool { return n.Index == index })
}

func (d *doctor) isEntrance(index int) bool {
	return slices.ContainsFunc(d.entrances, func(e nic.Entrance) bool { return e.Index == index })
}

func (d *doctor) examineEntrance(s *section, device nic.NIC, settings nic.Settings) {
	w := d.receiving(device)
	w.whySockets = cmp.Or(w.whySockets, d.whySockets)
	s.say("MB2-U", w.String())
	s.advise(device.ChangesForReceiving(settings)...)
	// A NIC is an entrance once for each of its VLANs that is named.
	for _, entrance := range d.entrances {
		if entrance.Index != device.Index {
			continue
		}
		if entrance.Closed != "" {
			s.say("", "none is taken here while "+entrance.Closed)
		}
		if entrance.Strips && device.HasXDP() {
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
		s.say("Way", "down: "+err.Error())
		return s
	}
	found := d.view.Route(flow)
	hop := d.view.TunnelHop(flow, found, route.Hop{})
	if link, err := d.view.Link(hop.Index); err == nil && hop.Down == "" && !hop.MayLeaveElsewhere {
		s.say("Route", fmt.Sprintf("by %s%s, from %s, next hop %s, MTU %d", link.Name, d.inVRF(link), found.Source, found.Next, hop.MTU))
		if d.resolver.MayHashPorts() {
			s.say("", "this host may choose among paths by ports, and msfu's source port will be another")
		}
	}
	if _, _, err := d.resolver.Policies(); err != nil && hop.Indirect == err.Error() && d.whySockets == "" {
		s.say("Way", "unknown: "+hop.Indirect)
	} else {
		s.say("Way", d.wayOf(hop))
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
