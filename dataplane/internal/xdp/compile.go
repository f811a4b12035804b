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
)

// Plan is one version of a bearer, with a way out for each leg.
type Plan struct {
	*forward.Version
	Exits []Exit
	// Finish sends a payload on the legs that the kernel could not serve. It is
	// called from one goroutine for all bearers, so it must be quick.
	Finish Finisher
}

// Finisher takes a payload from the ring, and may not keep it. arrived is by CLOCK_MONOTONIC.
type Finisher func(legs forward.LegSet, payload []byte, arrived time.Duration)

// Exit is the way out for one leg.
type Exit struct {
	Hop        *route.Hop
	SourcePort uint16 // Of a tunnel.
}

// compile returns the plan as the programs read it, less its places in the tables;
// the bearer's details; and the hop of each leg.
func compile(p Plan) (out bpf.MSFPlan, details bpf.MSFDetails, hops [forward.MaxLegs]bpf.MSFHop) {
	out = bpf.MSFPlan{MaxPayload: math.MaxUint16, ByteCost: p.Policer.ByteCost, Burst: p.Policer.Burst, Ttl: p.MulticastTTL}
	out.Class, out.ClassKept = p.Class()
	direct := make([]int, 0, forward.MaxLegs)
	for i, leg := range p.Legs {
		bit := uint16(1) << p.Slots[i]
		if leg.Mapped && leg.Plain() {
			out.MappedLegs |= bit
		}
		if p.Exits[i].Hop.Direct() && leg.Plain() {
			out.KernelLegs = out.KernelLegs | bit
			direct = append(direct, i)
		} else {
			out.UserLegs |= bit
		}
	}
	if out.MappedLegs != 0 {
		putWords(details.Channel4[:], p.IPv4.Source, p.IPv4.Group)
		putWords(details.Channel6[:], p.IPv6.Source, p.IPv6.Group)
	}
	out.FallbackLegs = fallbackLegs(p, direct)
	// The second program counts an interface's copies, so those of the smaller fan-out must be the first.
	rank := func(i int) int { return 1 - int(out.FallbackLegs>>p.Slots[i]&1) }
	slices.SortStableFunc(direct, func(a, b int) int {
		return cmp.Or(cmp.Compare(p.Exits[a].Hop.Wire.Index, p.Exits[b].Hop.Wire.Index), cmp.Compare(rank(a), rank(b)))
	})
	if out.FallbackLegs != 0 {
		out.FallbackMaxPayload = math.MaxUint16
	}
	out.LegCount = uint8(len(direct))
	for n, i := range slices.Backward(direct) {
		to := p.Legs[i].Tunnel
		hops[n] = compileHop(to.Addr(), &p.Exits[i])
		out.Legs[n], details.Ports[n] = bpf.MSFLeg{Slot: p.Slots[i], Run: 1}, asInMemory(to.Port())
		if n+1 < len(direct) && hops[n+1].Ifindex == hops[n].Ifindex {
			out.Legs[n].Run += out.Legs[n+1].Run
		}
		out.MaxPayload = min(out.MaxPayload, hops[n].MaxPayload)
		if inFallback(&out, n) {
			out.FallbackMaxPayload = min(out.FallbackMaxPayload, hops[n].MaxPayload)
		}
	}
	if len(p.Legs) == 1 && len(direct) == 1 && out.MappedLegs == 0 && hops[0].Kind == uint8(bpf.MSFHopKindTUNNEL_IPV4) && hops[0].TagCount == 0 {
		out.Simple = 1
	}
	return out, details, hops
}

// fallbackLegs returns the mask of the direct legs that stay in XDP when a payload does not
// suit them all, so that a narrow or a mapped leg does not take the others with it.
func fallbackLegs(p Plan, direct []int) (mask uint16) {
	widest := 0
	count := 0
	for _, i := range direct {
		mtu := p.Exits[i].Hop.MTU
		if p.Legs[i].Mapped || mtu < widest {
			continue
		}
		if mtu > widest {
			widest = mtu
			count = 0
			mask = 0
		}
		count++
		mask |= 1 << p.Slots[i]
	}
	if count == len(direct) {
		return 0
	}
	return mask
}

// inFallback reports whether a plan's nth leg is one of its fallback.
func inFallback(plan *bpf.MSFPlan, n int) bool { return plan.FallbackLegs>>plan.Legs[n].Slot&1 != 0 }

// compileHop writes the headers that every packet to a host gets, and sums them
// ahead of time. Without a host it is a hop for multicast.
func compileHop(to netip.Addr, exit *Exit) bpf.MSFHop {
	hop := exit.Hop
	out := bpf.MSFHop{Ifindex: uint32(hop.Wire.Index), Kind: uint8(bpf.MSFHopKindMULTICAST), MaxPayload: uint16(min(hop.MTU, math.MaxUint16))}
	copy(out.Macs[copy(out.Macs[:], hop.NextMAC[:]):], hop.LocalMAC[:])
	for i, tag := range hop.Wire.Tags() {
		out.Tags[i] = uint32(asInMemory(tag.Protocol)) | uint32(asInMemory(uint16(tag.Priority)<<13|tag.ID))<<16
		out.TagCount++
	}
	header := out.Header[:0]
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
	addrs := len(header)
	header = append(append(header, hop.Source.AsSlice()...), to.AsSlice()...)
	out.IpSum = asInMemory(forward.Sum(0, header))
	out.MaxPayload = uint16(max(0, int(out.MaxPayload)-len(header)-forward.UDPHeader))
	header = binary.BigEndian.AppendUint16(header, exit.SourcePort)
	out.UdpSum = asInMemory(forward.Sum(unix.IPPROTO_UDP, header[addrs:]))
	return out
}

// compileSenders returns the senders that have the IP version of the MB2-U address.
func compileSenders(senders []netip.Prefix, local netip.Addr) (out bpf.MSFSenderList) {
	for _, s := range senders {
		if s.Addr().Is4() == local.Is4() {
			mask, _ := netip.AddrFromSlice(net.CIDRMask(s.Bits(), local.BitLen()))
			putWords(out.Senders[out.Count].Addr[:], s.Masked().Addr())
			putWords(out.Senders[out.Count].Mask[:], mask)
			out.Count++
		}
	}
	return out
}

// compileEntrances lists each NIC, Ethernet address and VLAN by which a frame may come.
func compileEntrances(entrances []nic.Entrance) (out []bpf.MSFEntrance) {
	for _, e := range entrances {
		if e.Closed != "" {
			continue
		}
		entry := bpf.MSFEntrance{Ifindex: uint32(e.Index)}
		if e.Device.SharesProgram() {
			entry.Ifindex = 0
		}
		views := [][]route.Tag{e.Tags()}
		if e.Strips {
			views = append(views, e.Tags()[1:])
		}
		for _, tags := range views {
			entry.Vlans = 0
			for _, tag := range tags {
				entry.Vlans = entry.Vlans<<16 | uint32(asInMemory(tag.ID))
			}
			for _, mac := range e.MACs {
				entry.Mac = binary.LittleEndian.Uint64(append(mac[:], 0, 0))
				if entry.Mac != 0 {
					out = append(out, entry)
				}
			}
		}
	}
	return out
}

// asInMemory turns a big-endian word, or a sum of such, into what a little-endian
// program reads from the same bytes.
func asInMemory(word uint16) uint16 { return bits.ReverseBytes16(word) }

// putWords fills words so that their memory holds the addresses, one after another.
func putWords(words []uint32, addrs ...netip.Addr) {
	for _, addr := range addrs {
		bytes := addr.As16()
		for at := len(bytes) - addr.BitLen()/8; at < len(bytes); at += 4 {
			words[0], words = binary.NativeEndian.Uint32(bytes[at:]), words[1:]
		}
	}
}
