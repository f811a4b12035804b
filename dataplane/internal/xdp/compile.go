package xdp

import (
	"cmp"
	"encoding/binary"
	"math"
	"math/bits"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// Plan is one version of a bearer, with a way out for each leg.
type Plan struct {
	Bearer *forward.Bearer
	Exits  []Exit
	// Finish sends a payload on the legs that the kernel could not serve. It is
	// called from one goroutine, and may change the payload but not keep it.
	Finish func(legs forward.LegSet, payload []byte)
}

// Exit is the way out for one leg.
type Exit struct {
	Hop        route.Hop
	SourcePort uint16 // Of a tunnel.
}

const (
	etherHeader = 14
	tunnelTTL   = 64
)

// compile returns the plan as the programs read it, less its fan-out number,
// and the interfaces that the fan-out must have.
func compile(p Plan, local netip.Addr) (*bpf.MSFPlan, interfaces) {
	b := p.Bearer
	out := &bpf.MSFPlan{MaxPayload: math.MaxUint16}
	putWords(out.Channel4[:], b.IPv4.Source.AsSlice(), b.IPv4.Group.AsSlice())
	putWords(out.Channel6[:], b.IPv6.Source.AsSlice(), b.IPv6.Group.AsSlice())
	for _, s := range b.Senders {
		if s.Addr().Is4() == local.Is4() {
			sender := &out.Senders[out.SenderCount]
			putWords(sender.Addr[:], s.Masked().Addr().AsSlice())
			putWords(sender.Mask[:], net.CIDRMask(s.Bits(), local.BitLen()))
			out.SenderCount++
		}
	}
	for i, leg := range b.Legs {
		bit := uint16(1) << i
		if leg.Mapped {
			out.MappedLegs |= bit
		}
		if !p.Exits[i].Hop.Direct() {
			out.UserLegs |= bit
			continue
		}
		compiled := compileLeg(leg, p.Exits[i])
		compiled.Bit = bit
		out.Legs[out.LegCount] = compiled
		out.LegCount++
		out.KernelLegs |= bit
		out.MaxPayload = min(out.MaxPayload, compiled.MaxPayload)
	}
	legs := out.Legs[:out.LegCount]
	slices.SortStableFunc(legs, func(a, b bpf.MSFLeg) int { return cmp.Compare(a.Ifindex, b.Ifindex) })
	var set interfaces
	for i, leg := range legs {
		set[i] = leg.Ifindex
	}
	return out, set
}

// compileLeg writes the headers that every packet of a leg gets, and sums them
// ahead of time.
func compileLeg(leg forward.Leg, exit Exit) bpf.MSFLeg {
	hop, to := exit.Hop, leg.Tunnel.Addr()
	out := bpf.MSFLeg{Ifindex: uint32(hop.Index), Kind: uint8(bpf.MSFLegKindMULTICAST)}
	header := append(append(out.Header[:0], hop.NextMAC[:]...), hop.LocalMAC[:]...)
	switch {
	case to.Is4():
		out.Kind = uint8(bpf.MSFLegKindTUNNEL_IPV4)
		header = binary.BigEndian.AppendUint16(header, unix.ETH_P_IP)
		// "Don't fragment" is set, so the identification may stay zero (RFC 6864).
		header = append(header, 0x45, 0, 0, 0, 0, 0, 0x40, 0, tunnelTTL, forward.ProtoUDP, 0, 0)
	case to.Is6():
		out.Kind = uint8(bpf.MSFLegKindTUNNEL_IPV6)
		header = binary.BigEndian.AppendUint16(header, unix.ETH_P_IPV6)
		header = append(header, 0x60, 0, 0, 0, 0, 0, forward.ProtoUDP, tunnelTTL)
	default:
		out.MaxPayload = uint16(min(hop.MTU, math.MaxUint16))
		return out
	}
	addrs := len(header)
	header = append(append(header, hop.Source.AsSlice()...), to.AsSlice()...)
	out.IpSum = asInMemory(forward.Sum(0, header[etherHeader:]))
	out.MaxPayload = uint16(max(0, min(hop.MTU, math.MaxUint16)-(len(header)-etherHeader)-forward.UDPHeader))
	header = binary.BigEndian.AppendUint16(header, exit.SourcePort)
	header = binary.BigEndian.AppendUint16(header, leg.Tunnel.Port())
	out.UdpSum = asInMemory(forward.Sum(forward.ProtoUDP, header[addrs:]))
	return out
}

// asInMemory turns a sum of big-endian words into the sum that a little-endian
// program gets from the same bytes.
func asInMemory(sum uint16) uint16 { return bits.ReverseBytes16(sum) }

// putWords fills words so that their memory holds the parts, one after another.
func putWords(words []uint32, parts ...[]byte) {
	for _, part := range parts {
		for word := range slices.Chunk(part, 4) {
			words[0], words = binary.NativeEndian.Uint32(word), words[1:]
		}
	}
}
