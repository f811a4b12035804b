package server

import (
	"cmp"
	"slices"

	"github.com/msf-gateway/msf/mcx/internal/uri"
)

// SetUsers replaces the served users, whose groups must exist. What is known of a user stays while
// it is reached in the same way. A user that is removed gets its cancellations, and its MuSiKs are
// revoked. If anyone has left a group, the keys are replaced.
func (s *Server) SetUsers(all []User) {
	mustRekey := s.setUsers(all)
	if mustRekey {
		s.Rekey()
	}
}

func (s *Server) setUsers(all []User) (mustRekey bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	former := s.byID
	s.users = make([]*user, 0, len(all))
	s.byID = make(map[string]*user, len(all))
	s.byPublic = make(map[string][]*user, len(all))
	for _, g := range s.groups {
		g.members = nil
		g.plan = nil
	}

	var anyLeftAGroup bool
	for _, next := range all {
		id := uri.Key(next.ID)
		// A user who comes back keeps its old state, so that no late cancellation undoes an announcement.
		known := cmp.Or(former[id], s.leaving[id])
		delete(s.leaving, id)
		delete(former, id)

		u := s.reconfigureUser(known, next)
		left := s.updateGroups(u)
		anyLeftAGroup = anyLeftAGroup || left

		public := uri.Key(next.Public)
		s.users = append(s.users, u)
		s.byID[id] = u
		s.byPublic[public] = append(s.byPublic[public], u)
	}

	for id, u := range former {
		u.Groups = nil
		u.removed = true
		s.leaving[id] = u
		left := s.updateGroups(u)
		anyLeftAGroup = anyLeftAGroup || left
	}
	return anyLeftAGroup && s.keys != nil
}

// reconfigureUser gives a user its new settings, or returns a new user if u is nil.
func (s *Server) reconfigureUser(u *user, next User) *user {
	if u == nil {
		return &user{User: next, status: map[*bearer]bearerStatus{}, delivery: newDelivery()}
	}

	sameClient := u.Public == next.Public && u.Next == next.Next
	sameAnnouncements := u.Form == next.Form && u.NoSuspensionReports == next.NoSuspensionReports
	if !sameClient || !sameAnnouncements || u.removed {
		s.resetClient(u)
	}
	if u.Public != next.Public {
		u.deregistered = false
	}
	u.User = next
	u.removed = false
	return u
}

// updateGroups makes a user a member of the groups that it names, and reports whether it has left one.
func (s *Server) updateGroups(u *user) (left bool) {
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
	for b := range u.status {
		if !u.isOffered(b) {
			s.stopListening(u, b)
			delete(u.status, b)
		}
	}
	s.enqueue(u)
	return left
}

// resetClient assumes that a client has just started. It then knows of no bearer, so it gets
// unicast until it has had its announcements again and has reported.
func (s *Server) resetClient(u *user) {
	for b := range u.status {
		s.stopListening(u, b)
	}
	// The assumption may be wrong, so what was announced must still be cancelled in the end.
	for tmgi, sent := range u.announced {
		u.announced[tmgi] = sentAnnouncement{cancel: sent.cancel}
	}
	clear(u.status)
	clear(u.awaitingRetry)
	u.registrations++
	u.locationConfigured = false
	u.ratChange = ""
	u.failures = 0
	for _, g := range u.groups {
		g.plan = nil
	}
}
