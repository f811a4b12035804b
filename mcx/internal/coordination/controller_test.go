package coordination

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/netip"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/media"
)

func TestDiscovery(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		other := share(2, 4, 2, 3)
		doubtful := share(3, 4, 4)
		other.QCI, other.Frequency, other.Address, doubtful.Doubtful = 66, 6300, group.Next(), true
		l.now.Offer("other", other)
		l.now.Offer("doubtful", doubtful)
		for _, c := range []struct {
			asked discovery
			want  string
		}{
			{discovery{[]uint16{1, 2, 9}, callRate, 0}, "1 in [1 2], 2 in [2], room in [1 2]"},
			{discovery{[]uint16{2}, callRate, 66}, "2 in [2], 1 in [2], room in [2]"},
			{discovery{[]uint16{1, 3}, 3 * callRate, 65}, "2 in [3], 1 in [1], room in [3]"},
			{discovery{[]uint16{4}, 0, 0}, "room in []"},
		} {
			found, _ := ask[discovered](l, "two.example", http.MethodPost, "discovery", c.asked)
			var got string
			for _, b := range found.Bearers {
				got += fmt.Sprintf("%s in %d, ", b.TMGI.Hex()[5:6], b.SAIs)
				check.Equal(t, "frequency", b.Frequency, map[uint8]uint64{66: 6300}[b.QCI])
			}
			check.Equal(t, fmt.Sprint(c.asked), got+fmt.Sprint("room in ", found.SAIs), c.want)
		}
	})
}

func TestAReservationHasItsOwnSubchannels(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		d := wanting(1, callRate)
		d.Calls = 2
		d.SeparateFloor = true
		d.QCI = 1
		a := l.put("a", d, "")
		b := l.put("b", wanting(1, 0), "")
		check.Equal(t, "ports", [][]uint16{a.Ports, a.FloorPorts, b.Ports, b.FloorPorts}, [][]uint16{{5066, 5068}, {5070, 5072}, {5076}, nil})
		check.Equal(t, "the actual QCI", a.QCI, 65)
		check.Equal(t, "lines", check.Must(subchannel.ParseDescription([]byte(a.SDP))).Lines, []subchannel.Line{
			{Kind: subchannel.Audio, PayloadType: 97, Codec: "AMR-WB/16000/1"}, {Kind: subchannel.Application, Address: netip.AddrPortFrom(group, 5064)}, {Kind: subchannel.Application},
		})
		d.Calls = 61
		l.put("c", d, causeFull)
	})
}

func TestRequestsAreSafeToRepeat(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		first := l.put("a", wanting(1, callRate), "")
		check.Equal(t, "a repeat", l.put("a", wanting(1, callRate), ""), first)
		l.put("a", wanting(1, 2*callRate), "")
		check.Equal(t, "after one that was overtaken", l.put("a", wanting(1, callRate), "").Bandwidth, 2*callRate)
		l.put("b", wanting(1, 1), causeFull)
		for range 2 {
			l.give("a", release{mcxtest.TMGI(1), callRate, callRate}, "")
			check.Equal(t, "available", l.available(), callRate)
		}
		l.give("a", release{mcxtest.TMGI(1), 0, 2 * callRate}, causeConflict)
		l.give("a", release{mcxtest.TMGI(1), 1, 0}, causeConflict)
		l.give("a", release{mcxtest.TMGI(2), callRate, 0}, causeConflict)
		changed := wanting(1, callRate)
		changed.Calls++
		l.put("a", changed, causeConflict)
		for range 2 {
			_, got := ask[struct{}](l, "two.example", http.MethodDelete, "reservations/a", struct{}{})
			check.Equal(t, "the cause", got, "")
		}
		l.put("a", wanting(1, callRate), causeReleased)
		check.Equal(t, "available", l.available(), 2*callRate)
	})
}

func TestAPeerSeesOnlyItsOwn(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		l.put("a", wanting(1, callRate), "")
		_, got := ask[reservation](l, "three.example", http.MethodPost, "reservations/a/release", release{mcxtest.TMGI(1), callRate, 0})
		check.Equal(t, "another's release", got, causeUnknown)
		ask[struct{}](l, "three.example", http.MethodDelete, "reservations/a", struct{}{})
		check.Equal(t, "available", l.available(), callRate)
		for _, stranger := range []string{"four.example", "*.example"} {
			_, got = ask[discovered](l, stranger, http.MethodPost, "discovery", discovery{SAIs: []uint16{1}})
			check.Equal(t, stranger, got, causeForbidden)
		}
	})
}

func TestBadRequests(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		for name, edit := range map[string]func(*distribution){
			"no-calls": func(d *distribution) { d.Calls = 0 }, "many-calls": func(d *distribution) { d.Calls = MaxCalls + 1 },
			"no-sdp": func(d *distribution) { d.SDP = "" }, "no-audio": func(d *distribution) { d.SDP = strings.Replace(d.SDP, "audio", "video", 1) },
			"wide": func(d *distribution) { d.Bandwidth = 1<<64 - 1 }, "long": func(d *distribution) { d.SDP += strings.Repeat(" ", maxBody) },
			"a.b": func(*distribution) {}, strings.Repeat("x", 65): func(*distribution) {},
		} {
			d := wanting(1, callRate)
			edit(&d)
			l.put(name, d, causeInvalid)
		}
		l.put("a", wanting(9, callRate), causeUnknown)
		for _, text := range []string{`{}`, `[]`, `{"sais": [65536]}`, `{"sais": [1], "bandwidth": -1}`} {
			_, got := ask[discovered](l, "two.example", http.MethodPost, "discovery", json.RawMessage(text))
			check.Equal(t, text, got, causeInvalid)
		}
		check.Equal(t, "reservations", l.now.State()[0].Reservations, []ReservationState{})
	})
}

// The peers keep their own sum, which they raise after a grant and lower before a release.
func TestNeverMoreThanTheShareIsGranted(t *testing.T) {
	const room, peers = 10, 16
	l := newLender(t)
	l.now.Offer("city", share(1, room, 1))
	var held, granted, refused atomic.Int64
	var asking sync.WaitGroup
	for n := range uint64(peers) {
		asking.Go(func() {
			random := rand.New(rand.NewPCG(1, n))
			r := request{peer: Peer{Name: fmt.Sprint(n % 3)}, id: fmt.Sprint(n)}
			mine := uint64(0)
			for range 30 {
				more := 1 + random.Uint64N(3)
				if _, err := l.now.reserve(t.Context(), r, wanting(1, (mine+more)*callRate)); err != nil {
					refused.Add(1)
				} else if mine += more; held.Add(int64(more)) > room {
					t.Error("more than the share is granted")
				} else {
					granted.Add(1)
				}
				less := random.Uint64N(mine + 1)
				if less > 0 {
					held.Add(-int64(less))
					mine -= less
					if _, err := l.now.release(t.Context(), r, release{mcxtest.TMGI(1), less * callRate, mine * callRate}); err != nil {
						t.Error(err)
					}
				}
				l.now.Offer("city", share(1, room, 1))
			}
		})
	}
	asking.Wait()
	check.Equal(t, "some were granted, and some refused", granted.Load() > 0 && refused.Load() > 0, true)
	l.crash()
	l.start()
	l.now.Offer("city", share(1, room, 1))
	check.Equal(t, "what the disk says is available", l.available(), uint64(room-held.Load())*callRate)
}

func TestALeaseLapsesUnlessItIsRenewed(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		l.put("dead", wanting(1, callRate), "")
		l.put("alive", wanting(1, callRate), "")
		pass(leaseTime)
		check.Equal(t, "available within the lease", l.available(), 0)
		l.renewal("alive", mark{}, "")
		pass(leaseTime / 10)
		check.Equal(t, "available", l.available(), callRate)
		l.renewal("dead", mark{}, causeLapsed)
		l.crash()
		l.start()
		l.renewal("dead", mark{}, causeUnknown)
	})
}

func TestALeaseSurvivesARestart(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		want := l.put("a", wanting(1, 2*callRate), "")
		before := l.renewal("a", mark{}, "")
		l.crash()
		pass(time.Hour)
		l.start()
		l.renewal("a", before.mark, causeUnavailable)
		pass(leaseTime / 2)
		l.now.Offer("city", share(7, 2, 1, 2))
		want.TMGI = mcxtest.TMGI(7)
		after := l.renewal("a", before.mark, "")
		check.Equal(t, "the reservation", after.Reservation, want)
		check.Equal(t, "the epoch is new", after.Epoch != before.Epoch, true)
		check.Equal(t, "a repeat from before", l.put("a", wanting(1, 2*callRate), ""), want)
		l.put("b", wanting(7, 1), causeFull)
	})
}

func TestTheEndOfABearerIsToldAtOnce(t *testing.T) {
	moved := share(1, 2, 1)
	moved.Address = group.Next()
	for name, end := range map[string]func(*Controller){
		"it ends": func(c *Controller) { c.Withdraw("city") }, "its share shrinks": func(c *Controller) { c.Offer("city", share(1, 1, 1)) },
		"it moves": func(c *Controller) { c.Offer("city", moved) },
	} {
		t.Run(name, func(t *testing.T) {
			lend(t, func(t *testing.T, l *lender) {
				l.put("a", wanting(1, 2*callRate), "")
				seen := l.renewal("a", mark{}, "").mark
				began := time.Now()
				l.renewal("a", seen, "")
				check.Equal(t, "the wait without news", time.Since(began), longestWait)
				time.AfterFunc(time.Millisecond, func() { end(l.now) })
				l.renewal("a", seen, causeBearerEnded)
				check.Equal(t, "the wait", time.Since(began), longestWait+time.Millisecond)
			})
		})
	}
}

func packetTo(port uint16) []byte {
	return media.Packet(netip.AddrPortFrom(mediaFrom, port), netip.AddrPortFrom(group, port), make([]byte, 125-28))
}

func TestMediaStaysWithinTheReservation(t *testing.T) {
	lend(t, func(t *testing.T, l *lender) {
		port := l.put("a", wanting(1, callRate), "").Ports[0]
		idle := l.put("b", wanting(1, 0), "").Ports[0]
		l.now.Relay(packetTo(port), mediaFrom.Next())
		l.now.Relay(packetTo(5004), mediaFrom)
		l.now.Relay(packetTo(idle), mediaFrom)
		l.now.Relay(packetTo(port)[:60], mediaFrom)
		check.Equal(t, "octets of another host, port or form", l.relayed, 0)

		// Each packet has 1,000 bits.
		send := func(packets int, gap time.Duration, between func()) int {
			for l.relayed = 0; packets > 0; packets-- {
				between()
				l.now.Relay(packetTo(port), mediaFrom)
				time.Sleep(gap)
			}
			return l.relayed / 125
		}
		check.Equal(t, "at the rate", send(200, 20*time.Millisecond, func() {}), 200)
		check.Equal(t, "at twice the rate for 4 s, with a burst of half a second", send(400, 10*time.Millisecond, func() {}), 224)
		resized := send(40, 10*time.Millisecond, func() {
			l.give("a", release{mcxtest.TMGI(1), callRate, 0}, "")
			l.put("a", wanting(1, callRate), "")
		})
		check.Equal(t, "while it is given back and taken again", resized, 20)
		l.now.Withdraw("city")
		check.Equal(t, "after the end", send(5, time.Second, func() {}), 0)
	})
}
