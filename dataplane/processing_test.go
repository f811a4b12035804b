package dataplane_test

import (
	"bytes"
	"encoding/binary"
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
	stream := func(group netip.Addr) processing.Stream {
		return processing.Stream{
			Repair: netip.AddrPortFrom(group, repairPort), SymbolSize: 16, MaxSymbols: 256, Window: window,
			Flows: []processing.Flow{{ID: 7, To: netip.AddrPortFrom(group, innerPort)}},
		}
	}
	return processing.Plan{
		FEC:  &processing.FEC{RepairPercent: 100, Streams: []processing.Stream{stream(addr("239.1.2.3")), stream(addr("ff15::1:2:3"))}},
		ROHC: &processing.ROHC{MaxCID: 15, Rules: []processing.Rule{{Filter: check.Must(processing.ParseFilters("permit out 17 from any to any 5004"))[0], Profile: 1, Period: time.Hour}}},
	}
}

func (r *rig) process(p processing.Plan, legs ...dataplane.Leg) {
	r.Helper()
	b := bearer(legs...)
	b.Processing = p
	check.OK(r, r.engine.Put(port, b))
}

// end undoes a leg's ROHC.
type end struct {
	*rig
	conn         *net.UDPConn
	decompressor *rohc.Decompressor
	// length is that of the last datagram.
	length int
}

func (r *rig) end(at string, leg dataplane.Leg) (dataplane.Leg, *end) {
	leg.Tunnel = addrPort(at)
	e := &end{rig: r, conn: r.listen(r.siteA, leg.Tunnel)}
	if leg.ROHC {
		e.decompressor = check.Must(rohc.NewDecompressor(15))
	}
	return leg, e
}

func (e *end) next() []byte {
	e.Helper()
	packet, ok := e.receive(e.conn, check.Patience)
	e.length = len(packet)
	if !ok {
		e.Fatalf("nothing came to %s: %+v", e.conn.LocalAddr(), e.stats())
	}
	if e.decompressor != nil {
		return check.Must(e.decompressor.Decompress(nil, packet))
	}
	return packet
}

func TestEveryMixOfProcessing(t *testing.T) {
	const packets = 12
	bothEngines(t, func(r *rig) {
		var legs []dataplane.Leg
		var ends []*end
		for i := range uint16(8) {
			leg, e := r.end(netip.AddrPortFrom(addr("198.51.100.2"), 6000+i).String(), dataplane.Leg{FEC: i&1 != 0, ROHC: i&2 != 0, Mapped: i&4 != 0})
			legs = append(legs, leg)
			ends = append(ends, e)
		}
		r.process(plan(processing.MaxWindow), legs...)
		for _, channel := range []dataplane.Channel{channel4, channel6} {
			for n := range packets {
				// An odd length moves the trailer's place in the checksum.
				payload := media.Voice(n)[:72+n%2]
				sent, _ := inner(channel, payload)
				r.send(sent)
				for i, leg := range legs {
					got := ends[i].next()
					want := payload
					if leg.FEC {
						want = binary.BigEndian.AppendUint16(slices.Concat(payload, got[len(got)-4:len(got)-2]), uint16(5*n))
					}
					kept, mapped := inner(channel, want)
					check.Equal(r, "the packet", got, map[bool][]byte{false: kept, true: mapped}[leg.Mapped])
					check.Equal(r, "compressed", n < packets-1 || leg.ROHC == (ends[i].length < len(want)), true)
				}
			}
		}
		if r.engine.Kind() == dataplane.XDP {
			check.Equal(r, "copies by XDP", r.stats().Packets[dataplane.XDP].Sent.Packets, 2*2*packets)
			check.Equal(r, "legs", r.stats().Legs, map[dataplane.Kind]int{dataplane.XDP: 2, dataplane.Socket: 6})
		}
	})
}

// The kernel at the receiver judges the headers and checksums of the repair packets.
func TestTheEndOfATalkSpurtIsRepaired(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.process(plan(50*time.Millisecond), dataplane.Leg{Interface: "b", Mapped: true, FEC: true})
		for _, channel := range []dataplane.Channel{channel4, channel6} {
			sources := r.join(r.siteB, channel)
			repairs := check.Close(r, check.Must(r.siteB.Join("eth0", channel.Source, channel.Group, repairPort)))
			decoder := check.Must(fec.NewDecoder(fec.Params{SymbolSize: 16, MaxSymbols: 256}))
			spurt := 8
			var recovered []byte
			keep := func(flow uint8, payload []byte) { recovered = append([]byte{flow}, payload...) }
			for n := range spurt {
				sent, _ := inner(channel, media.Voice(n))
				r.send(sent)
			}
			for range spurt - 1 { // The last is lost.
				payload, _ := r.receive(sources, check.Patience)
				check.Must(decoder.Source(7, payload, keep))
			}
			for recovered == nil {
				payload, ok := r.receive(repairs, check.Patience)
				check.Equal(r, "a repair packet came", ok, true)
				check.OK(r, decoder.Repair(payload, keep))
			}
			check.Equal(r, "the last packet", recovered, append([]byte{7}, media.Voice(spurt-1)...))
		}
	})
}

func TestWhatFitsNoRuleStillArrives(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, e := r.end("198.51.100.2:6000", dataplane.Leg{FEC: true, ROHC: true})
		r.process(plan(time.Second), leg)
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

func TestChangingTheLegsKeepsTheState(t *testing.T) {
	bothEngines(t, func(r *rig) {
		first, a := r.end("198.51.100.2:6000", dataplane.Leg{FEC: true, ROHC: true})
		second, b := r.end("198.51.100.2:6001", dataplane.Leg{FEC: true, ROHC: true})
		n := 0
		block := []byte(nil)
		talk := func(ends ...*end) {
			for range 10 {
				sent, _ := inner(channel4, media.Voice(n))
				r.send(sent)
				for _, e := range ends {
					got := e.next()
					if block == nil {
						block = got[len(sent):][:2]
					}
					check.Equal(r, "the payload and its place in the block", got[28:], slices.Concat(media.Voice(n), block, []byte{0, byte(5 * n)}))
				}
				n++
			}
		}
		r.process(plan(processing.MaxWindow), first)
		talk(a)
		r.process(plan(processing.MaxWindow), first, second)
		talk(a, b)
		r.process(plan(processing.MaxWindow), second)
		talk(b)
		// A lone plain leg has a way of its own in XDP.
		first.FEC = false
		first.ROHC = false
		a.decompressor = nil
		r.process(plan(processing.MaxWindow), first, second)
		talk(b)
		for i := n - 10; i < n; i++ {
			sent, _ := inner(channel4, media.Voice(i))
			r.expect(a.conn, sent)
		}
		second.FEC = false
		second.ROHC = false
		r.process(processing.Plan{}, second)
		sent, _ := inner(channel4, media.Voice(n))
		r.send(sent)
		r.expect(b.conn, sent)
		r.expectNoMore(a.conn, b.conn)
	})
}

func TestABearerThatHasEndedSendsNoRepair(t *testing.T) {
	bothEngines(t, func(r *rig) {
		const window = 500 * time.Millisecond
		leg, e := r.end("198.51.100.2:6000", dataplane.Leg{FEC: true})
		r.process(plan(window), leg)
		sent, _ := inner(channel4, bytes.Repeat([]byte{1}, 200))
		r.send(sent)
		e.next()
		check.OK(r, r.engine.Remove(port))
		time.Sleep(window)
		r.expectNoMore(e.conn)
	})
}

func TestProcessingThatCannotBe(t *testing.T) {
	r := newRig(t, dataplane.Socket, false)
	r.open()
	for want, b := range map[string]dataplane.Bearer{
		"does not describe": bearer(dataplane.Leg{Tunnel: addrPort("198.51.100.2:6000"), FEC: true}),
		"cannot have ROHC":  {Legs: []dataplane.Leg{{Interface: "b", Mapped: true, ROHC: true}}, IPv4: channel4, IPv6: channel6, Processing: plan(time.Second)},
		"the window":        {Processing: plan(0)},
	} {
		err := r.engine.Put(port, b)
		check.Is(t, want, err, dataplane.ErrInvalid)
		check.Contains(t, err.Error(), want)
	}
}
