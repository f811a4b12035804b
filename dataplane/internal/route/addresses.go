package route

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// ErrNoHolder means that no interface has an address.
var ErrNoHolder = errors.New("no interface has the address")

// address is one that an interface has.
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
		addresses = append(addresses, address{netip.PrefixFrom(local, int(header.Prefixlen)), int(header.Index)})
	}
	return addresses, nil
}

// covers reports whether packets to ip are the host's by this address. The loopback
// interface answers for the whole of an IPv4 network.
func (a address) covers(ip netip.Addr) bool {
	const loopbackIndex = 1
	return a.prefix.Addr() == ip || a.link == loopbackIndex && ip.Is4() && a.prefix.Contains(ip)
}

// AddressesOf returns those of an interface.
func (v *View) AddressesOf(link *Link) (prefixes []netip.Prefix) {
	for _, a := range v.resolver.addresses.content {
		if a.link == link.Index {
			prefixes = append(prefixes, a.prefix)
		}
	}
	return prefixes
}

// Holder returns the interface that has an address. If several have it, one that is in no VRF
// comes first, as it does for an ordinary socket.
func (v *View) Holder(ip netip.Addr) (*Link, error) {
	var holders []*Link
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
		holders = append(holders, link)
	}
	if len(holders) == 0 {
		return nil, cmp.Or(v.resolver.addresses.err, fmt.Errorf("%w %s", ErrNoHolder, ip))
	}
	for _, other := range holders {
		if other.VRF() != holders[0].VRF() {
			return nil, fmt.Errorf("%s is on %s and on %s, which are in different VRFs", ip, holders[0].Name, other.Name)
		}
	}
	return holders[0], nil
}
