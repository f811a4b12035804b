package record

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxHeartbeatAge is the age up to which a leader's last word counts as the present.
const maxHeartbeatAge millis = 3000

// present is the moment of a query, with the latest term, which may be nil.
type present struct {
	now  millis
	term *entry
	// backlog says why the records after now have not been written, or is empty.
	backlog string
}

// present spares the last moments from being unknown. A leader knows them, and a standby leaves them out.
// So does a member whose disk does not take them.
func (r *Recorder) present(term *entry, now millis) present {
	problem := r.writer.problem()
	if problem != nil && r.writer.queue.status().waiting > 0 {
		at := present{term: term, backlog: "the latest records wait in memory: " + problem.Error()}
		if term != nil {
			at.now = min(now, term.Saved)
		}
		return at
	}
	if term == nil || now-term.Saved > maxHeartbeatAge {
		return present{now: now, term: term}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.term == nil || term.ID != r.term.id {
		return present{now: min(now, term.Saved), term: term}
	}
	current := *term
	current.Saved = now
	return present{now: now, term: &current}
}

// spansOf returns the spans of a bearer up to the present. What no leader has vouched for is unknown.
func (p present) spansOf(e *entry) []span {
	last := e.Bearer.lastSpan()
	if last.To != 0 {
		return e.Bearer.Spans
	}
	last.closeAt(min(e.knownUntil(p.term), p.now))
	if last.To >= p.now {
		return e.Bearer.Spans
	}
	unwatched := last.unknownAt(last.To)
	unwatched.To = p.now
	return append(e.Bearer.Spans, unwatched)
}

func describe(e *entry, at present) api.Record {
	record := api.Record{ID: e.ID.String(), Kind: e.Kind, Start: e.ID.start.time(), Member: e.Member}
	if e.endOrNever() != never {
		record.End = e.endOrNever().time()
	}
	switch {
	case e.Bearer != nil:
		describeBearer(&record, e.Bearer, sumUp(e.Bearer.Earlier, at.spansOf(e)))
	case e.Alarm != nil:
		describeAlarm(&record, e.Alarm)
	case e.Act != nil:
		describeAct(&record, e.Act)
	default:
		record.Subject = e.Member
		record.Text = e.Text
	}
	return record
}

func describeBearer(record *api.Record, b *bearerData, t *totals) {
	record.Subject = bearerName(b.TMGI, b.Flow)
	record.Cause = b.Cause
	record.Peer = string(b.Peer)
	record.TMGI = b.TMGI
	record.Flow = b.Flow
	record.UserPlane = b.Node
	counts := fmt.Sprintf("%d packets, %d bytes", t.Received.Packets, t.Received.Bytes)
	if b.CountsIncomplete {
		counts = "at least " + counts
	}
	record.Text = endText(b.Cause) + "; " + counts
	if len(t.Faults) > 0 {
		record.Text += "; not always up: " + strings.Join(slices.Sorted(maps.Keys(t.Faults)), ", ")
	}

	life := &api.BearerLife{
		StartUnknown:     b.StartUnknown,
		CountsIncomplete: b.CountsIncomplete,
		SAIRanges:        string(t.SAIs),
		QCI:              b.QCI,
		Priority:         b.Priority,
		Tally:            t.Received,
		Dropped:          t.Dropped,
		HealthTime:       t.Time.inSeconds(),
		Faults:           map[string]float64{},
		Legs:             []api.LegLife{},
	}
	for cause, duration := range t.Faults {
		life.Faults[cause] = duration.seconds()
	}
	for _, target := range slices.Sorted(maps.Keys(t.Legs)) {
		leg := t.Legs[target]
		life.Legs = append(life.Legs, api.LegLife{Target: target, Tally: leg.Sent, HealthTime: leg.Time.inSeconds()})
	}
	record.BearerLife = life
}

func bearerName(tmgi tmgimap.TMGI, flow uint16) string {
	switch {
	case !tmgi.IsValid():
		return ""
	case flow == 0:
		return tmgi.String()
	}
	return fmt.Sprint(tmgi, "/", flow)
}

func endText(cause string) string {
	switch cause {
	case "":
		return "live"
	case causeAS:
		return "ended by its AS"
	case causeUnknown:
		return "ended while no msfc kept records"
	case string(model.ByExpiry):
		return "ended as its TMGI expired"
	case string(model.ByOperator):
		return "ended by an operator"
	}
	return "ended by a fault of its " + strings.ReplaceAll(cause, "_", " ")
}

func describeAlarm(record *api.Record, a *api.Alarm) {
	record.Subject = a.Subject
	record.Text = a.Text
	record.Cause = a.Cause
	record.Peer = a.Peer
	record.Target = a.Target
	record.UserPlane = a.UserPlane
	record.AlarmKind = a.Kind
	record.Severity = a.Severity
	if a.Kind != noLeader {
		record.AlarmID = a.ID
	}
}

func describeAct(record *api.Record, act *Act) {
	record.Subject = cmp.Or(bearerName(act.TMGI, act.Flow), act.UserPlane, record.Member)
	record.Text = fmt.Sprintf("%s by %s: %s", act.Action, act.User, act.Result)
	record.Peer = act.Peer
	record.TMGI = act.TMGI
	record.Flow = act.Flow
	record.UserPlane = act.UserPlane
	record.Action = act.Action
	record.User = act.User
	record.From = act.From
	record.Result = act.Result
}
