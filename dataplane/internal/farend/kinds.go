package farend

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/dataplane/internal/socket"
	"github.com/msf-gateway/msf/internal/evidence"
)

// kind is what an ICMP error says.
type kind uint8

const (
	// harmless is any other error, such as "packet too big".
	harmless kind = iota
	portClosed
	prohibited
	noRoute
	// noAnswer is from the last router, whose ARP or neighbour solicitations the host does not answer.
	noAnswer
	hopLimitExceeded
)

func kindOf(host netip.Addr, err socket.ICMPError) kind {
	if host.Is4() {
		return kindOfICMP(err.Type, err.Code)
	}
	return kindOfICMPv6(err.Type, err.Code)
}

// kindOfICMP follows RFC 792 and RFC 1812 5.2.7.1.
func kindOfICMP(icmpType, code uint8) kind {
	const unreachable, timeExceeded = 3, 11
	if icmpType == timeExceeded && code == 0 {
		return hopLimitExceeded
	}
	if icmpType != unreachable {
		return harmless
	}
	const host, protocol, port, fragmentationNeeded = 1, 2, 3, 4
	const networkProhibited, hostProhibited, filtered = 9, 10, 13
	switch code {
	case fragmentationNeeded:
		return harmless
	case host:
		return noAnswer
	case protocol, port:
		return portClosed
	case networkProhibited, hostProhibited, filtered:
		return prohibited
	}
	return noRoute
}

// kindOfICMPv6 follows RFC 4443 3.1 and 3.3.
func kindOfICMPv6(icmpType, code uint8) kind {
	const unreachable, timeExceeded = 1, 3
	if icmpType == timeExceeded && code == 0 {
		return hopLimitExceeded
	}
	if icmpType != unreachable {
		return harmless
	}
	const filtered, address, port, sourceRefused, rejectRoute = 1, 3, 4, 5, 6
	switch code {
	case address:
		return noAnswer
	case port:
		return portClosed
	case filtered, sourceRefused, rejectRoute:
		return prohibited
	}
	return noRoute
}

// concernsHost reports whether the error holds for every port. A firewall may prohibit a single one.
func (k kind) concernsHost() bool { return k != portClosed && k != prohibited }

func (k kind) describe(from netip.Addr, to netip.AddrPort) evidence.Finding {
	finding := evidence.Finding{Cause: evidence.FarHost}
	switch k {
	case portClosed:
		finding.Cause = evidence.FarPort
		finding.Text = fmt.Sprintf("the far port %s is closed", to)
	case prohibited:
		finding.Text = fmt.Sprintf("%s says that media to %s is prohibited", from, to)
	case noAnswer:
		finding.Text = fmt.Sprintf("%s says that the host %s cannot be reached", from, to.Addr())
	case hopLimitExceeded:
		finding.Text = fmt.Sprintf("%s says that media to %s has taken too many hops", from, to.Addr())
	default:
		finding.Text = fmt.Sprintf("%s says that it has no route to %s", from, to.Addr())
	}
	return finding
}
