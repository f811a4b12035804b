package dataplane_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/test/check"
)

// repeatInBackground calls change again and again, until the function that it returns is called.
func (r *rig) repeatInBackground(change func(n int) error) (stop func()) {
	var stopped atomic.Bool
	var running sync.WaitGroup
	running.Go(func() {
		for n := 0; !stopped.Load(); n++ {
			if err := change(n); err != nil {
				r.Error(err)
				return
			}
		}
	})
	stop = func() {
		stopped.Store(true)
		running.Wait()
	}
	r.Cleanup(stop)
	return stop
}

// Every version has the steady leg and exactly one of three others, in any order, so
// each packet must arrive once at the first and once at the rest together. The last of
// them is too narrow for XDP.
func TestChangingLegsUnderTraffic(t *testing.T) {
	bothEngines(t, func(r *rig) {
		const rounds, burst, length = 150, 16, 1300
		r.setMTU(r.gateway, "b", 1280)
		steady, atSteady := r.tunnel(r.siteA, "198.51.100.2:6000")
		var others [3]dataplane.Leg
		var atOthers [3]*net.UDPConn
		others[0], atOthers[0] = r.tunnel(r.siteA, "198.51.100.2:6001")
		others[1], atOthers[1] = r.tunnel(r.siteA, "[2001:db8:a::2]:6002")
		others[2], atOthers[2] = r.tunnel(r.siteB, "203.0.113.2:6003")
		for _, other := range others {
			r.put(steady, other)
		}
		random := rand.New(rand.NewPCG(1, 2))
		stop := r.repeatInBackground(func(int) error {
			legs := []dataplane.Leg{steady, others[random.IntN(len(others))]}
			random.Shuffle(len(legs), func(i, j int) { legs[i], legs[j] = legs[j], legs[i] })
			return r.engine.Put(port, bearer(legs...))
		})

		used := map[*net.UDPConn]bool{}
		for round := 0; round < rounds || len(used) < len(others); round++ {
			sent := numberedPayloads(round*burst, burst, length)
			r.sendBurst(sent)
			for _, payload := range sent {
				r.expect(atSteady, payload)
			}
			got := r.collect(burst, atOthers[:], used)
			slices.SortFunc(got, slices.Compare)
			check.Equal(r, "the other copies are the packets", slices.EqualFunc(got, sent, slices.Equal), true)
			check.Equal(r, "every version is seen in good time", round < 100*rounds, true)
		}
		stop()

		r.put(steady, others[0], others[1], others[2])
		r.expectNoMore(atSteady, atOthers[0], atOthers[1], atOthers[2])
	})
}

// numberedPayloads returns payloads of one length that sort in the order of their numbers.
func numberedPayloads(first, count, length int) (payloads [][]byte) {
	for n := range count {
		payload := make([]byte, length)
		binary.BigEndian.PutUint32(payload, uint32(first+n))
		payloads = append(payloads, payload)
	}
	return payloads
}

// collect waits for so many datagrams at some receivers together, and notes in used which of them got any.
func (r *rig) collect(count int, receivers []*net.UDPConn, used map[*net.UDPConn]bool) (datagrams [][]byte) {
	r.Helper()
	check.Eventually(r, "the other copies arrive", func() bool {
		for _, receiver := range receivers {
			for _, datagram := range r.drain(receiver) {
				datagrams = append(datagrams, datagram)
				used[receiver] = true
			}
		}
		return len(datagrams) >= count
	})
	return datagrams
}

// The bearers that come and go share the steady one's plan, or its next hop and senders.
func TestChurnBesideASteadyBearer(t *testing.T) {
	bothEngines(t, func(r *rig) {
		steady, atSteady := r.tunnel(r.siteA, "198.51.100.2:6000")
		other, atOther := r.tunnel(r.siteA, "198.51.100.2:6001")
		r.put(steady)
		stop := r.repeatInBackground(func(n int) error {
			at := port + 1 + uint16(n%3)
			legs := slices.Repeat([]dataplane.Leg{other}, 1+n%2)
			putErr := r.engine.Put(at, bearer(legs...))
			removeErr := r.engine.Remove(at)
			removeAgainErr := r.engine.Remove(at)
			return errors.Join(putErr, removeErr, removeAgainErr)
		})
		for n := range 500 {
			r.send(fmt.Append(nil, "steady ", n))
			r.sendFrom(r.sender, port+1, []byte("passing"))
			r.expect(atSteady, fmt.Append(nil, "steady ", n))
		}
		stop()
		r.expectNoMore(atSteady)
		for _, got := range r.drain(atOther) {
			check.Equal(r, "at the passing bearers' leg", string(got), "passing")
		}
	})
}

// Each bearer has senders of its own, and there are more of those than XDP has room for.
func TestAFullRangeWorksAndLeavesNothingBehind(t *testing.T) {
	const bearers = 2100
	r := newRig(t, dataplane.XDP, false)
	r.options.Ports[1] = port + bearers - 1
	r.options.Log = slog.New(slog.DiscardHandler)
	r.open()
	leg, receiver := r.tunnel(r.siteA, "198.51.100.2:6000")
	taken := r.listen(r.gateway, netip.AddrPortFrom(r.options.Addr, port))
	for range 2000 {
		check.Is(t, "a bearer on a bound port", r.engine.Put(port, bearer(leg)), dataplane.ErrPortTaken)
	}
	check.OK(t, taken.Close())

	for i := range uint16(bearers) {
		b := bearer(leg)
		ownSender := netip.AddrFrom4([4]byte{100, 64, byte(i >> 8), byte(i)})
		b.Senders = append(b.Senders, netip.PrefixFrom(ownSender, 32))
		check.OK(t, r.engine.Put(port+i, b))
	}
	const senderListsInXDP = 2048
	want := map[dataplane.Kind]int{dataplane.XDP: senderListsInXDP, dataplane.Socket: bearers - senderListsInXDP}
	check.Equal(t, "legs", r.stats().Legs, want)
	for i := range uint16(bearers) {
		r.sendFrom(r.sender, port+i, fmt.Append(nil, i))
		r.expect(receiver, fmt.Append(nil, i))
	}

	for i := range uint16(100) {
		check.OK(t, r.engine.Remove(port+i))
	}
	r.awaitLegs(bearers - 100)
	for i := range uint16(bearers) {
		check.OK(t, r.engine.Remove(port+i))
	}
	check.Eventually(t, "the maps are empty", func() bool { return r.stats().Entries == 0 })
}
