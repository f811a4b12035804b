package core

import (
	"context"
	"errors"
	"net/http"
	"strings"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// verifyAttempts is how often a session is verified, if each generation ends before its Location is used.
const verifyAttempts = 3

// markUncertain marks the digest of a part that a PATCH may have changed. It then equals no real digest.
func markUncertain(digest string) string { return "?" + unmarked(digest) }

func unmarked(digest string) string { return strings.TrimPrefix(digest, "?") }

// reconcileSession makes the current session the desired one. It retires one that must be created anew.
func (t *Target) reconcileSession(ctx context.Context, leg *legSessions, want desiredSession) error {
	if err := t.verifyIfAsked(ctx, leg, want); err != nil {
		return err
	}

	for attempt := 1; ; attempt++ {
		s := leg.Current
		if s != nil && s.Stopped {
			return nil // The rules decide whether it is created again.
		}
		if s == nil || s.isGone() || s.FixedDigest != want.FixedDigest {
			leg.retireCurrent()
			return nil
		}
		want.keepAreaIfUnknown(s)
		if s.digests == want.digests {
			return t.deletePending(ctx, leg, want)
		}
		if attempt > verifyAttempts {
			return sbi.ErrGenerationEnded
		}

		err := t.verifyAndPatch(ctx, s, want)
		if err != nil && !errors.Is(err, sbi.ErrGenerationEnded) {
			return err
		}
	}
}

// verifyIfAsked verifies the current session, if the watcher has asked for that.
func (t *Target) verifyIfAsked(ctx context.Context, leg *legSessions, want desiredSession) error {
	if !leg.needsVerify || leg.Current == nil || leg.Current.Stopped {
		return nil
	}
	_, err := t.verifySession(ctx, leg.Current, want)
	if err != nil && !errors.Is(err, errUnverifiable) {
		return err
	}
	leg.needsVerify = false
	return nil
}

// verifyAndPatch sends no PATCH if the verification finds the session gone, or replaces it.
func (t *Target) verifyAndPatch(ctx context.Context, s *session, want desiredSession) error {
	generation, err := t.verifySession(ctx, s, want)
	if err != nil || !s.isCurrent() || s.isGone() {
		return err
	}
	return t.patch(ctx, s, want, generation)
}

// sessionPatch is the difference between a session and the desired one.
type sessionPatch struct {
	operations []sbi.Patch
	// changesSomething is false if the operations only restore parts that an earlier PATCH may have changed.
	changesSomething bool
	// ifUnanswered is what the session's digests become if the outcome stays unknown.
	ifUnanswered digests
}

// diff replaces each part that differs as a whole.
func diff(have digests, want desiredSession) sessionPatch {
	patch := sessionPatch{ifUnanswered: have}
	add := func(part *string, wanted string, operation sbi.Patch) {
		if *part == wanted || operation.Op == "" {
			return
		}
		patch.operations = append(patch.operations, operation)
		if unmarked(*part) != wanted {
			patch.changesSomething = true
		}
		*part = markUncertain(*part)
	}
	parts := &patch.ifUnanswered
	add(&parts.AreaDigest, want.AreaDigest, sbi.Patch{Op: "replace", Path: "/mbsServiceArea", Value: want.Area})
	add(&parts.QoSDigest, want.QoSDigest, sbi.Patch{Op: "replace", Path: "/mbsServInfo", Value: want.Info})
	add(&parts.FSADigest, want.FSADigest, fsaOperation(have.FSADigest, want.FSAs))
	return patch
}

// fsaOperation returns the zero operation if none is needed. Only "add" works on a member that may be absent.
func fsaOperation(haveDigest string, want []string) sbi.Patch {
	const path = "/mbsFsaIdList"
	mayBeAbsent := haveDigest == "" || haveDigest != unmarked(haveDigest)
	switch {
	case len(want) == 0 && unmarked(haveDigest) == "":
		return sbi.Patch{}
	case len(want) == 0:
		return sbi.Patch{Op: "remove", Path: path}
	case mayBeAbsent:
		return sbi.Patch{Op: "add", Path: path, Value: want}
	}
	return sbi.Patch{Op: "replace", Path: path, Value: want}
}

// patch updates a session that has been verified in the given generation.
func (t *Target) patch(ctx context.Context, s *session, want desiredSession, generation sbi.Generation) error {
	patch := diff(s.digests, want)
	if len(patch.operations) == 0 {
		s.markPatched(want)
		return nil
	}

	response, err := t.send(ctx, "update", sbi.Request{
		Method:      http.MethodPatch,
		URL:         s.Location,
		Body:        patch.operations,
		Generation:  generation,
		GracePeriod: gracePeriod,
	})
	if isNotImplemented(err) && !patch.changesSomething {
		// The earlier PATCH, whose outcome is unknown, cannot have done anything either.
		s.markPatched(want)
		return nil
	}
	if err != nil {
		return t.patchFailed(s, patch, err)
	}

	s.markPatched(want)
	var answer sessionAnswer
	if response.Decode(&answer) == nil {
		if len(answer.Session.Tunnels) > 0 {
			t.replaceTunnels(s, answer.Session.Tunnels)
		}
		t.applyAnswer(s, answer)
	}
	return nil
}

// patchFailed records what the error of a PATCH shows, and returns the error for the rules.
func (t *Target) patchFailed(s *session, patch sessionPatch, err error) error {
	if sbi.MayHaveHappened(err) {
		s.digests = patch.ifUnanswered
		return err
	}
	if isNotFound(err) {
		t.client.SuspectRestart()
		// Without the cause that says so, it may be only the PATCH method that was not found.
		if errors.Is(withReason(err), model.ErrNoBearer) {
			t.forgetLocation(s)
			s.leg.retireCurrent()
		}
	}
	return withReason(err)
}

// markPatched records that the core has the desired session.
func (s *session) markPatched(want desiredSession) {
	s.digests = want.digests
	if !want.Area.isEmpty() {
		s.AreaSample = want.Area.sample()
	}
}
