package xdp

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"net"
	"net/netip"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/nic"
	"github.com/msf-gateway/msf/dataplane/internal/route"
	"github.com/msf-gateway/msf/internal/ipchecksum"
)

// Plan is one version of a bearer, with a way out for each leg.
type Plan struct {
	*forward.Version
	Exits []Exit
	// TakesAddr6 means that the port is the bearer's at [Options.Addr6] too.
	TakesAddr6 bool
	// HandOver sends a payload on the legs that the kernel could not serve. It is
	// called from one goroutine for all bearers, so it must be quick.
	HandOver HandOverFunc
}

// HandOverFunc takes a payload from the ring, and may not keep it. arrived is by CLOCK_MONOTONIC.
type HandOverFunc func(legs forward.LegSet, payload []byte, arrived time.Duration)

// Exit is the way out for one leg.
type Exit struct {
	Hop        *route.Hop
	SourcePort uint16 // Of a tunnel.
}

// compiled is a [Plan] as the programs read it. Its plan still lacks its indexes into the other maps.
type compiled struct {
	plan    bpf.MSFPlan
	details bpf.MSFDetails
	// hops has the hop of each leg in plan.
	hops [forward.MaxLegs]bpf.MSFHop
}

// compile decides which legs XDP serves by itself, which are called kernel legs, and which it hands over.
func compile(p Plan) compiled {
	var c compiled
	c.plan = bpf.MSFPlan{
		MaxPayload: math.MaxUint16,
		ByteCost:   p.Policer.ByteCost,
		Burst:      p.Policer.Burst,
		Ttl:        p.MulticastTTL,
	}
	c.plan.Class, c.plan.ClassKept = p.Class()

	kernelLegs := make([]int, 0, forward.MaxLegs) // Indexes into p.Legs.
	for i, leg := range p.Legs {
		bit := uint16(1) << p.Slots[i]
		if leg.Mapped && leg.Plain() {
			c.plan.MappedLegs |= bit
		}
		if p.Exits[i].Hop.SuitsXDP() && leg.Plain() {
			c.plan.KernelLegs |= bit
			kernelLegs = append(kernelLegs, i)
		} else {
			c.plan.UserLegs |= bit
		}
	}
	if c.plan.MappedLegs != 0 {
		putWords(c.details.Channel4[:], p.IPv4.Source, p.IPv4.Group)
		putWords(c.details.Channel6[:], p.IPv6.Source, p.IPv6.Group)
	}

	fallback := fallbackLegs(p, kernelLegs)
	if fallback != 0 {
		c.plan.FallbackLegs = uint16(fallback)
		c.plan.FallbackMaxPayload = math.MaxUint16
	}
	sortByInterface(p, kernelLegs, fallback)
	c.addKernelLegs(p, kernelLegs)

	hasOneUnmappedLeg := len(p.Legs) == 1 && len(kernelLegs) == 1 && c.plan.MappedLegs == 0
	isUntaggedIPv4 := c.hops[0].Kind == uint8(bpf.MSFHopKindTUNNEL_IPV4) && c.hops[0].TagCount == 0
	if hasOneUnmappedLeg && isUntaggedIPv4 {
		c.plan.Simple = 1
	}
	return c
}

// fallbackLegs returns the kernel legs that stay in XDP when a payload does not suit them all, so
// that a narrow or a mapped leg does not take the others with it. They are the unmapped legs
// with the largest MTU. It returns none if that is all of them.
func fallbackLegs(p Plan, kernelLegs []int) forward.LegSet {
	var largestMTU int
	for _, i := range kernelLegs {
		if !p.Legs[i].Mapped {
			largestMTU = max(largestMTU, p.Exits[i].Hop.MTU)
		}
	}

	var fallback forward.LegSet
	for _, i := range kernelLegs {
		if !p.Legs[i].Mapped && p.Exits[i].Hop.MTU == largestMTU {
			fallback.Add(p.Slots[i])
		}
	}
	if bits.OnesCount16(uint16(fallback)) == len(kernelLegs) {
		return 0
	}
	return fallback
}

// sortByInterface puts the legs of each interface together. The egress program finds a copy's
// leg by counting the copies on its interface, so the legs of the smaller, fallback fan-out come first.
func sortByInterface(p Plan, kernelLegs []int, fallback forward.LegSet) {
	rank := func(i int) int {
		if fallback.Has(p.Slots[i]) {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(kernelLegs, func(a, b int) int {
		byInterface := cmp.Compare(p.Exits[a].Hop.LowerDev.Index, p.Exits[b].Hop.LowerDev.Index)
		return cmp.Or(byInterface, cmp.Compare(rank(a), rank(b)))
	})
}

// addKernelLegs goes backward, since each leg's Run counts the legs after it on the same interface.
func (c *compiled) addKernelLegs(p Plan, kernelLegs []int) {
	plan := &c.plan
	plan.LegCount = uint8(len(kernelLegs))
	for n, i := range slices.Backward(kernelLegs) {
		to := p.Legs[i].Tunnel
		hop := compileHop(to.Addr(), &p.Exits[i])
		c.hops[n] = hop
		c.details.Ports[n] = asInMemory(to.Port())

		plan.Legs[n] = bpf.MSFLeg{Slot: p.Slots[i], Run: 1}
		nextSharesInterface := n+1 < len(kernelLegs) && c.hops[n+1].Ifindex == hop.Ifindex
		if nextSharesInterface {
			plan.Legs[n].Run += plan.Legs[n+1].Run
		}

		plan.MaxPayload = min(plan.MaxPayload, hop.MaxPayload)
		if inFallback(plan, n) {
			plan.FallbackMaxPayload = min(plan.FallbackMaxPayload, hop.MaxPayload)
		}
	}
}

// inFallback reports whether a plan's nth leg is one of its fallback legs.
func inFallback(plan *bpf.MSFPlan, n int) bool {
	return forward.LegSet(plan.FallbackLegs).Has(plan.Legs[n].Slot)
}

// compileHop writes the headers that every packet to a host gets, and sums them
// ahead of time. Without a host it is a hop for multicast.
func compileHop(to netip.Addr, exit *Exit) bpf.MSFHop {
	hop := exit.Hop
	out := bpf.MSFHop{
		Ifindex:    uint32(hop.LowerDev.Index),
		Kind:       uint8(bpf.MSFHopKindMULTICAST),
		MaxPayload: uint16(min(hop.MTU, math.MaxUint16)),
	}
	copy(out.Macs[:], hop.NextMAC[:])
	copy(out.Macs[len(hop.NextMAC):], hop.LocalMAC[:])
	for i, tag := range hop.LowerDev.Tags() {
		out.Tags[i] = compileTag(tag)
		out.TagCount++
	}

	header := out.Header[:0] // Appending to it fills out.Header.
	switch {
	case to.Is4():
		out.Kind = uint8(bpf.MSFHopKindTUNNEL_IPV4)
		header = append(header, 0x45, 0, 0, 0, 0, 0, 0, 0, forward.TunnelTTL, unix.IPPROTO_UDP, 0, 0)
	case to.Is6():
		out.Kind = uint8(bpf.MSFHopKindTUNNEL_IPV6)
		header = append(header, 0x60, 0, 0, 0, 0, 0, unix.IPPROTO_UDP, forward.TunnelTTL)
	default:
		return out
	}
	addressesAt := len(header)
	header = append(header, hop.Source.AsSlice()...)
	header = append(header, to.AsSlice()...)
	out.IpSum = asInMemory(ipchecksum.Sum(0, header))
	out.MaxPayload = uint16(max(0, int(out.MaxPayload)-len(header)-forward.UDPHeader))

	header = binary.BigEndian.AppendUint16(header, exit.SourcePort)
	out.UdpSum = asInMemory(ipchecksum.Sum(unix.IPPROTO_UDP, header[addressesAt:]))
	return out
}

// compileTag returns the four octets of a VLAN tag, as the programs read them.
func compileTag(tag route.Tag) uint32 {
	const priorityShift = 13
	control := uint16(tag.Priority)<<priorityShift | tag.ID
	return uint32(asInMemory(tag.Protocol)) | uint32(asInMemory(control))<<16
}

// compileSenders lists the senders that have the IP version of the MB2-U address. Those to
// [Options.Addr6] follow them, beyond the list's count, where the programs of an older msfu do not look.
func compileSenders(p Plan, local netip.Addr) (list bpf.MSFSenderList, senders6 uint8) {
	count := putSenders(list.Senders[:], p.Senders, local.BitLen())
	list.Count = uint64(count)
	if p.TakesAddr6 {
		senders6 = putSenders(list.Senders[count:], p.Senders, 8*net.IPv6len)
	}
	return list, senders6
}

// putSenders fills a list with the senders whose addresses have so many bits, and returns their number.
func putSenders(list []bpf.MSFSender, senders []netip.Prefix, addressBits int) (count uint8) {
	for _, network := range senders {
		if network.Addr().BitLen() != addressBits {
			continue
		}
		mask, _ := netip.AddrFromSlice(net.CIDRMask(network.Bits(), addressBits))
		putWords(list[count].Addr[:], network.Masked().Addr())
		putWords(list[count].Mask[:], mask)
		count++
	}
	return count
}

// compileIngressList lists each NIC, Ethernet address and VLAN by which a frame may come.
func compileIngressList(ingressNICs []nic.IngressNIC) []bpf.MSFEntrance {
	var list []bpf.MSFEntrance
	for _, ingress := range ingressNICs {
		if ingress.WhyDiscarded != "" {
			continue
		}
		tags := ingress.Tags()
		list = appendIngressEntries(list, ingress, tags)
		if ingress.StripsTag {
			list = appendIngressEntries(list, ingress, tags[1:])
		}
	}
	return list
}

// appendIngressEntries adds an entry for each Ethernet address, for frames that reach XDP with some tags.
func appendIngressEntries(list []bpf.MSFEntrance, ingress nic.IngressNIC, tags []route.Tag) []bpf.MSFEntrance {
	const anyInterface = 0
	entry := bpf.MSFEntrance{Ifindex: uint32(ingress.Index)}
	if ingress.Device.SharesProgram() {
		entry.Ifindex = anyInterface
	}
	if ingress.ForAddr6 {
		entry.ForAddr6 = 1
	}
	for _, tag := range tags {
		entry.Vlans = entry.Vlans<<16 | uint32(asInMemory(tag.ID))
	}
	for _, mac := range ingress.MACs {
		entry.Mac = binary.LittleEndian.Uint64(append(mac[:], 0, 0))
		if entry.Mac != 0 { // An address of 0 would end the list.
			list = append(list, entry)
		}
	}
	return list
}

// asInMemory turns a big-endian word, or a sum of such, into what a little-endian
// program reads from the same bytes.
func asInMemory(word uint16) uint16 { return bits.ReverseBytes16(word) }

// putWords fills words so that their memory holds the addresses, one after another.
func putWords(words []uint32, addrs ...netip.Addr) {
	var filled int
	for _, addr := range addrs {
		for octets := range slices.Chunk(addr.AsSlice(), 4) {
			words[filled] = binary.NativeEndian.Uint32(octets)
			filled++
		}
	}
}
