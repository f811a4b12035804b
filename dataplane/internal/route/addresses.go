package route

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ErrAddressNotFound means that no interface has an address.
var ErrAddressNotFound = errors.New("no interface has the address")

// address is an IP address of the interface with the index link.
type address struct {
	prefix netip.Prefix
	link   int
}

func (r *Resolver) readAddresses() ([]address, error) {
	request := r.request(unix.RTM_GETADDR, unix.NLM_F_DUMP)
	request.AddData(nl.NewIfAddrmsg(unix.AF_UNSPEC))
	answers, err := dump(request, unix.NETLINK_ROUTE, unix.RTM_NEWADDR)
	if err != nil {
		return nil, fmt.Errorf("list addresses: %w", err)
	}
	var addresses []address
	for _, answer := range answers {
		attrs, err := parseAttributes(answer, unix.SizeofIfAddrmsg)
		if err != nil {
			return nil, fmt.Errorf("list addresses: %w", err)
		}
		// On a point-to-point link, IFA_ADDRESS is the other end's.
		local := attrs.addr(unix.IFA_LOCAL)
		if !local.IsValid() {
			local = attrs.addr(unix.IFA_ADDRESS)
		}
		header := nl.DeserializeIfAddrmsg(answer)
		if header.Flags&unix.IFA_F_DADFAILED != 0 {
			continue // It is another host's.
		}
		prefix := netip.PrefixFrom(local, int(header.Prefixlen))
		addresses = append(addresses, address{prefix: prefix, link: int(header.Index)})
	}
	return addresses, nil
}

// covers reports whether packets to ip are the host's by this address. The loopback
// interface answers for the whole of an IPv4 network.
func (a address) covers(ip netip.Addr) bool {
	const loopbackIndex = 1
	inLoopbackNetwork := a.link == loopbackIndex && ip.Is4() && a.prefix.Contains(ip)
	return a.prefix.Addr() == ip || inLoopbackNetwork
}

// HasAddress reports whether any interface has an address.
func (r *Resolver) HasAddress(ip netip.Addr) bool {
	return slices.ContainsFunc(r.addresses.content, func(a address) bool { return a.covers(ip) })
}

// AddressesOf returns the addresses of an interface.
func (v *View) AddressesOf(link *Link) (prefixes []netip.Prefix) {
	for _, a := range v.resolver.addresses.content {
		if a.link == link.Index {
			prefixes = append(prefixes, a.prefix)
		}
	}
	return prefixes
}

// LinkWithAddress returns the interface that has an address. If several have it, one that is in no VRF
// comes first, as it does for an ordinary socket.
func (v *View) LinkWithAddress(ip netip.Addr) (*Link, error) {
	var inVRFs []*Link
	for _, a := range v.resolver.addresses.content {
		if !a.covers(ip) {
			continue
		}
		link, err := v.Link(a.link)
		if errors.Is(err, ErrNoLink) {
			continue // It has just been deleted.
		}
		if err != nil {
			return nil, err
		}
		if link.VRF() == 0 {
			return link, nil
		}
		inVRFs = append(inVRFs, link)
	}

	if len(inVRFs) == 0 {
		return nil, cmp.Or(v.resolver.addresses.err, fmt.Errorf("%w %s", ErrAddressNotFound, ip))
	}
	first := inVRFs[0]
	for _, other := range inVRFs {
		if other.VRF() != first.VRF() {
			return nil, fmt.Errorf("%s is on %s and on %s, which are in different VRFs", ip, first.Name, other.Name)
		}
	}
	return first, nil
}
