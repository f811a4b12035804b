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
	r := virtioRig(t)
	r.bond("active-backup", "mgmt", r.SiteB, guest.E1000E, guest.E1000E)
	r.address("mgmt", r.SiteB, lab.SiteLink)
	r.run(r.Gateway, "ip route add default via 203.0.113.2\n ip link add link mgmt name mgmt.7 up type vlan id 7")
	r.run(r.SiteB, "ip address add 198.51.100.2/32 dev lo")
	r.call()
	r.awaitLegs("xdp")

	detour := r.listen(r.SiteB, "198.51.100.2:6000")
	r.run(r.Gateway, "ip link set nmb9 down")
	r.awaitLegs(noXDP)
	r.carries("by the default route", detour)

	r.MSFC.Set("targets", "[{name: a, type: tunnel, address: '203.0.113.2:6000'}, {name: b, type: multicast, interface: mgmt.7}]")
	direct := r.listen(r.SiteB, "203.0.113.2:6000")
	check.Must(r.MSFC.Reload(t.Context()))
	r.awaitLegs(noXDP, noXDP)
	r.carries("on legs of the bond's own", direct)
}

// bondedRig has one bond toward the AS and one toward site A, each of two virtio NICs.
func bondedRig(t *testing.T, mode string, tagged bool) *rig {
	r := newRig(t)
	for name, far := range map[string]lab.Node{"in": r.AS, "out": r.SiteA} {
		r.bond(mode, name, far, guest.Virtio, guest.Virtio)
		if tagged {
			r.vlan(name, far, 100)
		} else {
			r.address(name, far, lab.SiteLink)
		}
	}
	return r
}

// The AS's switch floods every frame to both slaves.
func TestAnActiveBackupBondForwardsOnceAndFailsOver(t *testing.T) {
	r := bondedRig(t, "active-backup", false)
	r.call()
	a := r.listenAtSiteA()
	r.awaitLegs("xdp")
	r.carriesInXDP("at first", a)
	for _, link := range []string{"in", "out"} {
		check.Equal(t, "the program on the bond "+link, r.program(link), 0)
		check.Equal(t, "the standby slave is ready", r.program(link+"1") != 0, true)
	}

	// XDP must not go on with the slave that was given up, however late msfu is.
	check.OK(t, r.MSFU.Process.Pause())
	r.run(r.Gateway, "ip link set in type bond active_slave in1\n ip link set out type bond active_slave out1")
	first := r.say(20)
	check.OK(t, r.MSFU.Process.Resume())
	r.expectOnce("after a switch while msfu was paused", first, 20, a)
	r.awaitLegs("xdp")
	r.returnsToXDP("on the second slaves", a)

	for _, slave := range []string{"in1", "out1"} {
		r.setPlugged(slave, false)
		r.awaitVoice(a)
		r.awaitLegs("xdp")
		r.returnsToXDP("without "+slave, a)
	}
	check.OK(t, r.MSFU.Kill())
	r.carries("while msfu is dead", a)
}

// The bond's own loss is that of a relay of plain sockets, which is given a twin of each packet.
func TestAFailoverLosesNoMoreThanTheBond(t *testing.T) {
	r := bondedRig(t, "active-backup", true)
	r.call()
	a := r.listenAtSiteA()
	plain := r.startPlainRelay()
	r.awaitLegs("xdp")
	for _, slave := range []string{"in0", "out0", "in1", "out1"} {
		r.returnsToXDP("before "+slave+" fails", a)
		first, count := r.talkDuring(func() {
			r.setPlugged(slave, false)
			time.Sleep(time.Second)
		})
		r.carries("without "+slave, a)
		ours := a.tally(first, count)
		theirs := plain.tally(first, count)
		t.Logf("measured: without %s, of %d packets MSF lost %d and plain sockets %d", slave, count, ours.missing, theirs.missing)
		// A packet and its twin may fall on different sides of each end of the gap.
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
	r.bond("active-backup", "bond", r.AS, guest.Virtio, guest.Virtio)
	r.vlan("bond", r.AS, 100)
	// The AS's switch passes another VLAN on to site B.
	r.run(r.AS, "ip link add link eth0 name core type vlan id 200\n ip link set core netns "+r.SiteB.Path())
	r.run(r.Gateway, "ip link add link bond name n6 type vlan id 200")
	r.address("n6", r.SiteB, "core")
	r.MSFC.Set("targets", "[{name: a, type: tunnel, address: '203.0.113.2:6000'}, {name: b, type: multicast, interface: n6}]")
	r.call()
	tunnel := r.listen(r.SiteB, "203.0.113.2:6000")
	multicast := r.join("core")
	r.awaitLegs("xdp", "xdp")
	r.carriesInXDP("on the first slave", tunnel, multicast)
	r.setPlugged("bond0", false)
	r.awaitVoice(tunnel)
	r.awaitLegs("xdp", "xdp")
	r.returnsToXDP("on the second", tunnel, multicast)
}

func TestAnAggregateGoesOnWithEitherSlave(t *testing.T) {
	r := bondedRig(t, "802.3ad", true)
	r.awaitAggregation()
	r.call()
	a := r.listenAtSiteA()
	for _, slave := range []string{"in0", "out0", "in1", "out1"} {
		r.awaitAggregation()
		r.setPlugged(slave, false)
		r.awaitVoice(a)
		r.carries("without "+slave, a)
		r.setPlugged(slave, true)
	}
}

func (r *rig) awaitAggregation() {
	r.Helper()
	check.Eventually(r, "all slaves are aggregated", func() bool {
		return strings.Count(r.run(r.Gateway, "ip -details link show"), "ad_partner_oper_port_state 63") == 4
	})
}

func TestEveryModeOfBond(t *testing.T) {
	const hashed, unknown = "socket: bond out has mode", "socket: the engine is socket: bond in has mode"
	for mode, legs := range map[string]string{
		"active-backup": "xdp", "802.3ad": hashed, "balance-xor": hashed, "balance-rr": hashed,
		"balance-tlb": unknown, "balance-alb": unknown, "broadcast": unknown,
	} {
		for _, tagged := range []bool{false, true} {
			t.Run(fmt.Sprintf("%s/VLANs=%t", mode, tagged), func(t *testing.T) {
				r := bondedRig(t, mode, tagged)
				if mode == "802.3ad" {
					r.awaitAggregation()
				}
				r.call()
				a := r.listenAtSiteA()
				r.awaitLegs(legs)
				r.awaitVoice(a)
				const receivedInXDP = `msfu_received_packets_total{path="xdp"}`
				before := r.metric(receivedInXDP)
				r.carries("through both bonds", a)
				check.Equal(t, "XDP took MB2-U", r.metric(receivedInXDP) > before, legs != unknown)
			})
		}
	}
}

// A bond that spreads XDP frames over its slaves would start only some of them.
func TestBurstsLeaveABalancingBondAtOnce(t *testing.T) {
	r := newRig(t)
	r.link(guest.Virtio, "mb2", r.AS)
	r.bond("balance-xor", "out", r.SiteA, guest.Virtio, guest.Virtio)
	r.address("out", r.SiteA, lab.SiteLink)
	var targets []string
	var listeners []*listener
	for port := 6000; port < 6009; port++ {
		targets = append(targets, fmt.Sprintf("{name: t%d, type: tunnel, address: '198.51.100.2:%[1]d'}", port))
		listeners = append(listeners, r.listen(r.SiteA, fmt.Sprint("198.51.100.2:", port)))
	}
	r.MSFC.Set("targets", "["+strings.Join(targets, ", ")+"]")
	r.call()
	r.awaitVoice(listeners[0])
	for range 20 {
		first := r.spoken
		r.sendTogether(r.packet(0), r.packet(0))
		r.expectOnce("in a burst", first, 2, listeners...)
	}
}

func TestABondOfSlavesWithAndWithoutXDP(t *testing.T) {
	r := newRig(t)
	for name, far := range map[string]lab.Node{"in": r.AS, "out": r.SiteA} {
		r.bond("active-backup", name, far, guest.Virtio, guest.E1000E)
		r.vlan(name, far, 100)
	}
	r.call()
	a := r.listenAtSiteA()
	for _, step := range []struct{ bond, slave, legs string }{
		{"out", "out0", "xdp"},
		{"out", "out1", "socket: the driver of out1 (e1000e)"},
		{"in", "in1", "socket: MB2-U arrives by sockets: in1: its driver has no native XDP"},
		{"out", "out0", "socket: MB2-U arrives by sockets"},
		{"in", "in0", "xdp"},
	} {
		r.run(r.Gateway, fmt.Sprintf("ip link set %s type bond active_slave %s", step.bond, step.slave))
		r.awaitLegs(step.legs)
		r.carries("with "+step.slave+" active", a)
	}
	// With a program on the bond itself, the kernel would refuse these.
	r.run(r.Gateway, "ip link set in1 nomaster\n ip link set in1 master in")
	r.returnsToXDP("after a slave has left and returned", a)
}

// The last release attached to the bond itself.
func TestAnUpgradeMovesTheProgramFromABondToItsSlaves(t *testing.T) {
	r := bondedRig(t, "active-backup", false)
	r.run(r.AS, "ip link set eth0 type bridge ageing_time 30000") // The release forwards a flooded frame twice.
	r.MSFU.Set("xdp.interfaces", "[in, out]")
	r.MSFU.Use(guest.ReleaseDir + "/msfu")
	r.call()
	a := r.listenAtSiteA()
	r.awaitVoice(a)
	check.Equal(t, "the release has a program on the bond", r.program("in") != 0, true)

	first, count := r.talkDuring(func() {
		check.OK(t, r.MSFU.Stop())
		r.MSFU.Use(r.Binaries.MSFU)
		check.OK(t, r.MSFU.Start(t.Context()))
		check.Eventually(t, "the slaves have the programs", func() bool { return r.program("in0") != 0 && r.program("out0") != 0 })
		r.awaitLegs("xdp")
	})
	t.Logf("measured: of %d packets across the upgrade: %+v", count, a.tally(first, count))
	check.Equal(t, "the programs on the bonds", r.program("in")+r.program("out"), 0)
	r.carriesInXDP("after the upgrade", a)
}
