package process

import (
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

var from, to, repair = netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("239.1.1.1:5004"), netip.MustParseAddrPort("239.1.1.2:5006")

func plan(symbolSize uint16, percent uint8) *processing.FEC {
	return &processing.FEC{RepairPercent: percent, Streams: []processing.Stream{
		{Repair: repair, SymbolSize: symbolSize, MaxSymbols: 512, Window: 200 * time.Millisecond, Flows: []processing.Flow{{To: to}}},
	}}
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
	check.Equal(t, "source and repair packets before that", []int{len(b.Packets), len(b.Repairs)}, []int{5, 0})
	p.Close(b, p.Due())
	check.Equal(t, "closed", len(b.Repairs) > 1 && p.Due() == Never, true)
	for i, packet := range b.Repairs {
		check.Equal(t, "a repair packet", packet, media.Numbered(from, repair, i+1, packet[28:]))
	}
}

func TestChecksumsStayAsTheyWere(t *testing.T) {
	p := protector(t, plan(16, 50))
	b := &Batch{}
	wrong := media.Packet(from, to, media.Voice(1))
	absent := media.Packet(from, to, media.Voice(1))
	wrong[40]++
	clear(absent[26:28])
	p.Protect(b, wrong, 0)
	p.Protect(b, absent, 0)
	p.Close(b, time.Second)
	right := media.Packet(from, to, append(media.Voice(1), b.Packets[0][len(wrong):]...))
	check.Equal(t, "the checksum of what was damaged", b.Packets[0][26:28], right[26:28])
	check.Equal(t, "none", []int{word(b.Packets[1], 26), word(b.Repairs[0], 26)}, []int{0, 0})
}

// The core is asked for plan.Rate, which must cover what is really sent.
func TestTheRateCoversTheRepair(t *testing.T) {
	for _, stream := range [][2]int{{44, 50}, {73, 50}, {200, 50}, {1000, 100}, {1350, 500}} {
		for _, symbolSize := range []uint16{8, 16, 64, 80, 256, 1400} {
			for _, percent := range []uint8{10, 40, 100} {
				fec := plan(symbolSize, percent)
				packet := media.Packet(from, to, make([]byte, stream[0]))
				p := protector(t, fec)
				b := &Batch{}
				sent := 0
				const seconds = 4
				for n := range seconds * stream[1] {
					b.Clear()
					b.Reset()
					p.Protect(b, packet, time.Duration(n)*time.Second/time.Duration(stream[1]))
					for _, out := range append(b.Packets, b.Repairs...) {
						sent += 8 * len(out)
					}
				}
				asked := int(fec.Rate(uint32(8 * len(packet) * stream[1])))
				if sent/seconds > asked {
					t.Errorf("%v, T=%d, %d%%: %d bit/s sent, and %d asked for", stream, symbolSize, percent, sent/seconds, asked)
				}
			}
		}
	}
}

func TestChoose(t *testing.T) {
	rule := func(filter string, profile uint16) processing.Rule {
		return processing.Rule{Filter: check.Must(processing.ParseFilters("permit out 17 from any to " + filter))[0], Profile: profile, Period: time.Duration(profile)}
	}
	c := Chooser{Plan: &processing.ROHC{Rules: []processing.Rule{rule("any 5004", 1), rule("239.1.1.0/24", 2)}}}
	choose := func(to netip.AddrPort, isRepair bool) Choice {
		return c.Choose(media.Packet(from, to, nil), isRepair)
	}
	check.Equal(t, "choices", []Choice{choose(to, false), choose(to, true), choose(repair, false), choose(from, false)},
		[]Choice{{rohc.RTP, 1}, {rohc.UDP, 1}, {rohc.UDP, 2}, {rohc.Uncompressed, 1}})
}

// A packet passes untouched, or gains four octets and is still whole.
func FuzzProtect(f *testing.F) {
	f.Add(media.Packet(from, to, media.Voice(1)))
	f.Fuzz(func(t *testing.T, packet []byte) {
		p := protector(t, plan(16, 50))
		b := &Batch{}
		if !p.Protect(b, packet, 0) {
			check.Equal(t, "too long for a block", len(packet) > 16*512, true)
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
