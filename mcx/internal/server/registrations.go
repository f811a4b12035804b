package server

import (
	"slices"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
)

// registration is the SIP core's last REGISTER for a set of identities, until that ends.
type registration struct {
	// identities are by uri.Key. One leaves when a later registration covers it.
	identities []string
	callID     string
	cseq       uint32
	// expiry is nil if no lifetime was stated, as by a client that has no SIP core and never refreshes.
	expiry *time.Timer
}

// isRefreshedBy reports whether a REGISTER is from a client that has kept running (RFC 3261 10.2.4).
func (r *registration) isRefreshedBy(in sipnode.Incoming) bool {
	return r != nil && r.callID != "" && in.CallID == r.callID && in.CSeq > r.cseq
}

// handleRegister takes a third-party REGISTER.
func (s *Server) handleRegister(in sipnode.Incoming) *sipnode.Refusal {
	identities := s.coveredBy(in)
	if !slices.ContainsFunc(identities, s.isServed) {
		return forbid("the identity is not that of a served user")
	}
	if in.Deregister {
		s.deregister(identities)
		return nil
	}

	next := &registration{identities: identities, callID: in.CallID, cseq: in.CSeq}
	for _, identity := range identities {
		isRefresh := s.registrations[identity].isRefreshedBy(in)
		for _, u := range s.byPublic[identity] {
			if !isRefresh || u.deregistered {
				s.setRegistered(u, true)
			}
		}
	}
	s.forgetRegistrations(identities)
	for _, identity := range identities {
		s.registrations[identity] = next
	}
	if in.Lifetime > 0 {
		next.expiry = time.AfterFunc(in.Lifetime, func() { s.expire(next) })
	}
	return nil
}

func (s *Server) isServed(identity string) bool { return s.byPublic[identity] != nil }

// coveredBy returns the identities that a REGISTER is about. A core may list the associated ones only
// in the first, so those count for the end too, and for any that lists none.
func (s *Server) coveredBy(in sipnode.Incoming) []string {
	registered := uri.Key(in.Registered)
	identities := []string{registered}
	for _, associated := range in.Associated {
		identities = append(identities, uri.Key(associated))
	}
	known := s.registrations[registered]
	if known != nil && (in.Deregister || len(in.Associated) == 0) {
		identities = append(identities, known.identities...)
	}
	slices.Sort(identities)
	return slices.Compact(identities)
}

// forgetRegistrations takes identities out of their registrations, and drops each registration that
// is left with no served user.
func (s *Server) forgetRegistrations(identities []string) {
	for _, identity := range identities {
		r := s.registrations[identity]
		if r == nil {
			continue
		}
		delete(s.registrations, identity)
		r.identities = slices.DeleteFunc(r.identities, func(other string) bool { return other == identity })
		if !slices.ContainsFunc(r.identities, s.isServed) {
			s.dropRegistration(r)
		}
	}
}

func (s *Server) dropRegistration(r *registration) {
	for _, identity := range r.identities {
		delete(s.registrations, identity)
	}
	r.identities = nil
	if r.expiry != nil {
		r.expiry.Stop()
	}
}

// expire does nothing if the registration was replaced while its timer waited for the lock.
func (s *Server) expire(r *registration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.deregister(slices.Clone(r.identities))
}

func (s *Server) deregister(identities []string) {
	s.forgetRegistrations(identities)
	for _, identity := range identities {
		for _, u := range s.byPublic[identity] {
			s.setRegistered(u, false)
		}
	}
}

func (s *Server) setRegistered(u *user, isRegistered bool) {
	s.resetClient(u)
	u.deregistered = !isRegistered
	s.enqueue(u)
}
