package bearer

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// attempt is the progress of something that is tried until it works.
type attempt struct {
	busy     bool
	failures int
	// err is the last failure, and retryAt the end of the pause after it.
	err     error
	retryAt time.Time
}

// failed reports whether this is the first failure in a row, which is worth a warning.
func (a *attempt) failed(err error) (first bool) {
	longest := delivery.LastRetry
	if target.IsUnreachable(err) {
		longest = delivery.LastProbe
	}
	a.failures++
	a.err = err
	a.retryAt = time.Now().Add(delivery.Backoff(a.failures, longest))
	return a.failures == 1
}

func (s *Service) noteFailure(e *entry, a *attempt, err error) {
	log := s.log.Debug
	if a.failed(err) && !s.workers.Stopping() {
		log = s.log.Warn
	}
	log("will try again", "peer", e.lease.Owner, "tmgi", e.tmgi, "why", err)
}

// legAttempt is the progress of the calls for a leg.
type legAttempt struct {
	attempt
	// began is when the call began that is under way.
	began time.Time
	// operation and generation are those of the last call. Its failure says nothing of a later generation.
	operation  delivery.Operation
	generation uint64
}

// progress returns the attempt at a leg's present generation.
func (f *flow) progress(leg model.Leg) legAttempt {
	a := f.calls[leg.Target]
	switch {
	case a == nil:
		return legAttempt{}
	case a.generation != leg.Generation:
		return legAttempt{attempt: attempt{busy: a.busy}, began: a.began}
	}
	return *a
}

func (f *flow) setProgress(target string, a legAttempt) {
	if f.calls == nil {
		f.calls = map[string]*legAttempt{}
	}
	f.calls[target] = &a
}

// isCalling reports whether a call to a target is under way for any flow.
func (e *entry) isCalling(target string) bool {
	return slices.ContainsFunc(e.flows, func(f *flow) bool { return f.calls[target] != nil && f.calls[target].busy })
}

func (f *flow) forgetFailures() {
	for _, a := range f.calls {
		a.attempt = attempt{busy: a.busy}
	}
}

// legErrors says why the wanted legs that are not current are not.
func (s *Service) legErrors(f *flow) error {
	var all []error
	for _, leg := range f.Legs {
		if !leg.Wanted || leg.Current() {
			continue
		}
		err := f.progress(leg).err
		down := s.targetDown(leg.Target)
		if err == nil && down != nil {
			err = fmt.Errorf("it is down: %w", down)
		}
		err = cmp.Or(err, errors.New("no answer in time"))
		all = append(all, fmt.Errorf("target %s: %w", leg.Target, err))
	}
	if len(all) == 0 {
		return errors.New("it has no leg")
	}
	return errors.Join(all...)
}

func (s *Service) targetDown(name string) error {
	if s.network(name) == nil {
		return nil
	}
	return s.delivery.Target(name).Down()
}

// everyLegHasFailed reports whether no wanted leg is being tried, or has yet to be.
func (s *Service) everyLegHasFailed(f *flow) bool {
	return !slices.ContainsFunc(f.Legs, func(leg model.Leg) bool {
		a := f.progress(leg)
		untried := a.err == nil && s.targetDown(leg.Target) == nil
		return leg.Wanted && s.network(leg.Target) != nil && (a.busy || untried)
	})
}
