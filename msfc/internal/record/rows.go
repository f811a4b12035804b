package record

import (
	"cmp"
	"maps"
	"math/bits"
	"slices"
	"strconv"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/area"
)

// cellsOnly names the row of the bearers whose area has no SAI.
const cellsOnly = "cells"

// rows adds up the rows of a report. It is given the outages before the bearers.
type rows struct {
	period period
	by     []api.Grouping
	byName map[rowName]*row
	// outages is by cause, and within that in the order of their starts.
	outages map[evidence.Cause][]outage
}

type rowName struct {
	by   api.Grouping
	name string
}

type row struct {
	time    healthTime
	traffic pfcp.Tally
	outages map[ID]bool
	bearers int
	// lastBearer and longBearers hold the serials of bearers that have been counted. Only a bearer whose
	// spans are in several entries needs the map.
	lastBearer  uint64
	longBearers map[uint64]bool
}

type outage struct {
	id                      ID
	end                     millis
	peer, target, userPlane string
	// latestEnd is the latest end of this outage and those before it in its list.
	latestEnd millis
}

func newRows(p period, by []api.Grouping) *rows {
	return &rows{period: p, by: by, byName: map[rowName]*row{}, outages: map[evidence.Cause][]outage{}}
}

func (rs *rows) row(by api.Grouping, name string) *row {
	key := rowName{by: by, name: name}
	r := rs.byName[key]
	if r == nil {
		r = &row{outages: map[ID]bool{}, longBearers: map[uint64]bool{}}
		rs.byName[key] = r
	}
	return r
}

func (rs *rows) addOutage(e *entry) {
	a := e.Alarm
	o := outage{id: e.ID, end: e.endOrNever(), peer: a.Peer, target: a.Target, userPlane: a.UserPlane}
	o.latestEnd = o.end
	earlier := rs.outages[evidence.Cause(a.Cause)]
	if len(earlier) > 0 {
		o.latestEnd = max(o.end, earlier[len(earlier)-1].latestEnd)
	}
	rs.outages[evidence.Cause(a.Cause)] = append(earlier, o)

	if a.Peer != "" && slices.Contains(rs.by, api.ByAS) {
		rs.row(api.ByAS, a.Peer).outages[e.ID] = true
	}
	if a.Target != "" && slices.Contains(rs.by, api.ByTarget) {
		rs.row(api.ByTarget, a.Target).outages[e.ID] = true
	}
}

// share is what one span adds to one row.
type share struct {
	entry  *entry
	span   *span
	health api.Health
	// legs are those that the row stands for.
	legs    []legSpan
	traffic pfcp.Tally
}

func (rs *rows) addBearer(e *entry, spans []span) {
	for i := range spans {
		s := &spans[i]
		if !rs.period.touches(s.From, s.To) || (s.Health == api.Idle && s.Use == nil) {
			continue
		}
		whole := share{entry: e, span: s, health: s.Health, legs: s.Legs}
		if s.Use != nil {
			whole.traffic = s.Use.partIn(rs.period, s.Use.Received)
		}
		for _, by := range rs.by {
			switch by {
			case api.ByAS:
				rs.add(rs.row(by, string(e.Bearer.Peer)), whole)
			case api.ByArea:
				rs.addAreas(whole)
			case api.ByTarget:
				rs.addTargets(e, s)
			}
		}
	}
}

func (rs *rows) addAreas(whole share) {
	if whole.span.SAIs == "" {
		rs.add(rs.row(api.ByArea, cellsOnly), whole)
	}
	for _, sai := range whole.span.SAIs.SAIs() {
		rs.add(rs.row(api.ByArea, strconv.Itoa(int(sai))), whole.within(sai))
	}
}

// within narrows a share to one SAI. A bearer that is degraded by a leg is judged by the legs that serve the SAI.
func (s share) within(sai uint16) share {
	isFaultOfLeg := slices.ContainsFunc(s.legs, func(leg legSpan) bool {
		return leg.Health != api.Up && leg.Cause == s.span.Cause
	})
	if s.health != api.Degraded || !isFaultOfLeg || sai == area.Everywhere {
		return s
	}
	serving := slices.DeleteFunc(slices.Clone(s.legs), func(leg legSpan) bool {
		return leg.SAIs != "" && !leg.SAIs.Overlaps(area.ShareOf(sai))
	})
	if len(serving) > 0 {
		s.legs = serving
		s.health = healthOfLegs(serving)
	}
	return s
}

func healthOfLegs(legs []legSpan) api.Health {
	counts := map[api.Health]int{}
	for _, leg := range legs {
		counts[leg.Health]++
	}
	switch {
	case counts[api.Up] == len(legs):
		return api.Up
	case counts[api.Up]+counts[api.Degraded] > 0:
		return api.Degraded
	case counts[api.Down] == len(legs):
		return api.Down
	}
	return api.Unknown
}

func (rs *rows) addTargets(e *entry, s *span) {
	for i, leg := range s.Legs {
		rs.add(rs.row(api.ByTarget, leg.Target), share{entry: e, span: s, health: leg.Health, legs: s.Legs[i : i+1]})
	}
	// The last counts of a leg can come when it has gone.
	if s.Use != nil {
		for target, sent := range s.Use.Sent {
			r := rs.row(api.ByTarget, target)
			r.traffic = sum(r.traffic, s.Use.partIn(rs.period, sent))
		}
	}
}

func (rs *rows) add(r *row, s share) {
	r.countBearer(s.entry)
	r.time.add(s.health, rs.period.overlap(s.span.From, s.span.To))
	r.traffic = sum(r.traffic, s.traffic)
	if s.health == api.Up {
		return
	}
	rs.blame(r, s, s.span.Cause)
	for _, leg := range s.legs {
		if leg.Cause != s.span.Cause {
			rs.blame(r, s, leg.Cause)
		}
	}
}

func (r *row) countBearer(e *entry) {
	serial := e.ID.serial &^ 1
	if serial == r.lastBearer || r.longBearers[serial] {
		return
	}
	r.bearers++
	r.lastBearer = serial
	if e.Kind == kindSpans || e.Bearer.Earlier != nil {
		r.longBearers[serial] = true
	}
}

// blameTolerance allows for an alarm that is raised a moment after the health has changed.
const blameTolerance millis = 2000

// blame counts for a row the outages that explain why a share was not up.
func (rs *rows) blame(r *row, s share, cause evidence.Cause) {
	outages := rs.outages[cause]
	byStart := func(o outage, at millis) int { return cmp.Compare(o.id.start, at) }
	started, _ := slices.BinarySearchFunc(outages, s.span.To+blameTolerance, byStart)
	for _, o := range slices.Backward(outages[:started]) {
		if o.latestEnd <= s.span.From {
			return
		}
		if o.end > s.span.From && o.concerns(s, cause) {
			r.outages[o.id] = true
		}
	}
}

func (o outage) concerns(s share, cause evidence.Cause) bool {
	b := s.entry.Bearer
	if o.target != "" {
		isHit := func(leg legSpan) bool { return leg.Target == o.target && leg.Cause == cause }
		return slices.ContainsFunc(s.legs, isHit)
	}
	if o.peer != "" {
		return o.peer == string(b.Peer)
	}
	return o.userPlane == "" || o.userPlane == b.Node
}

// partIn returns the part of some traffic that falls into a period, as if it had come evenly. The parts of
// periods that follow each other add up exactly.
func (u *spanUse) partIn(p period, traffic pfcp.Tally) pfcp.Tally {
	length := max(u.Last-u.First, 0) + 1
	before := func(at millis, count uint64) uint64 {
		high, low := bits.Mul64(count, uint64(min(max(at-u.First, 0), length)))
		part, _ := bits.Div64(high, low, uint64(length))
		return part
	}
	return pfcp.Tally{
		Packets: before(p.until, traffic.Packets) - before(p.since, traffic.Packets),
		Bytes:   before(p.until, traffic.Bytes) - before(p.since, traffic.Bytes),
	}
}

func (rs *rows) describe() []api.ReportRow {
	described := []api.ReportRow{}
	for _, name := range slices.SortedFunc(maps.Keys(rs.byName), rowName.compare) {
		r := rs.byName[name]
		out := api.ReportRow{
			By:            name.by,
			Name:          name.name,
			Bearers:       r.bearers,
			BearerSeconds: r.time.total().seconds(),
			HealthTime:    r.time.inSeconds(),
			Outages:       len(r.outages),
			Tally:         r.traffic,
		}
		if r.time.total() > 0 {
			out.Availability = new(100 * float64(r.time.Up) / float64(r.time.total()))
		}
		described = append(described, out)
	}
	return described
}

// compare puts the areas in the order of their numbers.
func (n rowName) compare(other rowName) int {
	byGrouping := slices.Index(api.Groupings(), n.by) - slices.Index(api.Groupings(), other.by)
	var byLength int
	if n.by == api.ByArea {
		byLength = len(n.name) - len(other.name)
	}
	return cmp.Or(byGrouping, byLength, cmp.Compare(n.name, other.name))
}
