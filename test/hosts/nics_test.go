//go:build vm

package hosts

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

const bothSites = "[{name: a, type: tunnel, address: '198.51.100.2:6000'}, {name: b, type: multicast, interface: %s}]"

// virtioRig has one virtio NIC toward the AS, and another toward site A.
func virtioRig(t *testing.T) *rig {
	r := newRig(t)
	r.link(guest.Virtio, "mb2", r.AS)
	r.link(guest.Virtio, "nmb9", r.SiteA)
	return r
}

func TestMediaCrossesVirtioNICsInXDP(t *testing.T) {
	r := virtioRig(t)
	r.link(guest.Virtio, "n6", r.SiteB)
	r.MSFC.Set("targets", fmt.Sprintf(bothSites, "n6"))
	before := r.run(r.Gateway, "ip -details link show\n ethtool -k nmb9")
	r.call()
	a := r.listenAtSiteA()
	b := r.join(lab.SiteLink)
	r.carries("from the first on", a, b)
	r.awaitLegs("xdp", "xdp")
	r.carriesInXDP("once the exits have a program", a, b)

	check.OK(t, r.MSFU.Kill())
	r.carries("while msfu is dead", a, b)
	first, count := r.talkDuring(func() {
		check.OK(t, r.MSFU.Start(t.Context()))
		r.awaitLegs("xdp", "xdp")
	})
	r.expectOnce("across its start", first, count, a, b)

	check.OK(t, r.MSFU.Stop())
	r.msfu("unload")
	check.Equal(t, "the links after unload", r.run(r.Gateway, "ip -details link show\n ethtool -k nmb9"), before)
	check.Equal(t, "the pins after unload", len(check.Must(os.ReadDir(r.MSFU.Value("xdp.pin_dir")))), 0)
}

func TestListedExitsGetTheirProgramsAtStartAndTakeNoMB2U(t *testing.T) {
	r := virtioRig(t)
	r.link(guest.E1000E, "n6", r.SiteB)
	r.MSFU.Set("xdp.exits", "[missing0, n6, nmb9]")
	check.OK(t, r.MSFU.Start(t.Context()))
	check.Equal(t, "a program before any leg", r.program("nmb9") != 0, true)
	check.OK(t, r.MSFU.Stop())
	r.call()
	r.awaitLegs("xdp")
	r.carriesInXDP("from the first packet on", r.listenAtSiteA())

	r.run(r.SiteA, "ip route add 192.0.2.1 via 198.51.100.1")
	site := check.Close(t, check.Must(r.SiteA.ListenUDP(r.SiteA.At(0))))
	check.Must(site.WriteToUDPAddrPort(r.packet(0), r.bearer.Address))
	check.Eventually(t, "the host's own stack has had that packet", func() bool {
		return r.metric(`msfu_dropped_packets_total{path="socket",reason="sender_not_allowed"}`) == 1
	})
}

func TestAnothersProgramOnAnExitIsLeftAlone(t *testing.T) {
	r := virtioRig(t)
	theirs := check.Close(t, check.Must(r.Gateway.AttachPass("nmb9", netlab.NativeXDP)))
	id := r.program("nmb9")
	r.call()
	a := r.listenAtSiteA()
	r.awaitLegs("xdp")
	r.carriesInXDP("beside the other program", a)
	check.OK(t, r.MSFU.Stop())
	r.msfu("unload")
	check.Equal(t, "the program after unload", r.program("nmb9"), id)

	check.OK(t, r.MSFU.Start(t.Context()))
	r.awaitLegs("xdp")
	check.OK(t, theirs.Close())
	check.Eventually(t, "msfu has attached its own", func() bool { return r.program("nmb9") != 0 && r.program("nmb9") != id })
	r.awaitLegs("xdp")
	r.carriesInXDP("after the other has gone", a)
}

func TestAGenericProgramOnAnExitLeavesItToSockets(t *testing.T) {
	r := virtioRig(t)
	check.Close(t, check.Must(r.Gateway.AttachPass("nmb9", netlab.GenericXDP)))
	id := r.program("nmb9")
	r.call()
	r.awaitLegs("socket: nmb9 needs a native XDP program to send, and has another's")
	r.carries("by sockets", r.listenAtSiteA())
	check.Equal(t, "the program", r.program("nmb9"), id)
}

func TestANICWithoutXDPUsesSockets(t *testing.T) {
	r := newRig(t)
	r.link(guest.E1000E, "mb2", r.AS)
	r.link(guest.Virtio, "nmb9", r.SiteA)
	r.call()
	r.awaitLegs("socket: the engine is socket: mb2: its driver has no native XDP")
	r.carries("by sockets", r.listenAtSiteA())
	check.Equal(t, "the program on the exit", r.program("nmb9"), 0)
}

// In Linux 6.1, virtio takes no program with jumbo frames.
func TestJumboFramesOnAnExit(t *testing.T) {
	r := virtioRig(t)
	r.run(r.Gateway, "ip link set nmb9 mtu 9000")
	r.call()
	a := r.listenAtSiteA()
	if isOldKernel() {
		r.awaitLegs("socket: nmb9: native XDP refused with MTU 9000; lower it to 3000")
		check.Contains(t, r.msfu("doctor"), "$ ip link set nmb9 mtu 3000")
		r.carries("by sockets", a)
		r.run(r.Gateway, "ip link set nmb9 mtu 3000")
	}
	r.awaitLegs("xdp")
	r.carriesInXDP("in XDP", a)
}

// vmxnet3 has no XDP in Linux 6.1. In 6.12 it sends XDP frames without a program.
func TestANICThatNeedsNoProgramGetsNone(t *testing.T) {
	r := newRig(t)
	r.link(guest.Virtio, "mb2", r.AS)
	r.link(guest.VMXNet, "nmb9", r.SiteA)
	r.call()
	a := r.listenAtSiteA()
	if isOldKernel() {
		r.awaitLegs("socket: the driver of nmb9 (vmxnet3) is not known to send XDP frames")
		r.carries("by sockets", a)
	} else {
		r.awaitLegs("xdp")
		r.carriesInXDP("in XDP", a)
	}
	check.Equal(t, "the program on the exit", r.program("nmb9"), 0)
}

// The kernel hands a driver 16 copies at a time, and has it start only with the last of them.
func TestABurstThatEndsInALargePacketLeavesAtOnce(t *testing.T) {
	r := virtioRig(t)
	r.link(guest.Virtio, "n6", r.SiteB)
	r.run(r.Gateway, "ip route add 198.51.100.2 dev nmb9 mtu 1000")
	var targets []string
	var listeners []*listener
	for port := 6000; port < 6008; port++ {
		targets = append(targets, fmt.Sprintf("{name: t%d, type: tunnel, address: '198.51.100.2:%[1]d'}", port))
		listeners = append(listeners, r.listen(r.SiteA, fmt.Sprint("198.51.100.2:", port)))
	}
	targets = append(targets, "{name: wide, type: tunnel, address: '203.0.113.2:6000'}")
	wide := r.listen(r.SiteB, "203.0.113.2:6000")
	r.MSFC.Set("targets", "["+strings.Join(targets, ", ")+"]")
	r.call()
	r.awaitLegs(strings.Fields(strings.Repeat("xdp ", len(targets)))...)
	r.carriesInXDP("at first", append(listeners, wide)...)

	// With msfu dead, no socket's packet can start the driver in XDP's place.
	check.OK(t, r.MSFU.Kill())
	for range 20 {
		first := r.spoken
		r.sendTogether(r.packet(0), r.packet(0), r.packet(1100))
		r.expectOnce("on the narrow legs", first, 2, listeners...)
		r.expectOnce("on the wide leg", first, 3, wide)
	}
}

func TestASpareKeepsAProgramAndAnnouncesWhenItsCarrierReturns(t *testing.T) {
	r := virtioRig(t)
	r.MSFU.Set("mb2u", "{address: 192.0.2.50, interface: mb2}")
	r.MSFU.Set("xdp.exits", "[nmb9]")
	check.OK(t, r.MSFU.Start(t.Context()))
	check.Equal(t, "programs before any address", r.program("mb2") != 0 && r.program("nmb9") != 0, true)
	holder := check.Must(r.Gateway.XDPLink("mb2"))

	r.setPlugged("mb2", false)
	check.OK(t, r.MSFC.Start(t.Context()))
	check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
	check.Equal(t, "the link that holds the program, after the takeover", check.Must(r.Gateway.XDPLink("mb2")), holder)
	time.Sleep(5 * time.Second) // A series of announcements takes less.
	r.run(r.AS, "ip neighbour replace 192.0.2.50 dev eth0 lladdr 02:00:00:00:00:01 nud stale")
	r.setPlugged("mb2", true)
	check.Eventually(t, "the AS has been told", func() bool {
		return strings.Contains(r.run(r.AS, "ip neighbour show 192.0.2.50"), r.cables["mb2"].Near().MAC.String())
	})
}

func TestTheDoctorForetellsAndChangesNothing(t *testing.T) {
	r := virtioRig(t)
	r.bond("active-backup", "mgmt", r.SiteB, guest.E1000E, guest.E1000E)
	r.address("mgmt", r.SiteB, lab.SiteLink)
	check.OK(t, r.MSFU.Save())
	const state = "ip -details link show\n ip -4 neighbour show\n ip -4 address show"
	before := r.run(r.Gateway, state)
	site := check.Close(t, check.Must(r.SiteA.Tap(lab.SiteLink)))
	report := r.msfu("doctor", "--to 198.51.100.2:6000", "--to 203.0.113.2:6000")
	check.Equal(t, "the host afterwards", r.run(r.Gateway, state), before)
	for _, frame := range site.Frames() {
		const ipv6 = "86dd" // The hosts' own.
		check.Equal(t, "the type of a frame at site A", fmt.Sprintf("%x", frame[12:14]), ipv6)
	}
	_, err := os.Stat(r.MSFU.Value("xdp.pin_dir"))
	check.Is(t, "the pin directory", err, os.ErrNotExist)
	check.Contains(t, report, "Engine       xdp\n", "MB2-U        xdp\n", "bond in mode active-backup",
		"Way          xdp, once msfu has attached a program to nmb9", "Way          socket: the driver of mgmt0 (e1000e)")

	r.MSFC.Set("targets", "[{name: a, type: tunnel, address: '198.51.100.2:6000'}, {name: b, type: tunnel, address: '203.0.113.2:6000'}]")
	r.call()
	r.awaitLegs("xdp", "socket: the driver of mgmt0 (e1000e)")
	check.Contains(t, r.msfu("doctor"), "msfu's own")
}
