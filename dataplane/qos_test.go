package dataplane_test

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func (r *rig) putWith(t dataplane.Treatment, legs ...dataplane.Leg) {
	b := bearer(legs...)
	b.Treatment = t
	check.OK(r, r.engine.Put(port, b))
}

// withTrafficClass returns a packet with DSCP 10, ECN 1 and TTL 32, and over IPv6 a flow label.
func withTrafficClass(from, to netip.Addr, payload []byte) []byte {
	ip := media.IP(from, to, layers.IPProtocolUDP)
	udp := &layers.UDP{SrcPort: 4000, DstPort: innerPort}
	switch ip := ip.(type) {
	case *layers.IPv4:
		ip.TOS = 10<<2 | 1
	case *layers.IPv6:
		ip.TrafficClass = 10<<2 | 1
		ip.FlowLabel = 0xFEDCB
	}
	_ = udp.SetNetworkLayerForChecksum(ip)
	return media.Serialize(ip, udp, gopacket.Payload(payload))
}

// describeHeaders returns the different markings that the IP headers of some packets have.
func describeHeaders(packets []gopacket.Packet) (lines []string) {
	for _, p := range packets {
		switch ip := p.NetworkLayer().(type) {
		case *layers.IPv4:
			lines = append(lines, fmt.Sprintf("v4 dscp %d ecn %d ttl %d", ip.TOS>>2, ip.TOS&3, ip.TTL))
		case *layers.IPv6:
			lines = append(lines, fmt.Sprintf("v6 dscp %d ecn %d ttl %d label %x",
				ip.TrafficClass>>2, ip.TrafficClass&3, ip.HopLimit, ip.FlowLabel))
		}
	}
	slices.Sort(lines)
	return slices.Compact(lines)
}

func TestMarking(t *testing.T) {
	bothEngines(t, func(r *rig) {
		keep, atKeep := r.tunnel(r.siteA, "198.51.100.2:6000")
		mapped, atMapped := r.tunnel(r.siteA, "[2001:db8:a::2]:6000")
		mapped.Mapped = true
		joined := []*net.UDPConn{r.join(r.siteB, channel4), r.join(r.siteB, channel6)}
		tunnels := r.tap(r.siteA)
		multicast := r.tap(r.siteB)

		tests := []struct {
			dataplane.Treatment
			outer, dscp, ttl int
		}{
			{Treatment: dataplane.Treatment{DSCP: 46}, outer: 0, dscp: 10, ttl: 32},
			{Treatment: dataplane.Treatment{Marked: true, DSCP: 46}, outer: 46, dscp: 46, ttl: 32},
			{Treatment: dataplane.Treatment{Marked: true, MulticastTTL: 255}, outer: 0, dscp: 0, ttl: 255},
			{Treatment: dataplane.Treatment{Marked: true, DSCP: 63, MulticastTTL: 1}, outer: 63, dscp: 63, ttl: 1},
		}
		for _, c := range tests {
			r.putWith(c.Treatment, dataplane.Leg{Interface: "b", Mapped: true}, keep, mapped)
			for i, from := range []string{"192.0.2.77", "2001:db8:77::7"} {
				channel := []dataplane.Channel{channel4, channel6}[i]
				sent := withTrafficClass(addr(from), channel.Group.Next(), media.Voice(i))
				r.send(sent)
				r.expect(atKeep, sent)
				r.expect(atMapped, withTrafficClass(channel.Source, channel.Group, media.Voice(i)))
				r.expect(joined[i], media.Voice(i))
			}
			check.Equal(r, "tunnels", describeHeaders(mediaOn(tunnels)), []string{
				fmt.Sprintf("v4 dscp %d ecn 0 ttl 64", c.outer),
				fmt.Sprintf("v6 dscp %d ecn 0 ttl 64 label 0", c.outer),
			})
			check.Equal(r, "multicast", describeHeaders(mediaOn(multicast)), []string{
				fmt.Sprintf("v4 dscp %d ecn 1 ttl %d", c.dscp, c.ttl),
				fmt.Sprintf("v6 dscp %d ecn 1 ttl %d label fedcb", c.dscp, c.ttl),
			})
		}
		r.expectNoUserSpace()
	})
}

func TestPolicing(t *testing.T) {
	bothEngines(t, func(r *rig) {
		const bytesPerSecond, length, packets = 5000, 1000, 150
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		flood := func() (arrived int) {
			before := r.drops("over_rate")
			for n := range packets {
				r.send(media.Noise(length, uint64(n)))
			}
			check.Eventually(r, "each packet has arrived or is counted", func() bool {
				arrived += len(r.drain(receiver))
				return arrived+int(r.drops("over_rate")-before) == packets
			})
			return arrived
		}
		r.putWith(dataplane.Treatment{MaxBitrate: 8 * bytesPerSecond, Burst: 20 * time.Second}, leg)
		began := time.Now()
		arrived := flood()
		most := 101 + int(time.Since(began).Seconds()*bytesPerSecond/length)
		if arrived < 100 || arrived > most {
			r.Errorf("%d packets passed, want the burst of 100, and at most %d", arrived, most)
		}
		check.Eventually(r, "time has paid for another", func() bool {
			r.send(media.Noise(length, 1))
			return len(r.drain(receiver)) > 0
		})
		r.put(leg)
		r.discardUpToSentinel(receiver)
		check.Equal(r, "packets passed with no limit", flood(), packets)
		r.expectNoUserSpace()
	})
}

// At 1,000 bit/s the burst is the least, of 65,535 octets, and time pays for three packets a second.
func TestEachDatagramIsChargedAtLeastItsHeaders(t *testing.T) {
	const burst, headers, packets = 65535, 40, 2000
	bothEnginesOnce(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		for length, charge := range map[int]int{0: headers, 1: headers, headers: headers, 54: 54} {
			check.OK(r, r.engine.Remove(port))
			r.putWith(dataplane.Treatment{MaxBitrate: 1000}, leg)
			began := time.Now()
			arrived := r.sendPoliced(receiver, packets, length)
			least := burst / charge
			most := least + 1 + int(time.Since(began).Seconds()*1000/8)/charge
			if arrived < least || arrived > most {
				r.Errorf("%d datagrams of %d octets passed, want %d to %d", arrived, length, least, most)
			}
		}
	})
}

// sendPoliced sends datagrams to a new bearer in steps that no buffer loses, and returns how many arrive.
func (r *rig) sendPoliced(receiver *net.UDPConn, packets, length int) (arrived int) {
	const step = 100
	for sent := step; sent <= packets; sent += step {
		for range step {
			r.send(make([]byte, length))
		}
		check.Eventually(r, "each packet has arrived or is counted", func() bool {
			arrived += len(r.drain(receiver))
			return arrived+int(r.usage().Dropped[forward.DropOverRate]) == sent
		})
	}
	return arrived
}

// Under XDP the small packets stay in the kernel, and the fragmented ones reach a socket.
func TestBothPathsShareOnePolicer(t *testing.T) {
	bothEngines(t, func(r *rig) {
		leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
		r.putWith(dataplane.Treatment{MaxBitrate: 1000}, leg)
		for _, length := range append(slices.Repeat([]int{1000}, 30), 30000) {
			r.send(media.Noise(length, 1))
			r.expect(receiver, media.Noise(length, 1))
		}
		r.send(media.Noise(20000, 1))
		r.expectDrops("over_rate", 1)
		for range 30 {
			r.send(media.Noise(1000, 1))
		}
		check.Eventually(r, "the small packets are policed too", func() bool { return r.drops("over_rate") > 10 })
	})
}
