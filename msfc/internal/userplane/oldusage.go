package userplane

import (
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// This file collects the usage of a node that is too old to be polled. Each session's counters are read
// with a request of its own: now and then, before a leg is removed, and before the session is deleted.

const (
	// readingInterval is the pause between two rounds over all sessions, and readingPause that between two sessions.
	readingInterval = 10 * time.Second
	readingPause    = 2 * time.Millisecond
)

// counterReading is what a session's counters on one node last held.
type counterReading struct {
	node *node
	pfcp.Counts
}

// keepReadingCounters returns when the association has ended.
func (p *Pool) keepReadingCounters(n *node, a *association) {
	for a.ctx.Err() == nil {
		p.mu.Lock()
		ids := slices.Collect(maps.Keys(a.seids))
		p.mu.Unlock()
		for _, id := range ids {
			p.readCountersIfIdle(n, a, id)
			if !backoff.Sleep(a.ctx, readingPause) {
				return
			}
		}
		backoff.Sleep(a.ctx, readingInterval)
	}
}

func (p *Pool) readCountersIfIdle(n *node, a *association, id model.ID) {
	p.mu.Lock()
	c := call{association: a, node: n, seid: a.seids[id]}
	r := p.reports[ourSEID(id)]
	if r == nil || r.changingIn != nil {
		p.mu.Unlock()
		return
	}
	changes := r.changes
	p.mu.Unlock()

	usage, err := p.queryCounters(c)
	if err == nil {
		p.applyReading(n, r, changes, usage)
	}
}

// readCountersBeforeChange is for a change, already begun, that ends some of a session's counters. It fails
// only if the node does not answer, so that the change does not wait for it a second time.
func (p *Pool) readCountersBeforeChange(c call, r *report) error {
	if c.givesEvidence || p.options.OnUsage == nil || c.seid == 0 {
		return nil
	}
	usage, err := p.queryCounters(c)
	if errors.Is(err, pfcp.ErrNoResponse) {
		return err
	}
	if err == nil {
		p.applyReading(c.node, r, r.changes, usage)
	}
	return nil
}

func (p *Pool) queryCounters(c call) (pfcp.Usage, error) {
	response, err := p.endpoint.Request(c.ctx, c.node.addr, pfcp.QueryUsage(c.seid))
	if err != nil {
		return pfcp.Usage{}, err
	}
	if err := response.Err(); err != nil {
		return pfcp.Usage{}, err
	}
	return response.Usage()
}

// applyReading announces what the counters have grown by. It ignores a reading that another change of
// the session may have overtaken.
func (p *Pool) applyReading(n *node, r *report, changes uint64, usage pfcp.Usage) {
	p.usageMu.Lock()
	defer p.usageMu.Unlock()

	var due []bearerUsage
	p.mu.Lock()
	if r.changes == changes {
		increase := r.advanceReading(n, usage)
		if !increase.IsZero() {
			due = append(due, r.usageOf(increase))
		}
	}
	p.mu.Unlock()
	p.announceUsage(due...)
}

// advanceReading returns the increase. A first reading has none, since another msfc may have counted all of it.
func (r *report) advanceReading(n *node, usage pfcp.Usage) pfcp.Counts {
	keys := r.legKeys()
	if len(keys) != len(usage.Legs) {
		return pfcp.Counts{}
	}
	counts := pfcp.Counts{Received: usage.Received}
	for reason, packets := range usage.Dropped {
		counts.AddDropped(reason, packets)
	}
	for i, leg := range usage.Legs {
		counts.AddSent(keys[i], leg.Sent)
	}

	previous := r.reading
	r.reading = &counterReading{node: n, Counts: counts}
	if previous == nil || previous.node != n {
		return pfcp.Counts{}
	}
	return counts.Since(previous.Counts)
}

// startReading is for a session that has just been established. Only the counters of a new bearer are
// known to be zero.
func (p *Pool) startReading(c call, r *report, isNew bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.givesEvidence {
		r.reading = nil
	} else if isNew {
		r.reading = &counterReading{node: c.node}
	}
}

// removesLeg reports whether a session has a leg that is not among some copies.
func (p *Pool) removesLeg(r *report, copies []sessionCopy) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.ContainsFunc(r.copies, func(each sessionCopy) bool { return !slices.Contains(copies, each) })
}
