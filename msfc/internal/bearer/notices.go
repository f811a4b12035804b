package bearer

import (
	"cmp"
	"slices"
)

// maxNotices is the most that wait for one owner. Beyond it the oldest go.
const maxNotices = 500_000

// stamp numbers the notices of a change, which have one owner, and makes room for them.
func (s *Service) stamp(c *Change) {
	if len(c.Notices) == 0 {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for i := range c.Notices {
		s.serial++
		c.Notices[i].Serial = s.serial
	}
	outbox := s.account(c.Notices[0].Owner).outbox
	if over := len(outbox) + len(c.Notices) - maxNotices; over > 0 {
		c.GoneNotices = append(c.GoneNotices, outbox[:over]...)
	}
}

// absorbNotices needs s.mu.
func (s *Service) absorbNotices(c Change) {
	find := func(a *account, n Notice) (int, bool) {
		return slices.BinarySearchFunc(a.outbox, n.Serial, func(n Notice, serial uint64) int { return cmp.Compare(n.Serial, serial) })
	}
	for _, n := range c.Notices {
		a := s.account(n.Owner)
		i, _ := find(a, n)
		a.outbox, s.serial = slices.Insert(a.outbox, i, n), max(s.serial, n.Serial)
		a.untold[n.TMGI]++
		signal(a.posted)
	}
	for _, n := range c.GoneNotices {
		a := s.account(n.Owner)
		i, found := find(a, n)
		if !found {
			continue
		}
		// It is at or near the front, so the front is what moves.
		copy(a.outbox[1:], a.outbox[:i])
		a.outbox = a.outbox[1:]
		if a.untold[n.TMGI]--; a.untold[n.TMGI] == 0 {
			delete(a.untold, n.TMGI)
		}
	}
}

// Posted returns a channel that is signalled when owner gets a notice.
func (s *Service) Posted(owner Owner) <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.account(owner).posted
}

// Notices returns owner's oldest notices: about limit, since it does not part an
// expiry from the ends of its bearers.
func (s *Service) Notices(owner Owner, limit int) []Notice {
	s.mu.Lock()
	defer s.mu.Unlock()
	outbox := s.account(owner).outbox
	n := min(limit, len(outbox))
	for n > 0 && n < len(outbox) && outbox[n-1].Cause == ByExpiry {
		n++
	}
	return slices.Clone(outbox[:n])
}

// Delivered forgets notices.
func (s *Service) Delivered(notices []Notice) error {
	if len(notices) == 0 {
		return nil
	}
	return s.commit(Change{GoneNotices: notices})
}
