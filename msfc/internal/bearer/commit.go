package bearer

import (
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// commit stores a lease, some acknowledged bearers of its TMGI, and notices, in one transaction.
// A record that is of no more use is deleted instead. The caller then gives the flows their new values.
func (s *Service) commit(e *entry, lease model.Lease, bearers []model.Bearer, notices []model.Notice) error {
	c := model.Change{Notices: notices}
	for _, b := range bearers {
		if !isGone(b) {
			c.Bearers = append(c.Bearers, b)
		} else if e.flow(b.Flow).stored {
			c.GoneBearers = append(c.GoneBearers, b.ID)
		}
	}
	othersStay := e.storedFlows() > len(c.GoneBearers)
	keepLease := !lease.Ending || len(c.Bearers) > 0 || othersStay || e.stored && s.owesIssuer(e)
	switch {
	case keepLease && !e.stored:
		s.addNewLeases(&c, lease)
	case keepLease && lease != e.lease:
		c.Leases = []model.Lease{lease}
	case !keepLease && e.stored:
		c.GoneLeases = []tmgimap.TMGI{e.tmgi}
	}
	if err := s.outbox.Commit(c); err != nil {
		return err
	}
	e.lease = lease
	e.stored = keepLease
	if len(c.Leases)+len(c.GoneLeases) > 0 {
		e.refreshUnsaved = false
	}
	e.notices = append(e.notices, notices...)
	for _, b := range bearers {
		e.flow(b.Flow).markStored(b)
	}
	return nil
}

// commitBearer stores a new value of a flow that has no proposal, and gives it that value.
func (s *Service) commitBearer(e *entry, f *flow, b model.Bearer, notices ...model.Notice) error {
	if err := s.commit(e, e.lease, []model.Bearer{b}, notices); err != nil {
		return err
	}
	f.Bearer = b
	return nil
}

// persist runs a commit that no request waits for, and reports whether it succeeded. After a
// failure it tries none until a pause has passed.
func (s *Service) persist(e *entry, commit func() error) bool {
	if !e.reached(e.saving.retryAt) {
		return false
	}
	if err := commit(); err != nil {
		s.noteFailure(e, &e.saving, err)
		e.reached(e.saving.retryAt)
		return false
	}
	e.saving = attempt{}
	return true
}

func (e *entry) storedFlows() (n int) {
	for _, f := range e.flows {
		if f.stored {
			n++
		}
	}
	return n
}

func (s *Service) owesIssuer(e *entry) bool { return s.issuer(e.lease.Source) != nil && !e.returned }

// addNewLeases puts leases of one source into a change. Local ones take the cursor with them, so
// that none is given out again soon after a restart.
func (s *Service) addNewLeases(c *model.Change, leases ...model.Lease) {
	c.Leases = leases
	if leases[0].Source == "" {
		c.Cursor, c.CursorSteps = s.tmgis.Cursor()
	}
}
