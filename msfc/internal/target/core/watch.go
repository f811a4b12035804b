package core

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// The time between two rounds.
	leastRest = 100 * time.Millisecond
	mostRest  = time.Second
)

// watcher looks for a restart of the core, and does the work that belongs to no bearer.
type watcher struct {
	*Target
	// counted is the last era in which the core confirmed every TMGI.
	counted sbi.Era
	// next is when the oldest TMGI is tried again, and nudged when a probe was last asked for.
	next, nudged time.Time
}

func (t *Target) rouse() {
	select {
	case t.wake <- struct{}{}:
	default:
	}
}

func (w *watcher) run(ctx context.Context) {
	for ctx.Err() == nil {
		w.mu.Lock()
		w.returnStrays(ctx)
		w.checkGrants(ctx)
		w.checkSessions()
		stale := time.Now().Add(-3 * linger)
		maps.DeleteFunc(w.repeats, func(_ string, at time.Time) bool { return at.Before(stale) })
		maps.DeleteFunc(w.rereleases, func(_ tmgimap.TMGI, at time.Time) bool { return at.Before(stale) })
		w.mu.Unlock()
		select {
		case <-time.After(leastRest):
		case <-ctx.Done():
		}
		select {
		case <-time.After(min(w.o().Check, mostRest) - leastRest):
		case <-w.wake:
		case <-w.client.Doubted():
		case <-ctx.Done():
		}
	}
}

// returnStrays stops at the first failure, since the rest would meet it too.
func (w *watcher) returnStrays(ctx context.Context) {
	tmgis := slices.Collect(maps.Keys(w.strays))
	failed := false
	w.sideBySide(len(tmgis), func(i int) {
		tmgi := tmgis[i]
		s := w.strays[tmgis[i]]
		if failed || s == nil || s.busy {
			return
		}
		s.busy = true
		err := w.errand(ctx, func(ctx context.Context) error {
			err := w.deallocate(ctx, tmgi, true)
			s.busy = false
			if refusedForGood(err) {
				s.refusals++
			}
			if (err == nil || s.refusals >= maxRefusals) && w.strays[tmgi] == s {
				delete(w.strays, tmgi)
			}
			return err
		}, func() {})
		failed = failed || err != nil && !refusedForGood(err)
	})
}

// checkGrants refreshes the oldest TMGI as a sign of life, or all of them in a new
// era, and the side TMGIs that are due.
func (w *watcher) checkGrants(ctx context.Context) {
	now := time.Now()
	era := w.client.Era()
	var chosen []*grant
	var oldest *grant
	for _, g := range w.grants {
		switch {
		case g.lost || g.unwanted:
		case era != w.counted || !g.leased && now.After(g.due):
			chosen = append(chosen, g)
		case oldest == nil || g.serial < oldest.serial:
			oldest = g
		}
	}
	if oldest != nil && now.After(w.next) {
		chosen, w.next = append(chosen, oldest), now.Add(w.o().Check)
	}
	for g, err := range w.refreshAll(ctx, chosen) {
		switch {
		case err == nil || g.lost:
		case errors.Is(err, errExpiry):
			g.due = now.Add(w.o().Check)
		case !refusedForGood(err):
			return
		default:
			g.due = now.Add(w.o().Check)
			g.silent = true
		}
	}
	if w.counted != era {
		w.counted, w.next = era, now.Add(w.o().Check)
	}
}

// checkSessions has the oldest session probed that nothing vouches for. If the core has
// that, it has the younger ones too. If it has lost one, all are probed.
func (w *watcher) checkSessions() {
	// The TMGIs go first: a session whose TMGI is lost needs no probe.
	suspects := w.suspects(w.counted)
	if len(suspects) == 0 || w.counted != w.client.Era() {
		return
	}
	blindLast := func(s *session) int {
		if s.Blind {
			return 1
		}
		return 0
	}
	first := slices.MinFunc(suspects, func(a, b *session) int {
		return cmp.Or(blindLast(a)-blindLast(b), cmp.Compare(a.Born, b.Born), a.line.id.TMGI.Compare(b.line.id.TMGI))
	})
	for _, s := range suspects {
		// The rules would wait ever longer between tries at a core that is away.
		again := s == first && time.Since(w.nudged) >= mostRest/2
		if again || !s.line.check && (s == first || w.belief.forgot > max(s.seen, s.Born)) {
			s.line.check = true
			w.nudged = time.Now()
			w.changed(s.line.id)
		}
	}
}
