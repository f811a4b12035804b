package server

import (
	"context"
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
)

// Sharing describes a bearer that is borrowed from another server, or that duplicates such a bearer
// (TS 23.280 10.7.3.9). It is zero for any other.
type Sharing struct {
	// ConfiguredName is the name by which groups choose the bearer, if that is not its own.
	ConfiguredName string
	// Duplicate means that it only takes the calls that find no room on a borrowed bearer.
	Duplicate bool
	// NotifyDemand is set for a borrowed bearer. It is called when one more call waits for room, and
	// must neither block nor use the server.
	NotifyDemand func()
	// MaxCalls is how many calls a borrowed bearer has room for.
	MaxCalls int
	// Announce, if it is set, sends its announcements.
	Announce func(context.Context, sipnode.Outgoing) error
}

func (b *bearer) isBorrowed() bool { return b.NotifyDemand != nil }

func (b *bearer) hasRoom() bool { return !b.isBorrowed() || b.mappedCalls() < b.MaxCalls }

func (b *bearer) isOverfull() bool { return b.isBorrowed() && b.mappedCalls() > b.MaxCalls }

func (b *bearer) mappedCalls() int {
	var count int
	for _, c := range b.calls {
		if c.isMapped() {
			count++
		}
	}
	return count
}

// admit reports whether a group may be mapped to a bearer. If a borrowed bearer is full, it records
// that the group waits, and asks for more room.
func (s *Server) admit(g *group, b *bearer, now time.Time) bool {
	if b.hasRoom() {
		delete(b.waiting, g)
		return !s.isUnneededDuplicate(g, b)
	}
	if b.waiting == nil {
		b.waiting = map[*group]time.Time{}
	}
	if now.Sub(b.waiting[g]) >= s.options.Hold {
		b.NotifyDemand()
	}
	b.waiting[g] = now
	return false
}

// isUnneededDuplicate reports whether a bearer is a duplicate that a group can do without in all its areas.
func (s *Server) isUnneededDuplicate(g *group, duplicate *bearer) bool {
	if !duplicate.Duplicate {
		return false
	}
	for _, sai := range duplicate.SAIs {
		covering := s.findBearer(func(b *bearer) bool {
			isOriginal := b.isBorrowed() && b.ConfiguredName == duplicate.ConfiguredName
			return isOriginal && slices.Contains(b.SAIs, sai) && g.isMapped(b)
		})
		if covering == nil {
			return false
		}
	}
	return true
}

// mustUnmap reports whether a call must leave its subchannel though it is not over.
func (s *Server) mustUnmap(c *call) bool {
	return c.bearer.isOverfull() || s.isUnneededDuplicate(c.group, c.bearer)
}

// Demand returns how many calls are on a borrowed bearer, or wait for room on it.
func (s *Server) Demand(name string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.bearerNamed(name)
	if b == nil {
		return 0
	}
	demand := len(b.calls)
	for g, lastVoice := range b.waiting {
		if time.Since(lastVoice) >= s.options.Hold {
			delete(b.waiting, g)
		} else if g.calls[b] == nil {
			demand++
		}
	}
	return demand
}
