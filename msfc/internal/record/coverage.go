package record

import (
	"cmp"
	"slices"

	"github.com/msf-gateway/msf/internal/api"
)

// coverage finds the parts of a report's period of which records are missing.
type coverage struct {
	asked period
	// kept is the part of it whose records have not been deleted.
	kept period
	// watched lists the terms, and the recorded outages and gaps between them.
	watched []period
	missing []api.Uncovered
}

func (c *coverage) addMissing(p period, why string) {
	if c.asked.touches(p.since, p.until) {
		since := max(p.since, c.asked.since)
		until := min(p.until, c.asked.until)
		c.missing = append(c.missing, api.Uncovered{Since: since.time(), Until: until.time(), Why: why})
	}
}

// noteFolder needs f.mu.
func (c *coverage) noteFolder(f *folder, expiry millis) {
	oldest := max(expiry, f.progress.Trimmed)
	c.kept = period{since: min(max(c.asked.since, oldest), c.asked.until), until: c.asked.until}
	why := "it is older than records.keep"
	if f.progress.Trimmed > expiry {
		why = "its records have been deleted, by hand or to stay within their limits"
	}
	if c.kept.since > c.asked.since {
		c.addMissing(period{since: c.asked.since, until: c.kept.since}, why)
	}

	for _, stored := range f.files() {
		if stored.damaged > 0 && stored.ends.since != never {
			c.addMissing(stored.ends, "a file of its records is damaged")
		}
	}
}

// noteBacklog leaves out the time whose records have not been written yet.
func (c *coverage) noteBacklog(at present) {
	written := max(at.now, c.kept.since)
	if at.backlog != "" && written < c.kept.until {
		c.addMissing(period{since: written, until: c.kept.until}, at.backlog)
		c.kept.until = written
	}
}

func (c *coverage) noteEntry(e *entry, at present) {
	p := period{since: e.ID.start, until: e.endOrNever()}
	switch {
	case e.Kind == api.RecordGap:
		c.addMissing(p, e.Text)
		c.watched = append(c.watched, p)
	case e.Kind == kindTerm && e.Open:
		p.until = e.knownUntil(at.term)
		c.watched = append(c.watched, p)
	case e.Kind == kindTerm, e.Alarm.Kind == noLeader:
		c.watched = append(c.watched, p)
	}
}

func (c *coverage) noteDamage(damaged []item) {
	if len(damaged) == 0 {
		return
	}
	p := period{since: never}
	for _, i := range damaged {
		p.since = min(p.since, i.id.start)
		p.until = max(p.until, i.end)
	}
	c.addMissing(p, "some of its records are damaged")
}

func (c *coverage) uncovered() []api.Uncovered {
	const unwatched = "no msfc kept records then"
	slices.SortFunc(c.watched, func(a, b period) int { return cmp.Compare(a.since, b.since) })
	reached := c.kept.since
	for _, p := range c.watched {
		if p.since > reached {
			c.addMissing(period{since: reached, until: p.since}, unwatched)
		}
		reached = max(reached, p.until)
	}
	if reached < c.kept.until {
		c.addMissing(period{since: reached, until: c.kept.until}, unwatched)
	}

	slices.SortStableFunc(c.missing, func(a, b api.Uncovered) int { return a.Since.Compare(b.Since) })
	return append([]api.Uncovered{}, c.missing...)
}
