package dataplane_test

import (
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/syncpdu"
)

// enb reads a leg with SYNC.
type enb struct {
	*end
	syncpdu.Stream
}

func (e *enb) pdu() syncpdu.PDU {
	e.Helper()
	datagram, _ := e.receive(e.conn, check.Patience)
	p, err := e.Read(datagram)
	check.OK(e, err)
	return p
}

func (e *enb) packet() []byte {
	e.Helper()
	p := e.pdu()
	for deadline := time.Now().Add(check.Patience); p.Type != syncpdu.Data; p = e.pdu() {
		check.Equal(e, "a packet may yet come", time.Now().Before(deadline), true)
	}
	if e.decompressor != nil {
		return check.Must(e.decompressor.Decompress(nil, p.Packet))
	}
	return p.Packet
}

func TestSYNCComesAfterAllElse(t *testing.T) {
	const packets = 12
	bothEnginesOnce(t, func(r *rig) {
		plain, atPlain := r.tunnel(r.siteB, "203.0.113.2:6000")
		var legs []dataplane.Leg
		var enbs []*enb
		for i := range uint16(8) {
			sync := processing.SYNC{Sequence: time.Duration(1+i%3) * processing.SYNCTick, Delay: time.Second}
			leg, e := r.end(netip.AddrPortFrom(addr("198.51.100.2"), 6000+i).String(), dataplane.Leg{FEC: i&1 != 0, ROHC: i&2 != 0, Mapped: i&4 != 0, SYNC: sync})
			legs = append(legs, leg)
			enbs = append(enbs, &enb{end: e})
		}
		for n := range packets {
			// A change of the bearer must not disturb the numbering.
			r.process(plan(processing.MaxWindow), append(slices.Clone(legs), plain)[:len(legs)+n%2]...)
			sent, _ := inner(channel4, media.Voice(n))
			r.send(sent)
			if n%2 == 1 {
				r.expect(atPlain, sent)
			}
			for i, leg := range legs {
				got := enbs[i].packet()
				want := media.Voice(n)
				if leg.FEC {
					want = append(want, got[len(got)-4:]...)
				}
				kept, mapped := inner(channel4, want)
				check.Equal(r, "the packet", got, map[bool][]byte{false: kept, true: mapped}[leg.Mapped])
			}
		}
		for _, e := range enbs {
			for idle := e.Closed + 3; e.Closed < idle; {
				check.Equal(r, "the type while idle", e.pdu().Type, syncpdu.Closing)
			}
		}
		usage, _ := r.engine.Usage(port)
		want := dataplane.LegUsage{Leg: legs[0], Sent: dataplane.Tally{Packets: packets, Bytes: packets * 101}, Path: dataplane.Socket}
		want.WhySockets = map[dataplane.Kind]string{
			dataplane.Socket: "the engine is socket: the configuration asks for it",
			dataplane.XDP:    "FEC, ROHC and SYNC are done in user space",
		}[r.engine.Kind()]
		check.Equal(r, "the first leg", usage.Legs[0], want)
	})
}

func TestALegThatEndsClosesItsSequenceAndFallsSilent(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		long, atLong := r.end("198.51.100.2:6000", dataplane.Leg{SYNC: processing.SYNC{Sequence: processing.MaxSequence, Reference: time.Duration(time.Now().UnixNano())}})
		short, atShort := r.end("198.51.100.2:6001", dataplane.Leg{SYNC: processing.SYNC{Sequence: processing.SYNCTick}})
		r.put(long, short)
		r.send(media.Voice(1))
		e := &enb{end: atLong}
		check.Equal(r, "the data", e.pdu(), syncpdu.PDU{Type: syncpdu.Data, Stamp: 6000, Packet: media.Voice(1)})
		check.OK(r, r.engine.Remove(port))
		check.Equal(r, "the end", e.pdu(), syncpdu.PDU{Stamp: 6000, Number: 1, Elapsed: 73, TotalPackets: 1, TotalOctets: 73})
		check.Eventually(r, "the other leg is silent", func() bool {
			_, heard := r.receive(atShort.conn, 10*processing.SYNCTick)
			return !heard
		})
		r.expectNoMore(atLong.conn, atShort.conn)

		for _, bad := range []dataplane.Leg{{Interface: "a", Mapped: true, SYNC: short.SYNC}, {Tunnel: short.Tunnel, SYNC: processing.SYNC{Delay: time.Second}}} {
			check.Is(r, "a leg that cannot be", r.engine.Put(port, bearer(bad)), dataplane.ErrInvalid)
		}
	})
}
