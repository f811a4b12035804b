package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// watchInterval is how often the space is measured, and a store that has failed is tried.
	watchInterval = time.Second
	// smallUpdate is the largest change to a bearer that a full store takes.
	smallUpdate = 4 << 10
	// While etcd is low on space, an owner may use this part of its size at once, and all of it in rationPeriod.
	rationBurstPart = 64
	rationPeriod    = 24 * time.Hour
)

// Space is the room on the disk, or within etcd's quota, in bytes.
type Space struct {
	// Size is 0 if it is not known.
	Size, Free int64
	// full says why what is left is kept for stops and refreshes, and the way out.
	full error
	// keepsHistory means that every change uses room, even if it replaces a record.
	keepsHistory bool
}

// Low reports whether less than 30% is free, and less than 1 GiB.
func (s Space) Low() bool { return s.Free < min(s.Size/10*3, 1<<30) }

// changeKind says how a change fares when room is short.
type changeKind uint8

const (
	// essential changes are always tried, unless they add a TMGI or a bearer. A refresh is one.
	essential changeKind = iota
	// stop is an essential change that deletions can stand in for.
	stop
	// update changes bearers that go on, and nothing else.
	update
)

func kindOf(c model.Change) changeKind {
	hasLiveBearer := slices.ContainsFunc(c.Bearers, func(b model.Bearer) bool { return b.State != model.Ending })
	hasLiveLease := slices.ContainsFunc(c.Leases, func(l model.Lease) bool { return !l.Ending })
	// An end that neither the owner nor the operator has asked for waits until its notice can be stored.
	asked := len(c.Notices) == 0 || slices.ContainsFunc(c.Notices, func(n model.Notice) bool { return n.Cause == model.ByOperator })
	switch {
	case !hasLiveBearer && !hasLiveLease && len(c.Peers) == 0 && asked:
		return stop
	case hasLiveBearer && len(c.Leases) == 0 && len(c.Notices) == 0:
		return update
	}
	return essential
}

// admit refuses growth while room is short, which leaves the rest for stops and refreshes.
func (s *Store) admit(j *job, space Space) error {
	if space.full == nil && !space.Low() {
		clear(s.rations)
		return nil
	}
	adds := s.ledger.adds(j.writes)
	if !adds && j.kind != update {
		return nil
	}
	if space.full != nil && (adds || j.octets > smallUpdate) {
		return fmt.Errorf("%w: %w", model.ErrResources, space.full)
	}
	if !space.keepsHistory || space.Size == 0 {
		return nil
	}
	if s.rations[j.owner] == nil {
		perSecond := rate.Limit(float64(space.Size) / rationPeriod.Seconds())
		s.rations[j.owner] = rate.NewLimiter(perSecond, int(space.Size/rationBurstPart))
	}
	if !s.rations[j.owner].AllowN(time.Now(), j.octets) {
		return fmt.Errorf("%w: etcd is nearly full, and %s has used its share of the rest", model.ErrResources, j.owner)
	}
	return nil
}

// Space returns the room as it was last measured.
func (s *Store) Space() Space { return s.backend.space() }

// Writable returns why the store cannot take every change now, or nil.
func (s *Store) Writable() error {
	full := s.Space().full
	if full != nil {
		return full
	}
	if err := s.lastFailure.Load(); err != nil {
		return fmt.Errorf("%s cannot be written: %w", s.backend, *err)
	}
	return nil
}

// Watch measures the space, reclaims what it may, and tries a store that has failed, until
// ctx is done. It logs each change for the worse or the better.
func (s *Store) Watch(ctx context.Context, log *slog.Logger) {
	if !s.identity.sealed {
		log.Info("the state had no valid seal, as after an older release or a full etcd, so its records could not be counted", "in", s.backend.String())
	}
	var forgetting sync.WaitGroup
	defer forgetting.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	forgetting.Go(func() { s.forgetOutages(ctx) })
	ticker := time.NewTicker(watchInterval)
	defer ticker.Stop()
	wasLow := false
	wasWritable := true
	for {
		s.backend.maintain(ctx)
		space := s.Space()
		trouble := s.Writable()
		if ctx.Err() != nil || errors.Is(trouble, ErrDeposed) {
			return
		}
		switch {
		case space.Low() && !wasLow:
			log.Warn("the store is nearly full; make room before new bearers are refused", "in", s.backend.String(), "free", space.Free, "size", space.Size)
		case !space.Low() && wasLow:
			log.Info("the store has room again", "free", space.Free)
		}
		switch {
		case trouble != nil && wasWritable:
			log.Error("the store cannot take every change; calls go on", "why", trouble)
		case trouble == nil && !wasWritable:
			log.Info("the store takes changes again")
		}
		wasLow = space.Low()
		wasWritable = trouble == nil
		select {
		case <-ctx.Done():
			return
		case <-s.wroteMuch:
		case <-ticker.C:
			// A write also makes etcd count the pages that it has freed.
			if trouble != nil {
				s.queue.add(newJob(nil, "", essential))
			}
		}
	}
}

func mebibytes(n int64) string { return fmt.Sprintf("%.1f MiB", float64(n)/(1<<20)) }
