package route

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// WhyDown returns why the link carries no packets, or "".
func (l *Link) WhyDown() string {
	switch {
	case !l.Up:
		return fmt.Sprintf("interface %s is down", l.Name)
	case !l.Carrier:
		return fmt.Sprintf("interface %s has no carrier", l.Name)
	}
	return ""
}

// OnlyHoldsAddresses reports whether packets from other hosts reach the link's addresses by other links.
func (l *Link) OnlyHoldsAddresses() bool { return l.Loopback || l.Kind == "dummy" || l.Kind == KindVRF }

// WhyLinkIsLost returns why the interface with a name carries no packets, or "". If the name is
// empty, it looks at the interface whose network has host.
func (v *View) WhyLinkIsLost(name string, host netip.Addr) string {
	if name == "" {
		return v.whyNetworkIsDown(host)
	}
	link, err := v.LinkByName(name)
	if errors.Is(err, ErrNoLink) {
		return fmt.Sprintf("interface %s is gone", name)
	}
	if err != nil {
		return ""
	}
	return link.WhyDown()
}

func (v *View) whyNetworkIsDown(host netip.Addr) string {
	for _, a := range v.resolver.addresses.content {
		if !a.prefix.Contains(host) {
			continue
		}
		if link, err := v.Link(a.link); err == nil {
			return link.WhyDown()
		}
	}
	return ""
}

// TakesDefaultRoute reports whether the route that a flow matches is a default route.
func (v *View) TakesDefaultRoute(flow Flow) bool {
	entry := v.matchingEntry(flow)
	return entry != nil && entry.Dst_len == 0
}

// HasLocalRoute reports whether the host takes packets to an address, as it may without any interface having that.
func (v *View) HasLocalRoute(addr netip.Addr) bool {
	if addr.IsUnspecified() {
		return true
	}
	entry := v.matchingEntry(Flow{To: netip.AddrPortFrom(addr, 0)})
	return entry != nil && entry.Type == unix.RTN_LOCAL
}

// matchingEntry returns the entry of the routing tables that a flow matches, or nil.
func (v *View) matchingEntry(flow Flow) *nl.RtMsg {
	request := v.resolver.routeRequest(flow, unix.RTM_F_FIB_MATCH)
	answer, err := askOne(request, unix.NETLINK_ROUTE, unix.RTM_NEWROUTE)
	if err != nil || len(answer) < unix.SizeofRtMsg {
		return nil
	}
	return nl.DeserializeRtMsg(answer)
}
