//go:build vm

package hosts

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// newVirtioRig has one virtio NIC toward the AS, and another toward site A.
func newVirtioRig(t *testing.T) *rig {
	r := newRig(t)
	r.addLink(guest.Virtio, "mb2", r.AS)
	r.addLink(guest.Virtio, "nmb9", r.SiteA)
	return r
}

func TestMediaCrossesVirtioNICsInXDP(t *testing.T) {
	r := newVirtioRig(t)
	r.addLink(guest.Virtio, "n6", r.SiteB)
	r.setTargets(tunnelTarget("a", tunnelAtSiteA), multicastTarget("b", "n6"))
	linkState := func() string { return r.run(r.Gateway, "ip -details link show", "ethtool -k nmb9") }
	before := linkState()
	r.startCall()
	siteA := r.listenAtSiteA()
	siteB := r.joinAtSiteB(lab.SiteLink)
	r.expectVoice("from the first on", siteA, siteB)
	r.awaitLegs("xdp", "xdp")
	r.expectVoiceInXDP("once the exits have a program", siteA, siteB)

	check.OK(t, r.MSFU.Kill())
	r.expectVoice("while msfu is dead", siteA, siteB)
	first, count := r.talkDuring(func() {
		check.OK(t, r.MSFU.Start(t.Context()))
		r.awaitLegs("xdp", "xdp")
	})
	r.expectOnce("across its start", first, count, siteA, siteB)

	check.OK(t, r.MSFU.Stop())
	r.runMSFU("unload")
	check.Equal(t, "the links after unload", linkState(), before)
	pins := check.Must(os.ReadDir(r.MSFU.Value("xdp.pin_dir")))
	check.Equal(t, "the pins after unload", len(pins), 0)
}

func TestListedExitsGetTheirProgramsAtStartAndTakeNoMB2U(t *testing.T) {
	r := newVirtioRig(t)
	r.addLink(guest.E1000E, "n6", r.SiteB)
	r.MSFU.Set("xdp.exits", "[missing0, n6, nmb9]")
	check.OK(t, r.MSFU.Start(t.Context()))
	check.Equal(t, "a program before any leg", r.xdpProgram("nmb9") != 0, true)
	check.OK(t, r.MSFU.Stop())
	r.startCall()
	r.awaitLegs("xdp")
	r.expectVoiceInXDP("from the first packet on", r.listenAtSiteA())

	r.run(r.SiteA, "ip route add 192.0.2.1 via 198.51.100.1")
	site := check.Close(t, check.Must(r.SiteA.ListenUDP(r.SiteA.At(0))))
	check.Must(site.WriteToUDPAddrPort(r.nextPacket(0), r.bearer.Address))
	check.Eventually(t, "the host's own stack has had that packet", func() bool {
		return r.metric(`msfu_dropped_packets_total{path="socket",reason="sender_not_allowed"}`) == 1
	})
}

func TestAnothersProgramOnAnExitIsLeftAlone(t *testing.T) {
	r := newVirtioRig(t)
	theirs := check.Close(t, check.Must(r.Gateway.AttachPass("nmb9", netlab.NativeXDP)))
	id := r.xdpProgram("nmb9")
	r.startCall()
	siteA := r.listenAtSiteA()
	r.awaitLegs("xdp")
	r.expectVoiceInXDP("beside the other program", siteA)
	check.OK(t, r.MSFU.Stop())
	r.runMSFU("unload")
	check.Equal(t, "the program after unload", r.xdpProgram("nmb9"), id)

	check.OK(t, r.MSFU.Start(t.Context()))
	r.awaitLegs("xdp")
	check.OK(t, theirs.Close())
	check.Eventually(t, "msfu has attached its own", func() bool {
		current := r.xdpProgram("nmb9")
		return current != 0 && current != id
	})
	r.awaitLegs("xdp")
	r.expectVoiceInXDP("after the other has gone", siteA)
}

func TestAGenericProgramOnAnExitLeavesItToSockets(t *testing.T) {
	r := newVirtioRig(t)
	check.Close(t, check.Must(r.Gateway.AttachPass("nmb9", netlab.GenericXDP)))
	id := r.xdpProgram("nmb9")
	r.startCall()
	r.awaitLegs("socket: nmb9 needs a native XDP program to send, and has another's")
	r.expectVoice("by sockets", r.listenAtSiteA())
	check.Equal(t, "the program", r.xdpProgram("nmb9"), id)
}

func TestANICWithoutXDPUsesSockets(t *testing.T) {
	r := newRig(t)
	r.addLink(guest.E1000E, "mb2", r.AS)
	r.addLink(guest.Virtio, "nmb9", r.SiteA)
	r.startCall()
	r.awaitLegs("socket: the engine is socket: mb2: its driver has no native XDP")
	r.expectVoice("by sockets", r.listenAtSiteA())
	check.Equal(t, "the program on the exit", r.xdpProgram("nmb9"), 0)
}

// In Linux 6.1, virtio takes no program with jumbo frames.
func TestJumboFramesOnAnExit(t *testing.T) {
	r := newVirtioRig(t)
	r.run(r.Gateway, "ip link set nmb9 mtu 9000")
	r.startCall()
	siteA := r.listenAtSiteA()
	if isOldKernel() {
		r.awaitLegs("socket: nmb9: native XDP refused with MTU 9000; lower it to 3000")
		check.Contains(t, r.runMSFU("doctor"), "$ ip link set nmb9 mtu 3000")
		r.expectVoice("by sockets", siteA)
		r.run(r.Gateway, "ip link set nmb9 mtu 3000")
	}
	r.awaitLegs("xdp")
	r.expectVoiceInXDP("in XDP", siteA)
}

// vmxnet3 has no XDP in Linux 6.1. In 6.12 it sends XDP frames without a program.
func TestANICThatNeedsNoProgramGetsNone(t *testing.T) {
	r := newRig(t)
	r.addLink(guest.Virtio, "mb2", r.AS)
	r.addLink(guest.VMXNet, "nmb9", r.SiteA)
	r.startCall()
	siteA := r.listenAtSiteA()
	if isOldKernel() {
		r.awaitLegs("socket: the driver of nmb9 (vmxnet3) is not known to send XDP frames")
		r.expectVoice("by sockets", siteA)
	} else {
		r.awaitLegs("xdp")
		r.expectVoiceInXDP("in XDP", siteA)
	}
	check.Equal(t, "the program on the exit", r.xdpProgram("nmb9"), 0)
}

// The kernel hands a driver 16 copies at a time, and has it start only with the last of them.
func TestABurstThatEndsInALargePacketLeavesAtOnce(t *testing.T) {
	r := newVirtioRig(t)
	r.addLink(guest.Virtio, "n6", r.SiteB)
	r.run(r.Gateway, "ip route add 198.51.100.2 dev nmb9 mtu 1000")
	targets, listeners := r.listenOnPorts(8)
	targets = append(targets, tunnelTarget("wide", tunnelAtSiteB))
	wide := r.listen(r.SiteB, tunnelAtSiteB)
	r.setTargets(targets...)
	r.startCall()
	r.awaitLegs(slices.Repeat([]string{"xdp"}, len(targets))...)
	r.expectVoiceInXDP("at first", append(listeners, wide)...)

	// With msfu dead, no socket's packet can start the driver in XDP's place.
	check.OK(t, r.MSFU.Kill())
	for range 20 {
		first := r.packetsSent
		r.sendTogether(r.nextPacket(0), r.nextPacket(0), r.nextPacket(1100))
		r.expectOnce("on the narrow legs", first, 2, listeners...)
		r.expectOnce("on the wide leg", first, 3, wide)
	}
}

func TestASpareKeepsAProgramAndAnnouncesWhenItsCarrierReturns(t *testing.T) {
	r := newVirtioRig(t)
	r.MSFU.Set("mb2u", "{address: 192.0.2.50, interface: mb2}")
	r.MSFU.Set("xdp.exits", "[nmb9]")
	check.OK(t, r.MSFU.Start(t.Context()))
	check.Equal(t, "programs before any address", r.xdpProgram("mb2") != 0 && r.xdpProgram("nmb9") != 0, true)
	bpfLink := check.Must(r.Gateway.XDPLink("mb2"))

	r.setPlugged("mb2", false)
	check.OK(t, r.MSFC.Start(t.Context()))
	check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
	check.Equal(t, "the BPF link after the takeover", check.Must(r.Gateway.XDPLink("mb2")), bpfLink)

	time.Sleep(5 * time.Second) // A series of announcements would be over by then.
	r.run(r.AS, "ip neighbour replace 192.0.2.50 dev eth0 lladdr 02:00:00:00:00:01 nud stale")
	r.setPlugged("mb2", true)
	check.Eventually(t, "the AS has had an announcement", func() bool {
		gatewayMAC := r.cables["mb2"].Near().MAC.String()
		return strings.Contains(r.run(r.AS, "ip neighbour show 192.0.2.50"), gatewayMAC)
	})
}

func TestTheDoctorPredictsAndChangesNothing(t *testing.T) {
	r := newVirtioRig(t)
	r.addBond("active-backup", "mgmt", r.SiteB, guest.E1000E, guest.E1000E)
	r.addAddresses("mgmt", r.SiteB, lab.SiteLink)
	check.OK(t, r.MSFU.Save())
	hostState := func() string {
		return r.run(r.Gateway, "ip -details link show", "ip -4 neighbour show", "ip -4 address show")
	}
	before := hostState()
	site := check.Close(t, check.Must(r.SiteA.Tap(lab.SiteLink)))

	report := r.runMSFU("doctor", "--to", tunnelAtSiteA, "--to", tunnelAtSiteB)
	check.Equal(t, "the host afterwards", hostState(), before)
	for _, frame := range site.Frames() {
		const ipv6 = "86dd" // The hosts send these by themselves.
		check.Equal(t, "the type of a frame at site A", fmt.Sprintf("%x", frame[12:14]), ipv6)
	}
	_, err := os.Stat(r.MSFU.Value("xdp.pin_dir"))
	check.Is(t, "the pin directory", err, os.ErrNotExist)
	check.Contains(t, report,
		"Engine       xdp\n",
		"MB2-U        xdp\n",
		"bond in mode active-backup",
		"Way          xdp, once msfu has attached a program to nmb9",
		"Way          socket: the driver of mgmt0 (e1000e)")

	r.setTargets(tunnelTarget("a", tunnelAtSiteA), tunnelTarget("b", tunnelAtSiteB))
	r.startCall()
	r.awaitLegs("xdp", "socket: the driver of mgmt0 (e1000e)")
	check.Contains(t, r.runMSFU("doctor"), "msfu's own")
}
