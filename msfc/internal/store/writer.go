package store

import (
	"context"
	"errors"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
)

// groupInterval is the least time between transactions while changes arrive concurrently.
// With a fast disk, small groups would otherwise keep a whole processor busy.
const groupInterval = time.Millisecond

// runWriter commits the jobs that wait, and stores each step of the wall clock, until the store is closed.
func (s *Store) runWriter(storedSkew time.Duration) {
	defer close(s.stopped)
	ticker := time.NewTicker(clockInterval)
	defer ticker.Stop()

	var nextGroupAt time.Time
	for {
		storedSkew = s.storeClockStep(storedSkew)
		select {
		case <-ticker.C:
		case <-s.closing:
			return
		case <-s.queue.posted:
			time.Sleep(time.Until(nextGroupAt))
			group, more := s.queue.take(s.backend.maxWrites())
			if len(group) > 1 && !more {
				nextGroupAt = time.Now().Add(groupInterval)
			}
			s.commitGroup(group)
		}
	}
}

// storeClockStep stores the skew if the wall clock has stepped, and returns the skew that is stored now.
func (s *Store) storeClockStep(storedSkew time.Duration) time.Duration {
	skew := s.clock.skew()
	step := (skew - storedSkew).Abs()
	if step < minClockStep {
		return storedSkew
	}
	if err := s.commit([]write{skewSetting(skew)}); err != nil {
		return storedSkew
	}
	return skew
}

// commitGroup stores in one transaction those jobs that there is room for, and answers all.
func (s *Store) commitGroup(group []*job) {
	space := s.backend.space()
	var admitted []*job
	for _, j := range group {
		if err := s.admit(j, space); err != nil {
			j.done <- err
			continue
		}
		admitted = append(admitted, j)
	}
	if len(admitted) == 0 {
		return
	}
	writes, cursorSteps := s.writesOf(admitted)
	err := s.commit(writes)
	if err == nil {
		s.cursorSteps = cursorSteps
	}

	// A full etcd still takes deletions, and a stop can be stored as those.
	backend, canDelete := s.backend.(deleter)
	takesOnlyDeletes := canDelete && errors.Is(err, rpctypes.ErrNoSpace)
	for _, j := range admitted {
		if takesOnlyDeletes && j.kind == stopChange && !s.sealer.addsTMGIOrBearer(j.writes) {
			j.done <- s.sealer.commitAsDeletes(backend, j.writes)
		} else {
			j.done <- err
		}
	}
}

// writesOf returns the writes of some jobs, without each cursor that a later one has overtaken. It also
// returns the steps of the cursor that is stored after them.
func (s *Store) writesOf(jobs []*job) (writes []write, cursorSteps uint64) {
	cursorSteps = s.cursorSteps
	for _, j := range jobs {
		for _, w := range j.writes {
			overtaken := w.isSetting(cursorKey) && j.cursorSteps < cursorSteps
			if !overtaken {
				writes = append(writes, w)
			}
		}
		cursorSteps = max(cursorSteps, j.cursorSteps)
	}
	return writes, cursorSteps
}

// commit stores one transaction, and records whether that has worked.
func (s *Store) commit(writes []write) error {
	if err := s.commitIfLeading(writes); err != nil {
		s.failures.Add(1)
		s.lastFailure.Store(&err)
		return err
	}
	s.lastFailure.Store(nil)

	s.unmeasuredBytes += sizeOf(writes)
	if s.unmeasuredBytes >= maxGroupBytes {
		s.unmeasuredBytes = 0
		s.measureNow.Notify()
	}
	return nil
}

func (s *Store) commitIfLeading(writes []write) error {
	if err := context.Cause(s.backend.leadership()); err != nil {
		return err
	}
	return s.sealer.commit(writes)
}
