package route

import (
	"encoding/binary"
	"errors"
	"net"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The kinds of interface that this package understands. Hardware has the kind "device".
const (
	KindDevice = "device"
	KindVeth   = "veth"
	KindVLAN   = "vlan"
	KindBond   = "bond"
	KindBridge = "bridge"
	KindVRF    = "vrf"
)

// ErrNoLink means that no interface has a name or an index.
var ErrNoLink = errors.New("no such interface")

// Link is a network interface.
type Link struct {
	Index      int
	Name, Kind string
	MAC        [6]byte
	// MTU6 is the limit for IPv6, which a router's advertisement may have lowered.
	MTU, MTU6          int
	Ethernet, Loopback bool
	Up, Carrier        bool
	// NoARP means that the kernel does not ask for the addresses of its neighbours.
	NoARP bool
	// Program is the ID of its XDP program, if HasProgram. Native means that the driver runs it.
	Program            uint32
	HasProgram, Native bool

	// Master is the index of the bond, bridge or VRF that it belongs to, and MasterKind that one's kind.
	Master     int
	MasterKind string
	// Standby is set on a slave or a bridge's port whose master discards what it receives.
	Standby bool

	details netlink.Link
}

// IsNIC reports whether the link is one that XDP may be attached to or send on. Anything
// that passes frames on to other interfaces is not: a bond does so without checking that they
// can take XDP frames, which crashes Linux 6.1.
func (l *Link) IsNIC() bool { return l.Kind == KindDevice || l.Kind == KindVeth }

// VRF returns the index of the VRF that the link is or belongs to, or 0.
func (l *Link) VRF() int {
	switch {
	case l.Kind == KindVRF:
		return l.Index
	case l.MasterKind == KindVRF:
		return l.Master
	}
	return 0
}

// BondMode names a bond's mode, and is empty for any other link.
func (l *Link) BondMode() string {
	if bond, isBond := l.details.(*netlink.Bond); isBond {
		return bond.Mode.String()
	}
	return ""
}

// linkRequest asks for a link. It leaves out the statistics, and the virtual functions,
// whose statistics come from firmware.
func (r *Resolver) linkRequest(index, flags int) *nl.NetlinkRequest {
	const skipStatistics = 1 << 3 // RTEXT_FILTER_SKIP_STATS
	header := nl.NewIfInfomsg(unix.AF_UNSPEC)
	header.Index = int32(index)
	request := r.request(unix.RTM_GETLINK, flags)
	request.AddData(header)
	request.AddData(nl.NewRtAttr(unix.IFLA_EXT_MASK, nl.Uint32Attr(skipStatistics)))
	return request
}

// readLink finds a link by its index or, if that is 0, by its name.
func (r *Resolver) readLink(index int, name string) (*Link, error) {
	request := r.linkRequest(index, 0)
	if index == 0 {
		request.AddData(nl.NewRtAttr(unix.IFLA_IFNAME, nl.ZeroTerminated(name)))
	}
	answer, err := askOne(request, unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if errors.Is(err, unix.ENODEV) {
		return nil, ErrNoLink
	}
	if err != nil {
		return nil, err
	}
	return parseLink(answer)
}

// readLinks returns the slaves of a master or, if that is 0, every link.
func (r *Resolver) readLinks(master int) ([]*Link, error) {
	request := r.linkRequest(0, unix.NLM_F_DUMP)
	if master != 0 {
		request.AddData(nl.NewRtAttr(unix.IFLA_MASTER, nl.Uint32Attr(uint32(master))))
	}
	answers, err := dump(request, unix.NETLINK_ROUTE, unix.RTM_NEWLINK)
	if err != nil {
		return nil, err
	}
	links := make([]*Link, len(answers))
	for i, answer := range answers {
		links[i], err = parseLink(answer)
		if err != nil {
			return nil, err
		}
	}
	return links, nil
}

func parseLink(message []byte) (*Link, error) {
	raw, err := parseAttributes(message, unix.SizeofIfInfomsg)
	if err != nil {
		return nil, err
	}
	details, err := netlink.LinkDeserialize(nil, message)
	if err != nil {
		return nil, err
	}
	attrs := details.Attrs()
	info := raw.nested(unix.IFLA_LINKINFO)
	link := &Link{
		Index:      attrs.Index,
		Name:       attrs.Name,
		Kind:       details.Type(),
		MTU:        attrs.MTU,
		MTU6:       ipv6MTU(raw, attrs.MTU),
		Ethernet:   attrs.EncapType == "ether",
		Loopback:   attrs.Flags&net.FlagLoopback != 0,
		Up:         attrs.Flags&net.FlagUp != 0,
		Carrier:    attrs.RawFlags&unix.IFF_LOWER_UP != 0,
		NoARP:      attrs.RawFlags&unix.IFF_NOARP != 0,
		Master:     attrs.MasterIndex,
		MasterKind: info.text(unix.IFLA_INFO_SLAVE_KIND),
		details:    details,
	}
	link.Standby = isStandby(link.MasterKind, info.nested(unix.IFLA_INFO_SLAVE_DATA))
	copy(link.MAC[:], attrs.HardwareAddr)
	xdp := attrs.Xdp
	if xdp != nil {
		link.Program = xdp.ProgId
		link.HasProgram = xdp.Attached
		link.Native = raw.nested(unix.IFLA_XDP).has(unix.IFLA_XDP_DRV_PROG_ID)
	}
	return link, nil
}

func isStandby(masterKind string, slaveData attributes) bool {
	const bondActive, bridgeForwarding = "\x00", "\x03" // BOND_STATE_ACTIVE, BR_STATE_FORWARDING
	switch masterKind {
	case KindBond:
		return string(slaveData[unix.IFLA_BOND_SLAVE_STATE]) != bondActive
	case KindBridge:
		return string(slaveData[unix.IFLA_BRPORT_STATE]) != bridgeForwarding
	}
	return false
}

func ipv6MTU(raw attributes, linkMTU int) int {
	const offset = 2 * 4 // Of DEVCONF_MTU6, in an array of 32-bit settings.
	settings := raw.nested(unix.IFLA_AF_SPEC).nested(unix.AF_INET6)[unix.IFLA_INET6_CONF]
	if len(settings) < offset+4 {
		return linkMTU
	}
	return min(linkMTU, int(binary.NativeEndian.Uint32(settings[offset:])))
}
