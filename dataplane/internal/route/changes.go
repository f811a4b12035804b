package route

import (
	"encoding/binary"
	"net/netip"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Changes is a set of kinds of change. It never says more than that: asking the kernel
// again is always right, even after lost events.
type Changes uint8

// The kinds of change.
const (
	LinkChange Changes = 1 << iota
	AddressChange
	RouteChange
	RuleChange
	NeighbourChange
	IPsecChange

	AnyChange = 1<<iota - 1
)

// Has reports whether any of some kinds is in the set.
func (c Changes) Has(kinds Changes) bool { return c&kinds != 0 }

// Interest picks the changes that matter. Routes and neighbours change all the time on a busy host.
type Interest struct {
	Route     func(destination netip.Prefix) bool
	Neighbour func(Neighbour) bool
}

func classifyIPsec(message syscall.NetlinkMessage) Changes {
	if message.Header.Type == nl.XFRM_MSG_EXPIRE {
		return 0 // It is about a security association.
	}
	return IPsecChange
}

func (i Interest) classify(message syscall.NetlinkMessage) Changes {
	switch message.Header.Type {
	case unix.RTM_NEWLINK, unix.RTM_DELLINK:
		return LinkChange
	case unix.RTM_NEWADDR, unix.RTM_DELADDR:
		return AddressChange
	case unix.RTM_NEWRULE, unix.RTM_DELRULE:
		return RuleChange
	case unix.RTM_NEWNEIGH, unix.RTM_DELNEIGH, unix.RTM_GETNEIGH:
		if i.concernsNeighbour(message.Data) {
			return NeighbourChange
		}
		return 0
	case unix.RTM_NEWROUTE, unix.RTM_DELROUTE:
		if !i.concernsRoute(message.Data) {
			return 0
		}
	}
	return RouteChange
}

func (i Interest) concernsNeighbour(message []byte) bool {
	attrs, err := parseAttributes(message, unix.SizeofNdMsg)
	if err != nil {
		return true
	}
	const indexOffset = 4
	index := int(binary.NativeEndian.Uint32(message[indexOffset:]))
	return i.Neighbour(Neighbour{Index: index, Addr: attrs.addr(netlink.NDA_DST)})
}

func (i Interest) concernsRoute(message []byte) bool {
	attrs, err := parseAttributes(message, unix.SizeofRtMsg)
	if err != nil || !attrs.has(unix.RTA_DST) {
		return true // A default route has no destination.
	}
	prefixLength := int(nl.DeserializeRtMsg(message).Dst_len)
	return i.Route(netip.PrefixFrom(attrs.addr(unix.RTA_DST), prefixLength))
}
