package dataplane_test

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func TestOnlyListedSendersGetThrough(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(leg)
		inside := prefix("192.0.2.3/24")
		outside := prefix("192.0.2.4/24")
		if r.options.Addr.Is6() {
			inside = prefix("2001:db8:1::3/64")
			outside = prefix("2001:db8:1::4/64")
		}
		for _, from := range []netip.Prefix{outside, inside} {
			check.OK(r, r.as.AddAddr("eth0", from))
			sender := r.listen(r.as, netip.AddrPortFrom(from.Addr(), 0))
			r.sendFrom(sender, port, []byte(from.String()))
		}
		r.expect(receiver, []byte(inside.String()))
		r.expectDrops("sender_not_allowed", 1)

		check.OK(r, r.engine.Put(port, dataplane.Bearer{Legs: []dataplane.Leg{leg}}))
		r.send([]byte("with no senders listed, nobody may send"))
		r.expectDrops("sender_not_allowed", 2)
		r.put()
		r.send([]byte("nowhere to go"))
		r.expectDrops("no_legs", 1)
		r.expectNoUserSpace()

		r.put(leg)
		r.expectNoMore(receiver)
	})
}

func TestOtherTrafficReachesTheKernel(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.put(leg)
		otherPort := r.listen(r.gateway, netip.AddrPortFrom(r.options.Addr, port+1))
		r.sendFrom(r.sender, port+1, []byte("other port"))
		r.expect(otherPort, []byte("other port"))

		second := netip.PrefixFrom(r.options.Addr.Next().Next().Next().Next(), r.options.Addr.BitLen())
		check.OK(r, r.gateway.AddAddr("mb2", second))
		otherAddr := r.listen(r.gateway, netip.AddrPortFrom(second.Addr(), port))
		_, err := r.sender.WriteToUDPAddrPort([]byte("other address"), netip.AddrPortFrom(second.Addr(), port))
		check.OK(r, err)
		r.expect(otherAddr, []byte("other address"))

		check.Is(r, "a bearer on a bound port", r.engine.Put(port+1, bearer(leg)), dataplane.ErrPortTaken)

		check.OK(r, r.engine.Remove(port))
		check.OK(r, r.engine.Remove(port))
		freed := r.listen(r.gateway, netip.AddrPortFrom(r.options.Addr, port))
		r.send([]byte("freed port"))
		r.expect(freed, []byte("freed port"))

		check.OK(r, freed.Close())
		r.put(leg)
		r.expectNoMore(receiver)
	})
}

// Diameter shares the link with media, and here even the port number.
func TestTCPOnABearersPort(t *testing.T) {
	bothEngines(t, func(r *rig) {
		r.put(dataplane.Leg{Tunnel: addrPort("198.51.100.2:6000")})
		at := netip.AddrPortFrom(r.options.Addr, port)
		stream := media.Noise(1<<20, 1)
		listener := check.Close(r, check.Must(net.ListenTCP("tcp", net.TCPAddrFromAddrPort(at))))
		client := check.Must(r.as.Dial(r.Context(), "tcp", at.String()))
		written := make(chan error)
		go func() {
			_, err := client.Write(stream)
			written <- errors.Join(err, client.Close())
		}()
		server := check.Close(r, check.Must(listener.Accept()))
		got, err := io.ReadAll(server)
		check.OK(r, errors.Join(err, <-written))
		check.Equal(r, "the stream is whole", string(got) == string(stream), true)
		check.Equal(r, "packets taken for media", r.usage().Received.Packets, 0)
	})
}

func TestFramesAsANetworkDeliversThem(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
		r.put(leg)
		tap := r.tap(r.as)
		framer := r.framer()
		frame := func(payload string) []byte { return framer([]byte(payload)) }

		damaged := frame(strings.Repeat("one bit of this is flipped on the way", 3))
		damaged[len(damaged)-1] ^= 1
		check.OK(r, tap.Send(damaged))
		check.OK(r, tap.Send(frame("cut short, as its length field shows")[:70]))
		forAnother := frame("flooded by a switch, and meant for the standby gateway")
		forAnother[5] ^= 1 // That is the last octet of the destination's Ethernet address.
		check.OK(r, tap.Send(forAnother))
		check.OK(r, tap.Send(append(frame("pad"), "trailer"...)))
		r.expect(receiver, []byte("pad"))
		if r.options.Addr.Is4() {
			unchecked := frame("no checksum")
			clear(unchecked[udpOverIPv4At+udpChecksumOffset:][:2])
			check.OK(r, tap.Send(unchecked))
			r.expect(receiver, []byte("no checksum"))
		}
		r.expectNoUserSpace()
		r.expectNoMore(receiver)
		check.Eventually(r, "the damaged frame is counted", func() bool {
			return r.drops("bad_checksum", "receive_failed") == 1
		})
	})
}

func TestMalformedBearers(t *testing.T) {
	r := newRig(t, dataplane.Socket, false)
	r.open()
	tunnel := dataplane.Leg{Tunnel: addrPort("198.51.100.2:6000")}

	malformed := map[string]dataplane.Bearer{
		"17 legs":            bearer(make([]dataplane.Leg, 17)...),
		"no destination":     bearer(dataplane.Leg{}),
		"two destinations":   bearer(dataplane.Leg{Tunnel: tunnel.Tunnel, Interface: "b", Mapped: true}),
		"tunnel to a group":  bearer(dataplane.Leg{Tunnel: addrPort("232.0.0.1:1")}),
		"unmapped multicast": bearer(dataplane.Leg{Interface: "b"}),
		"no channel":         {Legs: []dataplane.Leg{{Interface: "b", Mapped: true}}},
		"DSCP 64":            {Treatment: dataplane.Treatment{Marked: true, DSCP: 64}},
		"999 bit/s":          {Treatment: dataplane.Treatment{MaxBitrate: 999}},
		"negative burst":     {Treatment: dataplane.Treatment{Burst: -1}},
		"empty sender":       {Senders: []netip.Prefix{{}}, Legs: []dataplane.Leg{tunnel}},
	}
	for why, b := range malformed {
		check.Is(t, why, r.engine.Put(port, b), dataplane.ErrInvalid)
	}
	check.Is(t, "a port outside the range", r.engine.Put(port-1, bearer(tunnel)), dataplane.ErrInvalid)
	check.Equal(t, "bearers that are left", r.stats().Bearers, 0)
}
