package msfc

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
)

// checkListeners refuses two listeners on one TCP port, which would otherwise fail only at the start.
func (c *Config) checkListeners(top *config.Section) {
	taken := takenPorts{c.admin.Listen: "admin.listen"}
	for _, endpoint := range c.listen {
		addr, err := netip.ParseAddr(endpoint.Host)
		if err == nil && endpoint.Transport != diameter.SCTP {
			address := netip.AddrPortFrom(addr, endpoint.Port)
			taken.add(top.Get("diameter").Key("listen"), endpoint.String(), address)
		}
	}
	for _, typeConfig := range c.signalledTypes() {
		for _, listener := range typeConfig.Listeners() {
			taken.add(listener.Node, listener.Key, listener.Address)
		}
	}
}

// takenPorts holds the name of the listener at each TCP address.
type takenPorts map[netip.AddrPort]string

func (taken takenPorts) add(n config.Node, name string, address netip.AddrPort) {
	for other, otherName := range taken {
		if listenersCollide(address, other) {
			n.Fail(fmt.Sprintf("TCP port %d is taken by %s; choose another", address.Port(), otherName))
		}
	}
	taken[address] = name
}

func listenersCollide(a, b netip.AddrPort) bool {
	if a.Port() != b.Port() {
		return false
	}
	sameFamily := a.Addr().Is4() == b.Addr().Is4()
	hasWildcard := a.Addr().IsUnspecified() || b.Addr().IsUnspecified()
	return a.Addr() == b.Addr() || sameFamily && hasWildcard
}
