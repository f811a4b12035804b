package record

import (
	"sync"
	"time"
)

// change is something that has happened to the lives, with its time.
type change struct {
	at    time.Time
	apply func(ls *lives, now millis)
}

// pendingChanges lets a request hand over a change without waiting for the lives, which saving holds for long.
// Otherwise all requests would queue up at one lock, and one AS's flood would delay the calls of the others.
type pendingChanges struct {
	mu      sync.Mutex
	changes []change
}

func (p *pendingChanges) add(c change) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.changes = append(p.changes, c)
}

func (p *pendingChanges) take() []change {
	p.mu.Lock()
	defer p.mu.Unlock()
	changes := p.changes
	p.changes = nil
	return changes
}

// changeLives has a change applied before the lives are next read, if this msfc leads.
func (r *Recorder) changeLives(apply func(ls *lives, now millis)) {
	r.pending.add(change{at: time.Now(), apply: apply})
	r.livesChanged.Notify()
}

// lockLives takes r.mu, and applies the pending changes.
func (r *Recorder) lockLives() {
	r.mu.Lock()
	changes := r.pending.take()
	if r.term == nil {
		return
	}
	for _, c := range changes {
		r.applyChange(r.term, c)
	}
}

// applyChange needs r.mu.
func (r *Recorder) applyChange(t *term, c change) {
	// Two changes may have been added in the other order than that of their times.
	now := max(r.clock.at(c.at), t.lastChange)
	// In a cluster, another member has taken over meanwhile, and has recorded that.
	if now-t.lastChange > maxStandstill && r.replicator == nil {
		t.markUnknown(period{since: t.lastChange, until: now})
		r.recordNoLeader(r.newID(now), period{since: t.lastChange, until: now}, r.member+" stood still")
	}
	t.lastChange = now
	c.apply(&t.lives, now)
}
