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
	withLender(t, func(t *testing.T, l *lender) {
		other := share(2, 4, 2, 3)
		other.QCI = 66
		other.Frequency = 6300
		other.Address = group.Next()
		l.controller.Offer("other", other)
		unconfirmed := share(3, 4, 4)
		unconfirmed.Unconfirmed = true
		l.controller.Offer("unconfirmed", unconfirmed)

		cases := []struct {
			asked discoveryRequest
			want  string
		}{
			{
				asked: discoveryRequest{SAIs: []uint16{1, 2, 9}, Bandwidth: callRate},
				want:  "1 in [1 2], 2 in [2], room in [1 2]",
			},
			{
				asked: discoveryRequest{SAIs: []uint16{2}, Bandwidth: callRate, QCI: 66},
				want:  "2 in [2], 1 in [2], room in [2]",
			},
			{
				asked: discoveryRequest{SAIs: []uint16{1, 3}, Bandwidth: 3 * callRate, QCI: 65},
				want:  "2 in [3], 1 in [1], room in [3]",
			},
			{
				asked: discoveryRequest{SAIs: []uint16{4}},
				want:  "room in []",
			},
		}
		frequencyByQCI := map[uint8]uint64{65: 0, 66: 6300}
		for _, c := range cases {
			found, _ := ask[discoveryResponse](l, "two.example", http.MethodPost, "discovery", c.asked)
			var got string
			for _, b := range found.Bearers {
				got += fmt.Sprintf("%s in %d, ", b.TMGI.Hex()[5:6], b.SAIs)
				check.Equal(t, "frequency", b.Frequency, frequencyByQCI[b.QCI])
			}
			check.Equal(t, fmt.Sprint(c.asked), got+fmt.Sprint("room in ", found.SAIs), c.want)
		}
	})
}

func TestAReservationHasItsOwnSubchannels(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		d := requestFor(1, callRate)
		d.Calls = 2
		d.SeparateFloor = true
		d.QCI = 1
		a := l.put("a", d, accepted)
		b := l.put("b", requestFor(1, 0), accepted)
		check.Equal(t, "ports", [][]uint16{a.Ports, a.FloorPorts, b.Ports, b.FloorPorts},
			[][]uint16{{5066, 5068}, {5070, 5072}, {5076}, nil})
		check.Equal(t, "the actual QCI", a.QCI, 65)
		sdp := check.Must(subchannel.ParseDescription([]byte(a.SDP)))
		check.Equal(t, "lines", sdp.Lines, []subchannel.Line{
			{Kind: subchannel.Audio, PayloadType: 97, Codec: "AMR-WB/16000/1"},
			{Kind: subchannel.Application, Address: netip.AddrPortFrom(group, 5064)},
			{Kind: subchannel.Application},
		})

		d.Calls = 61
		l.put("c", d, causeFull)
	})
}

func TestRequestsAreSafeToRepeat(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		first := l.put("a", requestFor(1, callRate), accepted)
		check.Equal(t, "a repeat", l.put("a", requestFor(1, callRate), accepted), first)
		l.put("a", requestFor(1, 2*callRate), accepted)
		overtaken := l.put("a", requestFor(1, callRate), accepted)
		check.Equal(t, "after one that was overtaken", overtaken.Bandwidth, 2*callRate)
		l.put("b", requestFor(1, 1), causeFull)

		for range 2 {
			l.release("a", releaseRequest{TMGI: mcxtest.TMGI(1), Bandwidth: callRate, Remaining: callRate}, accepted)
			check.Equal(t, "available", l.available(), callRate)
		}
		l.release("a", releaseRequest{TMGI: mcxtest.TMGI(1), Bandwidth: 0, Remaining: 2 * callRate}, causeConflict)
		l.release("a", releaseRequest{TMGI: mcxtest.TMGI(1), Bandwidth: 1, Remaining: 0}, causeConflict)
		l.release("a", releaseRequest{TMGI: mcxtest.TMGI(2), Bandwidth: callRate, Remaining: 0}, causeConflict)

		changed := requestFor(1, callRate)
		changed.Calls++
		l.put("a", changed, causeConflict)

		for range 2 {
			_, got := ask[struct{}](l, "two.example", http.MethodDelete, "reservations/a", struct{}{})
			check.Equal(t, "the cause", got, accepted)
		}
		l.put("a", requestFor(1, callRate), causeReleased)
		check.Equal(t, "available", l.available(), 2*callRate)
	})
}

func TestAPeerSeesOnlyItsOwn(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		l.put("a", requestFor(1, callRate), accepted)
		_, got := ask[reservation](l, "three.example", http.MethodPost, "reservations/a/release",
			releaseRequest{TMGI: mcxtest.TMGI(1), Bandwidth: callRate, Remaining: 0})
		check.Equal(t, "another's release", got, causeUnknown)
		ask[struct{}](l, "three.example", http.MethodDelete, "reservations/a", struct{}{})
		check.Equal(t, "available", l.available(), callRate)

		for _, unknown := range []string{"four.example", "*.example"} {
			_, got = ask[discoveryResponse](l, unknown, http.MethodPost, "discovery",
				discoveryRequest{SAIs: []uint16{1}})
			check.Equal(t, unknown, got, causeForbidden)
		}
	})
}

func TestBadRequests(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		// Each key is also the reservation's ID, which is the mistake of the last two.
		mistakes := map[string]func(*distributionRequest){
			"no-calls":   func(d *distributionRequest) { d.Calls = 0 },
			"many-calls": func(d *distributionRequest) { d.Calls = MaxCalls + 1 },
			"no-sdp":     func(d *distributionRequest) { d.SDP = "" },
			"no-audio": func(d *distributionRequest) {
				d.SDP = strings.Replace(d.SDP, "audio", "video", 1)
			},
			"wide":                  func(d *distributionRequest) { d.Bandwidth = 1<<64 - 1 },
			"long":                  func(d *distributionRequest) { d.SDP += strings.Repeat(" ", maxBody) },
			"a.b":                   func(*distributionRequest) {},
			strings.Repeat("x", 65): func(*distributionRequest) {},
		}
		for name, edit := range mistakes {
			d := requestFor(1, callRate)
			edit(&d)
			l.put(name, d, causeInvalid)
		}

		l.put("a", requestFor(9, callRate), causeUnknown)
		for _, text := range []string{`{}`, `[]`, `{"sais": [65536]}`, `{"sais": [1], "bandwidth": -1}`} {
			_, got := ask[discoveryResponse](l, "two.example", http.MethodPost, "discovery", json.RawMessage(text))
			check.Equal(t, text, got, causeInvalid)
		}
		check.Equal(t, "reservations", l.controller.State()[0].Reservations, []ReservationState{})
	})
}

// callCounts is the peers' own sum of their calls. They raise it after a grant, and lower it before a release.
type callCounts struct {
	held, granted, refused atomic.Int64
}

// reserveAndRelease has client n reserve and release at random, on a share with room for so many calls.
func (counts *callCounts) reserveAndRelease(t *testing.T, c *Controller, n, room uint64) {
	random := rand.New(rand.NewPCG(1, n))
	r := peerRequest{peer: Peer{Name: fmt.Sprint(n % 3)}, id: fmt.Sprint(n)}
	var calls uint64
	for range 30 {
		more := 1 + random.Uint64N(3)
		_, err := c.reserve(t.Context(), r, requestFor(1, (calls+more)*callRate))
		if err != nil {
			counts.refused.Add(1)
		} else {
			calls += more
			counts.granted.Add(1)
			held := counts.held.Add(int64(more))
			if held > int64(room) {
				t.Error("more than the share is granted")
			}
		}

		less := random.Uint64N(calls + 1)
		if less > 0 {
			counts.held.Add(-int64(less))
			calls -= less
			given := releaseRequest{TMGI: mcxtest.TMGI(1), Bandwidth: less * callRate, Remaining: calls * callRate}
			if _, err := c.release(t.Context(), r, given); err != nil {
				t.Error(err)
			}
		}
		c.Offer("city", share(1, room, 1))
	}
}

func TestNeverMoreThanTheShareIsGranted(t *testing.T) {
	const room, clients = 10, 16
	l := newLender(t)
	l.controller.Offer("city", share(1, room, 1))
	var counts callCounts
	var asking sync.WaitGroup
	for n := range uint64(clients) {
		asking.Go(func() { counts.reserveAndRelease(t, l.controller, n, room) })
	}
	asking.Wait()
	check.Equal(t, "some were granted, and some refused", counts.granted.Load() > 0 && counts.refused.Load() > 0, true)

	l.crash()
	l.start()
	l.controller.Offer("city", share(1, room, 1))
	check.Equal(t, "what the disk says is available", l.available(), uint64(room-counts.held.Load())*callRate)
}

func TestALeaseLapsesUnlessItIsRenewed(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		l.put("dead", requestFor(1, callRate), accepted)
		l.put("alive", requestFor(1, callRate), accepted)

		advance(leaseTime)
		check.Equal(t, "available within the lease", l.available(), 0)
		l.renewal("alive", cursor{}, accepted)
		advance(leaseTime / 10)
		check.Equal(t, "available", l.available(), callRate)
		l.renewal("dead", cursor{}, causeLapsed)

		l.crash()
		l.start()
		l.renewal("dead", cursor{}, causeUnknown)
	})
}

func TestALeaseSurvivesARestart(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		want := l.put("a", requestFor(1, 2*callRate), accepted)
		before := l.renewal("a", cursor{}, accepted)

		l.crash()
		advance(time.Hour)
		l.start()
		l.renewal("a", before.cursor, causeUnavailable)

		advance(leaseTime / 2)
		l.controller.Offer("city", share(7, 2, 1, 2))
		want.TMGI = mcxtest.TMGI(7)
		after := l.renewal("a", before.cursor, accepted)
		check.Equal(t, "the reservation", after.Reservation, want)
		check.Equal(t, "the epoch is new", after.Epoch != before.Epoch, true)
		check.Equal(t, "a repeat from before", l.put("a", requestFor(1, 2*callRate), accepted), want)
		l.put("b", requestFor(7, 1), causeFull)
	})
}

func TestTheEndOfABearerIsReportedAtOnce(t *testing.T) {
	moved := share(1, 2, 1)
	moved.Address = group.Next()

	endings := map[string]func(*Controller){
		"it ends":           func(c *Controller) { c.Withdraw("city") },
		"its share shrinks": func(c *Controller) { c.Offer("city", share(1, 1, 1)) },
		"it moves":          func(c *Controller) { c.Offer("city", moved) },
	}
	for name, end := range endings {
		t.Run(name, func(t *testing.T) {
			withLender(t, func(t *testing.T, l *lender) {
				l.put("a", requestFor(1, 2*callRate), accepted)
				seen := l.renewal("a", cursor{}, accepted).cursor
				began := time.Now()
				l.renewal("a", seen, accepted)
				check.Equal(t, "the wait without a change", time.Since(began), maxRenewalWait)
				time.AfterFunc(time.Millisecond, func() { end(l.controller) })
				l.renewal("a", seen, causeBearerEnded)
				check.Equal(t, "the wait", time.Since(began), maxRenewalWait+time.Millisecond)
			})
		})
	}
}

// packetSize makes each packet 1,000 bits.
const packetSize = 125

func packetTo(port uint16) []byte {
	const ipAndUDPHeaders = 28
	payload := make([]byte, packetSize-ipAndUDPHeaders)
	return media.Packet(netip.AddrPortFrom(mediaFrom, port), netip.AddrPortFrom(group, port), payload)
}

func TestMediaStaysWithinTheReservation(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		port := l.put("a", requestFor(1, callRate), accepted).Ports[0]
		idle := l.put("b", requestFor(1, 0), accepted).Ports[0]
		l.controller.Relay(packetTo(port), mediaFrom.Next())
		l.controller.Relay(packetTo(5004), mediaFrom)
		l.controller.Relay(packetTo(idle), mediaFrom)
		l.controller.Relay(packetTo(port)[:60], mediaFrom)
		check.Equal(t, "octets of another host, port or form", l.relayed, 0)

		// send returns how many of the packets were relayed.
		send := func(packets int, gap time.Duration, between func()) int {
			l.relayed = 0
			for range packets {
				between()
				l.controller.Relay(packetTo(port), mediaFrom)
				time.Sleep(gap)
			}
			return l.relayed / packetSize
		}
		check.Equal(t, "at the rate", send(200, 20*time.Millisecond, func() {}), 200)
		check.Equal(t, "at twice the rate for 4 s, with a burst of half a second",
			send(400, 10*time.Millisecond, func() {}), 224)
		resized := send(40, 10*time.Millisecond, func() {
			l.release("a", releaseRequest{TMGI: mcxtest.TMGI(1), Bandwidth: callRate, Remaining: 0}, accepted)
			l.put("a", requestFor(1, callRate), accepted)
		})
		check.Equal(t, "while it is given back and taken again", resized, 20)
		l.controller.Withdraw("city")
		check.Equal(t, "after the end", send(5, time.Second, func() {}), 0)
	})
}
