package bearer

import (
	"context"
	"fmt"
)

// Peer returns what owner last said of itself. Its Host is empty if it never spoke.
func (s *Service) Peer(owner Owner) Peer {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.account(owner).peer
}

// Greet records what a message says of its sender: tell changes the record. If the
// restart counter has risen, the sender has lost its state, and all that it held is
// released before Greet returns. A counter that has fallen is ignored.
func (s *Service) Greet(ctx context.Context, owner Owner, tell func(*Peer)) (Peer, error) {
	update := func() (was, now Peer) {
		was = s.Peer(owner)
		now = was
		now.Owner = owner
		if tell(&now); was.Counted && now.Restarts < was.Restarts {
			s.o.Log.Debug("restart counter fell, and is ignored", "peer", owner, "from", was.Restarts, "to", now.Restarts)
			now.Restarts = was.Restarts
		}
		return was, now
	}
	if was, now := update(); now == was {
		return now, nil
	}
	s.mu.Lock()
	greeting := s.account(owner).greeting
	s.mu.Unlock()
	select {
	case greeting <- struct{}{}:
		defer func() { <-greeting }()
	case <-ctx.Done():
		return Peer{}, fmt.Errorf("waiting for the peer's restart: %w", ctx.Err())
	}
	was, now := update()
	c := Change{Peers: []Peer{now}}
	if was.Counted && now.Restarts > was.Restarts {
		held := s.Held(owner)
		s.o.Log.Warn("peer restarted: releasing its TMGIs", "peer", owner, "tmgis", len(held))
		if err := firstFault(s.Release(ctx, owner, held)); err != nil {
			return Peer{}, err
		}
		c.GoneNotices = s.Notices(owner, maxNotices)
	}
	return now, s.commit(c)
}
