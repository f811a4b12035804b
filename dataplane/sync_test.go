package dataplane_test

import (
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/dataplane/fec"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/syncpdu"
)

// enb reads a leg with SYNC.
type enb struct {
	*legEnd
	syncpdu.Stream
}

func (e *enb) pdu() syncpdu.PDU {
	e.Helper()
	pdu, err := e.Read(e.receiveNext(e.conn))
	check.OK(e, err)
	return pdu
}

// packet returns the IP packet in the next data PDU.
func (e *enb) packet() []byte {
	e.Helper()
	deadline := time.Now().Add(check.Timeout)
	pdu := e.pdu()
	for pdu.Type != syncpdu.Data {
		check.Equal(e, "a packet may yet come", time.Now().Before(deadline), true)
		pdu = e.pdu()
	}
	if e.decompressor != nil {
		return check.Must(e.decompressor.Decompress(nil, pdu.Packet))
	}
	return pdu.Packet
}

// expectVoice requires a packet of voice, as a leg must carry it. It takes a FEC trailer as it comes.
func (e *enb) expectVoice(leg dataplane.Leg, voice []byte) {
	e.Helper()
	got := e.packet()
	want := voice
	if leg.FEC {
		want = slices.Concat(voice, got[len(got)-fec.TrailerSize:])
	}
	check.Equal(e, "the packet", got, innerOn(leg, channel4, want))
}

// expectIdle requires that so many sequences are closed with no data between them.
func (e *enb) expectIdle(sequences int) {
	e.Helper()
	for range sequences {
		check.Equal(e, "the type while idle", e.pdu().Type, syncpdu.Closing)
	}
}

func TestSYNCComesAfterAllElse(t *testing.T) {
	const packets = 12
	bothEnginesOnce(t, func(r *rig) {
		var legs [mixes]dataplane.Leg
		var enbs [mixes]enb
		for mix := range mixes {
			legs[mix], enbs[mix].legEnd = r.mixedLeg(mix)
			sequence := time.Duration(1+mix%3) * processing.SYNCTick
			legs[mix].SYNC = processing.SYNC{Sequence: sequence, Delay: time.Second}
		}
		plain, atPlain := r.tunnel(r.siteB, "203.0.113.2:6000")
		withPlain := slices.Concat(legs[:], []dataplane.Leg{plain})

		for n := range packets {
			// A change of the bearer must not disturb the numbering, so a plain leg comes and goes.
			sent, _ := inner(channel4, media.Voice(n))
			if n%2 == 0 {
				r.putProcessed(plan(processing.MaxWindow), legs[:]...)
				r.send(sent)
			} else {
				r.putProcessed(plan(processing.MaxWindow), withPlain...)
				r.send(sent)
				r.expect(atPlain, sent)
			}
			for mix, leg := range legs {
				enbs[mix].expectVoice(leg, media.Voice(n))
			}
		}
		for mix := range enbs {
			enbs[mix].expectIdle(3)
		}

		whySockets := map[dataplane.Kind]string{
			dataplane.Socket: "the engine is socket: the configuration asks for it",
			dataplane.XDP:    "FEC, ROHC and SYNC are done in user space",
		}
		check.Equal(r, "the first leg", r.usage().Legs[0], dataplane.LegUsage{
			Leg:        legs[0],
			Sent:       dataplane.Tally{Packets: packets, Bytes: packets * 101},
			Path:       dataplane.Socket,
			WhySockets: whySockets[r.engine.Kind()],
		})
	})
}

func TestALegThatEndsClosesItsSequenceAndFallsSilent(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		now := time.Duration(time.Now().UnixNano())
		slowest := processing.SYNC{Sequence: processing.MaxSequence, Reference: now}
		fastest := processing.SYNC{Sequence: processing.SYNCTick}
		long, atLong := r.legEnd("198.51.100.2:6000", dataplane.Leg{SYNC: slowest})
		short, atShort := r.legEnd("198.51.100.2:6001", dataplane.Leg{SYNC: fastest})
		r.put(long, short)
		r.send(media.Voice(1))
		e := &enb{legEnd: atLong}
		check.Equal(r, "the data", e.pdu(), syncpdu.PDU{Type: syncpdu.Data, Stamp: 6000, Packet: media.Voice(1)})

		check.OK(r, r.engine.Remove(port))
		closing := syncpdu.PDU{Stamp: 6000, Number: 1, Elapsed: 73, TotalPackets: 1, TotalOctets: 73}
		check.Equal(r, "the end", e.pdu(), closing)

		// The port's next bearer has the same processor. Its first sentinel follows the short leg's last PDU.
		toLong := dataplane.Leg{Tunnel: long.Tunnel}
		toShort := dataplane.Leg{Tunnel: short.Tunnel}
		r.putThroughProcessor(toShort)
		r.discardUpToSentinel(atShort.conn)

		// A leg with the short leg's SYNC shows when that would have closed ten more sequences.
		clock, atClock := r.legEnd("198.51.100.2:6002", dataplane.Leg{SYNC: fastest})
		r.putThroughProcessor(toLong, toShort, clock)
		(&enb{legEnd: atClock}).expectIdle(10)
		r.expectSentinelNext(staysInXDP, atLong.conn, atShort.conn)
	})
}

func TestInvalidSYNCIsRefused(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		invalidLegs := map[string]dataplane.Leg{
			"on a multicast leg": {Interface: "a", Mapped: true, SYNC: processing.SYNC{Sequence: processing.SYNCTick}},
			"without a sequence": {Tunnel: addrPort("198.51.100.2:6001"), SYNC: processing.SYNC{Delay: time.Second}},
		}
		for why, leg := range invalidLegs {
			check.Is(r, why, r.engine.Put(port, bearer(leg)), dataplane.ErrInvalid)
		}
	})
}
