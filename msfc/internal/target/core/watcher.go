package core

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

// The bounds of the time between two rounds of the watcher.
const (
	minRoundInterval = 100 * time.Millisecond
	maxRoundInterval = time.Second
)

// watcher looks for a restart of the core, and does the work that belongs to no bearer.
type watcher struct {
	*Target
	// allRefreshedIn is the last generation in which the core confirmed every TMGI.
	allRefreshedIn sbi.Generation
	// nextCheck is when the oldest TMGI is refreshed again.
	nextCheck time.Time
	// probeAskedAt is when a probe was last asked for.
	probeAskedAt time.Time
	// nextSCPCheck is when a core behind an SCP is probed again.
	nextSCPCheck time.Time
}

// run takes t.mu for each round.
func (w *watcher) run(ctx context.Context) {
	for ctx.Err() == nil {
		w.mu.Lock()
		w.releasePending(ctx)
		w.checkTMGIs(ctx)
		w.checkSessions()
		w.checkBehindSCP()
		w.checkSubscriptions()
		w.checkIdleCore(ctx)
		w.forgetOldRepeats()
		w.mu.Unlock()

		backoff.Sleep(ctx, minRoundInterval)
		interval := min(w.settings().CheckInterval, maxRoundInterval)
		select {
		case <-time.After(interval - minRoundInterval):
		case <-w.wakeWatcher:
		case <-w.client.RestartSuspected():
		case <-ctx.Done():
		}
	}
}

func (w *watcher) forgetOldRepeats() {
	cutoff := time.Now().Add(-repeatWindow)
	maps.DeleteFunc(w.repeatedDeletes, func(_ string, ended time.Time) bool { return ended.Before(cutoff) })
	maps.DeleteFunc(w.repeatedReleases, func(_ tmgimap.TMGI, ended time.Time) bool { return ended.Before(cutoff) })
}

// releasePending gives back the TMGIs that nobody wants. It stops at the first failure that is
// no refusal, since the rest would meet it too.
func (w *watcher) releasePending(ctx context.Context) {
	tmgis := slices.Collect(maps.Keys(w.pendingReleases))
	var failed bool
	w.inParallel(len(tmgis), func(i int) {
		pending := w.pendingReleases[tmgis[i]]
		if failed || pending == nil || pending.busy {
			return
		}
		pending.busy = true
		release := func(ctx context.Context) error { return w.tryRelease(ctx, tmgis[i], pending) }
		err := w.runDetached(ctx, release, nil)
		if err != nil && !isFinalRefusal(err) {
			failed = true
		}
	})
}

func (w *watcher) tryRelease(ctx context.Context, tmgi tmgimap.TMGI, pending *pendingRelease) error {
	err := w.deallocate(ctx, tmgi, true)
	pending.busy = false
	if isFinalRefusal(err) {
		pending.refusals++
	}
	done := err == nil || pending.refusals >= maxReleaseRefusals
	if done && w.pendingReleases[tmgi] == pending {
		delete(w.pendingReleases, tmgi)
	}
	return err
}

// checkTMGIs refreshes the TMGIs that are due, which shows whether the core still has them.
func (w *watcher) checkTMGIs(ctx context.Context) {
	now := time.Now()
	generation := w.client.Generation()
	results := w.refreshAll(ctx, w.chooseTMGIs(now, generation))

	nextTry := now.Add(w.settings().CheckInterval)
	for issued, err := range results {
		switch {
		case err == nil || issued.lost:
		case errors.Is(err, errBadExpiry):
			issued.refreshAt = nextTry
		case isFinalRefusal(err):
			issued.refreshAt = nextTry
			issued.refreshRefused = true
		default:
			return // The core has not confirmed every TMGI, so the next round tries again.
		}
	}
	if w.allRefreshedIn != generation {
		w.allRefreshedIn = generation
		w.nextCheck = nextTry
	}
}

// chooseTMGIs returns all TMGIs in a new generation. Otherwise it returns the assigned TMGIs
// that are due, and once in each check interval the oldest TMGI, as a sign of life.
func (w *watcher) chooseTMGIs(now time.Time, generation sbi.Generation) []*issuedTMGI {
	var chosen []*issuedTMGI
	var oldest *issuedTMGI
	for _, issued := range w.issued {
		if issued.lost || issued.unwanted {
			continue
		}
		isDue := !issued.leased && now.After(issued.refreshAt)
		if generation != w.allRefreshedIn || isDue {
			chosen = append(chosen, issued)
		} else if oldest == nil || issued.serial < oldest.serial {
			oldest = issued
		}
	}
	if oldest != nil && now.After(w.nextCheck) {
		chosen = append(chosen, oldest)
		w.nextCheck = now.Add(w.settings().CheckInterval)
	}
	return chosen
}

// checkSessions has the oldest unverified session probed. If the core has that one, it has the
// younger ones too. If it has lost one, all are probed.
func (w *watcher) checkSessions() {
	// The TMGIs go first, since a session whose TMGI is lost needs no probe.
	unverified := w.sessionsToProbe(w.allRefreshedIn)
	if len(unverified) == 0 || w.allRefreshedIn != w.client.Generation() {
		return
	}

	first := slices.MinFunc(unverified, compareForProbe)
	for _, s := range unverified {
		needsProbe := s == first || w.probes.foundGoneSince(s)
		// Unless we ask again, the rules wait ever longer between tries at a core that is down.
		askAgain := s == first && time.Since(w.probeAskedAt) >= maxRoundInterval/2
		if askAgain || (needsProbe && !s.leg.needsVerify) {
			s.leg.needsVerify = true
			w.probeAskedAt = time.Now()
			w.reportChange(s.leg.id)
		}
	}
}

// checkBehindSCP has the oldest session probed once in each check interval, if nothing else would show a restart.
func (w *watcher) checkBehindSCP() {
	if !w.isBehindSCP() || time.Now().Before(w.nextSCPCheck) {
		return
	}
	w.nextSCPCheck = time.Now().Add(w.settings().CheckInterval)
	var first *session
	for _, s := range w.byLocation {
		isCandidate := s.isCurrent() && !s.Stopped && w.onlyProbeShowsRestart(s)
		if isCandidate && (first == nil || compareForProbe(s, first) < 0) {
			first = s
		}
	}
	if first != nil && !first.leg.needsVerify {
		first.leg.needsVerify = true
		w.reportChange(first.leg.id)
	}
}

// compareForProbe puts the session first whose probe says most: the oldest that cannot have been replaced.
func compareForProbe(a, b *session) int {
	switch {
	case a.MaybeReplaced && !b.MaybeReplaced:
		return 1
	case b.MaybeReplaced && !a.MaybeReplaced:
		return -1
	}
	return cmp.Or(cmp.Compare(a.CreatedIn, b.CreatedIn), a.leg.id.TMGI.Compare(b.leg.id.TMGI))
}
