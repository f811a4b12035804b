package process

import (
	"net/netip"
	"testing"
	"time"

	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

var (
	from   = netip.MustParseAddrPort("192.0.2.1:1")
	to     = netip.MustParseAddrPort("239.1.1.1:5004")
	repair = netip.MustParseAddrPort("239.1.1.2:5006")
)

// Offsets in a packet of UDP over IPv4.
const udpChecksumAt, payloadAt = 26, 28

func plan(symbolSize uint16, percent uint8) *processing.FEC {
	stream := processing.Stream{
		Repair:     repair,
		SymbolSize: symbolSize,
		MaxSymbols: 512,
		Window:     200 * time.Millisecond,
		Flows:      []processing.Flow{{To: to}},
	}
	return &processing.FEC{RepairPercent: percent, Streams: []processing.Stream{stream}}
}

func protector(t *testing.T, plan *processing.FEC) *Protector {
	p := &Protector{}
	check.OK(t, p.Start(plan))
	return p
}

func TestABlockClosesWithinItsWindow(t *testing.T) {
	p := protector(t, plan(16, 50))
	b := &Batch{}
	check.Equal(t, "idle", p.Due(), Never)
	for n := range 5 {
		p.Protect(b, media.Packet(from, to, media.Voice(n)), time.Second+time.Duration(n)*20*time.Millisecond)
	}
	check.Equal(t, "due", p.Due(), 1180*time.Millisecond)

	p.Close(b, p.Due()-1)
	check.Equal(t, "source packets before that", len(b.Packets), 5)
	check.Equal(t, "repair packets before that", len(b.Repairs), 0)

	p.Close(b, p.Due())
	check.Equal(t, "closed", len(b.Repairs) > 1 && p.Due() == Never, true)
	for i, packet := range b.Repairs {
		check.Equal(t, "a repair packet", packet, media.Numbered(from, repair, i+1, packet[payloadAt:]))
	}
}

func TestChecksumsStayAsTheyWere(t *testing.T) {
	p := protector(t, plan(16, 50))
	b := &Batch{}
	wrong := media.Packet(from, to, media.Voice(1))
	absent := media.Packet(from, to, media.Voice(1))
	wrong[payloadAt+12]++ // That is the first octet after the RTP header.
	clear(absent[udpChecksumAt:payloadAt])

	p.Protect(b, wrong, 0)
	p.Protect(b, absent, 0)
	p.Close(b, time.Second)

	trailer := b.Packets[0][len(wrong):]
	right := media.Packet(from, to, append(media.Voice(1), trailer...))
	check.Equal(t, "the checksum of what was damaged", get16(b.Packets[0], udpChecksumAt), get16(right, udpChecksumAt))
	check.Equal(t, "the checksum of what had none", get16(b.Packets[1], udpChecksumAt), 0)
	check.Equal(t, "the checksum of its repair", get16(b.Repairs[0], udpChecksumAt), 0)
}

// The core is asked for plan.Rate, which must cover what is really sent.
func TestTheRateCoversTheRepair(t *testing.T) {
	streams := []struct{ length, perSecond int }{{44, 50}, {73, 50}, {200, 50}, {1000, 100}, {1350, 500}}
	for _, stream := range streams {
		packet := media.Packet(from, to, make([]byte, stream.length))
		for _, symbolSize := range []uint16{8, 16, 64, 80, 256, 1400} {
			for _, percent := range []uint8{10, 40, 100} {
				fec := plan(symbolSize, percent)
				sent := bitrateWithFEC(t, fec, packet, stream.perSecond)
				asked := int(fec.Rate(uint32(8 * len(packet) * stream.perSecond)))
				if sent > asked {
					t.Errorf("%+v, T=%d, %d%%: %d bit/s sent, and %d asked for",
						stream, symbolSize, percent, sent, asked)
				}
			}
		}
	}
}

// bitrateWithFEC returns the rate of the source and repair packets of a steady stream.
func bitrateWithFEC(t *testing.T, fec *processing.FEC, packet []byte, perSecond int) int {
	const seconds = 4
	p := protector(t, fec)
	var batch Batch
	var bits int
	for n := range seconds * perSecond {
		batch.Clear()
		batch.Reset()
		p.Protect(&batch, packet, time.Duration(n)*time.Second/time.Duration(perSecond))
		for _, out := range append(batch.Packets, batch.Repairs...) {
			bits += 8 * len(out)
		}
	}
	return bits / seconds
}

func TestChoose(t *testing.T) {
	rule := func(to string, profile uint16) processing.Rule {
		filters := check.Must(processing.ParseFilters("permit out 17 from any to " + to))
		return processing.Rule{Filter: filters[0], Profile: profile, Period: time.Duration(profile)}
	}
	c := Chooser{Plan: &processing.ROHC{Rules: []processing.Rule{rule("any 5004", 1), rule("239.1.1.0/24", 2)}}}
	choose := func(to netip.AddrPort, isRepair bool) Choice {
		return c.Choose(media.Packet(from, to, nil), isRepair)
	}
	check.Equal(t, "the first rule", choose(to, false), Choice{profile: rohc.RTP, period: 1})
	check.Equal(t, "a repair packet in a flow of profile 1", choose(to, true), Choice{profile: 0x0000, period: 1})
	check.Equal(t, "a repair packet in a flow of profile 2", choose(repair, true), Choice{profile: 0x0002, period: 2})
	check.Equal(t, "the second rule", choose(repair, false), Choice{profile: rohc.UDP, period: 2})
	check.Equal(t, "no rule", choose(from, false), Choice{profile: rohc.Uncompressed, period: 1})
}

// A packet passes untouched, or gains four octets and is still whole.
func FuzzProtect(f *testing.F) {
	f.Add(media.Packet(from, to, media.Voice(1)))
	f.Add(overIPv6(layers.IPProtocolIPv6Destination, noOptions, media.Voice(1)))
	f.Fuzz(func(t *testing.T, packet []byte) {
		p := protector(t, plan(16, 50))
		b := &Batch{}
		if !p.Protect(b, packet, 0) {
			d, _ := parse(packet)
			check.Equal(t, "too long for a block, or a fragment", len(packet) > 16*512 || d.isFirstFragment, true)
			return
		}
		p.Close(b, time.Second)
		if len(b.Packets[0]) == len(packet) {
			check.Equal(t, "untouched", b.Packets[0], packet)
			return
		}
		for _, out := range append(b.Repairs, b.Packets[0]) {
			_, whole := parse(out)
			check.Equal(t, "whole", whole, true)
		}
		check.Equal(t, "the length", len(b.Packets[0]), len(packet)+4)
	})
}
