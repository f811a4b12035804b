package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// spread activates n bearers in an area, and counts them by the last octet of their address.
func (s *site) spread(n int, sai uint16) map[byte]int {
	counts := map[byte]int{}
	for range n {
		counts[s.up(sai).Address.Addr().As4()[3]]++
	}
	return counts
}

// talking returns n bearers that are heard, and have voice until the test ends.
func (s *site) talking(n int) *voices {
	v := s.voices(n)
	var talker sync.WaitGroup
	talker.Go(func() { v.talk(s.Context(), s) })
	s.Cleanup(talker.Wait)
	v.await(s)
	return v
}

func TestBearersArePlacedByAreaAndLoad(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 3})
	north := s.Users[0]
	one := s.Users[1]
	other := s.Users[2]
	s.Set("pfcp.user_planes", fmt.Sprintf("[{address: %q, sais: [7]}, %q, %q]", north.PFCP(), one.PFCP(), other.PFCP()))
	s.Set("pfcp.give_up", "2s")
	leader := s.start()
	check.Equal(t, "in the first one's area", s.spread(3, 7), map[byte]int{1: 3})
	check.Equal(t, "elsewhere", s.spread(4, 1), map[byte]int{2: 2, 3: 2})

	check.Must(leader.Ctl(t.Context(), "drain", north.PFCP()))
	check.OK(t, leader.Stop())
	s.start()
	check.Equal(t, "with the first one drained, even after a restart", s.spread(2, 7), map[byte]int{2: 1, 3: 1})
	s.holds(9)
	check.Must(leader.Ctl(t.Context(), "undrain", north.PFCP()))
	b := s.up(7)

	// There is no spare.
	check.OK(t, s.powerOff(north))
	for e := s.event(); e.TMGI != b.TMGI; e = s.event() {
		check.Equal(t, "an event", e.Event, mb2.EventTerminated)
	}
	s.carries(s.up(7).Address)
	check.OK(t, s.powerOn(north))
	s.leader(s.Users...)
	s.holds(7)
}

func TestASpareTakesOver(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 2, Spares: 1})
	first := s.Users[0]
	second := s.Users[1]
	addr := netip.MustParseAddr("192.0.2.1")
	leader := s.start()
	v := s.talking(3)
	bearers := func(m *lab.Machine) int { return int(check.Must(m.Metrics(t.Context()))["msfu_bearers"]) }

	check.Must(leader.Ctl(t.Context(), "drain", first.PFCP()))
	check.Eventually(t, "the drained node is empty", func() bool { return bearers(first) == 0 && bearers(second) == 3 })
	check.Equal(t, "the holder", s.holder(leader, addr).Name, second.Name)
	lost := v.await(t)
	check.Equal(t, "packets lost by draining", lost, 0)

	check.Must(leader.Ctl(t.Context(), "undrain", first.PFCP()))
	check.OK(t, s.powerOff(second))
	lost = v.await(t)
	t.Logf("each bearer lost %d packets, one every 20 ms, with its machine", lost/len(v.bearers))
	check.Equal(t, "the holder", s.holder(leader, addr).Name, first.Name)

	// The machine comes back as the spare, even to a new run of msfc.
	check.OK(t, leader.Kill())
	check.OK(t, s.powerOn(second))
	s.start()
	check.Equal(t, "bearers", [2]int{bearers(first), bearers(second)}, [2]int{3, 0})
	check.Equal(t, "packets lost by its return", v.await(t)-lost, 0)

	// A node that is paused as it announces its address does so again when it wakes.
	check.OK(t, first.Process.Pause())
	check.Eventually(t, "the spare has taken over", func() bool { return bearers(second) == 3 })
	v.await(t)
	time.Sleep(200 * time.Millisecond)
	check.OK(t, first.Process.Resume())
	check.Eventually(t, "the woken node is empty", func() bool { return bearers(first) == 0 })
	check.Equal(t, "packets lost by a pause", v.await(t)-lost, 0)
	check.Equal(t, "notifications", len(s.news), 0)
}

func TestASpareThatIsUnfitSilencesNothing(t *testing.T) {
	for _, c := range []struct{ key, value, why string }{
		{"mb2u.interface", "missing0", "could not serve the address"},
		{"mb2u.ports", "40000-40999", "can stand in for no node"},
	} {
		t.Run(c.key, func(t *testing.T) {
			s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 2, Spares: 1})
			working := s.Users[0]
			spare := s.Users[1]
			right := spare.Value(c.key)
			spare.Set(c.key, c.value)
			leader := s.start()
			v := s.talking(1)
			check.Must(leader.Ctl(t.Context(), "drain", working.PFCP()))
			check.Eventually(t, "both nodes say why the bearer stays", func() bool {
				nodes := list[api.UserPlane](t, leader, "user-planes")
				return strings.Contains(nodes[0].Why, "no spare can take 192.0.2.1 with the ports 20000-31999") && strings.Contains(nodes[1].Why, c.why)
			})
			check.Equal(t, "packets lost", v.await(t), 0)

			check.OK(t, spare.Stop())
			spare.Set(c.key, right)
			s.start()
			check.OK(t, spare.AwaitMetric(t.Context(), "msfu_bearers", 1))
			check.OK(t, working.AwaitMetric(t.Context(), "msfu_bearers", 0))
			check.Equal(t, "packets lost once it is mended", v.await(t), 0)
			check.Equal(t, "notifications", len(s.news), 0)
		})
	}
}

func TestANodeThatCannotServeItsAddressIsReplaced(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 2, Spares: 1})
	s.start()
	b := s.up(1)
	check.OK(t, s.powerOff(s.Users[0]))
	s.Users[0].Set("mb2u.interface", "missing0")
	check.OK(t, s.Controls[0].Stop()) // So that it never finds the node silent.
	check.OK(t, s.powerOn(s.Users[0]))
	s.start()
	check.OK(t, s.Users[1].AwaitMetric(t.Context(), "msfu_bearers", 1))
	s.leader(s.Users...)
	s.carries(b.Address)
	logs(t, s.Users[0], "mb2u.interface is not there")
}

func TestANodeKeepsItsAddressIfItsHeirFallsSilent(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 2, Spares: 1})
	working := s.Users[0]
	spare := s.Users[1]
	s.Set("pfcp.timeout", "1500ms") // So the spare counts as up for a while yet.
	leader := s.start()
	v := s.talking(1)
	check.OK(t, spare.Process.Pause())
	check.Must(leader.Ctl(t.Context(), "drain", working.PFCP()))
	logs(t, leader, "a spare takes over")
	check.Must(leader.Ctl(t.Context(), "undrain", working.PFCP()))
	s.leader(working)
	check.OK(t, spare.Process.Resume())
	s.leader(s.Users...)
	check.Equal(t, "packets lost", v.await(t), 0)
	logs(t, leader, "so the bearers stay")
}
