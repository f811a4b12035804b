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
// its instance only once that is dead, and either the NRF has stopped listing it or another has taken a
// new call in its place (replacement.go).

// failurePause is how long an instance that has failed comes after all others.
const failurePause = 30 * time.Second

// selection is a target's choice among the instances that the NRF lists.
type selection struct {
	// inUse is nil before the first choice.
	inUse *sbi.Instance
	// listed is the NRF's last answer.
	listed []*sbi.Instance
	// isHolderKnown says that we know which instance has what we hold. A start or a change of the search clears it.
	isHolderKnown bool
	// isUntouched says that inUse was chosen only as the best, and that no request has had any effect there.
	isUntouched bool
	// failures holds the recent ones, by instance ID.
	failures map[string]failure
	// underWay counts the requests. idle is closed when the last of them ends.
	underWay int
	idle     chan struct{}
}

type failure struct {
	at          time.Time
	unreachable bool
	// silentSince is the first of the failures in a row that had no answer. It is zero if this one had.
	silentSince time.Time
}

// hasFailed reports whether the last request to an instance has failed, and that was not long ago.
func (s *selection) hasFailed(instance *sbi.Instance) bool {
	last, found := s.failures[instance.ID]
	return found && time.Since(last.at) < failurePause
}

// silence returns how long the instance in use has been failing to answer.
func (s *selection) silence() time.Duration {
	since := s.failures[s.inUse.ID].silentSince
	if since.IsZero() || !s.hasFailed(s.inUse) {
		return 0
	}
	return time.Since(since)
}

// alternative returns the best instance that is not in use and has not failed, or nil.
func (s *selection) alternative() *sbi.Instance {
	for _, instance := range s.listed {
		if instance.ID != s.inUse.ID && !s.hasFailed(instance) {
			return instance
		}
	}
	return nil
}

// noteResult records how a request to an instance has ended.
func (s *selection) noteResult(instance *sbi.Instance, err error) {
	maps.DeleteFunc(s.failures, func(_ string, f failure) bool { return time.Since(f.at) >= failurePause })
	unanswered := err != nil && sbi.MayHaveHappened(err) && !errors.Is(err, context.Canceled)
	switch {
	case unanswered || sbi.IsUnreachable(err):
		since := cmp.Or(s.failures[instance.ID].silentSince, time.Now())
		s.failures[instance.ID] = failure{at: time.Now(), unreachable: !unanswered, silentSince: since}
	case sbi.MayGoElsewhere(err):
		s.failures[instance.ID] = failure{at: time.Now()}
	case !errors.Is(err, sbi.ErrNotSent):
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
		return t.doAt(ctx, t.instance(), request)
	}
	if request.Creates && t.mayReplaceInstance() {
		return t.doOrReplaceInstance(ctx, request)
	}
	return t.doAtSelected(ctx, request)
}

// doAtSelected sends a request to the instance in use, and to others for as long as we hold nothing.
func (t *Target) doAtSelected(ctx context.Context, request sbi.Request) (sbi.Response, error) {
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
		attempt := request
		attempt.HasAlternative = request.HasAlternative || hasAlternative
		response, err = t.doAt(ctx, t.selection.inUse, attempt)
		if !sbi.MayGoElsewhere(err) || ctx.Err() != nil {
			return response, err
		}
		if !hasAlternative && t.holdsAnything() {
			err = fmt.Errorf("%w; our sessions or TMGIs are at instance %.40q", err, id)
		}
	}
}

// doAt counts as under way until the caller has t.mu again, and so can record what it was given.
func (t *Target) doAt(ctx context.Context, instance *sbi.Instance, request sbi.Request) (sbi.Response, error) {
	s := &t.selection
	request.Instance = instance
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
	s.listed = listed
	if err == nil && !s.isHolderKnown {
		err = t.selectHolder(ctx, listed)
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
	return !t.holdsAnything() && s.alternative() != nil, nil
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
	// An instance that hangs, or that is behind an SCP, may never be found unreachable.
	isDead := s.failures[s.inUse.ID].unreachable || s.silence() >= maxSilenceWithSessions
	isLost := isDead && listingOf(s.inUse, listed) == nil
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
