package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxBatch is the most TMGIs in one request (TS 29.532 clause 6.1.6.2.2).
	maxBatch = 255
	// maxEmptyAnswers is how often a core may accept an allocation and give no new TMGI.
	maxEmptyAnswers = 3
)

// Allocate implements [target.Issuer].
func (t *Target) Allocate(ctx context.Context, n int) ([]model.Outcome, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var granted []model.Outcome
	var emptyAnswers int
	batchSize := maxBatch
	for len(granted) < n {
		batchSize = min(batchSize, n-len(granted))
		got, err := t.allocateInTime(ctx, batchSize)
		granted = append(granted, got...)

		poolIsShort := isForbiddenWithoutCause(err) || causeOf(err) == causeInsufficientResources
		// TS 29.532 table 6.1.3.2.3.1-3 has this cause for a number that the core does not take.
		tooManyAtOnce := causeOf(err) == causeIncorrectIE
		switch {
		case (poolIsShort || tooManyAtOnce) && batchSize > 1:
			batchSize /= 2 // A core grants all of a request or nothing.
		case poolIsShort:
			return granted, fmt.Errorf("%w: %w", model.ErrResources, err)
		case err != nil:
			return granted, withReason(err)
		case len(got) == 0:
			emptyAnswers++
			if emptyAnswers == maxEmptyAnswers {
				return granted, errors.New("the core accepts the allocation, but gives no new TMGI")
			}
		}
	}
	return granted, nil
}

// allocateInTime gives back what is granted too late.
func (t *Target) allocateInTime(ctx context.Context, n int) ([]model.Outcome, error) {
	var got []model.Outcome
	allocate := func(ctx context.Context) (err error) {
		got, err = t.allocateBatch(ctx, n)
		return err
	}
	giveBack := func() {
		for _, granted := range got {
			t.releaseLater(granted.TMGI)
		}
	}
	err := t.runDetached(ctx, allocate, giveBack)
	return got, err
}

// allocateBatch asks once. The watcher gives back what is granted but not returned.
func (t *Target) allocateBatch(ctx context.Context, n int) ([]model.Outcome, error) {
	request := t.api.allocate(tmgiRequest{Number: n})
	request.Creates = true
	request.GracePeriod = gracePeriod
	sentAt := time.Now()
	response, err := t.send(ctx, "allocate", request)
	if err != nil {
		return nil, err
	}

	// Even an answer that is of no use may name TMGIs, which have to be given back.
	answer, decodeErr := t.api.decodeAllocated(response)
	expires, expiryErr := parseExpiry(answer.Expires)
	tmgis, tmgiErr := answer.distinctTMGIs()
	answerIsUsable := decodeErr == nil && expiryErr == nil

	var got []model.Outcome
	for _, tmgi := range tmgis {
		old := t.issued[tmgi]
		if old != nil {
			t.markLost(old)
		}
		// A session that had it assigned, or a release of ours, could still take it from its new holder.
		wasAssigned := old != nil && !old.leased
		atRisk := wasAssigned || t.pendingReleases[tmgi] != nil || t.repeatedReleases[tmgi].After(sentAt)
		if answerIsUsable && len(got) < n && !atRisk {
			got = append(got, model.Outcome{TMGI: tmgi, Expires: expires})
			t.granted[tmgi] = true
		} else {
			t.releaseLater(tmgi)
		}
	}
	firstErr := cmp.Or(decodeErr, expiryErr, tmgiErr)
	return got, firstErr
}

// distinctTMGIs returns the valid TMGIs of an answer, each once, and the error of the first that is not valid.
func (a tmgiAnswer) distinctTMGIs() (tmgis []tmgimap.TMGI, firstErr error) {
	seen := map[tmgimap.TMGI]bool{}
	for _, listed := range a.TMGIs[:min(len(a.TMGIs), 2*maxBatch)] {
		tmgi, err := listed.parse()
		if err != nil && firstErr == nil {
			firstErr = err
		}
		if err == nil && !seen[tmgi] {
			seen[tmgi] = true
			tmgis = append(tmgis, tmgi)
		}
	}
	return tmgis, firstErr
}

// Refresh implements [target.Issuer].
func (t *Target) Refresh(ctx context.Context, tmgis []tmgimap.TMGI) []model.Outcome {
	t.mu.Lock()
	defer t.mu.Unlock()
	all := make([]*issuedTMGI, len(tmgis))
	for i, tmgi := range tmgis {
		all[i] = t.issued[tmgi]
		if all[i] == nil {
			all[i] = &issuedTMGI{lost: true}
		}
	}

	results := t.refreshAll(ctx, all)
	outcomes := make([]model.Outcome, len(tmgis))
	for i, issued := range all {
		outcomes[i] = model.Outcome{TMGI: tmgis[i], Expires: issued.expires, Err: results[issued]}
		if issued.lost {
			outcomes[i].Err = errTMGILost
		}
	}
	return outcomes
}

// refreshAll refreshes the TMGIs that are not lost, in batches, and returns the result of each.
// One unknown TMGI fails its whole batch, which is then halved until that TMGI stands alone.
func (t *Target) refreshAll(ctx context.Context, all []*issuedTMGI) map[*issuedTMGI]error {
	results := map[*issuedTMGI]error{}
	var batches [][]*issuedTMGI
	// After a request without an answer no more are sent, since they would only wait as long again.
	var outage error
	refresh := func(batch []*issuedTMGI) {
		err := outage
		if err == nil {
			err = t.refreshInTime(ctx, batch)
		}
		if causeOf(err) == causeUnknownTMGI && len(batch) > 1 {
			half := len(batch) / 2
			batches = append(batches, batch[:half], batch[half:])
			return
		}
		unanswered := err != nil && sbi.ProblemIn(err).Status == 0 && !errors.Is(err, errBadExpiry)
		if unanswered {
			outage = err
		}
		for _, issued := range batch {
			results[issued] = withReason(err)
		}
	}

	notLost := slices.DeleteFunc(slices.Clone(all), func(issued *issuedTMGI) bool { return issued.lost })
	batches = slices.Collect(slices.Chunk(notLost, maxBatch))
	for len(batches) > 0 {
		round := batches
		batches = nil
		t.inParallel(len(round), func(i int) { refresh(round[i]) })
	}
	return results
}

func (t *Target) refreshInTime(ctx context.Context, batch []*issuedTMGI) error {
	ctx, cancel := t.withTimeout(ctx)
	defer cancel()
	_, err := t.refreshBatch(ctx, batch)
	return err
}

// refreshBatch asks once, and returns the generation of the request. Success covers every TMGI,
// whichever of them the answer lists.
func (t *Target) refreshBatch(ctx context.Context, batch []*issuedTMGI) (sbi.Generation, error) {
	var body tmgiRequest
	for _, issued := range batch {
		body.TMGIs = append(body.TMGIs, tmgiToJSON(issued.tmgi))
	}
	response, err := t.send(ctx, "refresh", t.api.allocate(body))
	if causeOf(err) == causeUnknownTMGI && len(batch) == 1 {
		t.markLost(batch[0])
	}
	if err != nil {
		return response.Generation, err
	}

	answer, err := t.api.decodeAllocated(response)
	if err != nil {
		return response.Generation, fmt.Errorf("%w: %w", errBadExpiry, err)
	}
	expires, err := parseExpiry(answer.Expires)
	if err != nil {
		return response.Generation, err
	}
	for _, issued := range batch {
		issued.extend(expires)
	}
	return response.Generation, nil
}

// Release implements [target.Issuer].
func (t *Target) Release(ctx context.Context, tmgi tmgimap.TMGI) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	leased := t.leasedTMGI(tmgi)
	if leased == nil {
		return nil
	}
	if leased.busy {
		return errors.New("the core has not answered the release of the TMGI")
	}

	leased.busy = true
	release := func(ctx context.Context) error {
		defer func() { leased.busy = false }()
		return t.release(ctx, leased)
	}
	return t.runDetached(ctx, release, nil)
}
