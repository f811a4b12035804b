package coordination

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// borrower is a requester with a host that only records what it is given.
type borrower struct {
	*testing.T
	*Requester
	stop func()

	hostMu         sync.Mutex
	own, duplicate []uint16
	tmgi           tmgimap.TMGI
	held           map[string]Loan
	demand, ended  int
	reports        []string
}

func city() Need { return Need{Name: "city", SAIs: []uint16{1, 2, 3}, Calls: 3, Duplicate: true} }

// borrow starts a requester whose controllers are the lenders, named "a", "b" and so on. It returns
// once the requester is idle.
func borrow(t *testing.T, need Need, lenders ...*lender) *borrower {
	b := &borrower{T: t, held: map[string]Loan{}}
	network := fakeTransport{peer: "two.example", lenders: map[string]*lender{}}
	o := RequesterOptions{
		CallBandwidth: callRate,
		Voice:         subchannel.Line{Kind: subchannel.Audio},
		Source:        mediaFrom,
		Home:          mcxtest.Home(),
		Host:          b,
		Log:           check.Log(t),
	}
	for i, l := range lenders {
		name := string(rune('a' + i))
		network.lenders[name] = l
		o.Controllers = append(o.Controllers, Remote{Name: name, URL: "https://" + name, Announces: true})
	}
	b.Requester = NewRequester(o)
	b.transport = network
	b.SetNeeds([]Need{need})
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { b.Requester.Run(ctx) })
	b.stop = func() {
		cancel()
		running.Wait()
	}
	t.Cleanup(b.stop)
	advance(0)
	return b
}

func (b *borrower) locked(change func()) {
	b.hostMu.Lock()
	defer b.hostMu.Unlock()
	change()
}

func (b *borrower) SetOwnAreas(_ string, own, duplicate []uint16) {
	b.locked(func() {
		b.own = own
		b.duplicate = duplicate
	})
}

func (b *borrower) OwnTMGI(string) (tmgi tmgimap.TMGI) {
	b.locked(func() { tmgi = b.tmgi })
	return tmgi
}

func (b *borrower) SetLoan(l Loan) { b.locked(func() { b.held[l.Name] = l }) }

func (b *borrower) EndLoan(name string) {
	b.locked(func() {
		delete(b.held, name)
		b.ended++
	})
}

func (b *borrower) Demand(string) (n int) {
	b.locked(func() { n = b.demand })
	return n
}

func (b *borrower) Report(in sipnode.Incoming) {
	b.locked(func() { b.reports = append(b.reports, in.Identities[0]+" "+mcxtest.Summary(in.Body)) })
}

func (b *borrower) loansHeld() (loans []Loan) {
	b.locked(func() {
		loans = slices.SortedFunc(maps.Values(b.held), func(x, y Loan) int { return x.TMGI.Compare(y.TMGI) })
	})
	return loans
}

// setCalls sets how many calls want room on each loan, and wakes the loans.
func (b *borrower) setCalls(calls int) {
	b.locked(func() { b.demand = calls })
	for _, l := range b.loansHeld() {
		b.NotifyDemand(l.Name)
	}
}

// expectBearers checks the host's bearers after a while. A loan is written as "TMGI in AREAS for CALLS", with a
// question mark if it is unconfirmed.
func (b *borrower) expectBearers(after time.Duration, want string) {
	b.Helper()
	advance(after)
	var parts []string
	for _, l := range b.loansHeld() {
		part := fmt.Sprintf("%s in %d for %d", l.TMGI.Hex()[5:6], l.SAIs, l.Calls)
		if l.Unconfirmed {
			part += "?"
		}
		parts = append(parts, part)
	}
	b.locked(func() {
		if len(b.own) > 0 {
			parts = append(parts, fmt.Sprint("own in ", b.own))
		}
		if len(b.duplicate) > 0 {
			parts = append(parts, fmt.Sprint("duplicate in ", b.duplicate))
		}
	})
	check.Equal(b, "bearers", strings.Join(parts, ", "), want)
}

func TestEachControllerIsAskedAndTheRestIsOurOwn(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		dead := newLender(t)
		other := newLender(t)
		dead.crash()
		other.controller.Offer("town", share(2, 2, 2, 3))
		need := city()
		need.SAIs = []uint16{1, 2, 3, 4, 5}
		b := borrow(t, need, dead, l, other)
		b.expectBearers(0, "1 in [1 2] for 0, 2 in [3] for 0, own in [4 5]")
		_, faults := b.State()
		check.Equal(t, "faults", faults, map[string]string{"a": "connection refused"})

		other.controller.Offer("town", share(2, 2, 2, 3, 4))
		b.expectBearers(discoveryInterval+maxRenewalWait, "1 in [1 2] for 0, 2 in [3 4] for 0, own in [5]")
		l.controller.Offer("city", share(1, 2, 1))
		b.expectBearers(discoveryInterval+maxRenewalWait, "1 in [1] for 0, 2 in [2 3 4] for 0, own in [5]")
		l.controller.Withdraw("city")
		b.expectBearers(0, "2 in [2 3 4] for 0, own in [1 5]")
		b.stop()
		check.Equal(t, "reservations left", other.controller.State()[0].Reservations, []ReservationState{})
	})
}

func TestAFullBearerIsDuplicatedUntilThereIsRoom(t *testing.T) {
	addedWhenFull := map[bool]string{true: ", duplicate in [1 2]", false: ""}
	for duplicate, added := range addedWhenFull {
		withLender(t, func(t *testing.T, l *lender) {
			need := city()
			need.Duplicate = duplicate
			l.put("rival", requestFor(1, callRate), accepted)
			b := borrow(t, need, l)
			b.setCalls(1)
			b.expectBearers(0, "1 in [1 2] for 1, own in [3]")
			b.setCalls(2)
			b.expectBearers(0, "1 in [1 2] for 1, own in [3]"+added)
			l.release("rival", releaseRequest{TMGI: mcxtest.TMGI(1), Bandwidth: callRate, Remaining: 0}, accepted)
			b.expectBearers(maxRenewalWait, "1 in [1 2] for 2, own in [3]")
			b.locked(func() { b.demand = 0 })
			b.expectBearers(maxRenewalWait, "1 in [1 2] for 0, own in [3]")
			check.Equal(t, "available", l.available(), 2*callRate)
		})
	}
}

func TestABearerWithoutSubchannelsIsFullToo(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		d := requestFor(1, 0)
		d.Calls = 94 // That leaves one subchannel, beside those that are kept for the other peer.
		l.put("rival", d, accepted)
		b := borrow(t, city(), l)
		b.expectBearers(0, "own in [3], duplicate in [1 2]")
		b.expectBearers(leaseTime+2*discoveryInterval, "1 in [1 2] for 0, own in [3]")
	})
}

func TestAControllerThatRestartsOrDies(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		b := borrow(t, city(), l)
		b.setCalls(1)
		b.expectBearers(0, "1 in [1 2] for 1, own in [3]")
		id := l.controller.State()[0].Reservations[0].ID

		l.crash()
		b.expectBearers(leaseTime/2, "1 in [1 2] for 1?, own in [3]")

		l.start()
		l.controller.Offer("city", share(7, 2, 1, 2))
		b.expectBearers(retryInterval, "7 in [1 2] for 1, own in [3]")
		check.Equal(t, "the reservation", l.controller.State()[0].Reservations[0].ID, id)
		check.Equal(t, "loans that ended, so that its users get new announcements", b.ended, 1)

		l.crash()
		b.expectBearers(leaseTime+maxRenewalWait, "own in [1 2 3]")
	})
}

func TestLostAnswersDoNoHarm(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		b := borrow(t, city(), l)
		losses := rand.New(rand.NewPCG(1, 1))
		calls := rand.New(rand.NewPCG(1, 2))
		l.locked(func() { l.loseAnswer = func(*http.Request) bool { return losses.IntN(3) == 0 } })
		for range 60 {
			b.setCalls(calls.IntN(4))
			advance(time.Duration(calls.IntN(600)) * time.Millisecond)
			used := uint64(b.loansHeld()[0].Calls) * callRate
			reserved := 2*callRate - l.available()
			if used > reserved {
				t.Fatalf("it uses %d bit/s, and has %d", used, reserved)
			}
		}
		l.locked(func() { l.loseAnswer = nil })
		b.setCalls(1)
		b.expectBearers(3*maxRenewalWait, "1 in [1 2] for 1, own in [3]")
		check.Equal(t, "available", l.available(), callRate)
	})
}

func TestOfTwoThatLendToEachOtherOneGivesWay(t *testing.T) {
	bearersByOwnTMGI := map[uint32]string{1: "own in [1 2 3]", 9: "5 in [1 2 3] for 0"}
	for ownTMGI, want := range bearersByOwnTMGI {
		withLender(t, func(t *testing.T, l *lender) {
			l.controller.Withdraw("city")
			need := city()
			need.Shared = true
			b := borrow(t, need, l)
			b.locked(func() { b.tmgi = mcxtest.TMGI(ownTMGI) })
			l.controller.Offer("city", share(5, 2, 1, 2, 3))
			b.expectBearers(discoveryInterval, want)
		})
	}
}

func TestNeedsChange(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		b := borrow(t, city(), l)
		need := city()
		b.SetNeeds([]Need{need})
		b.expectBearers(0, "1 in [1 2] for 0, own in [3]")
		check.Equal(t, "loans ended", b.ended, 0)
		need.SAIs = []uint16{2}
		b.SetNeeds([]Need{need})
		b.expectBearers(0, "1 in [2] for 0")
		b.SetNeeds(nil)
		b.expectBearers(0, "")
		check.Equal(t, "reservations left", l.controller.State()[0].Reservations, []ReservationState{})
	})
}

func TestAnnouncingThroughTheController(t *testing.T) {
	withLender(t, func(t *testing.T, l *lender) {
		b := borrow(t, city(), l)
		out := sipnode.Outgoing{
			Next: check.Must(sipnode.ParseHop("udp://198.51.100.7")),
			To:   annPublic,
			Body: announcing(1),
		}
		check.OK(t, b.loansHeld()[0].Announce(t.Context(), out))
		l.report(listens(annPublic, 1, true), true)
		advance(3 * maxRenewalWait)
		b.locked(func() { check.Equal(t, "reports", b.reports, []string{annPublic + " listening 1 general"}) })
		l.refusal = &sipnode.Refusal{Status: sipnode.NotAcceptable, Warning: "136"}
		check.Equal(t, "a refusal", b.loansHeld()[0].Announce(t.Context(), out), l.refusal)
	})
}
