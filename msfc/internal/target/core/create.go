package core

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// openSession gives a leg that has no session its current one.
func (t *Target) openSession(ctx context.Context, leg *legSessions, want desiredSession) error {
	leased := t.leasedTMGI(leg.id.TMGI)
	maxSessions := t.settings().MaxSessions
	switch {
	case want.Area.isEmpty():
		return fmt.Errorf("%w: the table gives it no TAI or NR cell", model.ErrUnknownArea)
	case leased != nil && leased.lost:
		return errTMGILost
	case maxSessions > 0 && len(t.byToken) >= maxSessions:
		return fmt.Errorf("%w: max_sessions is %d", model.ErrResources, maxSessions)
	}

	hasOtherFlow := slices.ContainsFunc(t.sessionsOfOtherFlows(leg), (*session).isCurrent)
	want.LocationDependent = t.settings().LocationDependent || hasOtherFlow
	s, _, err := t.create(ctx, "create", leg, want)
	if want.LocationDependent && !hasOtherFlow && mayRefuseLocationDependent(err) {
		want.LocationDependent = false
		s, _, err = t.create(ctx, "create", leg, want)
		if err == nil {
			t.warn(leg, "the core refuses a location-dependent session; set location_dependent: false")
		}
	}
	if err == nil {
		leg.Current = s
		return nil
	}
	if s != nil {
		leg.PendingDelete = append(leg.PendingDelete, s)
		deleteErr := t.deletePending(ctx, leg, want)
		return errors.Join(err, deleteErr)
	}

	cause := causeOf(err)
	switch {
	case sbi.MayHaveHappened(err):
		t.reportOrphan(leg, err.Error())
	case cause == causeAlreadyCreated && hasOtherFlow:
		return fmt.Errorf("%w: %w; several flows on a TMGI need location_dependent: true from the first on",
			model.ErrOverlap, err)
	case cause == causeAlreadyCreated:
		err = fmt.Errorf("%w; if an earlier create left a session there, "+
			"delete that in the core, or have the AS take another TMGI", err)
	case cause == causeUnknownTMGI && leased != nil:
		t.markLost(leased)
	case cause == causeUnknownTMGI:
		err = fmt.Errorf("%w; this core takes only TMGIs that it has issued, so see tmgi.source and session_id", err)
	}
	return withReason(err)
}

// sessionPath is what a Location must end in. Anything else is not ours to delete.
var sessionPath = regexp.MustCompile(`/mbs-sessions/[^/?#]*[^/?#.][^/?#]*$`)

// create asks for a session, and also returns the generation of the request. A session that is
// returned with an error exists in the core, but is of no use, and the caller has to delete it.
func (t *Target) create(
	ctx context.Context, operation string, leg *legSessions, want desiredSession,
) (*session, sbi.Generation, error) {
	s := &session{
		Token:             rand.Text(),
		digests:           want.digests,
		AreaSample:        want.Area.sample(),
		LocationDependent: want.LocationDependent,
		leg:               leg,
	}
	if !want.WantTMGI {
		s.issued = t.leasedTMGI(leg.id.TMGI)
	}
	// The token is known before the request is sent, since a notification can overtake the answer.
	t.byToken[s.Token] = s
	want.Subscription = t.subscriptionFor(s, want)

	request := t.api.create(want.sessionJSON)
	request.Creates = operation == "create"
	request.GracePeriod = gracePeriod
	sentAt := time.Now()
	response, err := t.send(ctx, operation, request)
	if err == nil && !sessionPath.MatchString(response.Location) {
		err = fmt.Errorf("%s: status %d without the Location of a session", operation, response.Status)
	}
	if err == nil || sbi.MayHaveHappened(err) {
		t.markOtherFlowsMaybeReplaced(leg, cmp.Or(response.Generation, t.client.Generation()))
	}
	if err != nil {
		delete(t.byToken, s.Token)
		return nil, response.Generation, err
	}

	s.CreatedIn = response.Generation
	if t.isBehindSCP() {
		s.CreatedIn = t.client.Instant()
	}
	s.verifiedIn = response.Generation
	if t.instance() != nil {
		s.Instance = t.instance().ID
	}
	s.Root = t.apiRoot()
	t.setLocation(s, response.Location)

	// Even of an unreadable answer, the part that could be read is needed to undo the create.
	var answer sessionAnswer
	decodeErr := response.Decode(&answer)
	acceptErr := t.acceptCreated(s, want, answer)
	err = errors.Join(decodeErr, acceptErr)
	if t.repeatedDeletes[s.Location].After(sentAt) {
		s.MaybeDeleted = true
		err = errors.New("its Location is one that we were deleting again")
	}
	if err != nil {
		return s, response.Generation, fmt.Errorf("%s: %w", operation, err)
	}

	s.AreaSession = answer.Session.AreaSession
	if answer.Session.Subscription.URI != "" {
		s.CallbackRoot = t.driver.callbackRoot()
		t.setExpiry(s, sbi.Resolve(s.Location, answer.Session.Subscription.URI), answer.Session.Subscription.Expires)
	} else {
		_ = t.subscribe(ctx, s, want) // The bearer does not depend on it.
	}
	return s, response.Generation, nil
}

// markOtherFlowsMaybeReplaced follows a create that may have made a session. If the core has
// restarted, it is the new session with which the probes of the TMGI's other flows would conflict.
func (t *Target) markOtherFlowsMaybeReplaced(leg *legSessions, generation sbi.Generation) {
	for _, other := range t.sessionsOfOtherFlows(leg) {
		if !other.MaybeReplaced && !t.isVerified(other, generation) {
			other.MaybeReplaced = true
		}
	}
}

// acceptCreated takes the answer to a create, and checks that the session is what was asked for.
func (t *Target) acceptCreated(s *session, want desiredSession, answer sessionAnswer) error {
	named := cmp.Or(answer.Session.TMGI, answer.Session.ID.TMGI)
	if named != (tmgiJSON{}) {
		tmgi, err := named.parse()
		switch {
		case err != nil:
			return err
		case want.WantTMGI:
			t.acceptAssignedTMGI(s, tmgi, answer.Session.Expires)
		case tmgi != s.leg.id.TMGI:
			return fmt.Errorf("the core made a session for TMGI %s instead", tmgi)
		}
	}

	// Tunnels that are set already came in a notification, which is newer than this answer.
	if want.WantTunnel && !s.Tunnel.IsValid() {
		tunnels, err := t.readTunnels(s, answer.Session.Tunnels)
		if err != nil {
			return err
		}
		s.setTunnels(tunnels)
	}

	t.applyAnswer(s, answer)
	if s.Stopped || s.isGone() {
		return errors.New("the core ended the session as it began")
	}
	return nil
}

// applyAnswer takes what any answer may say of a session.
func (t *Target) applyAnswer(s *session, answer sessionAnswer) {
	if answer.reducesArea() {
		t.warn(s.leg, "the core serves only part of a bearer's area")
	}
	t.applyEvents(s, answer.Events)
}
