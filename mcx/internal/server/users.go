package server

import (
	"cmp"
	"slices"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
)

// SetUsers replaces the served users, whose groups must exist. What is known of a user stays
// while it is reached in the same way, and one that is removed gets its cancellations,
// and its MuSiKs are revoked.
// If anyone has left a group, the keys are replaced.
func (s *Server) SetUsers(all []User) {
	if s.setUsers(all) {
		s.Rekey()
	}
}

func (s *Server) setUsers(all []User) (rekey bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	former := s.byID
	left := false
	s.users = make([]*user, 0, len(all))
	s.byID = make(map[string]*user, len(all))
	s.byPublic = make(map[string][]*user, len(all))
	for _, g := range s.groups {
		g.members = nil
		g.plan = nil
	}
	for _, next := range all {
		id := uri.Key(next.ID)
		public := uri.Key(next.Public)
		// One that comes back takes its old place, so that no late cancellation undoes an announcement.
		u := cmp.Or(former[id], s.leaving[id])
		delete(s.leaving, id)
		delete(former, id)
		if u == nil {
			u = &user{User: next, hears: map[*bearer]hearing{}, delivery: newDelivery()}
		} else if u.Public != next.Public || u.Next != next.Next || u.Form != next.Form || u.Silent != next.Silent || u.removed {
			s.forget(u)
			u.away = u.away && u.Public == next.Public
		}
		u.User, u.removed = next, false
		left = s.regroup(u) || left
		s.users, s.byID[id], s.byPublic[public] = append(s.users, u), u, append(s.byPublic[public], u)
	}
	for id, u := range former {
		u.Groups = nil
		u.removed = true
		s.leaving[id] = u
		left = s.regroup(u) || left
	}
	return left && s.keys != nil
}

// regroup makes a user a member of the groups that it names, and reports whether it has left one.
func (s *Server) regroup(u *user) (left bool) {
	for _, g := range u.groups {
		if !slices.Contains(u.Groups, g.Name) {
			left = true
			for _, c := range g.calls {
				delete(c.listeners, u)
			}
		}
	}
	u.groups = nil
	for _, name := range u.Groups {
		g := s.groups[name]
		u.groups = append(u.groups, g)
		g.members = append(g.members, u)
	}
	for b := range u.hears {
		if !u.offered(b) {
			s.lose(u, b)
			delete(u.hears, b)
		}
	}
	s.enqueue(u)
	return left
}

// register takes a third-party REGISTER.
func (s *Server) register(public string, leave bool) *sipnode.Refusal {
	if s.byPublic[public] == nil {
		return forbid("the identity is not that of a served user")
	}
	for _, u := range s.byPublic[public] {
		s.forget(u)
		u.away = leave
		s.enqueue(u)
	}
	return nil
}

// forget takes a client to have just started. It then knows of no bearer, so it gets
// unicast until it has been told again and has reported.
func (s *Server) forget(u *user) {
	for b := range u.hears {
		s.lose(u, b)
	}
	// It may not have, so what it was told is still to be cancelled.
	for tmgi, t := range u.told {
		u.told[tmgi] = told{cancel: t.cancel}
	}
	clear(u.hears)
	clear(u.refused)
	u.registrations++
	u.configured = false
	u.pause = 0
	for _, g := range u.groups {
		g.plan = nil
	}
}
