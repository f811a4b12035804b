package dataplane_test

import (
	"fmt"
	"net"
	"testing"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

// Every receiver is an ordinary socket, so the kernel there verifies each checksum.
func TestEveryKindOfLegGetsEveryPacket(t *testing.T) {
	bothEngines(t, func(r *rig) {
		keep4, atKeep4 := r.tunnel(r.siteA, "198.51.100.2:6000")
		keep6, atKeep6 := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
		mapped4, atMapped4 := r.tunnel(r.siteA, "198.51.100.2:6001")
		mapped6, atMapped6 := r.tunnel(r.siteB, "[2001:db8:b::2]:6001")
		mapped4.Mapped = true
		mapped6.Mapped = true
		joined := map[dataplane.Channel]*net.UDPConn{
			channel4: r.join(r.siteB, channel4),
			channel6: r.join(r.siteB, channel6),
		}
		r.put(mapped4, dataplane.Leg{Interface: "b", Mapped: true}, keep4, mapped6, keep6)

		for _, offload := range []bool{true, false} {
			check.OK(r, r.as.SetChecksumOffload("eth0", offload))
			// That is every length up to 140, and then ever larger steps.
			for length := 0; length <= 1400; length += 1 + length/140*47 {
				for channel, receiver := range joined {
					payload := media.Noise(length, uint64(length))
					sent, mapped := inner(channel, payload)
					r.send(sent)
					r.expect(atKeep4, sent)
					r.expect(atKeep6, sent)
					r.expect(atMapped4, mapped)
					r.expect(atMapped6, mapped)
					r.expect(receiver, payload)
				}
			}
		}
		r.expectNoUserSpace()
		r.expectNoMore(atKeep4, atKeep6, atMapped4, atMapped6, joined[channel4], joined[channel6])
	})
}

// Bursts make the kernel queue the copies of several packets, and of bearers with
// one leg and with many, on one interface at once.
func TestBurstsOnSharedInterfaces(t *testing.T) {
	bothEngines(t, func(r *rig) {
		receivers := map[uint16][]*net.UDPConn{}
		for i, legCount := range []int{16, 1, 3, 3} {
			at := port + uint16(i)
			receivers[at] = r.putOnBothSites(at, legCount, 6000+100*i)
		}
		for round := range 20 {
			r.expectInterleavedBursts(receivers, round)
		}
		r.expectNoUserSpace()
	})
}

// putOnBothSites puts a bearer with a third of its legs to site B, and returns where they all end.
func (r *rig) putOnBothSites(at uint16, legCount, firstPort int) (receivers []*net.UDPConn) {
	var legs []dataplane.Leg
	for n := range legCount {
		site := r.siteA
		to := fmt.Sprint("198.51.100.2:", firstPort+n)
		if n%3 == 1 {
			site = r.siteB
			to = fmt.Sprint("203.0.113.2:", firstPort+n)
		}
		leg, receiver := r.tunnel(site, to)
		legs = append(legs, leg)
		receivers = append(receivers, receiver)
	}
	check.OK(r, r.engine.Put(at, bearer(legs...)))
	return receivers
}

// expectInterleavedBursts sends a burst to each of some ports, and requires it in order at that port's receivers.
func (r *rig) expectInterleavedBursts(receivers map[uint16][]*net.UDPConn, round int) {
	const burst = 8 // Times 16 copies on one link, this stays within a veth's ring.
	for n := range burst {
		for to := range receivers {
			r.sendFrom(r.sender, to, fmt.Append(nil, to, round, n))
		}
	}
	for to, conns := range receivers {
		for _, conn := range conns {
			for n := range burst {
				r.expect(conn, fmt.Append(nil, to, round, n))
			}
		}
	}
}

func TestTunnelPayloadNeedNotBeIP(t *testing.T) {
	bothEngines(t, func(r *rig) {
		keep, atKeep := r.tunnel(r.siteA, "198.51.100.2:6000")
		mapped, atMapped := r.tunnel(r.siteA, "198.51.100.2:6001")
		mapped.Mapped = true
		r.put(mapped, keep)
		packet, _ := inner(channel4, media.Voice(1))
		payloads := [][]byte{
			{},
			{0x45},
			[]byte("compressed by the AS itself, so it is not IP at all"),
			packet[:50],
			append(packet, 0),
		}
		for _, payload := range payloads {
			r.send(payload)
			r.expect(atKeep, payload)
		}
		r.expectDrops("not_ip", uint64(len(payloads)))
		check.Eventually(r, "the engine's own path has sent one copy of each", func() bool {
			return r.stats().Packets[r.engine.Kind()].Sent.Packets == uint64(len(payloads))
		})
		r.expectNoMore(atKeep, atMapped)
	})
}

// A sender may leave it to the kernel or the NIC to cut a burst into datagrams, and the
// gateway's driver may merge them again.
func TestSegmentedBurstsStayDatagrams(t *testing.T) {
	bothEngines(t, func(r *rig) {
		keep, atKeep := r.tunnel(r.siteA, "198.51.100.2:6000")
		mapped, atMapped := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
		mapped.Mapped = true
		joined := r.join(r.siteB, channel4)
		r.put(keep, mapped, dataplane.Leg{Interface: "b", Mapped: true})
		for _, offload := range []bool{true, false} {
			check.OK(r, r.gateway.SetGRO("mb2", !offload))
			check.OK(r, r.gateway.SetChecksumOffload("a", offload))
			if r.engine.Kind() == dataplane.Socket { // A veth whose peer has XDP has no such offload.
				check.OK(r, r.as.SetSegmentationOffload("eth0", offload))
			}

			var voices, sent, want [][]byte
			for n := range 29 {
				voices = append(voices, media.Voice(n))
			}
			shorterLast := media.Voice(29)[:53]
			voices = append(voices, shorterLast)
			for _, voice := range voices {
				packet, asMapped := inner(channel4, voice)
				sent = append(sent, packet)
				want = append(want, asMapped)
			}
			r.sendBurst(sent)
			for n := range sent {
				r.expect(atKeep, sent[n])
				r.expect(atMapped, want[n])
				r.expect(joined, voices[n])
			}
		}
		r.expectNoUserSpace()
		r.expectNoMore(atKeep, atMapped, joined)
	})
}
