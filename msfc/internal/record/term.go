package record

import (
	"context"
	"iter"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// tickInterval is how often a leader records that it still leads.
	tickInterval = time.Second
	// savePause lets the changes of a busy gateway gather, so that a short bearer is written once or twice.
	savePause = 50 * time.Millisecond
	// resaveInterval is how often every open record is saved though it has not changed. That helps a
	// member that has missed it.
	resaveInterval = 30 * time.Minute
	// maxStandstill is how long the process may stand still before that is an outage.
	maxStandstill millis = 5000
	// livesPerLock is how many lives are saved between two looks at the pending changes, which bounds those.
	livesPerLock = 64
)

// term is the time in which this msfc leads. Recorder.mu guards it up to lastChange, and
// Recorder.saveMu the rest.
type term struct {
	lives
	id ID
	// lastChange is when the process was last seen to run.
	lastChange millis
	// inherited lists the bearers that were live as the term began, until it has resumed their records.
	inherited []*life
	// resumed means that the records of the last leader have been taken over. No bearer is saved before that.
	resumed bool
	floor   uint64
	// stopResuming ends the search for those records.
	stopResuming context.CancelFunc
	// searched is closed when it has ended.
	searched chan struct{}
}

// Lead begins a term with the bearers that are live in the state. It does not wait for the earlier
// records of those, which are added to them a moment later.
func (r *Recorder) Lead(bearers iter.Seq[model.Bearer]) {
	now := r.clock.now()
	t := &term{id: r.newID(now), lastChange: now, searched: make(chan struct{})}
	t.lives = lives{
		newID: r.newID,
		live:  map[model.ID]*life{},
		ended: map[model.ID]*life{},
		runs:  map[string]uint32{},
	}
	for b := range bearers {
		l := t.begin(b, now)
		l.StartUnknown = true
		t.inherited = append(t.inherited, l)
	}
	ctx, cancel := context.WithCancel(context.Background())
	t.stopResuming = cancel

	r.saveMu.Lock()
	defer r.saveMu.Unlock()
	r.lockLives()
	defer r.mu.Unlock()
	r.term = t
	r.goroutines.Go(func() { r.resume(ctx, t) })
}

// awaitResume waits until a new leader has taken over the open records, or ctx is done.
func (r *Recorder) awaitResume(ctx context.Context) {
	r.mu.Lock()
	t := r.term
	r.mu.Unlock()
	if t == nil {
		return
	}
	select {
	case <-t.searched:
	case <-ctx.Done():
	}
}

// StandDown ends the term. The records of live bearers and of alarms stay open, for the next leader.
func (r *Recorder) StandDown() {
	r.saveMu.Lock()
	defer r.saveMu.Unlock()
	if r.term == nil {
		return
	}
	r.term.stopResuming()
	r.saveChanged()
	r.saveTerm()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.term = nil
}

// keepSaving saves the lives that change, until ctx is done.
func (r *Recorder) keepSaving(ctx context.Context) {
	ticker := time.NewTicker(tickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			r.tick()
		case <-r.livesChanged:
			r.flush()
			backoff.Sleep(ctx, savePause)
		}
	}
}

func (r *Recorder) flush() {
	r.saveMu.Lock()
	defer r.saveMu.Unlock()
	r.saveChanged()
}

// awaitFlush does not wait beyond ctx, since a fault can change tens of thousands of lives at once.
func (r *Recorder) awaitFlush(ctx context.Context) {
	flushed := make(chan struct{})
	r.goroutines.Go(func() {
		r.flush()
		close(flushed)
	})
	select {
	case <-flushed:
	case <-ctx.Done():
	}
}

func (r *Recorder) tick() {
	r.saveMu.Lock()
	defer r.saveMu.Unlock()
	if r.clock.shouldStep() {
		r.stepClock()
	}
	r.changeLives((*lives).closeOverdue)
	hasLost := r.recordLosses()
	wasReopened := r.writer.reopened.Swap(false)
	if hasLost || wasReopened || time.Since(r.resaved) >= resaveInterval {
		r.resave()
	}
	r.saveChanged()
	r.saveTerm()
	r.reportTrouble()
}

// saveChanged needs r.saveMu.
func (r *Recorder) saveChanged() {
	var waiting int
	r.lockLives()
	if r.term != nil && r.term.resumed {
		waiting = len(r.term.changed)
	}
	r.mu.Unlock()

	for ; waiting > 0; waiting -= livesPerLock {
		r.lockLives()
		entries := r.term.takeChanged(livesPerLock)
		r.mu.Unlock()
		for _, e := range entries {
			r.save(e)
		}
	}
}

// resave saves every open record, and then raises the floor to their versions. It needs r.saveMu.
func (r *Recorder) resave() {
	r.resaved = time.Now()
	floor := r.version.Add(1)
	for _, standing := range r.alarms.List() {
		r.ObserveAlarm(standing)
	}
	if r.term == nil || !r.term.resumed {
		return
	}
	r.changeLives(func(ls *lives, _ millis) {
		for _, l := range ls.live {
			ls.markChanged(l)
		}
		for _, l := range ls.ended {
			ls.markChanged(l)
		}
	})
	r.saveChanged()
	r.term.floor = floor
}

// saveTerm records that this msfc still leads, and so that its open records still hold. It needs r.saveMu.
func (r *Recorder) saveTerm() {
	if r.term != nil && r.term.resumed {
		r.save(entry{ID: r.term.id, Kind: kindTerm, Open: true, Floor: r.term.floor})
	}
}

// stepClock follows a step of the wall clock, in such a way that the step counts as no time. It needs r.saveMu.
func (r *Recorder) stepClock() {
	if r.term == nil {
		r.clock.step()
		return
	}
	r.lockLives()
	before := r.clock.now()
	r.clock.step()
	after := r.clock.now()
	r.term.stepClock(before, after)
	ended := r.term.id
	r.term.id = r.newID(after)
	r.term.lastChange = after
	r.mu.Unlock()

	r.save(entry{ID: ended, Kind: kindTerm, End: before})
}
