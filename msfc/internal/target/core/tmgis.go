package core

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxBatch is the most TMGIs in one request (TS 29.532 clause 6.1.6.2.2).
	maxBatch = 255
	// maxParallel bounds the requests of one piece of work.
	maxParallel = 32
)

// Allocate implements [target.Issuer].
func (t *Target) Allocate(ctx context.Context, n int) ([]model.Outcome, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var granted []model.Outcome
	for batch, fruitless := maxBatch, 0; len(granted) < n; {
		batch = min(batch, n-len(granted))
		got, err := t.allocateInTime(ctx, batch)
		granted = append(granted, got...)
		short := refusedBare(err) || causeOf(err) == insufficientResources
		switch {
		case short && batch > 1:
			batch /= 2 // A core grants all of a request or nothing.
		case short:
			return granted, fmt.Errorf("%w: %w", model.ErrResources, err)
		case err != nil:
			return granted, explain(err)
		case len(got) == 0:
			fruitless++
			if fruitless == 3 {
				return granted, errors.New("the core says yes, and gives no new TMGI")
			}
		}
	}
	return granted, nil
}

// allocateInTime gives back what is granted too late.
func (t *Target) allocateInTime(ctx context.Context, n int) ([]model.Outcome, error) {
	var got []model.Outcome
	err := t.errand(ctx, func(ctx context.Context) (err error) {
		got, err = t.allocate(ctx, n)
		return err
	}, func() {
		for _, o := range got {
			t.stray(o.TMGI)
		}
	})
	return got, err
}

// allocate asks once. What is granted and not returned becomes a stray.
func (t *Target) allocate(ctx context.Context, n int) (got []model.Outcome, err error) {
	request := t.api.allocate(tmgiRequest{Number: n})
	asked := time.Now()
	request.Linger = linger
	response, err := t.call(ctx, "allocate", request)
	if err != nil {
		return nil, err
	}
	answer, err := t.api.allocated(response)
	expires, badTime := expiry(answer.Expires)
	if err == nil {
		err = badTime
	}
	usable := err == nil
	seen := map[tmgimap.TMGI]bool{}
	for _, j := range answer.TMGIs[:min(len(answer.TMGIs), 2*maxBatch)] {
		tmgi, bad := j.parse()
		if bad != nil && err == nil {
			err = bad
		}
		if bad != nil || seen[tmgi] {
			continue
		}
		seen[tmgi] = true
		old := t.grants[tmgi]
		if old != nil {
			t.lose(old)
		}
		if usable && len(got) < n && (old == nil || old.leased) && t.strays[tmgi] == nil && !t.rereleases[tmgi].After(asked) {
			got = append(got, model.Outcome{TMGI: tmgi, Expires: expires})
		} else {
			t.stray(tmgi)
		}
	}
	return got, err
}

// Refresh implements [target.Issuer].
func (t *Target) Refresh(ctx context.Context, tmgis []tmgimap.TMGI) []model.Outcome {
	t.mu.Lock()
	defer t.mu.Unlock()
	grants := make([]*grant, len(tmgis))
	for i, tmgi := range tmgis {
		grants[i] = t.grants[tmgi]
		if grants[i] == nil {
			grants[i] = &grant{lost: true}
		}
	}
	faults := t.refreshAll(ctx, grants)
	outcomes := make([]model.Outcome, len(tmgis))
	for i, g := range grants {
		outcomes[i] = (model.Outcome{TMGI: tmgis[i], Expires: g.expires, Err: faults[g]})
		if g.lost {
			outcomes[i].Err = errLost
		}
	}
	return outcomes
}

// refreshAll refreshes in batches. One unknown TMGI fails its whole batch, which is
// then halved until it stands alone.
func (t *Target) refreshAll(ctx context.Context, grants []*grant) map[*grant]error {
	faults := map[*grant]error{}
	var outage error
	batches := slices.Collect(slices.Chunk(slices.DeleteFunc(slices.Clone(grants), func(g *grant) bool { return g.lost }), maxBatch))
	for len(batches) > 0 {
		round := batches
		batches = nil
		t.sideBySide(len(round), func(i int) {
			batch := round[i]
			err := outage
			if err == nil {
				ctx, cancel := t.limit(ctx)
				defer cancel()
				_, err = t.refresh(ctx, batch)
			}
			half := len(batch) / 2
			if causeOf(err) == unknownTMGI && half > 0 {
				batches = append(batches, batch[:half], batch[half:])
				return
			}
			if err != nil && sbi.ProblemIn(err).Status == 0 && !errors.Is(err, errExpiry) {
				outage = err // The rest would only wait as long again.
			}
			for _, g := range batch {
				faults[g] = explain(err)
			}
		})
	}
	return faults
}

// refresh asks once. Success covers every TMGI, whichever the answer lists.
func (t *Target) refresh(ctx context.Context, batch []*grant) (sbi.Era, error) {
	var list []tmgiJSON
	for _, g := range batch {
		list = append(list, tmgiToJSON(g.tmgi))
	}
	response, err := t.call(ctx, "refresh", t.api.allocate(tmgiRequest{TMGIs: list}))
	if causeOf(err) == unknownTMGI && len(batch) == 1 {
		t.lose(batch[0])
	}
	if err != nil {
		return response.Era, err
	}
	answer, err := t.api.allocated(response)
	if err != nil {
		return response.Era, fmt.Errorf("%w: %w", errExpiry, err)
	}
	expires, err := expiry(answer.Expires)
	for _, g := range batch {
		if err == nil {
			g.extend(expires)
		}
	}
	return response.Era, err
}

// Release implements [target.Issuer].
func (t *Target) Release(ctx context.Context, tmgi tmgimap.TMGI) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	g := t.grants[tmgi]
	switch {
	case g == nil || !g.leased:
		return nil
	case g.busy:
		return errors.New("the core has not answered the release of the TMGI")
	}
	g.busy = true
	return t.errand(ctx, func(ctx context.Context) error {
		defer func() { g.busy = false }()
		return t.release(ctx, g)
	}, func() {})
}

// sideBySide calls work for 0 to n-1, each with t.mu, which the caller holds too.
func (t *Target) sideBySide(n int, work func(i int)) {
	var workers sync.WaitGroup
	next := 0
	for range min(n, maxParallel) {
		workers.Go(func() {
			t.mu.Lock()
			defer t.mu.Unlock()
			for next < n {
				next++
				work(next - 1)
			}
		})
	}
	t.mu.Unlock()
	defer t.mu.Lock()
	workers.Wait()
}
