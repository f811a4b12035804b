// Package route learns from netlink how the host's own stack takes and sends packets.
//
// It does not imitate the kernel's choices: it asks the kernel about the very packet that a
// socket would send. What it does not understand in an answer, it declares unfit for XDP.
//
// A [Resolver] keeps the host's tables, a [Watcher] says when they change, and a [View] answers
// questions at one moment. Start with hop.go, where [View.TunnelHop] decides whether a leg is
// down, needs sockets, or can use XDP. ingress.go finds the NICs on which MB2-U arrives.
package route

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Resolver answers from the process's network namespace. It keeps the tables that are long to
// read, until [Resolver.Update] says that they have changed. It serves one caller at a time.
type Resolver struct {
	sockets map[int]*nl.SocketHandle

	addresses table[[]address]
	rules     table[rules]
	policies  table[policies]
	ports     PortClasses
	// hashPolicy4 and hashPolicy6 are read at each update, since netlink does not announce them.
	hashPolicy4, hashPolicy6 string
}

// table is a copy of something in the kernel. If err is set, the copy may be out of date.
type table[T tableContent] struct {
	content T
	err     error
}

type tableContent interface{ []address | rules | policies }

func (t *table[T]) reread(read func() (T, error)) {
	content, err := read()
	t.err = err
	if err == nil {
		t.content = content
	}
}

// NewResolver reads the host's tables. To miss no change, make the [Watcher] first.
func NewResolver() (*Resolver, error) {
	socket, err := nl.GetNetlinkSocketAt(netns.None(), netns.None(), unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("open netlink: %w", err)
	}
	r := &Resolver{sockets: map[int]*nl.SocketHandle{unix.NETLINK_ROUTE: {Socket: socket}}}
	r.Update(AnyChange)
	return r, nil
}

// Close releases the netlink socket.
func (r *Resolver) Close() { r.sockets[unix.NETLINK_ROUTE].Close() }

// Update reads again the tables that have changed, and those that could not be read.
func (r *Resolver) Update(changes Changes) {
	if changes.Has(AddressChange) || r.addresses.err != nil {
		r.addresses.reread(r.readAddresses)
	}
	if changes.Has(RuleChange) || r.rules.err != nil {
		r.rules.reread(r.readRules)
	}
	isWorthRetrying := r.policies.err != nil && !errors.Is(r.policies.err, unix.EPERM)
	if changes.Has(IPsecChange) || isWorthRetrying {
		r.policies.reread(r.readPolicies)
	}

	r.hashPolicy4 = readHashPolicy("ipv4")
	r.hashPolicy6 = readHashPolicy("ipv6")
	r.ports = r.classifyPorts()
}

// request returns an empty netlink request. The library's own requests lack much of what is needed here.
func (r *Resolver) request(kind, flags int) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags)
	request.Sockets = r.sockets
	return request
}

// askOne returns the only answer to a request for one object.
func askOne(request *nl.NetlinkRequest, protocol int, answerKind uint16) ([]byte, error) {
	answers, err := request.Execute(protocol, answerKind)
	if err != nil {
		return nil, err
	}
	if len(answers) == 0 {
		return nil, errors.New("the kernel's answer is empty")
	}
	return answers[0], nil
}

// dump returns a whole table. One that changed while it was read may lack an entry, so it is read again.
func dump(request *nl.NetlinkRequest, protocol int, answerKind uint16) (answers [][]byte, err error) {
	const attempts = 10
	for range attempts {
		answers, err = request.Execute(protocol, answerKind)
		if !errors.Is(err, nl.ErrDumpInterrupted) {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	return answers, nil
}

func familyOf(addr netip.Addr) uint8 {
	if addr.Is4() {
		return unix.AF_INET
	}
	return unix.AF_INET6
}
