package dataplane_test

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func (r *rig) capture() *dataplane.Capture {
	capture, err := r.engine.Capture(port, time.Hour)
	check.OK(r, err)
	return capture
}

// awaitCaptured reads a capture until it has given or missed so many packets, and fails if there are more.
func (r *rig) awaitCaptured(capture *dataplane.Capture, count int) (packets []dataplane.CapturedPacket, missed int) {
	r.Helper()
	check.Eventually(r, "the packets are captured", func() bool {
		read := check.Must(capture.Read(1 << 30))
		packets = append(packets, read.Packets...)
		missed = int(read.Missed)
		return len(packets)+missed >= count
	})
	if len(packets)+missed != count {
		r.Fatalf("%d packets were captured and %d missed, want %d in all", len(packets), missed, count)
	}
	return packets, missed
}

// expectDatagram requires that a packet is a UDP datagram with these addresses and this payload.
func (r *rig) expectDatagram(p dataplane.CapturedPacket, from, to netip.AddrPort, payload []byte) {
	r.Helper()
	first := layers.LayerTypeIPv6
	if to.Addr().Is4() {
		first = layers.LayerTypeIPv4
	}
	decoded := gopacket.NewPacket(p.Data, first, gopacket.Default)
	udp, isUDP := decoded.TransportLayer().(*layers.UDP)
	if !isUDP {
		r.Fatalf("%x is not UDP", p.Data)
	}
	source, destination := decoded.NetworkLayer().NetworkFlow().Endpoints()
	gotFrom := netip.AddrPortFrom(addr(source.String()), uint16(udp.SrcPort))
	gotTo := netip.AddrPortFrom(addr(destination.String()), uint16(udp.DstPort))
	if gotFrom != from || gotTo != to || !bytes.Equal(udp.Payload, payload) {
		r.Errorf("captured %s > %s: %x\nwant %s > %s: %x", gotFrom, gotTo, udp.Payload, from, to, payload)
	}
}

// expectAsReceived requires that a packet is what a tunnel's end receives next.
func (r *rig) expectAsReceived(p dataplane.CapturedPacket, conn *net.UDPConn) {
	r.Helper()
	buffer := make([]byte, 1<<16)
	check.OK(r, conn.SetReadDeadline(time.Now().Add(check.Timeout)))
	n, from, err := conn.ReadFromUDPAddrPort(buffer)
	check.OK(r, err)
	r.expectDatagram(p, from, addrPort(conn.LocalAddr().String()), buffer[:n])
}

func (r *rig) sentOn(packets []dataplane.CapturedPacket, leg dataplane.Leg) dataplane.CapturedPacket {
	r.Helper()
	i := slices.IndexFunc(packets, func(p dataplane.CapturedPacket) bool {
		return p.Kind == dataplane.PacketSent && *p.Leg == leg
	})
	if i < 0 {
		r.Fatalf("nothing was captured on %+v: %+v", leg, packets)
	}
	return packets[i]
}

func TestCaptureHasWhatCameAndWhatEachReceiverGot(t *testing.T) {
	bothEngines(t, func(r *rig) {
		plain, plainEnd := r.tunnel(r.siteA, "198.51.100.2:6000")
		mapped, mappedEnd := r.tunnel(r.siteB, "[2001:db8:b::2]:6000")
		mapped.Mapped = true
		multicast := dataplane.Leg{Interface: "b", Mapped: true}
		ingress := netip.AddrPortFrom(r.options.Addr, port)
		sent, asMapped := inner(channel4, []byte("voice"))

		// XDP finishes a bearer with one plain leg in its first program.
		r.put(plain)
		check.OK(r, r.engine.Put(port+1, bearer(dataplane.Leg{Tunnel: addrPort("198.51.100.2:6001")})))
		r.awaitLegs(2)
		capture := r.capture()
		before := time.Now()
		r.sendFrom(r.sender, port+1, []byte("another bearer's"))
		r.send(sent)
		packets, _ := r.awaitCaptured(capture, 2)
		r.expectDatagram(packets[0], addrPort(r.sender.LocalAddr().String()), ingress, sent)
		r.expectAsReceived(r.sentOn(packets, plain), plainEnd)
		for _, p := range packets {
			if p.Time.Before(before.Add(-time.Millisecond)) || p.Time.After(time.Now().Add(time.Millisecond)) {
				r.Errorf("a packet that was sent after %s has the time %s", before, p.Time)
			}
		}

		r.put(multicast, mapped, plain)
		r.awaitLegs(4)
		r.send(sent)
		packets, _ = r.awaitCaptured(capture, 4)
		r.expectAsReceived(r.sentOn(packets, plain), plainEnd)
		r.expectAsReceived(r.sentOn(packets, mapped), mappedEnd)
		check.Equal(r, "the multicast packet", r.sentOn(packets, multicast).Data, asMapped)
		r.expectNoUserSpace()

		// XDP hands this one over for the mapped legs.
		r.send([]byte("not IP"))
		packets, _ = r.awaitCaptured(capture, 4)
		r.expectAsReceived(r.sentOn(packets, plain), plainEnd)
		check.Equal(r, "the drops", reasonsOf(packets), []string{"not_ip", "not_ip"})

		refusing := bearer(plain)
		refusing.Senders = nil
		check.OK(r, r.engine.Put(port, refusing))
		r.send(nil)
		packets, _ = r.awaitCaptured(capture, 2)
		check.Equal(r, "the drops", reasonsOf(packets), []string{"sender_not_allowed"})
		r.expectDatagram(packets[1], addrPort(r.sender.LocalAddr().String()), ingress, nil)

		// What came before the bearer ended can still be read, and its port's next bearer is not captured.
		r.put(plain)
		r.send(sent)
		r.expect(plainEnd, sent)
		check.OK(r, r.engine.Remove(port))
		r.put(plain)
		r.send([]byte("the next call"))
		r.expect(plainEnd, []byte("the next call"))
		last := check.Must(capture.Read(1 << 30))
		check.Equal(r, "the capture has ended", last.IsLast, true)
		r.expectDatagram(last.Packets[0], addrPort(r.sender.LocalAddr().String()), ingress, sent)
		for _, p := range last.Packets {
			check.Equal(r, "a packet is of the call that ended", bytes.HasSuffix(p.Data, sent), true)
		}
	})
}

func reasonsOf(packets []dataplane.CapturedPacket) (reasons []string) {
	for _, p := range packets {
		if p.Kind == dataplane.PacketDropped {
			reasons = append(reasons, p.Reason.String())
		}
	}
	return reasons
}

func TestCaptureThatIsNotReadCountsWhatItMissesAndThenExpires(t *testing.T) {
	bothEnginesOnce(t, func(r *rig) {
		leg, end := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(leg)
		r.awaitLegs(1)
		unread := r.capture()

		const count = 500 // In and out, that is more than a queue holds.
		payload := media.Packet(addrPort("192.0.2.77:4000"), addrPort("239.1.2.3:5004"), make([]byte, 1300))
		for range count {
			r.send(payload)
			r.expect(end, payload)
		}
		_, missed := r.awaitCaptured(unread, 2*count)
		if missed == 0 {
			r.Error("no packet was missed, so the queue has no limit")
		}

		// A capture that expires takes nothing from another of the same bearer.
		abandoned := check.Must(r.engine.Capture(port, time.Nanosecond))
		check.Eventually(r, "the capture expires", func() bool {
			_, err := abandoned.Read(0)
			return errors.Is(err, dataplane.ErrCaptureExpired)
		})
		r.send(payload)
		r.awaitCaptured(unread, missed+2)
	})
}
