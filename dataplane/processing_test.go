package dataplane_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/dataplane/fec"
	"github.com/msf-gateway/msf/dataplane/rohc"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

const repairPort = 5006

// plan protects and compresses what inner makes, in both IP versions.
func plan(window time.Duration) processing.Plan {
	streams := []processing.Stream{fecStream(addr("239.1.2.3"), window), fecStream(addr("ff15::1:2:3"), window)}
	filters := check.Must(processing.ParseFilters("permit out 17 from any to any 5004"))
	rule := processing.Rule{Filter: filters[0], Profile: 1, Period: time.Hour}
	return processing.Plan{
		FEC:  &processing.FEC{RepairPercent: 100, Streams: streams},
		ROHC: &processing.ROHC{MaxCID: 15, Rules: []processing.Rule{rule}},
	}
}

func fecStream(group netip.Addr, window time.Duration) processing.Stream {
	return processing.Stream{
		Repair:     netip.AddrPortFrom(group, repairPort),
		SymbolSize: 16,
		MaxSymbols: 256,
		Window:     window,
		Flows:      []processing.Flow{{ID: 7, To: netip.AddrPortFrom(group, innerPort)}},
	}
}

func (r *rig) putProcessed(p processing.Plan, legs ...dataplane.Leg) {
	r.Helper()
	b := bearer(legs...)
	b.Processing = p
	check.OK(r, r.engine.Put(port, b))
}

// legEnd is the receiver of a tunnel at site A. It undoes the leg's ROHC.
type legEnd struct {
	*rig
	conn         *net.UDPConn
	decompressor *rohc.Decompressor
	// length is that of the last datagram.
	length int
}

func (r *rig) legEnd(at string, leg dataplane.Leg) (dataplane.Leg, *legEnd) {
	leg.Tunnel = addrPort(at)
	e := &legEnd{rig: r, conn: r.listen(r.siteA, leg.Tunnel)}
	if leg.ROHC {
		e.decompressor = check.Must(rohc.NewDecompressor(15))
	}
	return leg, e
}

func (e *legEnd) next() []byte {
	e.Helper()
	packet := e.receiveNext(e.conn)
	e.length = len(packet)
	if e.decompressor != nil {
		return check.Must(e.decompressor.Decompress(nil, packet))
	}
	return packet
}

// mixes is how many combinations there are of FEC, ROHC and mapping.
const mixes = 8

// mixedLeg returns a leg with the combination that the bits of a number select, and its end.
func (r *rig) mixedLeg(mix int) (dataplane.Leg, *legEnd) {
	leg := dataplane.Leg{FEC: mix&1 != 0, ROHC: mix&2 != 0, Mapped: mix&4 != 0}
	return r.legEnd(fmt.Sprint("198.51.100.2:", 6000+mix), leg)
}

// innerOn returns the packet that a leg must carry for a UDP payload.
func innerOn(leg dataplane.Leg, channel dataplane.Channel, payload []byte) []byte {
	kept, mapped := inner(channel, payload)
	if leg.Mapped {
		return mapped
	}
	return kept
}

func TestEveryMixOfProcessing(t *testing.T) {
	const packets = 12
	bothEngines(t, func(r *rig) {
		var legs [mixes]dataplane.Leg
		var ends [mixes]*legEnd
		for mix := range mixes {
			legs[mix], ends[mix] = r.mixedLeg(mix)
		}
		r.putProcessed(plan(processing.MaxWindow), legs[:]...)

		for _, channel := range []dataplane.Channel{channel4, channel6} {
			for n := range packets {
				// An odd length moves the trailer's place in the checksum.
				payload := media.Voice(n)[:72+n%2]
				sent, _ := inner(channel, payload)
				r.send(sent)
				for mix, leg := range legs {
					ends[mix].expectNth(n, leg, channel, payload, n == packets-1)
				}
			}
		}

		if r.engine.Kind() == dataplane.XDP {
			check.Equal(r, "copies by XDP", r.stats().Packets[dataplane.XDP].Sent.Packets, 2*2*packets)
			check.Equal(r, "legs", r.stats().Legs, map[dataplane.Kind]int{dataplane.XDP: 2, dataplane.Socket: 6})
		}
	})
}

// symbolsPerVoice is how many symbols of a FEC block one packet of voice fills.
const symbolsPerVoice = 5

// expectNth requires the nth packet of a flow. ROHC starts with full headers, so only a flow
// that is steady must be shorter with it.
func (e *legEnd) expectNth(n int, leg dataplane.Leg, channel dataplane.Channel, payload []byte, isSteady bool) {
	e.Helper()
	got := e.next()
	want := payload
	if leg.FEC {
		blockNumber := got[len(got)-4 : len(got)-2] // The first is random.
		want = slices.Concat(payload, blockNumber)
		want = binary.BigEndian.AppendUint16(want, uint16(symbolsPerVoice*n))
	}
	check.Equal(e, "the packet", got, innerOn(leg, channel, want))
	if isSteady {
		check.Equal(e, "compressed", e.length < len(want), leg.ROHC)
	}
}

// The kernel at the receiver checks the headers and checksums of the repair packets.
func TestTheEndOfATalkSpurtIsRepaired(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.putProcessed(plan(50*time.Millisecond), dataplane.Leg{Interface: "b", Mapped: true, FEC: true})
		for _, channel := range []dataplane.Channel{channel4, channel6} {
			sources := r.join(r.siteB, channel)
			repairs := check.Close(r, check.Must(r.siteB.Join("eth0", channel.Source, channel.Group, repairPort)))
			decoder := check.Must(fec.NewDecoder(fec.Params{SymbolSize: 16, MaxSymbols: 256}))
			const spurt = 8
			var recovered []byte
			keep := func(flow uint8, payload []byte) { recovered = append([]byte{flow}, payload...) }
			for n := range spurt {
				sent, _ := inner(channel, media.Voice(n))
				r.send(sent)
			}
			for range spurt - 1 { // The last is lost.
				check.Must(decoder.Source(7, r.receiveNext(sources), keep))
			}
			for recovered == nil {
				check.OK(r, decoder.Repair(r.receiveNext(repairs), keep))
			}
			check.Equal(r, "the last packet", recovered, append([]byte{7}, media.Voice(spurt-1)...))
		}
	})
}

func TestWhatFitsNoRuleStillArrives(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, e := r.legEnd("198.51.100.2:6000", dataplane.Leg{FEC: true, ROHC: true})
		r.putProcessed(plan(time.Second), leg)
		other := media.Packet(addrPort("192.0.2.77:1"), addrPort("239.1.2.3:9"), []byte("floor control"))
		for _, payload := range [][]byte{other, other[:len(other)-1], {0xFF, 1, 2}, media.Noise(1400, 1)} {
			r.send(payload)
			check.Equal(r, "the payload", e.next(), payload)
		}
		tooLong, _ := inner(channel4, make([]byte, 16*256))
		r.send(tooLong)
		r.expectDrops("too_big", 1)
	})
}

// talker sends voice that must all be in one FEC block.
type talker struct {
	*rig
	sent        int
	blockNumber []byte
}

const packetsPerTalk = 10

func (t *talker) talk(ends ...*legEnd) {
	t.Helper()
	const headers = 28
	for range packetsPerTalk {
		voice := media.Voice(t.sent)
		packet, _ := inner(channel4, voice)
		t.send(packet)
		for _, e := range ends {
			got := e.next()
			if t.blockNumber == nil {
				t.blockNumber = got[len(packet):][:2]
			}
			symbolID := []byte{0, byte(symbolsPerVoice * t.sent)}
			want := slices.Concat(voice, t.blockNumber, symbolID)
			check.Equal(t, "the payload and its place in the block", got[headers:], want)
		}
		t.sent++
	}
}

func TestChangingTheLegsKeepsTheState(t *testing.T) {
	bothEngines(t, func(r *rig) {
		first, a := r.legEnd("198.51.100.2:6000", dataplane.Leg{FEC: true, ROHC: true})
		second, b := r.legEnd("198.51.100.2:6001", dataplane.Leg{FEC: true, ROHC: true})
		voice := talker{rig: r}
		r.putProcessed(plan(processing.MaxWindow), first)
		voice.talk(a)
		r.putProcessed(plan(processing.MaxWindow), first, second)
		voice.talk(a, b)
		r.putProcessed(plan(processing.MaxWindow), second)
		voice.talk(b)

		// XDP has a shorter way for a lone plain leg.
		plainFirst := dataplane.Leg{Tunnel: first.Tunnel}
		r.putProcessed(plan(processing.MaxWindow), plainFirst, second)
		voice.talk(b)
		for n := voice.sent - packetsPerTalk; n < voice.sent; n++ {
			sent, _ := inner(channel4, media.Voice(n))
			r.expect(a.conn, sent)
		}

		plainSecond := dataplane.Leg{Tunnel: second.Tunnel}
		r.put(plainSecond)
		sent, _ := inner(channel4, media.Voice(voice.sent))
		r.send(sent)
		r.expect(b.conn, sent)

		r.put(plainFirst, plainSecond)
		r.expectNoMore(a.conn, b.conn)
		r.putThroughProcessor(plainFirst, plainSecond)
		r.expectSentinelNext(staysInXDP, a.conn, b.conn)
	})
}

// The sentinel is a repair packet of the port's next bearer. That has the same processor, and its window ends later.
func TestABearerThatHasEndedSendsNoRepair(t *testing.T) {
	bothEngines(t, func(r *rig) {
		const window = 500 * time.Millisecond
		leg, e := r.legEnd("198.51.100.2:6000", dataplane.Leg{FEC: true})
		payload := bytes.Repeat([]byte{1}, 200)
		r.putProcessed(plan(window), leg)
		overIPv4, _ := inner(channel4, payload)
		r.send(overIPv4)
		e.next()
		check.OK(r, r.engine.Remove(port))

		r.putProcessed(plan(window), leg)
		overIPv6, _ := inner(channel6, payload)
		r.send(overIPv6)
		check.Equal(r, "the IP version of the next bearer's source packet", e.next()[0]>>4, 6)
		check.Equal(r, "the IP version of the first repair packet", e.next()[0]>>4, 6)
	})
}

func TestInvalidProcessingIsRefused(t *testing.T) {
	r := newRig(t, dataplane.Socket, false)
	r.open()
	multicastWithROHC := bearer(dataplane.Leg{Interface: "b", Mapped: true, ROHC: true})
	multicastWithROHC.Processing = plan(time.Second)
	bearersByError := map[string]dataplane.Bearer{
		"does not describe": bearer(dataplane.Leg{Tunnel: addrPort("198.51.100.2:6000"), FEC: true}),
		"cannot have ROHC":  multicastWithROHC,
		"the window":        {Processing: plan(0)},
	}
	for want, b := range bearersByError {
		err := r.engine.Put(port, b)
		check.Is(t, want, err, dataplane.ErrInvalid)
		check.Contains(t, err.Error(), want)
	}
}
