package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// activateAndCount activates bearers in an area, and counts them by the last octet of their MB2-U address.
func (c *clusterRig) activateAndCount(bearers int, sai uint16) map[byte]int {
	counts := map[byte]int{}
	for range bearers {
		octets := c.activate(sai).Address.Addr().As4()
		counts[octets[3]]++
	}
	return counts
}

func TestBearersArePlacedByAreaAndLoad(t *testing.T) {
	const northSAI = 7
	c := newClusterRig(t, lab.ClusterOptions{Controls: 1, Users: 3})
	north := c.Users[0]
	c.Set("pfcp.user_planes", fmt.Sprintf("[{address: %q, sais: [%d]}, %q, %q]",
		north.PFCP(), northSAI, c.Users[1].PFCP(), c.Users[2].PFCP()))
	c.Set("pfcp.give_up", "2s")
	leader := c.start()
	check.Equal(t, "in the north", c.activateAndCount(3, northSAI), map[byte]int{1: 3})
	check.Equal(t, "elsewhere", c.activateAndCount(4, 1), map[byte]int{2: 2, 3: 2})

	c.drain(leader, north)
	check.OK(t, leader.Stop())
	c.start()
	counts := c.activateAndCount(2, northSAI)
	check.Equal(t, "with the north drained, even after a restart", counts, map[byte]int{2: 1, 3: 1})
	c.awaitBearers(9)
	c.undrain(leader, north)
	last := c.activate(northSAI)

	// There is no spare, so the bearers of the north end.
	c.powerOff(north)
	for {
		event := c.nextEvent()
		check.Equal(t, "an event", event.Event, mb2.EventTerminated)
		if event.TMGI == last.TMGI {
			break
		}
	}
	c.expectVoiceAtSiteA(c.activate(northSAI).Address)
	c.powerOn(north)
	c.awaitLeader(c.Users...)
	c.awaitBearers(7)
}

func TestASpareTakesOver(t *testing.T) {
	c := newClusterRig(t, withSpare)
	first := c.Users[0]
	second := c.Users[1]
	leader := c.start()
	calls := c.startCalls(3)

	c.drain(leader, first)
	c.awaitBearersOn(second, 3)
	c.awaitBearersOn(first, 0)
	check.Equal(t, "the holder", c.holderOf(leader, firstMB2UAddr), second.Name)
	check.Equal(t, "packets lost by draining", calls.awaitSteadyVoice(), 0)

	c.undrain(leader, first)
	c.powerOff(second)
	lost := calls.awaitSteadyVoice()
	t.Logf("each bearer lost %d packets, one every 20 ms, with its machine", lost/len(calls.bearers))
	check.Equal(t, "the holder", c.holderOf(leader, firstMB2UAddr), first.Name)

	// The machine comes back as the spare, even to a new run of msfc.
	check.OK(t, leader.Kill())
	c.powerOn(second)
	c.start()
	check.Equal(t, "bearers on the first", c.bearersOn(first), 3)
	check.Equal(t, "bearers on the second", c.bearersOn(second), 0)
	check.Equal(t, "packets lost by its return", calls.awaitSteadyVoice()-lost, 0)

	// A node that is paused as it announces its address does so again when it wakes.
	check.OK(t, first.Process.Pause())
	c.awaitBearersOn(second, 3)
	// Half a second of voice keeps it paused until its next announcement is overdue.
	for range 3 {
		calls.awaitSteadyVoice()
	}
	check.OK(t, first.Process.Resume())
	c.awaitBearersOn(first, 0)
	check.Equal(t, "packets lost by a pause", calls.awaitSteadyVoice()-lost, 0)
	check.Equal(t, "notifications", len(c.events), 0)
}

func TestAMisconfiguredSpareInterruptsNoCall(t *testing.T) {
	t.Parallel()
	cases := []struct{ key, wrongValue, reason string }{
		{key: "mb2u.interface", wrongValue: "missing0", reason: "could not serve the address"},
		{key: "mb2u.ports", wrongValue: "40000-40999", reason: "can stand in for no node"},
	}
	for _, test := range cases {
		t.Run(test.key, func(t *testing.T) {
			c := newClusterRig(t, withSpare)
			working := c.Users[0]
			spare := c.Users[1]
			rightValue := spare.Value(test.key)
			spare.Set(test.key, test.wrongValue)
			leader := c.start()
			calls := c.startCalls(1)

			c.drain(leader, working)
			poll(t, "both nodes say why the bearer stays", func() bool {
				nodes := list[api.UserPlane](t, leader.Daemon, "user-planes")
				return strings.Contains(nodes[0].Why, "no spare can take 192.0.2.1 with the ports 20000-31999") &&
					strings.Contains(nodes[1].Why, test.reason)
			})
			check.Equal(t, "packets lost", calls.awaitSteadyVoice(), 0)

			check.OK(t, spare.Stop())
			spare.Set(test.key, rightValue)
			c.start()
			c.awaitBearersOn(spare, 1)
			c.awaitBearersOn(working, 0)
			check.Equal(t, "packets lost once the spare is corrected", calls.awaitSteadyVoice(), 0)
			check.Equal(t, "notifications", len(c.events), 0)
		})
	}
}

func TestANodeThatCannotServeItsAddressIsReplaced(t *testing.T) {
	c := newClusterRig(t, withSpare)
	broken := c.Users[0]
	spare := c.Users[1]
	leader := c.start()
	bearer := c.activate(1)

	c.powerOff(broken)
	broken.Set("mb2u.interface", "missing0")
	check.OK(t, leader.Stop()) // So msfc never finds the node silent.
	c.powerOn(broken)
	c.start()

	c.awaitBearersOn(spare, 1)
	c.awaitLeader(c.Users...)
	c.expectVoiceAtSiteA(bearer.Address)
	awaitLog(t, broken.Daemon, "mb2u.interface is not there")
}

func TestANodeKeepsItsAddressIfItsSuccessorFallsSilent(t *testing.T) {
	c := newClusterRig(t, withSpare)
	working := c.Users[0]
	spare := c.Users[1]
	c.Set("pfcp.timeout", "1500ms") // So the paused spare counts as up for a while yet.
	leader := c.start()
	calls := c.startCalls(1)

	check.OK(t, spare.Process.Pause())
	c.drain(leader, working)
	awaitLog(t, leader.Daemon, "a spare takes over")
	c.undrain(leader, working)
	c.awaitLeader(working)

	check.OK(t, spare.Process.Resume())
	c.awaitLeader(c.Users...)
	check.Equal(t, "packets lost", calls.awaitSteadyVoice(), 0)
	awaitLog(t, leader.Daemon, "so the bearers stay")
}
