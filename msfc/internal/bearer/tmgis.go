package bearer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/msf-gateway/msf/tmgimap"
)

// Outcome is what became of one TMGI of a request.
type Outcome struct {
	TMGI    tmgimap.TMGI
	Expires time.Time
	Err     error
}

// Allocate gives owner n new TMGIs, or as many as it can with the reason why not all.
func (s *Service) Allocate(_ context.Context, owner Owner, n int) ([]Lease, error) {
	p, err := s.policy(owner)
	if err != nil {
		return nil, err
	}
	entries, leases, short := s.draw(owner, p, n)
	if len(entries) == 0 {
		return nil, short
	}
	err = s.commit(Change{Leases: leases, Cursor: leases[len(leases)-1].TMGI.ServiceID()})
	for _, e := range entries {
		s.leave(e)
	}
	if err != nil {
		return nil, err
	}
	return leases, short
}

// draw sets aside up to n free TMGIs, and gives the caller their turns. It goes
// round the range, so that a TMGI rests as long as possible before it is used again.
func (s *Service) draw(owner Owner, p Policy, n int) (entries []*entry, leases []Lease, short error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	a := s.account(owner)
	if room := max(p.MaxTMGIs-a.used.tmgis, 0); p.MaxTMGIs > 0 && n > room {
		n, short = room, fmt.Errorf("%w: the peer may hold %d TMGIs", ErrQuota, p.MaxTMGIs)
	}
	first, last := s.o.ServiceIDs[0], s.o.ServiceIDs[1]
	expires := time.Now().Add(s.o.Lifetime)
	for tries := last - first + 1; len(entries) < n; tries-- {
		if tries == 0 {
			return entries, leases, errors.Join(short, fmt.Errorf("%w: every local TMGI is in use", ErrResources))
		}
		if s.cursor++; s.cursor < first || s.cursor > last {
			s.cursor = first
		}
		tmgi, err := tmgimap.New(s.cursor, s.o.PLMN)
		if err != nil {
			return entries, leases, err
		}
		// A notice that is still on its way would seem to concern the new lease.
		if s.entries[tmgi] == nil && a.untold[tmgi] == 0 {
			e := s.newEntry(tmgi, owner)
			e.claim.tmgis = 1
			s.recharge(e)
			entries, leases = append(entries, e), append(leases, Lease{TMGI: tmgi, Owner: owner, Expires: expires})
		}
	}
	return entries, leases, short
}

// Refresh extends TMGIs that owner holds.
func (s *Service) Refresh(ctx context.Context, owner Owner, tmgis []tmgimap.TMGI) []Outcome {
	expires := time.Now().Add(s.o.Lifetime)
	return s.eachOwned(ctx, owner, tmgis, func(e *entry) error {
		lease := e.lease
		lease.Expires = expires
		return s.commit(Change{Leases: []Lease{lease}})
	})
}

// Release frees TMGIs that owner holds, and ends their bearers.
func (s *Service) Release(ctx context.Context, owner Owner, tmgis []tmgimap.TMGI) []Outcome {
	return s.eachOwned(ctx, owner, tmgis, func(e *entry) error { return s.release(ctx, e, nil) })
}

// Held lists owner's TMGIs, in order.
func (s *Service) Held(owner Owner) []tmgimap.TMGI {
	s.mu.Lock()
	defer s.mu.Unlock()
	entries := s.account(owner).entries
	held := slices.DeleteFunc(slices.Collect(maps.Keys(entries)), func(t tmgimap.TMGI) bool { return entries[t].heldBy(owner) != nil })
	slices.SortFunc(held, tmgimap.TMGI.Compare)
	return held
}

// Revoke takes away all of owner's TMGIs, and tells it so as if they had expired.
func (s *Service) Revoke(ctx context.Context, owner Owner) error {
	return firstFault(s.eachOwned(ctx, owner, s.Held(owner), func(e *entry) error { return s.expire(ctx, e) }))
}

// firstFault ignores the TMGIs that went while a list of them was worked through.
func firstFault(outcomes []Outcome) error {
	for _, o := range outcomes {
		if o.Err != nil && !errors.Is(o.Err, ErrUnknownTMGI) && !errors.Is(o.Err, ErrNotAuthorized) {
			return o.Err
		}
	}
	return nil
}

// eachOwned works on each TMGI in its turn. One that is listed twice is worked on once.
func (s *Service) eachOwned(ctx context.Context, owner Owner, tmgis []tmgimap.TMGI, work func(*entry) error) []Outcome {
	outcomes := make([]Outcome, 0, len(tmgis))
	seen := make(map[tmgimap.TMGI]bool, len(tmgis))
	for _, tmgi := range tmgis {
		if !seen[tmgi] {
			seen[tmgi], outcomes = true, append(outcomes, Outcome{TMGI: tmgi})
		}
	}
	each(len(outcomes), func(i int) {
		o := &outcomes[i]
		e, err := s.enterAs(ctx, owner, o.TMGI)
		if o.Err = err; err == nil {
			defer s.leave(e)
			o.Err, o.Expires = work(e), e.lease.Expires
		}
	})
	return outcomes
}

// expire ends a TMGI against its owner's will.
func (s *Service) expire(ctx context.Context, e *entry) error {
	var notices []Notice
	for _, b := range e.live() {
		notices = append(notices, b.ended(ByExpiry))
	}
	notices = append(notices, Notice{ID: ID{TMGI: e.lease.TMGI}, Owner: e.lease.Owner, Event: Expired})
	err := s.release(ctx, e, notices)
	if err == nil {
		s.o.Log.Info("TMGI expired", "peer", e.lease.Owner, "tmgi", e.lease.TMGI, "bearers", len(notices)-1)
	}
	return err
}

// release ends a TMGI and its bearers in one step.
func (s *Service) release(ctx context.Context, e *entry, notices []Notice) error {
	c, live := Change{Notices: notices}, e.live()
	s.retire(&c, live)
	if len(c.GoneBearers) == len(e.bearers) {
		c.GoneLeases = []tmgimap.TMGI{e.lease.TMGI}
	} else {
		lease := e.lease
		lease.Ending = true
		c.Leases = []Lease{lease}
	}
	return s.end(ctx, e, c, live)
}
