package record

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// resumeTimeout is how long a new leader waits for etcd, and then for its disk, before it goes on with
	// the records that it has.
	resumeTimeout = 10 * time.Second
	// versionsPerTerm puts a leader's versions beyond any that its predecessor can still write.
	versionsPerTerm = 1 << 28
)

// resume takes over the records that the last leader has left open.
func (r *Recorder) resume(ctx context.Context, t *term) {
	defer close(t.searched)
	if r.replicator != nil {
		catchUp, cancel := context.WithTimeout(ctx, resumeTimeout)
		r.replicator.awaitCatchUp(catchUp)
		cancel()
	}
	open := r.openEntries(ctx)

	r.saveMu.Lock()
	defer r.saveMu.Unlock()
	if r.term != t {
		return
	}
	var lastTerm *entry
	var alarms []api.Alarm
	for _, e := range open {
		r.raiseVersion(e.Version + versionsPerTerm)
		if e.Kind == kindTerm && (lastTerm == nil || e.Version > lastTerm.Version) {
			lastTerm = e
		}
		if e.Alarm != nil {
			alarms = append(alarms, *e.Alarm)
		}
	}
	r.alarms.Adopt(alarms)
	r.resumeBearers(t, open, lastTerm)
	t.resumed = true
	r.resave()
	if lastTerm != nil {
		r.recordTakeover(lastTerm, t.id.start)
	}
	r.saveTerm()
}

func (r *Recorder) raiseVersion(least uint64) {
	current := r.version.Load()
	if current < least {
		r.version.Add(least - current)
	}
}

// openEntries returns the open records on the disk and in its queue.
func (r *Recorder) openEntries(ctx context.Context) (open []*entry) {
	// The queue is read first, since a line leaves it only when it is on the disk.
	queued := r.writer.queue.peek(maxQueueBytes)
	stored := make(chan []*entry, 1)
	r.goroutines.Go(func() { stored <- r.writer.openEntries(ctx, queued) })

	select {
	case open = <-stored:
	case <-time.After(resumeTimeout):
		r.log.Warn("the disk does not answer, so the records of live bearers begin anew", "dir", r.writer.dir)
		open = decodeOpen(queued)
	case <-ctx.Done():
	}
	return open
}

func decodeOpen(lines []line) (open []*entry) {
	for _, l := range lines {
		if !l.open {
			continue
		}
		if e, err := decodeLine(l.data); err == nil {
			open = append(open, e)
		}
	}
	return open
}

// resumeBearers joins each live bearer to its record, and closes the records of those that have gone.
func (r *Recorder) resumeBearers(t *term, open []*entry, lastTerm *entry) {
	inherited := make(map[model.ID]*life, len(t.inherited))
	for _, l := range t.inherited {
		inherited[l.ID] = l
	}
	t.inherited = nil

	// If a bearer has two records, the one that was written last goes on.
	slices.SortFunc(open, func(a, b *entry) int { return cmp.Compare(b.Version, a.Version) })
	for _, e := range open {
		if e.Kind != api.RecordBearer {
			continue
		}
		known := min(e.knownUntil(lastTerm), t.id.start)
		l := inherited[e.Bearer.ID]
		isSameBearer := l != nil && e.End == 0 && l.Request == e.Bearer.Request && l.Peer == e.Bearer.Peer
		if !isSameBearer {
			e.abandon(known)
			r.enqueue(encodeLine(e))
			continue
		}
		delete(inherited, l.ID)
		if r.lostRecordsAfter(lastTerm) {
			e.Bearer.missCounts()
		}
		r.lockLives()
		l.prepend(e, known)
		r.mu.Unlock()
	}
}

// prepend puts an earlier record before a life. From the time known on, nobody has watched the bearer.
func (l *life) prepend(earlier *entry, known millis) {
	last := earlier.Bearer.lastSpan()
	last.closeAt(known)
	spans := earlier.Bearer.Spans
	if last.To < l.id.start {
		unwatched := last.unknownAt(last.To)
		unwatched.To = l.id.start
		spans = append(spans, unwatched)
	}
	l.id = earlier.ID
	l.StartUnknown = earlier.Bearer.StartUnknown
	earlier.Bearer.setRun(cmp.Or(l.Run, earlier.Bearer.Run))
	l.Run = earlier.Bearer.Run
	l.CountsIncomplete = l.CountsIncomplete || earlier.Bearer.CountsIncomplete
	l.Earlier = earlier.Bearer.Earlier
	l.Spans = slices.Concat(spans, l.Spans)
}

// recordTakeover closes the last leader's term, and records the time since then as an outage.
func (r *Recorder) recordTakeover(lastTerm *entry, start millis) {
	end := lastTerm.Saved
	r.save(entry{ID: lastTerm.ID, Kind: kindTerm, End: end, Member: lastTerm.Member})
	if r.lostRecordsAfter(lastTerm) {
		gap := entry{ID: r.newID(end), Kind: api.RecordGap, End: min(millisOf(r.lastRan), start)}
		gap.Text = "the state was in use, but no records reached the disk"
		r.save(gap)
		end = gap.End
	}
	text := "no msfc led, after " + lastTerm.Member + " and before " + r.member
	if lastTerm.Member == r.member {
		text = "no msfc led until " + r.member + " came back"
	}
	r.recordNoLeader(lastTerm.ID, period{since: min(end, start), until: start}, text)
}

// lostRecordsAfter reports whether the last process went on after its last word, as it does on a full disk.
func (r *Recorder) lostRecordsAfter(lastTerm *entry) bool {
	return lastTerm != nil && millisOf(r.lastRan)-lastTerm.Saved > maxStandstill
}

func (r *Recorder) recordNoLeader(id ID, p period, text string) {
	r.ObserveAlarm(api.Alarm{
		ID:       id.String(),
		Kind:     noLeader,
		Severity: api.SeverityCritical,
		Subject:  "msfc",
		Cause:    noLeader,
		Text:     text,
		Since:    p.since.time(),
		Cleared:  p.until.time(),
	})
}

// adoptLate takes over an alarm that a deposed leader has passed on too late for the takeover.
func (r *Recorder) adoptLate(a api.Alarm) {
	r.saveMu.Lock()
	defer r.saveMu.Unlock()
	if r.term != nil && r.term.resumed {
		r.alarms.Adopt([]api.Alarm{a})
	}
}
