package sessions

import (
	"maps"
	"slices"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
)

// This file answers a controller's polls. All of the work is done while a poll is served, so a node that
// nobody polls does none, and each page is small enough work to delay no other request for long.

const (
	// A round over a cluster's counters starts every minRoundInterval. With many sessions it starts less often,
	// so that no more than readingsPerSecond are read on average.
	minRoundInterval  = time.Second
	readingsPerSecond = 5000
	// An idle session's counters are read in full only in one of so many rounds. That finds the damaged
	// datagrams that the kernel has dropped, which cost a system call to learn of.
	roundsPerFullReading = 32
	// maxReadingsPerPage is how many sessions' counters are read for one page.
	maxReadingsPerPage = 512
)

// feed is what a cluster's controller has yet to learn.
type feed struct {
	// changed holds the sessions whose findings are to be sent, the longest waiting first.
	changed []*session
	// uncounted holds the sessions whose counters are still to be read in the round that began at roundStart.
	uncounted  []*session
	roundStart time.Time
	rounds     uint16
	// last is the latest page. The next poll says whether it has arrived.
	last sentPage
}

type sentPage struct {
	id pfcp.PollID
	pfcp.Page
	changed []*session
	counts  map[*session]pfcp.Counts
}

// poll serves a [pfcp.Poll].
func (t *Table) poll(c *cluster, request *pfcp.Message) (*pfcp.Message, error) {
	poll, err := request.Poll()
	if err != nil {
		return nil, err
	}
	last := c.feed.last.id
	if poll.Reader == last.Reader && poll.Number < last.Number {
		return nil, pfcp.Reject(ie.CauseRequestRejected, 0, "a later poll has been answered")
	}

	if poll.PollID != last {
		// Whether another reader took the last page is unknown. To lose its counts is better than to double them.
		isLost := poll.Reader == last.Reader && poll.Confirmed != last.Number
		if isLost {
			c.takeBackLastPage()
		}
		t.collectChanges()
		c.feed.last = t.nextPage(c, poll)
	}
	return t.endpoint.Self().ReportPage(request, t.nodeState(), c.feed.last.Page), nil
}

func (t *Table) nodeState() pfcp.NodeState {
	state := pfcp.NodeState{Capacity: t.capacity(), PortsUsed: len(t.byPort) + len(t.orphans), Clock: time.Now()}
	if t.engine != nil {
		state.Ingress = t.engine.IngressFinding()
	}
	return state
}

// takeBackLastPage makes what a lost page held due again.
func (c *cluster) takeBackLastPage() {
	for _, s := range c.feed.last.changed {
		if c.has(s) {
			c.markChanged(s)
		}
	}
	for s, counts := range c.feed.last.counts {
		s.counters.unsent.Add(counts)
		c.feed.uncounted = append(c.feed.uncounted, s)
	}
}

// collectChanges hands each of the engine's changes to the cluster that it concerns.
func (t *Table) collectChanges() {
	if t.engine == nil {
		return
	}
	for _, port := range t.engine.ChangedFindings() {
		s := t.byPort[port]
		if s != nil {
			s.cluster.markChanged(s)
		}
	}
}

func (c *cluster) markChanged(s *session) {
	if s.isChanged {
		return
	}
	// A cluster that never polls must not pile up the sessions that it has deleted.
	if len(c.feed.changed) > 2*c.sessionCount() {
		c.feed.changed = slices.DeleteFunc(c.feed.changed, func(each *session) bool { return !c.has(each) })
	}
	s.isChanged = true
	c.feed.changed = append(c.feed.changed, s)
}

// reports says whether a session is one that the cluster's present controller knows of.
func (c *cluster) reports(s *session) bool { return c.has(s) && !s.retained }

// nextPage puts findings before counts, since only findings are urgent.
func (t *Table) nextPage(c *cluster, poll pfcp.Poll) sentPage {
	builder := pfcp.NewPageBuilder(poll.Size)
	page := sentPage{id: poll.PollID}
	page.changed = t.addFindings(c, builder)
	isBehind := len(c.feed.changed) > 0
	if !isBehind {
		page.counts = t.addCounts(c, builder)
	}

	page.Page = builder.Page
	page.Version = t.nextVersion()
	page.Behind = isBehind
	page.More = len(c.feed.changed)+len(c.feed.uncounted) > 0
	return page
}

func (t *Table) addFindings(c *cluster, builder *pfcp.PageBuilder) (added []*session) {
	for i, s := range c.feed.changed {
		if c.reports(s) {
			if !builder.AddFindings(s.SEID, t.findings(s)) {
				c.feed.changed = c.feed.changed[i:]
				return added
			}
			added = append(added, s)
		}
		if c.has(s) {
			s.isChanged = false
		}
	}
	c.feed.changed = nil
	return added
}

func (t *Table) addCounts(c *cluster, builder *pfcp.PageBuilder) map[*session]pfcp.Counts {
	f := &c.feed
	interval := max(minRoundInterval, time.Duration(c.sessionCount())*time.Second/readingsPerSecond)
	if len(f.uncounted) == 0 && time.Since(f.roundStart) >= interval {
		f.uncounted = slices.AppendSeq(make([]*session, 0, c.sessionCount()), maps.Values(c.byLocalSEID))
		f.roundStart = time.Now()
		f.rounds++
	}

	added := map[*session]pfcp.Counts{}
	for range min(len(f.uncounted), maxReadingsPerPage) {
		s := f.uncounted[0]
		_, isAdded := added[s]
		if c.reports(s) && !isAdded && !t.addCountsOf(s, builder, added) {
			break
		}
		f.uncounted = f.uncounted[1:]
	}
	if len(f.uncounted) == 0 {
		f.uncounted = nil
	}
	return added
}

// addCountsOf returns false if the page is full.
func (t *Table) addCountsOf(s *session, builder *pfcp.PageBuilder, added map[*session]pfcp.Counts) bool {
	isFullReadingDue := (s.cluster.feed.rounds+s.Port)%roundsPerFullReading == 0
	if isFullReadingDue || t.engine.PacketSum(s.Port) != s.packetsRead() {
		t.readCounters(s)
	}
	if s.counters == nil || s.counters.unsent.IsZero() {
		return true
	}
	if !builder.AddIncrease(s.SEID, s.counters.unsent) {
		return false
	}
	added[s] = s.counters.unsent
	s.counters.unsent = pfcp.Counts{}
	return true
}

func (t *Table) nextVersion() uint64 {
	t.version++
	return t.version
}

func (t *Table) findings(s *session) pfcp.Findings {
	found, _ := t.engine.Findings(s.Port) // Every session has a bearer.
	findings := pfcp.Findings{Ingress: found.Ingress, Legs: found.Legs}
	if isAboutDrops(found.Ingress) || slices.ContainsFunc(found.Legs, isAboutDrops) {
		t.readCounters(s) // The reason for the drops is to arrive with the finding, and not a round later.
	}
	if s.counters != nil {
		findings.DropReasons = s.counters.read.DropReasons()
	}
	return findings
}

func isAboutDrops(f evidence.Finding) bool {
	switch f.Cause {
	case evidence.Sender, evidence.Rate, evidence.IngressDrops, evidence.EgressDrops:
		return true
	default:
		return false
	}
}

// withFindings adds a session's findings to the response that accepts its rules.
func (t *Table) withFindings(response *pfcp.Message, s *session) *pfcp.Message {
	response.SetFindings(t.nextVersion(), t.findings(s))
	return response
}
