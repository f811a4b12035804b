package sessions_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
)

func deadNextHop() dataplane.Findings {
	finding := evidence.Finding{Cause: evidence.Neighbour, Text: "the next hop 198.51.100.2 on n3 does not answer"}
	return dataplane.Findings{Legs: []evidence.Finding{finding}}
}

// reader polls as one run of msfc does.
type reader struct {
	*controller
	last pfcp.Poll
}

func (c *controller) newReader(id uint64) *reader {
	return &reader{controller: c, last: pfcp.Poll{PollID: pfcp.PollID{Reader: id}, Size: pfcp.LargePage}}
}

// losePage asks for a page, and will not confirm it.
func (r *reader) losePage() pfcp.Page {
	r.last.Number++
	return check.Must(r.expect(r.Poll(r.last), accepted).Page())
}

func (r *reader) takePage() pfcp.Page {
	page := r.losePage()
	r.last.Confirmed = r.last.Number
	return page
}

// takeChanges polls until nothing is left, and returns the sessions that have changed.
func (r *reader) takeChanges() (seids []uint64, pages int) {
	for isBehind := true; isBehind; pages++ {
		page := r.takePage()
		for _, change := range page.Changes {
			seids = append(seids, change.SEIDs...)
		}
		isBehind = page.Behind
	}
	return seids, pages
}

func TestFindingsComeWithEachResponseAndEachChangeOnce(t *testing.T) {
	c := newAssociatedController(t)
	r := c.newReader(1)
	c.findings[1] = deadNextHop()
	response := c.expect(c.Establish(10, session(anyPort)), accepted)
	established, findings, err := response.Findings()
	check.OK(t, err)
	check.Equal(t, "the legs at the establishment", findings.Legs, deadNextHop().Legs)
	check.Equal(t, "the first page", r.takePage(), pfcp.Page{})

	c.find(1, dataplane.Findings{})
	lost := r.losePage()
	check.Equal(t, "the changes", lost.Changes, []pfcp.Change{{SEIDs: []uint64{10}}})
	check.Equal(t, "the page for a duplicate", check.Must(c.expect(c.Poll(r.last), accepted).Page()), lost)
	stale := r.last
	page := r.takePage()
	check.Equal(t, "the changes after a loss", page.Changes, lost.Changes)
	c.expect(c.Poll(stale), ie.CauseRequestRejected)
	check.Equal(t, "the page after that", r.takePage(), pfcp.Page{})

	seid, _, _ := response.Created()
	modified, _, err := c.expect(pfcp.Modify(seid, session(1)), accepted).Findings()
	check.OK(t, err)
	check.Equal(t, "the versions grow", established < page.Version && page.Version < modified, true)
}

func TestAFindingOfDropsBringsItsReason(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newAssociatedController(t)
		r := c.newReader(1)
		c.establish(10, anyPort, 1)
		r.takePage()

		usage := c.usage[1]
		usage.Dropped[0] = 1
		c.usage[1] = usage
		c.find(1, dataplane.Findings{Ingress: evidence.Finding{Cause: evidence.Sender}})
		check.Equal(t, "the reasons", r.takePage().Changes[0].DropReasons, []string{"sender_not_allowed"})

		usage.Dropped[1] = 1
		c.usage[1] = usage
		time.Sleep(time.Second)
		check.Equal(t, "more follows the counts", r.takePage().More, true)
		check.Equal(t, "the reasons after a drop without a finding",
			r.takePage().Changes[0].DropReasons, []string{"no_legs", "sender_not_allowed"})
	})
}

func TestAnIdleSessionIsSeldomRead(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newBusyReader(t, 1)
		r.carry(1)
		check.Equal(t, "increases", len(r.takePage().Increases), 1)

		r.readings = 0
		for range 64 {
			time.Sleep(time.Second)
			check.Equal(t, "the page", r.takePage(), pfcp.Page{})
		}
		check.Equal(t, "readings in 64 rounds", r.readings, 2)
	})
}

func TestEachClusterLearnsOnlyOfItsOwnSessions(t *testing.T) {
	c := newControllerWithPorts(t, 10)
	for host, name := range []string{"north", "south"} {
		port := uint16(host + 1)
		c.at(byte(port)).claim(name, 1)
		c.establish(uint64(port), anyPort, port)
		c.carry(port)
		c.find(port, deadNextHop())
	}
	c.ingress = evidence.Finding{Cause: evidence.IngressLink, Text: "mb2 is down"}

	for _, own := range []uint64{1, 2} {
		page := c.at(byte(own)).newReader(own).takePage()
		check.Equal(t, "the changed sessions", page.Changes[0].SEIDs, []uint64{own})
		check.Equal(t, "counted sessions", len(page.Increases), 1)
		check.Equal(t, "the counted session", page.Increases[0].SEID, own)
	}
	state := check.Must(c.expect(c.Poll(pfcp.Poll{}), accepted).NodeState())
	want := pfcp.NodeState{Ingress: c.ingress, Capacity: 10, PortsUsed: 2, Clock: state.Clock}
	check.Equal(t, "the state", state, want)
	c.at(3).expect(c.Poll(pfcp.Poll{}), noAssociation)
}

func TestANewLeaderGetsWhatNoneWasSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newAssociatedController(t)
		c.establish(10, anyPort, 1)
		c.carry(1)
		c.newReader(1).losePage() // Its reader may have recorded it.
		c.carry(1)
		c.carry(1)
		time.Sleep(time.Hour)

		c.expect(c.Associate(), accepted)
		successor := c.newReader(2)
		check.Equal(t, "the page before the restore", successor.takePage(), pfcp.Page{})
		c.establish(10, 1, 1)
		time.Sleep(time.Second)
		check.Equal(t, "received", successor.takePage().Increases[0].Received.Packets, 2)
	})
}

// countedSession is one whose packets a test counts itself, to compare them with what is reported.
type countedSession struct {
	pfcp.Session
	seid              uint64
	carried, reported pfcp.Counts
}

func (s *countedSession) carry(c *controller) {
	c.carry(s.Ingress.Port())
	packet := pfcp.Tally{Packets: 1, Bytes: 100}
	s.carried.Add(pfcp.Counts{Received: packet})
	for _, key := range pfcp.LegKeys(s.Legs) {
		s.carried.AddSent(key, packet)
	}
}

func (s *countedSession) changeLegs(c *controller, random *rand.Rand) {
	s.Legs = nil
	for _, port := range random.Perm(4)[:random.IntN(4)] {
		s.Legs = append(s.Legs, processing.Leg{Tunnel: netip.AddrPortFrom(mb2u, uint16(6000+port))})
	}
	c.expect(pfcp.Modify(s.seid, s.Session), accepted)
}

func TestCountsAddUpThroughLostPagesAndChangesOfLegs(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const count = 60 // They need more than one small page.
		c := newControllerWithPorts(t, count)
		c.expect(c.Associate(), accepted)
		r := c.newReader(1)
		r.last.Size = pfcp.SmallPage
		sessions := make([]countedSession, count)
		for i := range uint16(count) {
			sessions[i] = countedSession{Session: session(i + 1), seid: c.establish(uint64(i), anyPort, i+1)}
		}

		random := rand.New(rand.NewPCG(1, 2))
		for range 100 {
			for range 2 * count {
				sessions[random.IntN(count)].carry(c)
			}
			sessions[random.IntN(count)].changeLegs(c, random)
			time.Sleep(400 * time.Millisecond)
			if random.IntN(3) == 0 {
				r.losePage()
			}
			for _, increase := range r.takePage().Increases {
				sessions[increase.SEID].reported.Add(increase.Counts)
			}
		}

		time.Sleep(time.Second)
		check.Equal(t, "the last page has counts", len(r.losePage().Increases) > 0, true)
		for _, s := range sessions {
			s.carry(c)
			final := check.Must(c.expect(pfcp.Delete(s.seid), accepted).FinalCounts())
			check.Equal(t, "the unconfirmed poll", final.Poll, r.last.PollID)
			s.reported.Add(final.Unsent)
			s.reported.Add(final.Unconfirmed)
			check.Equal(t, "not reported", s.carried.Since(s.reported), pfcp.Counts{})
			check.Equal(t, "reported and not carried", s.reported.Since(s.carried), pfcp.Counts{})
		}
		check.Equal(t, "counts after the deletions", r.takePage().Increases, nil)
	})
}

// newBusyReader returns the reader of a table with so many sessions.
func newBusyReader(tb testing.TB, count uint16) *reader {
	c := newControllerWithPorts(tb, count)
	c.expect(c.Associate(), accepted)
	for i := range count {
		c.establish(uint64(i), anyPort, i+1)
	}
	return c.newReader(1)
}

func (c *controller) failEveryLeg() {
	findings := deadNextHop()
	for port := range c.bearers {
		c.find(port, findings)
	}
}

func TestManyEqualChangesTakeFewPages(t *testing.T) {
	const count = 4000
	r := newBusyReader(t, count)
	r.failEveryLeg()
	r.losePage()
	r.failEveryLeg()

	seids, pages := r.takeChanges()
	check.Equal(t, "pages", pages, 3)
	check.Equal(t, "changes", len(seids), count)
	check.Equal(t, "sessions", len(slices.Compact(slices.Sorted(slices.Values(seids)))), count)
}

// BenchmarkMassChange compares the feed with one query for each of 50,000 sessions.
func BenchmarkMassChange(b *testing.B) {
	const count = 50000
	r := newBusyReader(b, count)
	var byFeed, byQueries time.Duration
	var pages int
	for b.Loop() {
		r.failEveryLeg()
		start := time.Now()
		_, pages = r.takeChanges()
		byFeed += time.Since(start)

		start = time.Now()
		for seid := range uint64(count) {
			check.Must(r.expect(pfcp.QueryUsage(seid+1), accepted).Usage())
		}
		byQueries += time.Since(start)
	}
	b.ReportMetric(float64(pages), "pages")
	b.ReportMetric(byFeed.Seconds()*1000/float64(b.N), "feed-ms")
	b.ReportMetric(float64(byFeed)/float64(byQueries), "feed/queries")
}
