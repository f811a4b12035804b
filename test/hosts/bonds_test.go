//go:build vm

package hosts

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/lab"
)

// An XDP frame that is sent on such a bond makes Linux 6.1 call a null pointer.
func TestABondWithoutXDPCrashesNothing(t *testing.T) {
	const noXDP = "socket: the driver of mgmt0 (e1000e)"
	r := newVirtioRig(t)
	r.addBond("active-backup", "mgmt", r.SiteB, guest.E1000E, guest.E1000E)
	r.addAddresses("mgmt", r.SiteB, lab.SiteLink)
	r.run(r.Gateway,
		"ip route add default via 203.0.113.2",
		"ip link add link mgmt name mgmt.7 up type vlan id 7")
	r.run(r.SiteB, "ip address add 198.51.100.2/32 dev lo")
	r.startCall()
	r.awaitLegs("xdp")

	detour := r.listen(r.SiteB, tunnelAtSiteA)
	r.run(r.Gateway, "ip link set nmb9 down")
	r.awaitLegs(noXDP)
	r.expectVoice("by the default route", detour)

	r.setTargets(tunnelTarget("a", tunnelAtSiteB), multicastTarget("b", "mgmt.7"))
	direct := r.listen(r.SiteB, tunnelAtSiteB)
	check.Must(r.MSFC.Reload(t.Context()))
	r.awaitLegs(noXDP, noXDP)
	r.expectVoice("on legs of the bond's own", direct)
}

// newBondedRig has one bond toward the AS and one toward site A, each of two virtio NICs.
func newBondedRig(t *testing.T, mode string, tagged bool) *rig {
	r := newRig(t)
	for name, far := range map[string]lab.Node{"in": r.AS, "out": r.SiteA} {
		r.addBond(mode, name, far, guest.Virtio, guest.Virtio)
		if tagged {
			r.addVLAN(name, far, 100)
		} else {
			r.addAddresses(name, far, lab.SiteLink)
		}
	}
	return r
}

// The AS's switch floods every frame to both slaves.
func TestAnActiveBackupBondForwardsOnceAndFailsOver(t *testing.T) {
	r := newBondedRig(t, "active-backup", false)
	r.startCall()
	siteA := r.listenAtSiteA()
	r.awaitLegs("xdp")
	r.expectVoiceInXDP("at first", siteA)
	for _, link := range []string{"in", "out"} {
		check.Equal(t, "the program on the bond "+link, r.xdpProgram(link), 0)
		check.Equal(t, "the standby slave is ready", r.xdpProgram(link+"1") != 0, true)
	}

	// XDP must not go on with the slave that was given up, however late msfu is.
	check.OK(t, r.MSFU.Process.Pause())
	r.run(r.Gateway,
		"ip link set in type bond active_slave in1",
		"ip link set out type bond active_slave out1")
	first := r.talk(20)
	check.OK(t, r.MSFU.Process.Resume())
	r.expectOnce("after a switch while msfu was paused", first, 20, siteA)
	r.awaitLegs("xdp")
	r.awaitReturnToXDP("on the second slaves", siteA)

	for _, slave := range []string{"in1", "out1"} {
		r.setPlugged(slave, false)
		r.awaitVoice(siteA)
		r.awaitLegs("xdp")
		r.awaitReturnToXDP("without "+slave, siteA)
	}
	check.OK(t, r.MSFU.Kill())
	r.expectVoice("while msfu is dead", siteA)
}

// The bond's own loss is that of a relay of plain sockets, which is given a copy of each packet.
func TestAFailoverLosesNoMoreThanTheBond(t *testing.T) {
	r := newBondedRig(t, "active-backup", true)
	r.startCall()
	siteA := r.listenAtSiteA()
	plain := r.startPlainRelay()
	r.awaitLegs("xdp")
	for _, slave := range []string{"in0", "out0", "in1", "out1"} {
		r.awaitReturnToXDP("before "+slave+" fails", siteA)
		first, count := r.talkDuring(func() {
			r.setPlugged(slave, false)
			time.Sleep(time.Second) // The bond fails over well within this time.
		})
		r.expectVoice("without "+slave, siteA)

		ours := siteA.tally(first, count)
		theirs := plain.tally(first, count)
		t.Logf("measured: without %s, of %d packets MSF lost %d and plain sockets %d",
			slave, count, ours.missing, theirs.missing)
		// A packet and its copy may fall on different sides of each end of the gap.
		if ours.missing > theirs.missing+2 || ours.repeated > theirs.repeated+1 {
			t.Errorf("without %s: MSF %+v, plain sockets %+v", slave, ours, theirs)
		}

		r.setPlugged(slave, true)
		r.awaitSlave(slave)
		r.awaitLegs("xdp")
	}
}

func TestOneBondCarriesBothDirectionsOnVLANs(t *testing.T) {
	r := newRig(t)
	r.addBond("active-backup", "bond", r.AS, guest.Virtio, guest.Virtio)
	r.addVLAN("bond", r.AS, 100)
	// The AS's switch passes another VLAN on to site B.
	r.run(r.AS,
		"ip link add link eth0 name core type vlan id 200",
		"ip link set core netns "+r.SiteB.Path())
	r.run(r.Gateway, "ip link add link bond name n6 type vlan id 200")
	r.addAddresses("n6", r.SiteB, "core")
	r.setTargets(tunnelTarget("a", tunnelAtSiteB), multicastTarget("b", "n6"))
	r.startCall()
	tunnel := r.listen(r.SiteB, tunnelAtSiteB)
	multicast := r.joinAtSiteB("core")
	r.awaitLegs("xdp", "xdp")
	r.expectVoiceInXDP("on the first slave", tunnel, multicast)

	r.setPlugged("bond0", false)
	r.awaitVoice(tunnel)
	r.awaitLegs("xdp", "xdp")
	r.awaitReturnToXDP("on the second", tunnel, multicast)
}

func TestAnAggregateGoesOnWithEitherSlave(t *testing.T) {
	r := newBondedRig(t, "802.3ad", true)
	r.awaitAggregation()
	r.startCall()
	siteA := r.listenAtSiteA()
	for _, slave := range []string{"in0", "out0", "in1", "out1"} {
		r.awaitAggregation()
		r.setPlugged(slave, false)
		r.awaitVoice(siteA)
		r.expectVoice("without "+slave, siteA)
		r.setPlugged(slave, true)
	}
}

func (r *rig) awaitAggregation() {
	r.Helper()
	// 63 has the bits of LACP for a port that is in sync, collecting and distributing.
	const aggregated = "ad_partner_oper_port_state 63"
	check.Eventually(r, "all four slaves are aggregated", func() bool {
		return strings.Count(r.run(r.Gateway, "ip -details link show"), aggregated) == 4
	})
}

func TestEveryModeOfBond(t *testing.T) {
	const (
		sendsBySockets = "socket: bond out has mode"
		allBySockets   = "socket: the engine is socket: bond in has mode"
	)
	legsByMode := map[string]string{
		"active-backup": "xdp",
		"802.3ad":       sendsBySockets,
		"balance-xor":   sendsBySockets,
		"balance-rr":    sendsBySockets,
		"balance-tlb":   allBySockets,
		"balance-alb":   allBySockets,
		"broadcast":     allBySockets,
	}
	for mode, legs := range legsByMode {
		for _, tagged := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/VLANs=%t", mode, tagged), func(t *testing.T) {
				r := newBondedRig(t, mode, tagged)
				if mode == "802.3ad" {
					r.awaitAggregation()
				}
				r.startCall()
				siteA := r.listenAtSiteA()
				r.awaitLegs(legs)
				r.awaitVoice(siteA)

				const receivedInXDP = `msfu_received_packets_total{path="xdp"}`
				before := r.metric(receivedInXDP)
				r.expectVoice("through both bonds", siteA)
				check.Equal(t, "XDP took MB2-U", r.metric(receivedInXDP) > before, legs != allBySockets)
			})
		}
	}
}

// A bond that spreads XDP frames over its slaves would start only some of them.
func TestBurstsLeaveABalancingBondAtOnce(t *testing.T) {
	r := newRig(t)
	r.addLink(guest.Virtio, "mb2", r.AS)
	r.addBond("balance-xor", "out", r.SiteA, guest.Virtio, guest.Virtio)
	r.addAddresses("out", r.SiteA, lab.SiteLink)
	targets, listeners := r.listenOnPorts(9)
	r.setTargets(targets...)
	r.startCall()
	r.awaitVoice(listeners[0])
	for range 20 {
		first := r.packetsSent
		r.sendTogether(r.nextPacket(0), r.nextPacket(0))
		r.expectOnce("in a burst", first, 2, listeners...)
	}
}

func TestABondOfSlavesWithAndWithoutXDP(t *testing.T) {
	r := newRig(t)
	for name, far := range map[string]lab.Node{"in": r.AS, "out": r.SiteA} {
		r.addBond("active-backup", name, far, guest.Virtio, guest.E1000E)
		r.addVLAN(name, far, 100)
	}
	r.startCall()
	siteA := r.listenAtSiteA()

	steps := []struct{ bond, slave, legs string }{
		{bond: "out", slave: "out0", legs: "xdp"},
		{bond: "out", slave: "out1", legs: "socket: the driver of out1 (e1000e)"},
		{bond: "in", slave: "in1", legs: "socket: MB2-U arrives by sockets: in1: its driver has no native XDP"},
		{bond: "out", slave: "out0", legs: "socket: MB2-U arrives by sockets"},
		{bond: "in", slave: "in0", legs: "xdp"},
	}
	for _, step := range steps {
		r.run(r.Gateway, fmt.Sprintf("ip link set %s type bond active_slave %s", step.bond, step.slave))
		r.awaitLegs(step.legs)
		r.expectVoice("with "+step.slave+" active", siteA)
	}

	// With a program on the bond itself, the kernel would refuse these.
	r.run(r.Gateway,
		"ip link set in1 nomaster",
		"ip link set in1 master in")
	r.awaitReturnToXDP("after a slave has left and returned", siteA)
}

// The first release attached its program to the bond itself.
func TestAnUpgradeMovesTheProgramFromABondToItsSlaves(t *testing.T) {
	r := newBondedRig(t, "active-backup", false)
	// The release forwards a flooded frame twice, so the switch must not flood.
	r.run(r.AS, "ip link set eth0 type bridge ageing_time 30000")
	r.MSFU.Set("xdp.interfaces", "[in, out]")
	r.MSFU.SetBinary(guest.ReleaseDir + "/msfu")
	r.startCall()
	siteA := r.listenAtSiteA()
	r.awaitVoice(siteA)
	check.Equal(t, "the release has a program on the bond", r.xdpProgram("in") != 0, true)

	first, count := r.talkDuring(func() {
		check.OK(t, r.MSFU.Stop())
		r.MSFU.SetBinary(r.Binaries.MSFU)
		check.OK(t, r.MSFU.Start(t.Context()))
		check.Eventually(t, "the slaves have the programs", func() bool {
			return r.xdpProgram("in0") != 0 && r.xdpProgram("out0") != 0
		})
		r.awaitLegs("xdp")
	})
	t.Logf("measured: of %d packets across the upgrade: %+v", count, siteA.tally(first, count))
	check.Equal(t, "the programs on the bonds", r.xdpProgram("in")+r.xdpProgram("out"), 0)
	r.expectVoiceInXDP("after the upgrade", siteA)
}
