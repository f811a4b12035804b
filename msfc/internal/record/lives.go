package record

import (
	"cmp"
	"slices"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// finalUsageWait is how long the record of an ended bearer stays open for its last counts.
const finalUsageWait millis = 10_000

// maxSpans is the number of spans at which the older ones move to an entry of their own.
const maxSpans = 4

// life is the record of a bearer, while that can change.
type life struct {
	id  ID
	end millis
	bearerData
	// changed means that the life is in the list of those to be saved.
	changed bool
	closed  bool
}

// lives follows the bearers of one term. It does no I/O, and its user locks it.
type lives struct {
	newID func(start millis) ID
	live  map[model.ID]*life
	// ended holds the bearers that wait for their last counts.
	ended   map[model.ID]*life
	changed []*life
	// runs holds the present run of each user plane.
	runs map[string]uint32
}

func (ls *lives) markChanged(l *life) {
	if !l.changed {
		l.changed = true
		ls.changed = append(ls.changed, l)
	}
}

func (ls *lives) observe(transition bearer.Transition, now millis) {
	l := ls.live[transition.ID]
	isLive := transition.Now.State != ""
	switch {
	case l == nil && isLive:
		ls.begin(transition.Now, now)
	case isLive:
		ls.update(l, transition.Now, now)
	case l != nil:
		ls.finish(l, cmp.Or(string(transition.Cause), causeAS), now)
	}
}

func (ls *lives) begin(b model.Bearer, now millis) *life {
	l := &life{id: ls.newID(now)}
	l.ID = b.ID
	l.Peer = b.Owner
	l.Request = b.Request
	l.Spans = []span{{From: now}}
	ls.live[b.ID] = l
	ls.update(l, b, now)
	return l
}

// update takes what the rules have changed. A bearer or a leg is unknown until its health is set.
func (ls *lives) update(l *life, b model.Bearer, now millis) {
	if l.Node != b.Node || l.QCI != b.QoS.QCI || l.Priority != b.QoS.ARP.Level {
		l.Node = b.Node
		l.Run = ls.runs[b.Node]
		l.QCI = b.QoS.QCI
		l.Priority = b.QoS.ARP.Level
		ls.markChanged(l)
	}

	last := l.lastSpan()
	next := span{From: now, Health: healthIn(b.State, last.Health), Cause: last.Cause}
	next.SAIs = area.ShareOf(b.Area.SAIs...)
	for _, leg := range b.Legs {
		if !leg.Wanted {
			continue
		}
		earlier, _ := last.leg(leg.Target)
		nextLeg := legSpan{Target: leg.Target, Health: healthIn(b.State, earlier.Health), Cause: earlier.Cause}
		if leg.Share != next.SAIs {
			nextLeg.SAIs = leg.Share
		}
		next.Legs = append(next.Legs, nextLeg)
	}
	ls.changeSpan(l, next)
}

func (ls *lives) setRun(node string, run uint32) {
	ls.runs[node] = run
	for _, l := range ls.live {
		if l.Node == node && l.Run != run {
			l.setRun(run)
			ls.markChanged(l)
		}
	}
}

func healthIn(state model.State, last api.Health) api.Health {
	if state != model.Active {
		return api.Idle
	}
	if last == "" || last == api.Idle {
		return api.Unknown
	}
	return last
}

func (ls *lives) setHealth(id model.ID, health api.Health, cause evidence.Cause, legs []LegHealth, now millis) {
	l := ls.live[id]
	if l == nil {
		return
	}
	next := l.lastSpan().continuedAt(now)
	next.Health = health
	next.Cause = cause
	next.Legs = slices.Clone(next.Legs)
	for _, leg := range legs {
		i := slices.IndexFunc(next.Legs, func(known legSpan) bool { return known.Target == leg.Target })
		if i >= 0 {
			next.Legs[i].Health = leg.Health
			next.Legs[i].Cause = leg.Cause
		}
	}
	ls.changeSpan(l, next)
}

// changeSpan starts a span, unless it would only continue the last one.
func (ls *lives) changeSpan(l *life, next span) {
	last := l.lastSpan()
	if last.sameCondition(&next) {
		return
	}
	ls.markChanged(l)
	if last.From == next.From {
		next.Use = last.Use
		*last = next
		return
	}
	l.startSpan(next, next.From)
}

func (l *life) startSpan(next span, lastEnd millis) {
	l.lastSpan().closeAt(lastEnd)
	l.Spans = append(l.Spans, next)
}

func (ls *lives) finish(l *life, cause string, now millis) {
	l.end = max(now, l.id.start)
	l.Cause = cause
	l.lastSpan().closeAt(now)
	delete(ls.live, l.ID)

	earlier := ls.ended[l.ID]
	if earlier != nil {
		ls.closeWithoutLastCounts(earlier)
	}
	ls.ended[l.ID] = l
	ls.markChanged(l)
	hasNoCounts := l.Node == ""
	if hasNoCounts {
		ls.close(l)
	}
}

func (ls *lives) close(l *life) {
	l.closed = true
	delete(ls.ended, l.ID)
	ls.markChanged(l)
}

func (ls *lives) closeWithoutLastCounts(l *life) {
	l.missCounts()
	ls.close(l)
}

// closeOverdue closes the records whose last counts have not come.
func (ls *lives) closeOverdue(now millis) {
	for _, l := range ls.ended {
		if now-l.end >= finalUsageWait || now < l.end {
			ls.closeWithoutLastCounts(l)
		}
	}
}

// addUsage gives final counts to the bearer that has ended, if its TMGI and flow are in use again.
func (ls *lives) addUsage(id model.ID, usage model.Usage, now millis) {
	l := cmp.Or(ls.live[id], ls.ended[id])
	if usage.Final && ls.ended[id] != nil {
		l = ls.ended[id]
		if usage.Unanswered {
			l.missCounts()
		}
		ls.close(l)
	}
	isEmpty := usage.Received.Packets == 0 && len(usage.Dropped) == 0 && len(usage.Sent) == 0
	if l == nil || isEmpty {
		return
	}

	last := l.lastSpan()
	switch {
	case l.end != 0:
		now = max(last.To-1, last.From)
	case last.Use != nil && last.Use.First/usageInterval != now/usageInterval:
		l.startSpan(last.continuedAt(now), now)
	}
	l.lastSpan().addUsage(usage, now)
	ls.markChanged(l)
}

// takeChanged returns the entries of up to some lives that have changed. They share nothing that will change.
func (ls *lives) takeChanged(limit int) (entries []entry) {
	count := min(limit, len(ls.changed))
	for _, l := range ls.changed[:count] {
		l.changed = false
		older := l.giveUpOlderSpans()
		data := l.bearerData
		data.Spans = slices.Clone(l.Spans)
		entries = append(entries, entry{ID: l.id, Kind: api.RecordBearer, Open: !l.closed, End: l.end, Bearer: &data})
		entries = append(entries, older...)
	}
	clear(ls.changed[:count])
	ls.changed = ls.changed[count:]
	return entries
}

// giveUpOlderSpans moves all spans but the last to entries of their own, once there are many. Those have the
// serial of the bearer's ID, and the start of their first span.
func (l *life) giveUpOlderSpans() (entries []entry) {
	if len(l.Spans) < maxSpans {
		return nil
	}
	older := l.Spans[:len(l.Spans)-1]
	l.Earlier = sumUp(l.Earlier, older)
	l.Spans = []span{*l.lastSpan()}
	for spans := range slices.Chunk(older, maxSpans) {
		// The ID of the bearer itself has the start of its first span, so these take the next serial.
		id := idAt(spans[0].From, l.id.serial+1)
		data := &bearerData{ID: l.ID, Peer: l.Peer, Node: l.Node, Spans: spans}
		entries = append(entries, entry{ID: id, Kind: kindSpans, End: data.lastSpan().To, Bearer: data})
	}
	return entries
}

// markUnknown takes note that nobody has watched the bearers for some time, up to now.
func (ls *lives) markUnknown(p period) {
	for _, l := range ls.live {
		resumed := l.lastSpan().continuedAt(p.until)
		l.startSpan(l.lastSpan().unknownAt(p.since), p.since)
		l.startSpan(resumed, p.until)
		ls.markChanged(l)
	}
}

// stepClock ends each span at one time, and continues it at another.
func (ls *lives) stepClock(before, after millis) {
	for _, l := range ls.live {
		l.startSpan(l.lastSpan().continuedAt(after), before)
		ls.markChanged(l)
	}
}
