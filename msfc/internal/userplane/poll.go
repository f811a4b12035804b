package userplane

import (
	"errors"
	"math/rand/v2"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/internal/wakeup"
)

// This file polls each node for what has changed. A poll that fails only makes the node's evidence
// untrustworthy: when an association ends, and when a spare takes over, is decided without it.

const (
	pollInterval = 250 * time.Millisecond
	// pollTimeout is the T1 of a poll. A node is silent once four of these have passed. Each is timed
	// anew, so a stall of msfc itself uses up only one.
	pollTimeout = 300 * time.Millisecond
)

// The values of [NodeStatus.NoEvidence].
const (
	whyNotAssociated = "it is not associated"
	whyOldRelease    = "it is of an older release, which gives no evidence; upgrade it"
	whySilent        = "it does not answer"
	whyBehind        = "it answers again, and is reporting what has changed meanwhile"
)

// feed is our place in a node's changes. It outlives associations, so that a page which was lost as
// one ended comes again in the next. It needs Pool.mu.
type feed struct {
	// reader never changes.
	reader uint64
	// confirmed is the number of the last poll whose page was taken.
	confirmed uint64
	// countedEarly gives, by SEID, the poll whose page has counts that a deletion has brought first.
	countedEarly map[uint64]uint64
}

func newFeed() feed { return feed{reader: rand.Uint64()} }

// polling is the part of an [association] that its polls keep up to date. It needs Pool.mu.
type polling struct {
	// givesEvidence and wake never change.
	givesEvidence bool
	wake          wakeup.Signal

	nodeState   pfcp.NodeState
	clockOffset time.Duration
	// whyStale says why the evidence is not to be trusted now, or is "".
	whyStale       string
	sharedFindings []*pfcp.Findings
	// nextRefresh is for those who wait for a poll that has yet to begin, or nil.
	nextRefresh *refresh
}

// readSetup takes what an Association Setup Response says of the node, before the association is in use.
func (a *association) readSetup(response *pfcp.Message) (err error) {
	a.polling = polling{givesEvidence: response.HasNodeState(), wake: wakeup.New()}
	if !a.givesEvidence {
		a.whyStale = whyOldRelease
		return nil
	}
	a.nodeState, err = response.NodeState()
	return err
}

// poller polls one node, for the time of one association.
type poller struct {
	*Pool
	node        *node
	association *association
	pageSize    int
	// refreshes wait for the changes to be complete.
	refreshes []*refresh
}

// keepPolling returns when the association has ended.
func (p *Pool) keepPolling(n *node, a *association) {
	reader := poller{Pool: p, node: n, association: a, pageSize: pfcp.LargePage}
	for a.ctx.Err() == nil {
		if reader.poll() {
			continue
		}
		select {
		case <-time.After(pollInterval):
		case <-a.wake:
		case <-a.ctx.Done():
		}
	}
}

// poll asks for one page, and reports whether the next poll is to follow at once.
func (p *poller) poll() (again bool) {
	poll := p.nextPoll()
	sent := time.Now()
	response, err := p.endpoint.Exchange(p.association.ctx, p.node.addr, p.endpoint.Poll(poll), pollTimeout)
	if errors.Is(err, pfcp.ErrNoResponse) {
		// It may be that only the IP fragments of a large page are lost.
		p.pageSize = pfcp.SmallPage
		p.fail(whySilent)
		return true
	}

	var state pfcp.NodeState
	var page pfcp.Page
	if err == nil {
		state, page, err = readPollResponse(response)
	}
	if err != nil {
		p.fail(whyPollFailed(err))
		return false
	}
	p.applyPage(poll.Number, page)
	p.succeed(state, sent, page.Behind)
	return page.More
}

func whyPollFailed(err error) string {
	if hasCause(err, ie.CauseNoEstablishedPFCPAssociation) {
		return "it has restarted, or has ended the association"
	}
	return "it does not answer a poll as it should: " + err.Error()
}

func (p *poller) nextPoll() pfcp.Poll {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.association.nextRefresh != nil {
		p.refreshes = append(p.refreshes, p.association.nextRefresh)
		p.association.nextRefresh = nil
	}
	p.polls++
	id := pfcp.PollID{Reader: p.node.feed.reader, Number: p.polls}
	return pfcp.Poll{PollID: id, Confirmed: p.node.feed.confirmed, Size: p.pageSize}
}

func readPollResponse(response *pfcp.Message) (pfcp.NodeState, pfcp.Page, error) {
	if err := response.Err(); err != nil {
		return pfcp.NodeState{}, pfcp.Page{}, err
	}
	state, err := response.NodeState()
	if err != nil {
		return pfcp.NodeState{}, pfcp.Page{}, err
	}
	page, err := response.Page()
	return state, page, err
}

func (p *poller) applyPage(poll uint64, page pfcp.Page) {
	p.usageMu.Lock()
	p.mu.Lock()
	p.node.feed.confirmed = poll
	changed := p.applyChanges(p.association, page)
	due := p.applyIncreases(p.node, poll, page)
	p.mu.Unlock()
	p.announceUsage(due...)
	p.usageMu.Unlock()

	for _, id := range changed {
		p.announceEvidence(id)
	}
}

func (p *poller) succeed(state pfcp.NodeState, sent time.Time, isBehind bool) {
	roundTrip := time.Since(sent)
	p.mu.Lock()
	defer p.mu.Unlock()
	a := p.association
	a.nodeState = state
	if roundTrip < pollTimeout {
		a.clockOffset = state.Clock.Sub(sent.Add(roundTrip / 2))
	}
	if !isBehind {
		a.whyStale = ""
		p.endRefreshes(nil)
	} else if a.whyStale != "" {
		a.whyStale = whyBehind
	}
}

func (p *poller) fail(why string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.association.whyStale = why
	p.endRefreshes(noEvidenceError(p.node, why))
}

// describeEvidence fills in the part of a node's status that its polls give. It needs Pool.mu.
func (n *node) describeEvidence(status *NodeStatus) {
	ports := n.addressState.Ports
	if ports[1] != 0 {
		status.Capacity = int(ports[1]) - int(ports[0]) + 1
	}
	a := n.association
	if a == nil {
		status.NoEvidence = whyNotAssociated
		return
	}

	status.NoEvidence = a.whyStale
	status.OldRelease = !a.givesEvidence
	status.PortsUsed = len(a.seids)
	if a.givesEvidence {
		status.Ingress = a.nodeState.Ingress
		status.Capacity = a.nodeState.Capacity
		status.PortsUsed = a.nodeState.PortsUsed
		status.ClockOffset = a.clockOffset
	}
}
