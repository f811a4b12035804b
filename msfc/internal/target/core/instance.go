package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// The NRF may list several instances of a core, and each knows only its own sessions and TMGIs. So a target
// uses one at a time. It takes the best one that can be reached while it holds nothing. Otherwise it leaves
// its instance only once that cannot be reached and the NRF has stopped listing it.

// failurePause is how long an instance that has failed comes after all others.
const failurePause = 30 * time.Second

// selection is a target's choice among the instances that the NRF lists.
type selection struct {
	// inUse is nil before the first choice.
	inUse *sbi.Instance
	// isSettled is false after a start or a change of the search, until it is known which instance has what we hold.
	isSettled bool
	// isUntouched says that inUse was chosen only as the best, and that no request has had any effect there.
	isUntouched bool
	// failures holds the recent ones, by instance ID.
	failures map[string]failure
	// underWay counts the requests to inUse. idle is closed when the last of them ends.
	underWay int
	idle     chan struct{}
}

type failure struct {
	at          time.Time
	unreachable bool
}

// hasFailed reports whether the last request to an instance has failed, and that was not long ago.
func (s *selection) hasFailed(instance *sbi.Instance) bool {
	last, found := s.failures[instance.ID]
	return found && time.Since(last.at) < failurePause
}

// noteResult records how a request to an instance has ended.
func (s *selection) noteResult(instance *sbi.Instance, err error) {
	maps.DeleteFunc(s.failures, func(_ string, f failure) bool { return time.Since(f.at) >= failurePause })
	unanswered := err != nil && sbi.MayHaveHappened(err) && !errors.Is(err, context.Canceled)
	if unanswered || sbi.MayGoElsewhere(err) {
		s.failures[instance.ID] = failure{at: time.Now(), unreachable: sbi.IsUnreachable(err)}
	} else if !errors.Is(err, sbi.ErrNotSent) {
		delete(s.failures, instance.ID)
	}
	if !errors.Is(err, sbi.ErrNotSent) && !sbi.MayGoElsewhere(err) {
		s.isUntouched = false
	}
}

// best returns the first instance that has not failed, or else the one whose failure is the oldest.
func (s *selection) best(listed []*sbi.Instance) *sbi.Instance {
	for _, instance := range listed {
		if !s.hasFailed(instance) {
			return instance
		}
	}
	return slices.MinFunc(listed, func(a, b *sbi.Instance) int {
		return s.failures[a.ID].at.Compare(s.failures[b.ID].at)
	})
}

// listingOf returns the entry of the NRF's list that stands for an instance, or nil.
func listingOf(instance *sbi.Instance, listed []*sbi.Instance) *sbi.Instance {
	found := slices.IndexFunc(listed, func(other *sbi.Instance) bool { return other.ID == instance.ID })
	if found < 0 {
		found = slices.IndexFunc(listed, instance.SharesAddress)
	}
	if found < 0 {
		return nil
	}
	return listed[found]
}

// instance returns the instance in use, or nil for a core that the NRF does not find.
func (t *Target) instance() *sbi.Instance {
	if !t.settings().Client.Discovers() {
		return nil
	}
	return t.selection.inUse
}

// do sends a request, and releases t.mu while it waits. It goes on to another instance only
// with a request that has certainly not been carried out.
func (t *Target) do(ctx context.Context, request sbi.Request) (sbi.Response, error) {
	// A request for a resource goes where that resource is.
	if request.URL != "" || !t.settings().Client.Discovers() {
		return t.doAtInstance(ctx, request)
	}

	tried := map[string]bool{}
	var response sbi.Response
	var err error
	for {
		hasAlternative, selectErr := t.selectInstance(ctx)
		if selectErr != nil {
			return response, cmp.Or(err, selectErr)
		}
		id := t.selection.inUse.ID
		if tried[id] {
			return response, err
		}
		tried[id] = true
		request.HasAlternative = hasAlternative
		response, err = t.doAtInstance(ctx, request)
		if !sbi.MayGoElsewhere(err) || ctx.Err() != nil {
			return response, err
		}
		if !hasAlternative && t.holdsAnything() {
			err = fmt.Errorf("%w; our sessions or TMGIs are at instance %.40q, so no other is tried", err, id)
		}
	}
}

// doAtInstance counts as under way until the caller has t.mu again, and so can record what it was given.
func (t *Target) doAtInstance(ctx context.Context, request sbi.Request) (sbi.Response, error) {
	s := &t.selection
	request.Instance = t.instance()
	if s.underWay == 0 {
		s.idle = make(chan struct{})
	}
	s.underWay++
	t.mu.Unlock()
	response, err := t.client.Do(ctx, request)
	t.mu.Lock()
	s.underWay--
	if s.underWay == 0 {
		close(s.idle)
	}
	if request.Instance != nil {
		s.noteResult(request.Instance, err)
	}
	return response, err
}

// selectInstance decides where the next request goes. It reports whether another instance could
// take it after a failure.
func (t *Target) selectInstance(ctx context.Context) (hasAlternative bool, err error) {
	s := &t.selection
	t.mu.Unlock()
	listed, err := t.client.Instances(ctx)
	t.mu.Lock()
	if err == nil && !s.isSettled {
		err = t.settleSelection(ctx, listed)
	} else if s.inUse != nil {
		err = nil // The instance in use may well outlast its listing.
	}
	if err != nil || len(listed) == 0 {
		return false, err
	}

	if err := t.moveToBest(ctx, listed); err != nil {
		return false, err
	}
	listing := listingOf(s.inUse, listed)
	if listing != nil {
		t.useInstance(listing)
	}
	isAlternative := func(other *sbi.Instance) bool { return other.ID != s.inUse.ID && !s.hasFailed(other) }
	return !t.holdsAnything() && slices.ContainsFunc(listed, isAlternative), nil
}

// moveToBest leaves the instance in use for a better one, if that loses nothing.
func (t *Target) moveToBest(ctx context.Context, listed []*sbi.Instance) error {
	s := &t.selection
	for t.mayLeaveInstance(listed) && s.best(listed).ID != s.inUse.ID {
		if s.underWay == 0 {
			t.useInstance(s.best(listed))
			s.isUntouched = true
			return nil
		}
		if !s.hasFailed(s.inUse) {
			return nil
		}
		// What is under way may yet leave something at the instance.
		if err := t.waitUntilIdle(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (t *Target) waitUntilIdle(ctx context.Context) error {
	idle := t.selection.idle
	t.mu.Unlock()
	defer t.mu.Lock()
	select {
	case <-idle:
		return nil
	case <-ctx.Done():
		return fmt.Errorf("%w: the instance in use has yet to answer an earlier request", sbi.ErrNotSent)
	}
}

func (t *Target) mayLeaveInstance(listed []*sbi.Instance) bool {
	s := &t.selection
	isLost := s.failures[s.inUse.ID].unreachable && listingOf(s.inUse, listed) == nil
	return isLost || !t.holdsAnything()
}

// useInstance takes a change of instance for a restart, so all that we hold is verified there.
func (t *Target) useInstance(next *sbi.Instance) {
	previous := t.selection.inUse
	t.selection.inUse = next
	if previous == nil || previous == next || next.Continues(previous) {
		return
	}
	t.client.SuspectRestart()
	if next.ID != previous.ID {
		t.log.Info("using another instance of the core", "instance", next.ID, "previous", previous.ID)
	}
}

// holdsAnything reports whether the instance in use has a session or a TMGI of ours, if only one to be given back.
func (t *Target) holdsAnything() bool {
	if t.selection.isUntouched {
		return false
	}
	if len(t.byLocation)+len(t.granted)+len(t.pendingReleases) > 0 {
		return true
	}
	for _, issued := range t.issued {
		if !issued.lost {
			return true
		}
	}
	return false
}

// settleSelection finds the instance that has what we hold. If none does, it takes the best.
func (t *Target) settleSelection(ctx context.Context, listed []*sbi.Instance) error {
	holder := t.holderOfSessions(listed)
	if holder == nil && len(listed) > 1 {
		var err error
		holder, err = t.holderOfTMGIs(ctx, listed)
		if err != nil {
			return err
		}
	}
	if !t.selection.isSettled { // Another request may have got there first.
		t.useInstance(cmp.Or(holder, listed[0]))
		t.selection.isSettled = true
		t.selection.isUntouched = holder == nil && len(listed) > 1
	}
	return nil
}

// holderOfSessions returns the instance of the youngest session that is at a listed one, or nil.
func (t *Target) holderOfSessions(listed []*sbi.Instance) *sbi.Instance {
	sessions := slices.SortedFunc(maps.Values(t.byLocation), func(a, b *session) int {
		return cmp.Compare(b.CreatedIn, a.CreatedIn)
	})
	for _, s := range sessions {
		for _, instance := range listed {
			if instance.ID == s.Instance || instance.Serves(s.Location) {
				return instance
			}
		}
	}
	return nil
}

// holderOfTMGIs asks each instance to refresh a few of our TMGIs, since the store does not say who issued them.
// It returns nil if every instance disowns them, and fails if one that may have them does not answer.
func (t *Target) holderOfTMGIs(ctx context.Context, listed []*sbi.Instance) (*sbi.Instance, error) {
	const sampleSize = 3 // Some may have expired.
	var sample []tmgiJSON
	for tmgi, issued := range t.issued {
		if !issued.lost && len(sample) < sampleSize {
			sample = append(sample, tmgiToJSON(tmgi))
		}
	}
	api := t.api
	t.mu.Unlock()
	defer t.mu.Lock()

	var outage error
	for _, instance := range listed {
		for _, tmgi := range sample {
			request := api.allocate(tmgiRequest{TMGIs: []tmgiJSON{tmgi}})
			request.Instance = instance
			request.HasAlternative = true
			_, err := t.client.Do(ctx, request)
			if err == nil {
				return instance, nil
			}
			if !isFinalRefusal(err) {
				// The error is not wrapped, or it would be taken for that of the caller's request.
				outage = fmt.Errorf("%w: instance %.40q may have our TMGIs: %s",
					sbi.ErrNotSent, instance.ID, err.Error())
				break
			}
		}
	}
	return nil, outage
}
