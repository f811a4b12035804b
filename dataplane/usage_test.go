package dataplane_test

import (
	"net/netip"
	"sync"
	"testing"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

func TestEachBearerAndLegCounts(t *testing.T) {
	bothEngines(t, func(r *rig) {
		type tally = dataplane.Tally
		first, atFirst := r.tunnel(r.siteA, "198.51.100.2:6000")
		second, atSecond := r.tunnel(r.siteB, "203.0.113.2:6000")
		mapped := dataplane.Leg{Interface: "b", Mapped: true}
		check.OK(r, r.engine.Put(port+1, bearer(first)))
		r.put(first, second)
		for _, length := range []int{100, 3000} { // The second is fragmented.
			r.send(media.Noise(length, 1))
			r.expect(atFirst, media.Noise(length, 1))
			r.expect(atSecond, media.Noise(length, 1))
		}
		r.expectSent(tally{Packets: 2, Bytes: 3100}, tally{Packets: 2, Bytes: 3100})

		r.put(mapped, second)
		r.send([]byte("not IP"))
		r.expectDrops("not_ip", 1)
		r.expectSent(tally{}, tally{Packets: 3, Bytes: 3106})

		r.put(second, first)
		r.send(nil)
		r.expectSent(tally{Packets: 4, Bytes: 3106}, tally{Packets: 1})

		r.putWith(dataplane.Treatment{})
		r.send(nil)
		r.expectDrops("no_legs", 1)

		dropped := map[string]uint64{}
		for reason, n := range r.usage().Dropped {
			if n > 0 {
				dropped[dataplane.Reason(reason).String()] = n
			}
		}
		check.Equal(r, "dropped", dropped, map[string]uint64{"not_ip": 1, "no_legs": 1})
		check.Equal(r, "received", r.usage().Received, tally{Packets: 5, Bytes: 3106})

		unused := dataplane.Usage{Legs: []dataplane.LegUsage{{Leg: first, Path: r.engine.Kind()}}}
		if r.engine.Kind() == dataplane.Socket {
			unused.Legs[0].WhySockets = "the engine is socket: the configuration asks for it"
		}
		other, _ := r.engine.Usage(port + 1)
		check.Equal(r, "the bearer beside it", other, unused)
		check.OK(r, r.engine.Remove(port))
		r.put(first)
		check.Equal(r, "the port's next bearer", r.usage(), unused)
	})
}

// With a queue for each CPU, the XDP programs run on several at once.
func TestCountsAreExactFromManyCPUs(t *testing.T) {
	r := newRig(t, dataplane.XDP, false)
	check.OK(t, r.gateway.SetQueues("mb2", 2))
	check.OK(t, r.as.SetQueues("eth0", 2))
	r.open()
	leg, _ := r.tunnel(r.siteA, "198.51.100.2:6000")
	r.put(leg, leg)
	var senders sync.WaitGroup
	burst := make([]byte, 32*10)
	to := netip.AddrPortFrom(r.options.Addr, port)
	for range 8 { // Each has a flow of its own, and so one of the queues.
		conn := r.listenAsAS()
		senders.Go(func() {
			for range 300 {
				_, _, _ = conn.WriteMsgUDPAddrPort(burst, netlab.Segments(10), to) // The totals say how many came.
			}
		})
	}
	senders.Wait()
	check.Eventually(t, "the bearer has counted what the CPUs have", func() bool {
		usage := r.usage()
		byCPUs := r.stats().Packets[dataplane.XDP].Received
		legsAgree := usage.Legs[0].Sent == byCPUs && usage.Legs[1].Sent == byCPUs
		return byCPUs.Packets > 1000 && usage.Received == byCPUs && legsAgree
	})
}
