package bearer

import (
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// commit stores a lease, some acknowledged bearers of its TMGI, and notices, in one transaction.
// A record that is of no more use is deleted instead. The caller then gives the flows their new values.
func (s *Service) commit(e *entry, lease model.Lease, bearers []model.Bearer, notices []model.Notice) error {
	change := model.Change{Notices: notices}
	for _, b := range bearers {
		if !isFullyEnded(b) {
			change.Bearers = append(change.Bearers, b)
		} else if e.flow(b.Flow).stored {
			change.GoneBearers = append(change.GoneBearers, b.ID)
		}
	}

	bearersRemain := len(change.Bearers) > 0 || e.countStoredFlows() > len(change.GoneBearers)
	awaitsRelease := e.stored && s.mustReleaseAtIssuer(e)
	keepLease := !lease.Ending || bearersRemain || awaitsRelease
	switch {
	case keepLease && !e.stored:
		s.addNewLeases(&change, lease)
	case keepLease && lease != e.lease:
		change.Leases = []model.Lease{lease}
	case !keepLease && e.stored:
		change.GoneLeases = []tmgimap.TMGI{e.tmgi}
	}

	if err := s.outbox.Commit(change); err != nil {
		return err
	}

	e.lease = lease
	e.stored = keepLease
	wroteLease := len(change.Leases) > 0 || len(change.GoneLeases) > 0
	if wroteLease {
		e.refreshUnsaved = false
	}
	e.unpublishedNotices = append(e.unpublishedNotices, notices...)
	for _, b := range bearers {
		e.flow(b.Flow).markStored(b)
	}
	return nil
}

// commitBearer stores one acknowledged bearer and notices, and leaves the lease as it is.
func (s *Service) commitBearer(e *entry, b model.Bearer, notices ...model.Notice) error {
	return s.commit(e, e.lease, []model.Bearer{b}, notices)
}

// commitAndApply stores a new value of a flow that has no proposal, and then gives the flow that value.
func (s *Service) commitAndApply(e *entry, f *flow, b model.Bearer, notices ...model.Notice) error {
	if err := s.commitBearer(e, b, notices...); err != nil {
		return err
	}
	f.Bearer = b
	return nil
}

// tryCommit runs a commit that no request waits for, and reports whether it succeeded. After a
// failure it runs no commit for the entry until a pause has passed, and has the entry reconciled then.
func (s *Service) tryCommit(e *entry, commit func() error) bool {
	if !e.dueOrSchedule(e.saving.retryAt) {
		return false
	}
	if err := commit(); err != nil {
		s.scheduleRetry(e, &e.saving, err)
		e.scheduleReconcile(e.saving.retryAt)
		return false
	}
	e.saving = attempt{}
	return true
}

func (e *entry) countStoredFlows() int {
	var count int
	for _, f := range e.flows {
		if f.stored {
			count++
		}
	}
	return count
}

// mustReleaseAtIssuer reports whether the TMGI came from a network, and has not been given back to it yet.
func (s *Service) mustReleaseAtIssuer(e *entry) bool {
	return s.issuer(e.lease.Source) != nil && !e.releasedAtIssuer
}

// addNewLeases puts leases of one source into a change. Local leases are stored with the cursor, so
// that their TMGIs are not given out again soon after a restart.
func (s *Service) addNewLeases(change *model.Change, leases ...model.Lease) {
	change.Leases = leases
	isLocal := leases[0].Source == ""
	if isLocal {
		change.Cursor, change.CursorSteps = s.tmgis.Cursor()
	}
}
