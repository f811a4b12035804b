package route

import (
	"encoding/binary"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// PortRange is the UDP ports from First to Last.
type PortRange struct{ First, Last uint16 }

// AllPorts holds every port that a tunnel can have.
var AllPorts = PortRange{First: 1, Last: math.MaxUint16}

func (r PortRange) String() string {
	if r.First == r.Last {
		return fmt.Sprint(r.First)
	}
	return fmt.Sprintf("%d-%d", r.First, r.Last)
}

// PortClasses divides the destination ports into ranges within which the host treats all alike.
// A core gives each bearer its own port, and on most hosts one lookup can still serve them all.
type PortClasses struct {
	// each means that any two ports may differ.
	each bool
	// starts holds the first port of each range but the lowest, in order.
	starts []uint16
}

// Of returns the range that has a port.
func (c PortClasses) Of(port uint16) PortRange {
	if c.each {
		return PortRange{First: port, Last: port}
	}
	class := AllPorts
	next, isStart := slices.BinarySearch(c.starts, port)
	if isStart {
		next++
	}
	if next > 0 {
		class.First = c.starts[next-1]
	}
	if next < len(c.starts) {
		class.Last = c.starts[next] - 1
	}
	return class
}

// Equal reports whether two divisions are the same.
func (c PortClasses) Equal(other PortClasses) bool {
	return c.each == other.each && slices.Equal(c.starts, other.starts)
}

func classesAround(ranges []PortRange) PortClasses {
	var starts []uint16
	for _, r := range ranges {
		if r.First > AllPorts.First {
			starts = append(starts, r.First)
		}
		if r.Last >= AllPorts.First && r.Last < AllPorts.Last {
			starts = append(starts, r.Last+1)
		}
	}
	slices.Sort(starts)
	return PortClasses{starts: slices.Compact(starts)}
}

// PortClasses returns the division as of the last update.
func (r *Resolver) PortClasses() PortClasses { return r.ports }

func (r *Resolver) classifyPorts() PortClasses {
	if r.MayHashPorts() || r.rules.err != nil || r.rules.content.hasUnknownSelector {
		return PortClasses{each: true}
	}
	ranges := slices.Clone(r.rules.content.ports)
	for _, policy := range r.policies.content.outgoing {
		ranges = append(ranges, policy.toPorts)
	}
	return classesAround(ranges)
}

// The values of fib_multipath_hash_policy, which says how a route's next hop is chosen.
const (
	hashAddresses      = "0"
	hashPorts          = "1"
	hashInnerAddresses = "2"
)

// MayHashPorts reports whether the choice among a route's next hops may depend on ports.
func (r *Resolver) MayHashPorts() bool {
	return r.hashPolicy4 != hashAddresses || r.hashPolicy6 != hashAddresses
}

// readHashPolicy returns "" if it cannot be read.
func readHashPolicy(family string) string {
	setting, err := os.ReadFile("/proc/sys/net/" + family + "/fib_multipath_hash_policy")
	if os.IsNotExist(err) {
		return hashAddresses // The kernel has no multipath routes of this family.
	}
	return strings.TrimSpace(string(setting))
}

// rules is what must be known of the routing rules. Applying them is left to the kernel.
type rules struct {
	// ports are the ranges of destination ports that rules select.
	ports []PortRange
	// hasUnknownSelector means that a rule has a mask of ports, or a selector that is newer than this code.
	hasUnknownSelector bool
	selectsByMark      bool
}

// RoutesByMark reports whether a rule selects by firewall mark.
func (r *Resolver) RoutesByMark() bool { return r.rules.content.selectsByMark }

func (r *Resolver) readRules() (found rules, err error) {
	request := r.request(unix.RTM_GETRULE, unix.NLM_F_DUMP)
	request.AddData(&nl.RtMsg{})
	answers, err := dump(request, unix.NETLINK_ROUTE, unix.RTM_NEWRULE)
	if err != nil {
		return rules{}, fmt.Errorf("list routing rules: %w", err)
	}
	for _, answer := range answers {
		attrs, err := parseAttributes(answer, unix.SizeofRtMsg)
		if err != nil {
			return rules{}, fmt.Errorf("list routing rules: %w", err)
		}
		found.add(attrs)
	}
	return found, nil
}

// add takes the attributes of one rule.
func (r *rules) add(attrs attributes) {
	ports := attrs[unix.FRA_DPORT_RANGE]
	if len(ports) >= 4 {
		first := binary.NativeEndian.Uint16(ports)
		last := binary.NativeEndian.Uint16(ports[2:])
		r.ports = append(r.ports, PortRange{First: first, Last: last})
	}
	if attrs.has(unix.FRA_FWMARK) {
		r.selectsByMark = true
	}
	for kind, value := range attrs {
		if isUnknownSelector(kind, value) {
			r.hasUnknownSelector = true
		}
	}
}

// isUnknownSelector reports whether a rule's attribute may tell ports apart in another way than by a range.
func isUnknownSelector(kind uint16, value []byte) bool {
	const portMask, newestKnown = 29, 30 // FRA_DPORT_MASK, FRA_DSCP_MASK
	masksPorts := kind == portMask && string(value) != "\xFF\xFF"
	return masksPorts || kind > newestKnown
}
