package store

import (
	"fmt"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// smallUpdate is the size in bytes of the largest change to a bearer that a full store takes.
	smallUpdate = 4 << 10
	// While etcd is low on space, each owner's writes are limited by a token bucket. That holds the quota
	// divided by burstFraction, and is filled at a rate of the whole quota per refillPeriod.
	burstFraction = 64
	refillPeriod  = 24 * time.Hour
)

// Space is the room on the disk, or within etcd's quota, in bytes.
type Space struct {
	// Size is 0 if it is not known.
	Size, Free int64
	// full is set when what is left is kept for stops and refreshes. It gives the cause and the way out.
	full error
	// keepsHistory means that every change uses room, even if it replaces a record.
	keepsHistory bool
}

// Low reports whether less than 30% is free, and less than 1 GiB.
func (s Space) Low() bool { return s.Free < min(s.Size/10*3, 1<<30) }

// changeKind decides how a change is treated when room is short.
type changeKind uint8

const (
	// essentialChange is always tried, unless it adds a TMGI or a bearer. A refresh is one.
	essentialChange changeKind = iota
	// stopChange is an essential change that can also be stored as deletions.
	stopChange
	// updateChange changes bearers that go on, and nothing else.
	updateChange
)

func kindOf(c model.Change) changeKind {
	hasLiveBearer := slices.ContainsFunc(c.Bearers, func(b model.Bearer) bool { return b.State != model.Ending })
	hasLiveLease := slices.ContainsFunc(c.Leases, func(l model.Lease) bool { return !l.Ending })
	onlyEnds := !hasLiveBearer && !hasLiveLease && len(c.Peers) == 0

	// An end that neither the owner nor the operator has asked for waits until its notice can be stored.
	byOwner := len(c.Notices) == 0
	byOperator := slices.ContainsFunc(c.Notices, func(n model.Notice) bool { return n.Cause == model.ByOperator })
	switch {
	case onlyEnds && (byOwner || byOperator):
		return stopChange
	case hasLiveBearer && len(c.Leases) == 0 && len(c.Notices) == 0:
		return updateChange
	}
	return essentialChange
}

// admit refuses changes that use more room while room is short. That leaves the rest for stops and refreshes.
func (s *Store) admit(j *job, space Space) error {
	if space.full == nil && !space.Low() {
		clear(s.rateLimiters)
		return nil
	}
	adds := s.sealer.addsTMGIOrBearer(j.writes)
	if !adds && j.kind != updateChange {
		return nil
	}

	needsRoom := adds || j.size > smallUpdate
	if space.full != nil && needsRoom {
		return fmt.Errorf("%w: %w", model.ErrResources, space.full)
	}
	if !space.keepsHistory || space.Size == 0 {
		return nil
	}
	limiter := s.rateLimiter(j.owner, space)
	if !limiter.AllowN(time.Now(), j.size) {
		return fmt.Errorf("%w: etcd is nearly full, and %s has used its share of the rest", model.ErrResources, j.owner)
	}
	return nil
}

func (s *Store) rateLimiter(owner model.Owner, space Space) *rate.Limiter {
	if s.rateLimiters[owner] == nil {
		bytesPerSecond := rate.Limit(float64(space.Size) / refillPeriod.Seconds())
		s.rateLimiters[owner] = rate.NewLimiter(bytesPerSecond, int(space.Size/burstFraction))
	}
	return s.rateLimiters[owner]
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

func mebibytes(n int64) string { return fmt.Sprintf("%.1f MiB", float64(n)/(1<<20)) }
