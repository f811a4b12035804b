package core

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// repeatWindow is longer than any request can last. A repeated DELETE or release that is under way
// is recorded as ending that far ahead, and one that ended that long ago is forgotten.
const repeatWindow = 3 * gracePeriod

// deletePending deletes the sessions that a leg no longer needs, and releases their assigned TMGIs.
func (t *Target) deletePending(ctx context.Context, leg *legSessions, want desiredSession) error {
	// Each probe may add a session to delete, so without a limit a core could keep this going.
	attemptsLeft := 4 * (len(leg.PendingDelete) + verifyAttempts)
	for len(leg.PendingDelete) > 0 {
		if attemptsLeft == 0 {
			return errors.New("the core answers each probe with another session")
		}
		s := leg.PendingDelete[0]
		if s.isGone() {
			if err := t.dropFirstPending(ctx, leg); err != nil {
				return err
			}
			continue
		}

		gaveUp, err := t.verifyAndDelete(ctx, s, want)
		if err != nil && !errors.Is(err, sbi.ErrGenerationEnded) {
			return err
		}
		if !gaveUp {
			attemptsLeft--
		}
	}
	return nil
}

// dropFirstPending forgets the first session of those to be deleted, which is gone from the core.
func (t *Target) dropFirstPending(ctx context.Context, leg *legSessions) error {
	s := leg.PendingDelete[0]
	t.forgetLocation(s)
	if err := t.unassignTMGI(ctx, s); err != nil {
		return err
	}
	delete(t.byToken, s.Token)
	leg.PendingDelete = leg.PendingDelete[1:]
	return nil
}

// verifyAndDelete gives up on a session that can never be verified. That one becomes an orphan.
func (t *Target) verifyAndDelete(ctx context.Context, s *session, want desiredSession) (gaveUp bool, err error) {
	generation, err := t.verifySession(ctx, s, want)
	if errors.Is(err, errUnverifiable) && !t.mayVerifyByAnother(s) {
		t.reportOrphan(s.leg, err.Error())
		t.forgetLocation(s)
		return true, nil
	}
	if err != nil || s.isGone() {
		return false, err
	}
	return false, t.deleteSession(ctx, s, generation)
}

// deleteSession deletes a session that has been verified in the given generation.
func (t *Target) deleteSession(ctx context.Context, s *session, generation sbi.Generation) error {
	t.unsubscribe(ctx, s, generation)
	if s.isGone() {
		return nil
	}

	location := s.Location
	isRepeat := s.MaybeDeleted
	s.MaybeDeleted = true
	if isRepeat {
		t.repeatedDeletes[location] = time.Now().Add(repeatWindow)
	}
	request := sbi.Request{Method: http.MethodDelete, URL: location, Generation: generation, GracePeriod: gracePeriod}
	_, err := t.send(ctx, "delete", request)
	hadNoEffect := err != nil && !sbi.MayHaveHappened(err)
	if isRepeat && hadNoEffect {
		delete(t.repeatedDeletes, location)
	} else if isRepeat {
		t.repeatedDeletes[location] = time.Now()
	}

	if isNotFound(err) && !isRepeat && !s.Stopped {
		t.client.SuspectRestart()
	}
	if err == nil || isNotFound(err) {
		t.forgetLocation(s)
		return nil
	}
	s.MaybeDeleted = isRepeat || !hadNoEffect
	return err
}
