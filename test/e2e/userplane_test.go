package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

func TestTsharkFollowsQoSFromMB2ToTheLinks(t *testing.T) {
	for _, engine := range []string{"xdp", "socket"} {
		t.Run(engine, func(t *testing.T) {
			r := newRig(t).needHosts().set("pfcp.marking", "[{qcis: 70, dscp: AF43}, {qcis: 9, dscp: off}]")
			need.Program(t, "tshark")
			r.MSFU.Set("engine", engine)
			r.MSFU.Set("multicast.ttl", "12")
			control := check.Close(t, check.Must(r.Gateway.Tap("lo")))
			tunnel := check.Close(t, check.Must(r.SiteA.Tap(lab.SiteLink)))
			multicast := check.Close(t, check.Must(r.SiteB.Tap(lab.SiteLink)))
			s := r.start().connect(as1)
			for i, qos := range []mb2.QoS{{QCI: 65, GuaranteedBitrate: 23850, MaxBitrate: 23850}, {QCI: 70, MaxBitrate: 2_000_000}, {QCI: 9}} {
				qos.Priority = 5
				b := check.Must(s.Activate(t.Context(), mb2.BearerRequest{SAIs: []uint16{1}, QoS: &qos}))
				atB := check.Close(t, check.Must(r.JoinSiteB(b.TMGI)))
				check.OK(t, r.Talk(t.Context(), b.Address, i, 1, 0))
				check.Equal(t, "at site B", atB.Await(t.Context(), 1, check.Patience), lab.Tally{Received: 1, Intact: 1})
			}
			r.awaitMetric(r.MSFU, `msfu_sent_bytes_total{path="`+engine+`"}`, 3*2*101)

			c := captured(t, control)
			c.expect("pfcp && _ws.malformed", "frame.number")
			c.expect("pfcp.msg_type == 50", "pfcp.seid pfcp.traffic_class pfcp.traffic_mask pfcp.qer_id pfcp.gate_status.dlgate pfcp.dl_mbr",
				"0x0000000000000000,0x00010000f1100001 0xb8,0xb8 0xfc,0xfc 1,1 0 24", "0x0000000000000000,0x00010100f1100001 0x98,0x98 0xfc,0xfc 1,1 0 2000",
				"0x0000000000000000,0x00010200f1100001")
			captured(t, tunnel).expect("udp.dstport == 6000 && !icmp", "ip.dsfield.dscp ip.ttl", "46 64", "38 64", "0 64")
			captured(t, multicast).expect("udp.dstport == 5004", "ip.dsfield.dscp ip.ttl", "46 12", "38 12", "0 12")
		})
	}
}

// A thousand voice packets at once are 13 seconds at the bearer's 64 kbit/s.
func TestPolicingAndTheCountersOfABearer(t *testing.T) {
	const packets, burst = 1000, 65535 / 101
	for _, policing := range []bool{true, false} {
		t.Run(fmt.Sprint(policing), func(t *testing.T) {
			r := newRig(t).tunnelOnly().set("pfcp.policing", fmt.Sprint(policing))
			r.MSFU.Set("admin.bearer_metrics", "true")
			b := r.start().connect(as1).up(1)
			receiver := check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced())))
			began := time.Now()
			check.OK(t, r.Talk(t.Context(), b.Address, 0, packets, 0))
			const port = `{port="20000"`
			var dropped int
			check.Eventually(t, "each packet has arrived or is counted", func() bool {
				dropped = r.metric(r.MSFU, "msfu_bearer_dropped_packets_total"+port+`,reason="over_rate"}`)
				return receiver.Tally().Intact+dropped == packets
			})
			passed := packets - dropped
			most := burst + 2 + int(time.Since(began).Seconds()*64000/8/101)
			if policing && (passed < burst || passed > most) || !policing && dropped > 0 {
				t.Errorf("%d packets passed; policing allows %d to %d", passed, burst, most)
			}
			r.awaitMetric(r.MSFU, "msfu_bearer_received_bytes_total"+port+"}", packets*101)
			r.awaitMetric(r.MSFU, fmt.Sprintf(`msfu_leg_sent_packets_total%s,to="%s"}`, port, r.SiteA.At(lab.TunnelPort)), passed)
		})
	}
}

func TestTheLastPortIsGivenAgainAfterItsRest(t *testing.T) {
	r := newRig(t).tunnelOnly()
	r.MSFU.Set("mb2u.ports", "20000-20002")
	s := r.start().connect(as1)
	first := s.up(1)
	_ = s.up(1)
	last := s.up(1)
	check.Equal(t, "one more", s.result(lab.VoiceBearer(1)), mb2.BearerResourcesExceeded)
	began := time.Now()
	check.OK(t, s.Deallocate(t.Context(), first.TMGI))
	next := s.up(1)
	check.Equal(t, "the address", next.Address, first.Address)
	check.Equal(t, "the port has rested", time.Since(began) >= pfcp.PortRest, true)
	r.carries(next.Address)
	r.carries(last.Address)
}

func TestSixteenTargets(t *testing.T) {
	r := newRig(t)
	var targets []string
	var receivers []*lab.Receiver
	for i := range uint16(16) {
		at := []lab.Node{r.SiteA, r.SiteB}[i%2]
		targets = append(targets, fmt.Sprintf(`{name: t%d, type: tunnel, address: "%s"}`, i, at.At(7000+i)))
		receivers = append(receivers, check.Close(t, lab.Receive(check.Must(at.ListenUDP(at.At(7000+i))), lab.RightPacket(lab.Announced()))))
	}
	b := r.set("targets", "["+strings.Join(targets, ",")+"]").start().connect(as1).up(1)
	check.OK(t, r.Talk(t.Context(), b.Address, 0, 20, 0))
	for _, receiver := range receivers {
		check.Equal(t, "at a target", receiver.Await(t.Context(), 20, check.Patience), lab.Tally{Received: 20, Intact: 20})
	}
}

func TestMSFUWaitsForItsAddress(t *testing.T) {
	r := newRig(t).needHosts()
	address := netip.PrefixFrom(r.Gateway.Addr, 24)
	check.OK(t, r.Gateway.OnLink("mb2", func(l netlink.Link) error {
		return r.Gateway.Netlink.AddrDel(l, check.Must(netlink.ParseAddr(address.String())))
	}))
	started := make(chan error, 1)
	go func() { started <- r.Start(t.Context()) }()
	logs(t, r.MSFU, "waiting for an address")
	check.OK(t, errors.Join(r.Gateway.AddAddr("mb2", address), <-started))
	check.Equal(t, "the engine", check.Must(r.Engine(t.Context())), "xdp")
	r.carries(r.connect(as1).up(1).Address)
}

// XDP hands these packets over for the multicast leg, and nobody is reading.
func TestAFullRingIsCountedAndStopsNoOtherLeg(t *testing.T) {
	const packets, length = 4000, 1400
	r := newRig(t).needHosts()
	r.MSFU.Set("engine", "xdp")
	b := r.set("pfcp.policing", "false", "pfcp.heartbeat", "1m").start().connect(as1).up(1)
	receiver := check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced())))
	sender := check.Close(t, check.Must(r.AS.ListenUDP(r.AS.At(0))))
	check.OK(t, r.MSFU.Process.Pause())
	for range packets {
		check.Must(sender.WriteToUDPAddrPort(make([]byte, length), b.Address))
	}
	check.Equal(t, "at site A", receiver.Await(t.Context(), packets, check.Patience).Received, packets)
	check.OK(t, r.MSFU.Process.Resume())
	full := r.metric(r.MSFU, `msfu_dropped_packets_total{path="xdp",reason="handover_full"}`)
	check.Equal(t, "the ring was full", full > 0, true)
	r.awaitMetric(r.MSFU, `msfu_dropped_packets_total{path="socket",reason="not_ip"}`, packets-full)
}
