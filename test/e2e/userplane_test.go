package e2e

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// bearerMetric returns a series of a bearer, which msfu has with admin.bearer_metrics.
// moreLabels starts with a comma, unless it is empty.
func bearerMetric(name string, bearer mb2.BearerResponse, moreLabels string) string {
	return fmt.Sprintf(`%s{port="%d"%s}`, name, bearer.Address.Port(), moreLabels)
}

func TestPolicingAndTheCountersOfABearer(t *testing.T) {
	t.Parallel()
	t.Run("on", func(t *testing.T) { testPolicing(t, true) })
	t.Run("off", func(t *testing.T) { testPolicing(t, false) })
}

func testPolicing(t *testing.T, policing bool) {
	const (
		// At the bearer's 64 kbit/s, these packets would take 13 seconds.
		packets          = 1000
		packetsPerSecond = 64000.0 / 8 / voicePacketBytes
		burst            = 65535 / voicePacketBytes
	)
	r := newRig(t)
	r.useOnlyTunnel()
	r.set("pfcp.policing", fmt.Sprint(policing))
	r.MSFU.Set("admin.bearer_metrics", "true")
	bearer := r.startAndConnect().activate(1)
	siteA := listenToTunnel(t, r.SiteA)

	began := time.Now()
	r.talk(bearer.Address, packets)
	var dropped int
	check.Eventually(t, "each packet has arrived or is counted", func() bool {
		dropped = metric(t, r.MSFU, bearerMetric("msfu_bearer_dropped_packets_total", bearer, `,reason="over_rate"`))
		return siteA.Tally().Intact+dropped == packets
	})

	passed := packets - dropped
	if policing {
		most := burst + 2 + int(time.Since(began).Seconds()*packetsPerSecond)
		if passed < burst || passed > most {
			t.Errorf("%d packets passed; policing allows %d to %d", passed, burst, most)
		}
	} else {
		check.Equal(t, "dropped packets", dropped, 0)
	}

	r.awaitMetric(r.MSFU, bearerMetric("msfu_bearer_received_bytes_total", bearer, ""), packets*voicePacketBytes)
	toSiteA := fmt.Sprintf(`,to="%s"`, r.SiteA.At(lab.TunnelPort))
	r.awaitMetric(r.MSFU, bearerMetric("msfu_leg_sent_packets_total", bearer, toSiteA), passed)
}

func TestTheLastPortIsReusedOnlyAfterADelay(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.MSFU.Set("mb2u.ports", "20000-20002")
	as := r.startAndConnect()
	first := as.activate(1)
	as.activate(1)
	last := as.activate(1)
	check.Equal(t, "one more", as.tryActivate(1), mb2.BearerResourcesExceeded)

	began := time.Now()
	check.OK(t, as.Deallocate(t.Context(), first.TMGI))
	next := as.activate(1)
	check.Equal(t, "the address", next.Address, first.Address)
	check.Equal(t, "the port was unused for long enough", time.Since(began) >= pfcp.PortQuarantine, true)
	r.expectVoiceAtSiteA(next.Address)
	r.expectVoiceAtSiteA(last.Address)
}

func TestSixteenTargets(t *testing.T) {
	r := newRig(t)
	sites := []lab.Node{r.SiteA, r.SiteB}
	var targets []string
	var receivers []*lab.Receiver
	for i := range uint16(16) {
		site := sites[i%2]
		port := 7000 + i
		targets = append(targets, fmt.Sprintf(`{name: t%d, type: tunnel, address: "%s"}`, i, site.At(port)))
		receiver := lab.Receive(openUDP(t, site, port), lab.PacketCheck(lab.Announced()))
		receivers = append(receivers, check.Close(t, receiver))
	}
	r.setList("targets", targets...)

	bearer := r.startAndConnect().activate(1)
	r.talk(bearer.Address, samplePackets)
	for i, receiver := range receivers {
		expectReceived(t, "at "+targets[i], receiver, samplePackets)
	}
}

func TestMSFUWaitsForItsAddress(t *testing.T) {
	r := newNamespaceRig(t)
	address := netip.PrefixFrom(r.Gateway.Addr, 24)
	check.OK(t, r.Gateway.Netlink.AddrDel(r.mb2Link(), check.Must(netlink.ParseAddr(address.String()))))

	var starting errgroup.Group
	starting.Go(func() error { return r.Start(t.Context()) })
	awaitLog(t, r.MSFU, "waiting for an address")
	check.OK(t, r.Gateway.AddAddr("mb2", address))
	check.OK(t, starting.Wait())

	r.expectEngine("xdp")
	r.expectVoiceAtSiteA(r.connect(as1).activate(1).Address)
}

// A flood is more than the ring holds in which XDP hands packets over to msfu.
const floodPackets = 4000

// floodPayload is no IP packet.
var floodPayload = make([]byte, 1400)

// XDP hands these packets over for the multicast leg, and nobody is reading.
func TestAFullRingIsCountedAndStopsNoOtherLeg(t *testing.T) {
	r := newNamespaceRig(t)
	r.MSFU.Set("engine", "xdp")
	r.set("pfcp.policing", "false")
	r.set("pfcp.heartbeat", "1m")
	bearer := r.startAndConnect().activate(1)
	siteA := listenToTunnel(t, r.SiteA)

	check.OK(t, r.MSFU.Process.Pause())
	r.sendCopies(r.AS, bearer.Address, floodPayload, floodPackets)
	check.Equal(t, "at site A", siteA.Await(t.Context(), floodPackets, check.Timeout).Received, floodPackets)
	check.OK(t, r.MSFU.Process.Resume())

	refused := metric(t, r.MSFU, `msfu_dropped_packets_total{path="xdp",reason="handover_full"}`)
	check.Equal(t, "the ring was full", refused > 0, true)
	// On a busy machine some packets wait for so long that msfu drops them unread.
	poll(t, "each packet of the ring is counted", func() bool {
		notIP := metric(t, r.MSFU, `msfu_dropped_packets_total{path="socket",reason="not_ip"}`)
		tooLate := metric(t, r.MSFU, `msfu_dropped_packets_total{path="socket",reason="too_late"}`)
		return notIP+tooLate == floodPackets-refused
	})
}

// Both servers send from one address, so only the name that msfc passes on tells them apart.
func TestAServerThatFillsTheRingLeavesAnotherItsReserve(t *testing.T) {
	r := newNamespaceRig(t)
	r.useOnlyTunnel()
	r.setList("diameter.peers", directPeer(as1), directPeer(as2))
	r.set("pfcp.heartbeat", "1m")
	r.MSFU.Set("engine", "xdp")
	r.MSFU.Set("admin.bearer_metrics", "true")
	r.start()
	// With ROHC every packet goes through the ring, and with no maximum rate none is policed.
	request := lab.VoiceBearer(1)
	request.QoS.MaxBitrate = 0
	request.ROHC = lab.ROHCRequests()
	flooded := r.connect(as1).activateWith(request)
	quiet := r.connect(as2).activateWith(request)

	check.OK(t, r.MSFU.Process.Pause())
	r.sendCopies(r.AS, flooded.Address, floodPayload, floodPackets)
	r.sendCopies(r.AS, quiet.Address, floodPayload, samplePackets)
	check.OK(t, r.MSFU.Process.Resume())

	r.awaitMetric(r.MSFU, bearerMetric("msfu_bearer_received_packets_total", quiet, ""), samplePackets)
	refusedByRing := func(bearer mb2.BearerResponse) int {
		return metric(t, r.MSFU, bearerMetric("msfu_bearer_dropped_packets_total", bearer, `,reason="handover_full"`))
	}
	check.Equal(t, "the flood met a full ring", refusedByRing(flooded) > 0, true)
	check.Equal(t, "the other server's packets that met it", refusedByRing(quiet), 0)
}
