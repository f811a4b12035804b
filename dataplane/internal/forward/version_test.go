package forward_test

import (
	"math/rand/v2"
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/test/check"
)

func emptyVersion() *forward.Version { return &forward.Version{State: forward.NewState()} }

func TestALegKeepsItsCountersThroughAnyChange(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	v := emptyVersion()
	model := map[forward.Leg]uint64{}
	for range 2000 {
		var b forward.Bearer
		ports := random.Perm(20)
		legCount := random.IntN(forward.MaxLegs + 1)
		for _, port := range ports[:legCount] {
			b.Legs = append(b.Legs, forward.Leg{Tunnel: netip.AddrPortFrom(netip.IPv6Loopback(), uint16(port))})
		}
		next := map[forward.Leg]uint64{}
		v = v.Next(b)
		for i, leg := range v.Legs {
			next[leg] = model[leg] + 1
			v.State.Sent[v.Slots[i]].Add(forward.Tally{Packets: 1})
			check.Equal(t, "packets", v.State.TotalSent(v.Slots[i]).Packets, next[leg])
		}
		model = next
	}
}

// A sender at twice the rate gets the burst, and then the rate.
func TestThePolicerHoldsTheRate(t *testing.T) {
	tests := []struct {
		rate         uint64
		length       int
		burstInBytes float64
	}{
		{rate: 1000, length: 101, burstInBytes: 65535},
		{rate: 64000, length: 101, burstInBytes: 65535},
		{rate: 10e6, length: 1400, burstInBytes: 2.5e6},
		{rate: 4294968000, length: 65000, burstInBytes: 1073742000},
	}
	for _, c := range tests {
		treatment := forward.Treatment{MaxBitrate: c.rate, Burst: 2 * time.Second}
		v := emptyVersion().Next(forward.Bearer{Treatment: treatment})
		const packets = 100000
		gap := float64(c.length) * 8e9 / float64(c.rate) / 2
		passed := 0.0
		for n := range packets {
			if v.Policer.Admits(v.State, uint64(time.Hour)+uint64(float64(n)*gap), c.length) {
				passed += float64(c.length)
			}
		}
		want := c.burstInBytes + float64(packets*c.length)/2
		if passed < want*0.999 || passed > want*1.001 {
			t.Errorf("at %d bit/s, %.0f bytes passed, want %.0f", c.rate, passed, want)
		}
	}
}

func TestAHigherRateIsNotHeldToAnOldDebt(t *testing.T) {
	const now = uint64(time.Hour)
	slow := emptyVersion().Next(forward.Bearer{Treatment: forward.Treatment{MaxBitrate: 1000}})
	fast := slow.Next(forward.Bearer{Treatment: forward.Treatment{MaxBitrate: 1e6}})
	check.Equal(t, "the whole burst", slow.Policer.Admits(slow.State, now, 65535), true)
	check.Equal(t, "one byte more", slow.Policer.Admits(slow.State, now, 1), false)
	check.Equal(t, "a burst at the higher rate", fast.Policer.Admits(fast.State, now, 65535), true)
}
