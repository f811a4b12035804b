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

// End is the source or the destination of the packets. Without a network it matches any address.
type End struct {
	Network netip.Prefix `json:"network,omitzero"`
	// Ports are the first and the last.
	Ports [2]uint16 `json:"ports"`
}

// Matches reports whether the filter takes a packet.
func (f *Filter) Matches(from, to netip.AddrPort) bool {
	return f.To.matches(to) && f.From.matches(from)
}

func (e *End) matches(at netip.AddrPort) bool {
	if at.Port() < e.Ports[0] || at.Port() > e.Ports[1] {
		return false
	}
	return !e.Network.IsValid() || e.Network.Contains(at.Addr())
}

// ParseFilters reads an IPFilterRule (RFC 6733 clause 4.3.1), such as
// "permit out 17 from any to 239.1.1.1 5000". Each port of a list gives a filter.
func ParseFilters(rule string) (filters []Filter, err error) {
	const maxLength = 1024
	if len(rule) > maxLength {
		return nil, fmt.Errorf("%w: a flow description may have %d octets", ErrLimit, maxLength)
	}
	head, rest, _ := strings.Cut(normalizeRule(rule), " from ")
	from, to, _ := strings.Cut(rest, " to ")
	protocol, isPermitOut := strings.CutPrefix(head, "permit out ")
	coversUDP := protocol == "17" || protocol == "udp" || protocol == "ip"
	sources := parseEnds(from)
	destinations := parseEnds(to)
	hasBothEnds := sources != nil && destinations != nil
	if !isPermitOut || !coversUDP || !hasBothEnds {
		return nil, fmt.Errorf(`%w: %.100q is not like "permit out 17 from any to 239.1.1.1 5000"`, ErrMalformed, rule)
	}
	if err := checkRange("the number of flows", len(sources)*len(destinations), 1, MaxFlows); err != nil {
		return nil, err
	}

	for _, source := range sources {
		for _, destination := range destinations {
			filters = append(filters, Filter{From: source, To: destination})
		}
	}
	return filters, nil
}

// parseEnds reads an address and its ports, and returns an End for each port or range. It returns nil if
// the text is malformed.
func parseEnds(text string) []End {
	address, ports, hasPorts := strings.Cut(text, " ")
	if !hasPorts {
		ports = "0-65535"
	}
	network, ok := parseNetwork(address)
	if !ok {
		return nil
	}

	var ends []End
	for span := range strings.SplitSeq(ports, ",") {
		first, last, isRange := strings.Cut(span, "-")
		if !isRange {
			last = first
		}
		low, lowErr := strconv.ParseUint(first, 10, 16)
		high, highErr := strconv.ParseUint(last, 10, 16)
		if lowErr != nil || highErr != nil || low > high {
			return nil
		}
		ends = append(ends, End{Network: network, Ports: [2]uint16{uint16(low), uint16(high)}})
	}
	return ends
}

// parseNetwork reads a host, a prefix, or "any", which gives the zero prefix.
func parseNetwork(text string) (netip.Prefix, bool) {
	if text == "any" {
		return netip.Prefix{}, true
	}
	host, err := netip.ParseAddr(text)
	if err == nil && host.Zone() == "" {
		return netip.PrefixFrom(host, host.BitLen()), true
	}
	network, err := netip.ParsePrefix(text)
	return network.Masked(), err == nil
}

// normalizeRule gives a rule lower case, single spaces, no space after a comma and no trailing NUL.
func normalizeRule(rule string) string {
	rule = strings.TrimRight(rule, "\x00")
	words := strings.Fields(strings.ToLower(rule))
	return strings.ReplaceAll(strings.Join(words, " "), ", ", ",")
}
