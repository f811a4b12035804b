package record

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// defaultReportPeriod is the length of a period whose start is not given.
const defaultReportPeriod millis = 24 * 60 * 60 * 1000

// ReportQuery selects a report.
type ReportQuery struct {
	By []api.Grouping
	// Until is now if it is zero or in the future. Since is a day before that if it is zero.
	Since, Until time.Time
}

func (q ReportQuery) period(now millis) period {
	p := period{until: now}
	if !q.Until.IsZero() {
		p.until = min(now, millisOf(q.Until))
	}
	p.since = p.until - defaultReportPeriod
	if !q.Since.IsZero() {
		p.since = min(p.until, millisOf(q.Since))
	}
	return p
}

// Report returns availability and use in a period.
func (r *Recorder) Report(ctx context.Context, query ReportQuery) (api.Report, error) {
	f, err := r.freshFolder(ctx)
	if err != nil {
		return api.Report{}, err
	}
	now := r.clock.now()
	f.mu.RLock()
	term := f.term
	f.mu.RUnlock()
	at := r.present(term, now)

	asked := query.period(at.now)
	if at.backlog != "" {
		asked = query.period(now)
	}
	cover := coverage{asked: asked}
	var events, bearers []item
	release, err := f.view(func() {
		cover.noteFolder(f, f.expiry(now, *r.writer.limits.Load()))
		cover.noteBacklog(at)
		events = f.index.collect(cover.kept, api.RecordOutage, api.RecordGap, kindTerm)
		bearers = f.index.collect(cover.kept, api.RecordBearer, kindSpans)
	})
	if err != nil {
		return api.Report{}, err
	}
	defer release()

	rows := newRows(cover.kept, query.By)
	damagedEvents, err := readEach(ctx, events, func(e *entry) {
		cover.noteEntry(e, at)
		if e.Kind == api.RecordOutage {
			rows.addOutage(e)
		}
	})
	if err != nil {
		return api.Report{}, err
	}
	var countsIncomplete int
	damagedBearers, err := readEach(ctx, bearers, func(e *entry) {
		rows.addBearer(e, at.spansOf(e))
		if e.Bearer.CountsIncomplete {
			countsIncomplete++
		}
	})
	if err != nil {
		return api.Report{}, err
	}
	cover.noteDamage(slices.Concat(damagedEvents, damagedBearers))

	uncovered := cover.uncovered()
	return api.Report{
		Since:            asked.since.time(),
		Until:            asked.until.time(),
		Complete:         len(uncovered) == 0,
		Uncovered:        uncovered,
		CountsIncomplete: countsIncomplete,
		Items:            rows.describe(),
	}, nil
}
