package record

import (
	"maps"
	"slices"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// The causes of a bearer's end, besides those of [model.Cause].
const (
	causeAS = "as"
	// causeUnknown is for a bearer whose end nobody has recorded.
	causeUnknown = "unknown"
)

// usageInterval is the quarter of an hour. No span has traffic of two of them, so a report for whole quarters
// of an hour need not estimate its counts.
const usageInterval millis = 15 * 60 * 1000

// firstContact is how long a new leader may wait for a user plane's evidence, before that is a fault of the latter.
const firstContact millis = 1000

// bearerData is what an entry holds of a bearer.
type bearerData struct {
	model.ID
	Peer model.Owner `json:"peer"`
	// Request tells the bearer from another that has had its TMGI and flow.
	Request      string `json:"request,omitempty"`
	Node         string `json:"node,omitempty"`
	QCI          uint8  `json:"qci,omitempty"`
	Priority     uint8  `json:"priority,omitempty"`
	StartUnknown bool   `json:"start_unknown,omitempty"`
	Cause        string `json:"cause,omitempty"`
	// Run is the run of msfu that counts the bearer's packets, or 0 if that is not known yet.
	Run uint32 `json:"run,omitempty"`
	// CountsIncomplete means that some of its counts may never have arrived.
	CountsIncomplete bool `json:"counts_incomplete,omitempty"`
	// Earlier sums up the spans that have been moved to entries of their own. It is never changed in place.
	Earlier *totals `json:"earlier,omitempty"`
	// Spans is never empty, and only its last span changes.
	Spans []span `json:"spans"`
}

func (b *bearerData) lastSpan() *span { return &b.Spans[len(b.Spans)-1] }

// setRun takes note of who counts from now on. What the run before had not reported is lost.
func (b *bearerData) setRun(run uint32) {
	if b.Run != 0 && b.Run != run {
		b.missCounts()
	}
	b.Run = run
}

// missCounts takes note that the latest counts will not come, if there can have been any.
func (b *bearerData) missCounts() {
	if b.Node != "" && b.lastSpan().Health != api.Idle {
		b.CountsIncomplete = true
	}
}

// span is a part of a bearer's life in which its health, area and legs stayed the same.
type span struct {
	From millis `json:"from"`
	// To is 0 while the span lasts.
	To     millis         `json:"to,omitempty"`
	Health api.Health     `json:"health"`
	Cause  evidence.Cause `json:"cause,omitempty"`
	SAIs   area.Share     `json:"sais,omitempty"`
	Legs   []legSpan      `json:"legs,omitempty"`
	// Use is nil for a span without traffic.
	Use *spanUse `json:"use,omitempty"`
}

type legSpan struct {
	Target string         `json:"target"`
	SAIs   area.Share     `json:"sais,omitempty"`
	Health api.Health     `json:"health"`
	Cause  evidence.Cause `json:"cause,omitempty"`
}

// spanUse is the traffic that was reported from First to Last.
type spanUse struct {
	First    millis                `json:"first"`
	Last     millis                `json:"last"`
	Received pfcp.Tally            `json:"received,omitzero"`
	Dropped  map[string]uint64     `json:"dropped,omitempty"`
	Sent     map[string]pfcp.Tally `json:"sent,omitempty"`
}

func (s *span) closeAt(at millis) {
	if s.To == 0 {
		s.To = max(at, s.From)
	}
}

func (s *span) sameCondition(other *span) bool {
	sameHealth := s.Health == other.Health && s.Cause == other.Cause
	return sameHealth && s.SAIs == other.SAIs && slices.Equal(s.Legs, other.Legs)
}

// continuedAt returns a span that has the same condition, and begins at another time.
func (s *span) continuedAt(from millis) span {
	return span{From: from, Health: s.Health, Cause: s.Cause, SAIs: s.SAIs, Legs: s.Legs}
}

// unknownAt is [span.continuedAt] for a time of which nothing is known. A scheduled bearer stays idle.
func (s *span) unknownAt(from millis) span {
	next := s.continuedAt(from)
	if s.Health == api.Idle {
		return next
	}
	next.Health = api.Unknown
	next.Cause = noLeader
	next.Legs = slices.Clone(s.Legs)
	for i := range next.Legs {
		next.Legs[i].Health = api.Unknown
		next.Legs[i].Cause = noLeader
	}
	return next
}

func (s *span) leg(target string) (legSpan, bool) {
	i := slices.IndexFunc(s.Legs, func(leg legSpan) bool { return leg.Target == target })
	if i < 0 {
		return legSpan{}, false
	}
	return s.Legs[i], true
}

// addUsage replaces Use, since an entry that is being encoded may share it.
func (s *span) addUsage(usage model.Usage, at millis) {
	use := spanUse{First: at, Dropped: map[string]uint64{}, Sent: map[string]pfcp.Tally{}}
	if s.Use != nil {
		use.First = s.Use.First
		use.Received = s.Use.Received
		maps.Copy(use.Dropped, s.Use.Dropped)
		maps.Copy(use.Sent, s.Use.Sent)
	}
	use.Last = max(at, use.First)
	use.Received = sum(use.Received, pfcp.Tally(usage.Received))
	for reason, packets := range usage.Dropped {
		use.Dropped[reason] += packets
	}
	for target, sent := range usage.Sent {
		use.Sent[target] = sum(use.Sent[target], pfcp.Tally(sent))
	}
	if len(use.Dropped) == 0 {
		use.Dropped = nil
	}
	s.Use = &use
}

func sum(a, b pfcp.Tally) pfcp.Tally {
	return pfcp.Tally{Packets: a.Packets + b.Packets, Bytes: a.Bytes + b.Bytes}
}

// healthTime divides a time by health.
type healthTime struct {
	Up       millis `json:"up,omitempty"`
	Degraded millis `json:"degraded,omitempty"`
	Down     millis `json:"down,omitempty"`
	Unknown  millis `json:"unknown,omitempty"`
}

func (h *healthTime) add(health api.Health, duration millis) {
	switch health {
	case api.Up:
		h.Up += duration
	case api.Degraded:
		h.Degraded += duration
	case api.Down:
		h.Down += duration
	case api.Idle: // It was not meant to carry media.
	default:
		h.Unknown += duration
	}
}

func (h healthTime) total() millis { return h.Up + h.Degraded + h.Down + h.Unknown }

func (h healthTime) inSeconds() api.HealthTime {
	return api.HealthTime{
		Up:       h.Up.seconds(),
		Degraded: h.Degraded.seconds(),
		Down:     h.Down.seconds(),
		Unknown:  h.Unknown.seconds(),
	}
}

// totals sums up spans.
type totals struct {
	SAIs     area.Share           `json:"sais,omitempty"`
	Time     healthTime           `json:"time"`
	Faults   map[string]millis    `json:"faults,omitempty"`
	Received pfcp.Tally           `json:"received"`
	Dropped  map[string]uint64    `json:"dropped,omitempty"`
	Legs     map[string]legTotals `json:"legs,omitempty"`
}

type legTotals struct {
	Time healthTime `json:"time"`
	Sent pfcp.Tally `json:"sent"`
}

// sumUp returns the totals of some spans, added to earlier ones, which may be nil.
func sumUp(earlier *totals, spans []span) *totals {
	t := &totals{Faults: map[string]millis{}, Dropped: map[string]uint64{}, Legs: map[string]legTotals{}}
	if earlier != nil {
		t.SAIs = earlier.SAIs
		t.Time = earlier.Time
		t.Received = earlier.Received
		maps.Copy(t.Faults, earlier.Faults)
		maps.Copy(t.Dropped, earlier.Dropped)
		maps.Copy(t.Legs, earlier.Legs)
	}
	for _, s := range spans {
		t.SAIs = union(t.SAIs, s.SAIs)
		t.addTime(&s)
		if s.Use != nil {
			t.addUse(s.Use)
		}
	}
	return t
}

func (t *totals) addTime(s *span) {
	duration := max(s.To-s.From, 0)
	t.Time.add(s.Health, duration)
	isFirstContact := s.Health == api.Unknown && s.Cause == evidence.UserPlane && duration < firstContact
	if s.Cause != "" && duration > 0 && !isFirstContact {
		t.Faults[string(s.Cause)] += duration
	}
	for _, leg := range s.Legs {
		legTotal := t.Legs[leg.Target]
		legTotal.Time.add(leg.Health, duration)
		t.Legs[leg.Target] = legTotal
	}
}

func (t *totals) addUse(use *spanUse) {
	t.Received = sum(t.Received, use.Received)
	for reason, packets := range use.Dropped {
		t.Dropped[reason] += packets
	}
	for target, sent := range use.Sent {
		legTotal := t.Legs[target]
		legTotal.Sent = sum(legTotal.Sent, sent)
		t.Legs[target] = legTotal
	}
}

// union is [area.Share.With], without its cost when an area has not changed.
func union(a, b area.Share) area.Share {
	if a == "" || a == b {
		return b
	}
	return a.With(b)
}
