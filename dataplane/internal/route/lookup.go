package route

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Flow is all that the kernel looks at when it routes a UDP datagram from a socket.
type Flow struct {
	To netip.AddrPort
	// Source is zero if the kernel is to choose.
	Source     netip.Addr
	SourcePort uint16
	DSCP       uint8
	// Device is the index of the VRF that the socket is bound to, or 0.
	Device int
	Mark   uint32
}

// Route is the kernel's answer for a flow.
type Route struct {
	// Down says why there is none. If it is set, nothing else is.
	Down string
	// WhySockets says why only the network stack, and not XDP, can follow it.
	WhySockets string

	Index int
	// MTU is 0 if it is the interface's.
	MTU          int
	Source, Next netip.Addr
	// InVRF means that the interface belongs to the flow's VRF.
	InVRF bool

	table int
	// pathUnknown means that the packets may leave by another of the route's interfaces.
	pathUnknown bool
}

// Route asks the kernel how it would send a flow.
func (v *View) Route(flow Flow) Route {
	route, err := v.resolver.lookUp(flow)
	if err != nil && flow.To.Addr().Is6() && !flow.Source.IsValid() {
		// An IPv6 socket that finds no route chooses a source address, and tries once more with that.
		flow.Source = sourceOfSocket(flow)
		if flow.Source.IsValid() {
			route, err = v.resolver.lookUp(flow)
		}
	}
	if err != nil {
		return Route{Down: fmt.Sprintf("no route to %s: %s", flow.To.Addr(), explainLookup(err))}
	}
	if v.resolver.lookupMayPickOtherPath(flow) {
		route.pathUnknown = true
		route.WhySockets = "the route has several paths, " +
			"and with this fib_multipath_hash_policy the kernel does not tell which it takes"
	}
	if flow.Device != 0 {
		return v.confineToVRF(flow, route)
	}
	return route
}

func explainLookup(err error) string {
	switch {
	case errors.Is(err, unix.EINVAL):
		return "a blackhole route covers it, or the source cannot reach it"
	case errors.Is(err, unix.EACCES):
		return "a route or a rule prohibits it"
	}
	return err.Error()
}

// lookupMayPickOtherPath reports whether a lookup may choose another path than a socket. For IPv4
// it hashes a made-up packet, and with a custom hash that differs from the hash of a socket's flow.
func (r *Resolver) lookupMayPickOtherPath(flow Flow) bool {
	hashIsStandard := slices.Contains([]string{hashAddresses, hashPorts, hashInnerAddresses}, r.hashPolicy4)
	if flow.To.Addr().Is6() || hashIsStandard {
		return false
	}
	entry, err := askOne(r.routeRequest(flow, unix.RTM_F_FIB_MATCH), unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return true
	}
	attrs, err := parseAttributes(entry, unix.SizeofRtMsg)
	hasOnePath := err == nil && attrs.has(unix.RTA_OIF)
	return !hasOnePath
}

// confineToVRF refuses a route that is not the VRF's own. A lookup that fails in a VRF's table
// goes on to the main table, unless the operator has added an unreachable default route.
func (v *View) confineToVRF(flow Flow, route Route) Route {
	device, err := v.Link(flow.Device)
	if err != nil {
		return Route{Down: fmt.Sprintf("the VRF toward %s: %v", flow.To.Addr(), err)}
	}
	vrf, isVRF := device.details.(*netlink.Vrf)
	if !isVRF {
		route.WhySockets = fmt.Sprintf("msfu's sockets are bound to %s, which is not a VRF", device.Name)
		return route
	}
	link, err := v.Link(route.Index)
	if err != nil {
		return Route{Down: fmt.Sprintf("the interface toward %s: %v", flow.To.Addr(), err)}
	}
	route.InVRF = link.MasterKind == KindVRF && link.Master == device.Index
	leavesVRF := link.VRF() != device.Index && route.table != int(vrf.Table)
	if leavesVRF {
		return Route{Down: fmt.Sprintf("no route to %s in VRF %s", flow.To.Addr(), device.Name)}
	}
	if flow.To.Addr().Is6() && !flow.Source.IsValid() {
		route.WhySockets = "the kernel does not tell which IPv6 address it would choose in a VRF; " +
			"give the target a source"
	}
	return route
}

// sourceOfSocket returns the address that the kernel gives an IPv6 socket for a flow, if any. It sends nothing.
func sourceOfSocket(flow Flow) netip.Addr {
	fd, err := unix.Socket(unix.AF_INET6, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return netip.Addr{}
	}
	defer unix.Close(fd)

	if err := unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_TCLASS, int(flow.DSCP)<<2); err != nil {
		return netip.Addr{}
	}
	to := &unix.SockaddrInet6{Addr: flow.To.Addr().As16(), Port: int(flow.To.Port())}
	if err := unix.Connect(fd, to); err != nil {
		return netip.Addr{}
	}
	name, _ := unix.Getsockname(fd) // Without one there is no address either.
	local, isIPv6 := name.(*unix.SockaddrInet6)
	if !isIPv6 {
		return netip.Addr{}
	}
	return netip.AddrFrom16(local.Addr)
}

func (r *Resolver) lookUp(flow Flow) (Route, error) {
	answer, err := askOne(r.routeRequest(flow, 0), unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil {
		return Route{}, err
	}
	return parseRoute(answer, flow)
}

func (r *Resolver) routeRequest(flow Flow, flags uint32) *nl.NetlinkRequest {
	to := flow.To.Addr()
	header := &nl.RtMsg{}
	header.Family = familyOf(to)
	header.Dst_len = uint8(to.BitLen())
	header.Src_len = uint8(flow.Source.BitLen())
	header.Tos = flow.DSCP << 2
	header.Flags = flags
	if to.Is4() {
		header.Flags |= unix.RTM_F_LOOKUP_TABLE // An IPv6 answer names its table anyway.
	}
	request := r.request(unix.RTM_GETROUTE, 0)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.RTA_DST, to.AsSlice()))
	request.AddData(nl.NewRtAttr(unix.RTA_IP_PROTO, []byte{unix.IPPROTO_UDP}))
	request.AddData(nl.NewRtAttr(unix.RTA_SPORT, binary.BigEndian.AppendUint16(nil, flow.SourcePort)))
	request.AddData(nl.NewRtAttr(unix.RTA_DPORT, binary.BigEndian.AppendUint16(nil, flow.To.Port())))
	request.AddData(nl.NewRtAttr(unix.RTA_OIF, nl.Uint32Attr(uint32(flow.Device))))
	request.AddData(nl.NewRtAttr(unix.RTA_MARK, nl.Uint32Attr(flow.Mark)))
	if flow.Source.IsValid() {
		request.AddData(nl.NewRtAttr(unix.RTA_SRC, flow.Source.AsSlice()))
	}
	return request
}

func parseRoute(message []byte, flow Flow) (Route, error) {
	attrs, err := parseAttributes(message, unix.SizeofRtMsg)
	if err != nil {
		return Route{}, err
	}
	route := Route{
		Index:  attrs.number(unix.RTA_OIF),
		MTU:    attrs.nested(unix.RTA_METRICS).number(unix.RTAX_MTU),
		Source: cmp.Or(flow.Source, attrs.addr(unix.RTA_PREFSRC)),
		Next:   cmp.Or(attrs.addr(unix.RTA_GATEWAY), viaOf(attrs), flow.To.Addr()),
		table:  attrs.number(unix.RTA_TABLE),
	}
	unknown := firstUnknownAttribute(attrs)
	switch {
	case nl.DeserializeRtMsg(message).Type != unix.RTN_UNICAST:
		route.WhySockets = "the route is not a plain unicast route"
	case attrs.has(unix.RTA_ENCAP), attrs.has(unix.RTA_ENCAP_TYPE):
		route.WhySockets = "the route encapsulates or rewrites packets"
	case unknown != 0:
		route.WhySockets = fmt.Sprintf("the route has attribute %d, which msfu does not know", unknown)
	case !route.Source.IsValid():
		route.WhySockets = "the route has no source address"
	}
	return route, nil
}

// viaOf returns a next hop of another family than the route's, if there is one.
func viaOf(attrs attributes) netip.Addr {
	const familyLength = 2
	via := attrs[unix.RTA_VIA]
	if len(via) < familyLength {
		return netip.Addr{}
	}
	addr, _ := netip.AddrFromSlice(via[familyLength:])
	return addr
}

// rtaNextHopID is RTA_NH_ID, which package unix lacks.
const rtaNextHopID = 30

// harmlessAttributes are those of a route that XDP follows, or that do not change a packet.
var harmlessAttributes = []uint16{
	unix.RTA_DST, unix.RTA_SRC, unix.RTA_OIF, unix.RTA_GATEWAY, unix.RTA_VIA, unix.RTA_PREFSRC,
	unix.RTA_METRICS, unix.RTA_TABLE, unix.RTA_PRIORITY, unix.RTA_PREF, unix.RTA_FLOW, unix.RTA_CACHEINFO,
	unix.RTA_EXPIRES, unix.RTA_PAD, unix.RTA_MARK, unix.RTA_UID, rtaNextHopID,
}

// firstUnknownAttribute returns the lowest type of the attributes that may change a packet
// in a way that XDP would miss, or 0.
func firstUnknownAttribute(attrs attributes) (first uint16) {
	for kind := range attrs {
		if slices.Contains(harmlessAttributes, kind) {
			continue
		}
		if first == 0 || kind < first {
			first = kind
		}
	}
	return first
}
