package userplane

import (
	"hash/crc32"
	"slices"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// This file turns a node's counts into calls of [Options.OnUsage]. The node works out the increases, and keeps
// each until it is confirmed, so msfc needs no counters of its own and stores none.

// usageState is the part of a [report] that counting needs.
type usageState struct {
	// otherLegs are those that are not among the report's copies, but may be counted: the ones that are
	// being added, and the latest that were removed.
	otherLegs []legTarget
	// lastPoll is the number of the last poll whose page had counts of the bearer.
	lastPoll uint64
	// changes counts the requests for the session, and reading is the last of its counters. Only
	// oldusage.go uses these two.
	changes uint64
	reading *counterReading
}

type legTarget struct {
	key    pfcp.LegKey
	target string
}

// bearerUsage is a call of [Options.OnUsage] that is due.
type bearerUsage struct {
	id model.ID
	model.Usage
}

// rememberTargets adds to otherLegs those of some copies that are not among the report's own.
func (r *report) rememberTargets(copies []sessionCopy) {
	for _, each := range copies {
		if each.withheld != notWithheld || slices.Contains(r.copies, each) {
			continue
		}
		r.forgetTarget(each.key)
		r.otherLegs = append(r.otherLegs, legTarget{key: each.key, target: each.Target})
	}
	excess := max(0, len(r.otherLegs)-pfcp.MaxCountedLegs)
	r.otherLegs = slices.Delete(r.otherLegs, 0, excess)
}

func (r *report) forgetTarget(key pfcp.LegKey) {
	r.otherLegs = slices.DeleteFunc(r.otherLegs, func(leg legTarget) bool { return leg.key == key })
}

// replaceCopies is for the copies that a node has just accepted.
func (r *report) replaceCopies(copies []sessionCopy) {
	previous := r.copies
	r.copies = copies
	r.rememberTargets(previous)
	for _, each := range copies {
		r.forgetTarget(each.key)
	}
	if len(r.otherLegs) == 0 {
		r.otherLegs = nil
	}
	if r.reading != nil {
		r.reading.KeepLegs(r.legKeys())
	}
}

// legKeys returns those of the session's legs, in their order.
func (r *report) legKeys() []pfcp.LegKey {
	var keys []pfcp.LegKey
	for _, each := range r.copies {
		if each.withheld == notWithheld {
			keys = append(keys, each.key)
		}
	}
	return keys
}

// targetOf returns false for a leg that was removed before this msfc began to lead.
func (r *report) targetOf(key pfcp.LegKey) (target string, found bool) {
	for _, each := range r.copies {
		if each.key == key && each.withheld == notWithheld {
			return each.Target, true
		}
	}
	for _, leg := range r.otherLegs {
		if leg.key == key {
			return leg.target, true
		}
	}
	return "", false
}

func (r *report) usageOf(counts pfcp.Counts) bearerUsage {
	usage := model.Usage{Received: model.Traffic(counts.Received)}
	if len(counts.Dropped) > 0 {
		usage.Dropped = map[string]uint64{}
	}
	for _, drop := range counts.Dropped {
		usage.Dropped[drop.Reason] = drop.Packets
	}

	if len(counts.Sent) > 0 {
		usage.Sent = map[string]model.Traffic{}
	}
	for _, leg := range counts.Sent {
		if target, found := r.targetOf(leg.Key); found {
			sum := usage.Sent[target]
			usage.Sent[target] = model.Traffic{Packets: sum.Packets + leg.Packets, Bytes: sum.Bytes + leg.Bytes}
		}
	}
	return bearerUsage{id: r.id, Usage: usage}
}

// applyIncreases returns the usage in the page that answers a poll. It needs p.usageMu and p.mu.
func (p *Pool) applyIncreases(n *node, poll uint64, page pfcp.Page) (due []bearerUsage) {
	for _, increase := range page.Increases {
		r := p.reports[increase.SEID]
		if r == nil || n.feed.countedEarly[increase.SEID] == poll {
			continue
		}
		r.lastPoll = poll
		due = append(due, r.usageOf(increase.Counts))
	}
	n.feed.countedEarly = nil
	return due
}

// announceRun tells two nodes apart by their names, since they may have started in the same second.
func (p *Pool) announceRun(n *node, recoveryStamp uint32) {
	p.mu.Lock()
	id := p.recordOf(n).UserPlaneID
	p.mu.Unlock()
	if id != "" && p.options.OnRun != nil {
		p.options.OnRun(id, crc32.ChecksumIEEE([]byte(n.name))+recoveryStamp)
	}
}

// abandonUsage forgets a bearer whose node has not answered for its last usage.
func (p *Pool) abandonUsage(id model.ID) {
	p.usageMu.Lock()
	defer p.usageMu.Unlock()

	p.mu.Lock()
	delete(p.reports, ourSEID(id))
	p.mu.Unlock()

	p.announceUsage(bearerUsage{id: id, Usage: model.Usage{Final: true, Unanswered: true}})
}

// finishUsage forgets a bearer, and announces its last usage. If its node has not given any, final is zero.
func (p *Pool) finishUsage(n *node, id model.ID, final pfcp.FinalCounts) {
	p.usageMu.Lock()
	defer p.usageMu.Unlock()

	p.mu.Lock()
	last := bearerUsage{id: id}
	r := p.reports[ourSEID(id)]
	if r != nil {
		last = r.usageOf(r.notYetCounted(n, final))
		delete(p.reports, ourSEID(id))
	}
	p.mu.Unlock()

	last.Final = true
	p.announceUsage(last)
}

// notYetCounted returns the part of a deleted session's counts that no page has brought. It needs Pool.mu.
func (r *report) notYetCounted(n *node, final pfcp.FinalCounts) pfcp.Counts {
	counts := final.Unsent
	// What another msfc was sent is taken to have arrived, so that nothing is counted twice.
	if final.Unconfirmed.IsZero() || final.Poll.Reader != n.feed.reader || final.Poll.Number == r.lastPoll {
		return counts
	}
	counts.Add(final.Unconfirmed)
	if n.feed.countedEarly == nil {
		n.feed.countedEarly = map[uint64]uint64{}
	}
	n.feed.countedEarly[ourSEID(r.id)] = final.Poll.Number
	return counts
}

// announceUsage needs p.usageMu, and not p.mu.
func (p *Pool) announceUsage(due ...bearerUsage) {
	if p.options.OnUsage == nil {
		return
	}
	for _, each := range due {
		p.options.OnUsage(each.id, each.Usage)
	}
}
