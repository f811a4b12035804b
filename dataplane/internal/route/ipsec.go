package route

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"net/netip"
	"os"
	"slices"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// policies are the IPsec policies that do something to a packet: protect it or block it.
// A route lookup leaves them out, so they are matched here. Matching errs on the safe side: a policy's
// priority, mark and interface are ignored, and so is any policy that exempts a packet.
type policies struct {
	outgoing, incoming []selector
}

// selector is the UDP packets that a policy may apply to.
type selector struct {
	from, to           netip.Prefix
	fromPorts, toPorts PortRange
}

func everything() []selector {
	ipv4 := netip.PrefixFrom(netip.IPv4Unspecified(), 0)
	ipv6 := netip.PrefixFrom(netip.IPv6Unspecified(), 0)
	return []selector{
		{from: ipv4, to: ipv4, fromPorts: AllPorts, toPorts: AllPorts},
		{from: ipv6, to: ipv6, fromPorts: AllPorts, toPorts: AllPorts},
	}
}

func (r PortRange) contains(port uint16) bool { return r.First <= port && port <= r.Last }

// outgoingIPsec returns why a packet must be left to the host's IPsec, or "".
func (r *Resolver) outgoingIPsec(from, to netip.AddrPort) string {
	for _, s := range r.policies.content.outgoing {
		matchesAddrs := s.from.Contains(from.Addr()) && s.to.Contains(to.Addr())
		matchesPorts := s.fromPorts.contains(from.Port()) && s.toPorts.contains(to.Port())
		if matchesAddrs && matchesPorts {
			return fmt.Sprintf("an IPsec policy covers packets to %s", s.to)
		}
	}
	return ""
}

// IncomingIPsec returns why packets from some senders to a local port must pass the
// host's IPsec, or "".
func (r *Resolver) IncomingIPsec(senders []netip.Prefix, local netip.AddrPort) string {
	if err := r.policies.err; err != nil {
		return err.Error()
	}
	for _, s := range r.policies.content.incoming {
		matchesLocal := s.to.Contains(local.Addr()) && s.toPorts.contains(local.Port())
		if matchesLocal && slices.ContainsFunc(senders, s.from.Overlaps) {
			return fmt.Sprintf("an IPsec policy covers MB2-U from %s", s.from)
		}
	}
	return ""
}

// Policies counts the IPsec policies that protect or block UDP, going out and coming in.
func (r *Resolver) Policies() (outgoing, incoming int, err error) {
	return len(r.policies.content.outgoing), len(r.policies.content.incoming), r.policies.err
}

func (r *Resolver) readPolicies() (policies, error) {
	found, err := r.readPolicyTable()
	if errors.Is(err, unix.EPROTONOSUPPORT) && !hasPFKey() {
		return policies{}, nil // Nothing can have made a policy on this kernel.
	}
	if err == nil {
		err = r.addDefaultPolicies(&found)
	}
	if err != nil {
		return policies{}, fmt.Errorf("the IPsec policies cannot be read: %w", err)
	}
	return found, nil
}

// hasPFKey reports whether the kernel has the older interface to IPsec.
func hasPFKey() bool {
	_, err := os.Stat("/proc/net/pfkey")
	return err == nil
}

// readPolicyTable does without the library's list of policies, which lacks the masks of ports.
func (r *Resolver) readPolicyTable() (found policies, err error) {
	const incoming, outgoing = 0, 1 // XFRM_POLICY_IN, XFRM_POLICY_OUT
	request := r.request(nl.XFRM_MSG_GETPOLICY, unix.NLM_F_DUMP)
	request.AddData(nl.NewIfInfomsg(unix.AF_UNSPEC))
	answers, err := dump(request, unix.NETLINK_XFRM, nl.XFRM_MSG_NEWPOLICY)
	if err != nil {
		return found, err
	}
	for _, answer := range answers {
		attrs, err := parseAttributes(answer, nl.SizeofXfrmUserpolicyInfo)
		if err != nil {
			return found, err
		}
		policy := nl.DeserializeXfrmUserpolicyInfo(answer)
		if !actsOnUDP(policy, attrs) {
			continue
		}
		switch policy.Dir {
		case incoming:
			found.incoming = append(found.incoming, selectorOf(&policy.Sel))
		case outgoing:
			found.outgoing = append(found.outgoing, selectorOf(&policy.Sel))
		}
	}
	return found, nil
}

func actsOnUDP(policy *nl.XfrmUserpolicyInfo, attrs attributes) bool {
	const allow = 0 // XFRM_POLICY_ALLOW
	exempts := policy.Action == allow && len(attrs[nl.XFRMA_TMPL]) == 0
	// Such a policy applies only on an xfrm interface, which is no NIC.
	hasOwnInterface := attrs.number(nl.XFRMA_IF_ID) != 0
	coversUDP := policy.Sel.Proto == 0 || policy.Sel.Proto == unix.IPPROTO_UDP
	return coversUDP && !exempts && !hasOwnInterface
}

func selectorOf(s *nl.XfrmSelector) selector {
	return selector{
		from:      prefixOf(s.Family, s.Saddr, s.PrefixlenS),
		to:        prefixOf(s.Family, s.Daddr, s.PrefixlenD),
		fromPorts: portsOf(nl.Swap16(s.Sport), nl.Swap16(s.SportMask)),
		toPorts:   portsOf(nl.Swap16(s.Dport), nl.Swap16(s.DportMask)),
	}
}

func prefixOf(family uint16, octets nl.XfrmAddress, length uint8) netip.Prefix {
	addr := netip.AddrFrom16(octets)
	if family == unix.AF_INET {
		addr = netip.AddrFrom4([4]byte(octets[:4]))
	}
	return netip.PrefixFrom(addr, int(length)).Masked()
}

// portsOf returns a range that holds every port that matches under a mask. It is exact
// for the masks that IKE daemons use, whose ones all come first.
func portsOf(port, mask uint16) PortRange {
	free := uint16(math.MaxUint16) >> bits.LeadingZeros16(^mask)
	return PortRange{First: port &^ free, Last: port | free}
}

// addDefaultPolicies covers every packet in a direction in which the host blocks what no policy allows.
func (r *Resolver) addDefaultPolicies(found *policies) error {
	const (
		getDefault      = 40 // XFRM_MSG_GETDEFAULT
		block           = 1  // XFRM_USERPOLICY_BLOCK
		in, out, length = 0, 2, 4
	)
	request := r.request(getDefault, 0)
	request.AddRawData(make([]byte, length))
	defaults, err := askOne(request, unix.NETLINK_XFRM, getDefault)
	if errors.Is(err, unix.EINVAL) {
		return nil // Before Linux 5.15 the default is always to allow.
	}
	if err != nil {
		return err
	}
	if len(defaults) <= out {
		return errors.New("the default policies are cut short")
	}
	if defaults[in] == block {
		found.incoming = append(found.incoming, everything()...)
	}
	if defaults[out] == block {
		found.outgoing = append(found.outgoing, everything()...)
	}
	return nil
}
