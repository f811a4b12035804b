package route

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// Neighbour is a next hop, on the interface with an index.
type Neighbour struct {
	Index int
	Addr  netip.Addr
}

// neighbourEntry is the kernel's entry for a neighbour. It is zero if there is none.
type neighbourEntry struct {
	exists bool
	state  int
	mac    []byte
	// err is why the kernel could not be asked, or made to resolve the address.
	err error
}

func (e neighbourEntry) isResolved() bool {
	const known = netlink.NUD_PERMANENT | netlink.NUD_NOARP | netlink.NUD_REACHABLE |
		netlink.NUD_STALE | netlink.NUD_DELAY | netlink.NUD_PROBE
	return e.state&known != 0 && len(e.mac) == len(Hop{}.NextMAC)
}

// addNeighbour gives a hop that suits XDP its next hop's Ethernet address, or leaves it to sockets. The
// next hops of sockets are kept resolved too: left to itself, the kernel would try a stale
// address on the first packet after a pause.
func (v *View) addNeighbour(hop *Hop, last Hop) {
	if v.neighbourMode == IgnoreNeighbours {
		return
	}
	entry := v.neighbour(hop.Neighbour())
	if !hop.SuitsXDP() {
		return
	}
	workedBefore := last.SuitsXDP() && last.Neighbour() == hop.Neighbour()
	switch {
	case entry.isResolved():
		copy(hop.NextMAC[:], entry.mac)
	case workedBefore && entry.state != netlink.NUD_FAILED:
		// A flushed entry says nothing against the address that worked a moment ago.
		hop.NextMAC = last.NextMAC
	case entry.err != nil:
		hop.WhySockets = fmt.Sprintf("neighbour %s: %v", hop.Next, entry.err)
	default:
		hop.WhySockets = fmt.Sprintf("neighbour %s is not resolved", hop.Next)
		hop.Resolving = entry.state != netlink.NUD_FAILED
	}
}

// neighbour returns the kernel's entry, and has the kernel ask if it is not sure of it.
func (v *View) neighbour(n Neighbour) neighbourEntry {
	entry, asked := v.neighbours[n]
	if asked {
		return entry
	}
	entry = v.resolver.readNeighbour(n)
	isUnconfirmed := entry.state&(netlink.NUD_STALE|netlink.NUD_FAILED) != 0
	switch {
	case entry.err != nil:
	case !entry.exists:
		// An entry that has appeared since we looked may be a permanent one, and is left alone.
		err := v.resolver.useNeighbour(n, unix.NLM_F_EXCL)
		if !errors.Is(err, unix.EEXIST) {
			entry.err = err
		}
	case entry.state == netlink.NUD_NONE, isUnconfirmed && v.neighbourMode == ConfirmNeighbours:
		entry.err = v.resolver.useNeighbour(n, unix.NLM_F_REPLACE)
	}
	v.neighbours[n] = entry
	return entry
}

func (r *Resolver) neighbourRequest(kind, flags int, n Neighbour, entryFlags uint8) *nl.NetlinkRequest {
	request := r.request(kind, flags)
	request.AddData(&netlink.Ndmsg{Family: familyOf(n.Addr), Index: uint32(n.Index), Flags: entryFlags})
	request.AddData(nl.NewRtAttr(netlink.NDA_DST, n.Addr.AsSlice()))
	return request
}

// readNeighbour asks for one entry alone, since the table of a busy link is long.
func (r *Resolver) readNeighbour(n Neighbour) neighbourEntry {
	answer, err := askOne(r.neighbourRequest(unix.RTM_GETNEIGH, 0, n, 0), unix.NETLINK_ROUTE, unix.RTM_NEWNEIGH)
	if errors.Is(err, unix.ENOENT) {
		return neighbourEntry{}
	}
	if err != nil {
		return neighbourEntry{err: err}
	}
	entry, err := netlink.NeighDeserialize(answer)
	if err != nil {
		return neighbourEntry{err: err}
	}
	return neighbourEntry{exists: true, state: entry.State, mac: entry.HardwareAddr}
}

// useNeighbour acts on an entry as a packet would. It would also strip "permanent" from an entry
// that has it. Without CAP_NET_ADMIN it takes a real packet.
func (r *Resolver) useNeighbour(n Neighbour, flags int) error {
	request := r.neighbourRequest(unix.RTM_NEWNEIGH, unix.NLM_F_CREATE|unix.NLM_F_ACK|flags, n, netlink.NTF_USE)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	if errors.Is(err, unix.EPERM) {
		return sendToDiscardPort(n)
	}
	return err
}

// sendToDiscardPort sends a neighbour an empty datagram that asks for nothing (RFC 863).
func sendToDiscardPort(n Neighbour) error {
	const discardPort = 9
	fd, err := unix.Socket(int(familyOf(n.Addr)), unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)

	if n.Addr.Is4() {
		onLink := unix.PktInfo4(&unix.Inet4Pktinfo{Ifindex: int32(n.Index)})
		return unix.Sendmsg(fd, nil, onLink, &unix.SockaddrInet4{Addr: n.Addr.As4(), Port: discardPort}, 0)
	}
	onLink := unix.PktInfo6(&unix.Inet6Pktinfo{Ifindex: uint32(n.Index)})
	return unix.Sendmsg(fd, nil, onLink, &unix.SockaddrInet6{Addr: n.Addr.As16(), Port: discardPort}, 0)
}
