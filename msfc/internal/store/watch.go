package store

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"
)

// watchInterval is how often the space is measured, and a store that has failed is tried again.
const watchInterval = time.Second

// Watch measures the space, reclaims what it may, and retries a store that has failed, until
// ctx is done. It logs each change for the worse or the better.
func (s *Store) Watch(ctx context.Context, log *slog.Logger) {
	if !s.identity.sealed {
		log.Info("the state had no valid seal, as after an older release or a full etcd, "+
			"so its records could not be counted", "in", s.backend.String())
	}

	var clearing sync.WaitGroup
	defer clearing.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	clearing.Go(func() { s.clearOutagesWhenHealthy(ctx) })

	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	var previous health
	for {
		s.backend.maintain(ctx)
		current := health{space: s.Space(), writeErr: s.Writable()}
		if ctx.Err() != nil || errors.Is(current.writeErr, ErrDeposed) {
			return
		}
		s.logHealthChange(log, previous, current)
		previous = current

		select {
		case <-ctx.Done():
			return
		case <-s.measureNow:
		case <-ticker.C:
			if current.writeErr != nil {
				// An empty change tries the store. A write also makes etcd count the pages that it has freed.
				s.queue.add(newEmptyJob())
			}
		}
	}
}

// health is what one round of [Store.Watch] has found. The zero value is healthy.
type health struct {
	space    Space
	writeErr error
}

func (s *Store) logHealthChange(log *slog.Logger, previous, current health) {
	space := current.space
	switch {
	case space.Low() && !previous.space.Low():
		log.Warn("the store is nearly full; make room before new bearers are refused",
			"in", s.backend.String(), "free", space.Free, "size", space.Size)
	case !space.Low() && previous.space.Low():
		log.Info("the store has room again", "free", space.Free)
	}

	switch {
	case current.writeErr != nil && previous.writeErr == nil:
		log.Error("the store cannot take every change; calls go on", "why", current.writeErr)
	case current.writeErr == nil && previous.writeErr != nil:
		log.Info("the store takes changes again")
	}
}
