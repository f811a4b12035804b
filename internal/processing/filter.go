package processing

import (
	"fmt"
	"net/netip"
	"strconv"
	"strings"
)

// Filter matches UDP packets.
type Filter struct {
	From End `json:"from"`
	To   End `json:"to"`
}

// End is one end of the packets. Without a network it has any address.
type End struct {
	Network netip.Prefix `json:"network,omitzero"`
	// Ports are the first and the last.
	Ports [2]uint16 `json:"ports"`
}

// Matches reports whether the filter takes a packet.
func (f *Filter) Matches(from, to netip.AddrPort) bool { return f.To.has(to) && f.From.has(from) }

func (e *End) has(at netip.AddrPort) bool {
	return at.Port() >= e.Ports[0] && at.Port() <= e.Ports[1] && (!e.Network.IsValid() || e.Network.Contains(at.Addr()))
}

// ParseFilters reads an IPFilterRule (RFC 6733 clause 4.3.1), such as
// "permit out 17 from any to 239.1.1.1 5000". Each port of a list gives a filter.
func ParseFilters(rule string) (filters []Filter, err error) {
	const maxLength = 1024
	if len(rule) > maxLength {
		return nil, fmt.Errorf("%w: a flow description may have %d octets", ErrLimit, maxLength)
	}
	text := strings.Join(strings.Fields(strings.ToLower(strings.TrimRight(rule, "\x00"))), " ")
	head, rest, _ := strings.Cut(strings.ReplaceAll(text, ", ", ","), " from ")
	from, to, _ := strings.Cut(rest, " to ")
	sources := parseEnds(from)
	destinations := parseEnds(to)
	protocol, _ := strings.CutPrefix(head, "permit out ")
	if protocol == head || protocol != "17" && protocol != "udp" && protocol != "ip" || sources == nil || destinations == nil {
		return nil, fmt.Errorf(`%w: %.100q is not like "permit out 17 from any to 239.1.1.1 5000"`, ErrMalformed, rule)
	}
	if err := within("the number of flows", len(sources)*len(destinations), 1, MaxFlows); err != nil {
		return nil, err
	}
	for _, source := range sources {
		for _, destination := range destinations {
			filters = append(filters, Filter{source, destination})
		}
	}
	return filters, nil
}

// parseEnds reads an address and its ports. It returns nil if it cannot.
func parseEnds(text string) (ends []End) {
	address, ports, hasPorts := strings.Cut(text, " ")
	if !hasPorts {
		ports = "0-65535"
	}
	network, err := netip.ParsePrefix(address)
	host, bad := netip.ParseAddr(address)
	if bad == nil && host.Zone() == "" {
		network = netip.PrefixFrom(host, host.BitLen())
	} else if err != nil && address != "any" {
		return nil
	}
	for span := range strings.SplitSeq(ports, ",") {
		first, last, isRange := strings.Cut(span, "-")
		if !isRange {
			last = first
		}
		low, badLow := strconv.ParseUint(first, 10, 16)
		high, badHigh := strconv.ParseUint(last, 10, 16)
		if badLow != nil || badHigh != nil || low > high {
			return nil
		}
		ends = append(ends, End{network.Masked(), [2]uint16{uint16(low), uint16(high)}})
	}
	return ends
}
