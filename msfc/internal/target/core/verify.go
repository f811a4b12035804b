package core

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// A core that restarts forgets its sessions and uses their Locations again, and its API has no way
// to read a session. So before a Location is used, the session is verified by these means:
//   - a refresh of the session's TMGI, if this core issued that and lets us refresh it;
//   - and the connection, if it has lasted since the core was last known to have the session;
//   - or else a probe: the same create again, which a core refuses while it has the session.
//
// A connection to an SCP outlasts a restart of the core, and so is no such proof.

// probeResults is what probes have shown of a core.
type probeResults struct {
	// In generation verifiedIn, the core still had a session that was created in generation
	// createdSince. So it has not restarted in between, and has all the younger sessions too.
	verifiedIn, createdSince sbi.Generation
	// provenAt is the instant of the last such proof, behind an SCP.
	provenAt sbi.Generation
	// foundGoneIn is when a probe last found a session gone.
	foundGoneIn sbi.Generation
	// These say that the core has been seen to refuse, or to accept, a second session with one identifier.
	refusesDuplicates, acceptsDuplicates bool
}

// foundGoneSince reports whether a probe has found some session gone since s was last verified.
func (p probeResults) foundGoneSince(s *session) bool {
	return p.foundGoneIn > max(s.verifiedIn, s.CreatedIn)
}

// extend takes the proof that a core behind an SCP has not restarted since a session was created. If that
// span overlaps the one that was proven before, the two join.
func (p *probeResults) extend(s *session, generation, now sbi.Generation) {
	if s.CreatedIn > p.provenAt || s.CreatedIn < p.createdSince {
		p.createdSince = s.CreatedIn
	}
	p.verifiedIn = generation
	p.provenAt = now
}

var errUnverifiable = errors.New("the core may have restarted, and cannot say whether it still has the session")

// isVerified reports whether a session needs no probe in a generation. It records in the
// session what the probe of an older one has shown.
func (t *Target) isVerified(s *session, generation sbi.Generation) bool {
	if t.probes.verifiedIn == generation && s.CreatedIn >= t.probes.createdSince {
		s.verifiedIn = generation
	}
	return s.verifiedIn == generation
}

// refreshSuffices reports whether a refresh of a session's TMGI is all the proof that we ask. It is
// not full proof, since a core might keep its TMGIs through a restart. But a probe can do harm: in
// a core that accepts it, a second session on a multicast channel takes the media of the first.
func (t *Target) refreshSuffices(s *session, generation sbi.Generation) bool {
	if s.issued == nil || s.issued.refreshRefused {
		return false
	}
	sendsMulticast := t.settings().Exit.Interface != ""
	return sendsMulticast || t.probes.acceptsDuplicates || generation == t.firstGeneration
}

func (t *Target) isBehindSCP() bool { return t.settings().Client.SCP != nil }

// onlyProbeShowsRestart reports whether a session has to be probed even though its generation goes on.
func (t *Target) onlyProbeShowsRestart(s *session) bool {
	hasRefresh := s.issued != nil && !s.issued.refreshRefused
	return t.isBehindSCP() && !hasRefresh && !t.probes.acceptsDuplicates
}

// verifySession returns a generation in which the session's Location may be used, unless it finds
// the session gone. A probe may put a new session in its place.
func (t *Target) verifySession(ctx context.Context, s *session, want desiredSession) (sbi.Generation, error) {
	var coreHasTMGI bool
	if s.issued != nil && !s.isGone() {
		generation, err := t.refreshBatch(ctx, []*issuedTMGI{s.issued})
		coreHasTMGI = err == nil || errors.Is(err, errBadExpiry)
		if coreHasTMGI && t.refreshSuffices(s, generation) {
			return generation, nil
		}
		if !coreHasTMGI && !s.isGone() && !isFinalRefusal(err) {
			return 0, err
		}
	}

	generation, err := t.verifyByProbe(ctx, s, want)
	if errors.Is(err, errUnverifiable) && coreHasTMGI {
		s.verifiedIn = generation
		return generation, nil
	}
	return generation, err
}

// verifyByProbe sends a probe if the session needs one, and if one can be sent.
func (t *Target) verifyByProbe(ctx context.Context, s *session, want desiredSession) (sbi.Generation, error) {
	generation := t.client.Generation()
	verified := t.isVerified(s, generation)
	needsProbe := !verified || t.onlyProbeShowsRestart(s)
	switch {
	case s.isGone():
		return 0, nil
	case needsProbe && s.FixedDigest == want.FixedDigest:
		return t.probe(ctx, s, want)
	case verified:
		return generation, nil
	case generation == t.firstGeneration:
		// The configuration no longer gives the same create, but only msfc is known to have restarted.
		return generation, nil
	}
	return generation, errUnverifiable
}

// maxProbesWhileFull is how often a core must say that it is full, for us to conclude that it
// has not just started. It would stay full if we deleted nothing.
const maxProbesWhileFull = 3

// probe repeats the create of a session.
func (t *Target) probe(ctx context.Context, s *session, want desiredSession) (sbi.Generation, error) {
	// A location-dependent create conflicts only within its area, and a PATCH may have moved the session out of that.
	areaIsKnown := s.AreaDigest == unmarked(s.AreaDigest)
	want.LocationDependent = s.LocationDependent && areaIsKnown
	if want.AreaDigest != s.AreaDigest {
		want.Area = s.AreaSample
		want.AreaDigest = digest(s.AreaSample)
	}
	defer t.wakeWatcher.Notify()

	created, generation, err := t.create(ctx, "probe", s.leg, want)
	if causeOf(err) == causeInsufficientResources {
		s.probesWhileFull++
	} else {
		s.probesWhileFull = 0
	}

	switch {
	case created != nil:
		usable := err == nil && created.LocationDependent == s.LocationDependent
		t.probeAccepted(ctx, s, created, want, usable)
		return generation, nil
	case causeOf(err) == causeUnknownTMGI:
		t.markFoundGone(s, generation)
		return generation, nil
	case s.probesWhileFull >= maxProbesWhileFull && !s.MaybeReplaced:
		s.verifiedIn = generation
		return generation, nil
	case isDuplicate(err):
		return generation, t.probeRefusedAsDuplicate(s, generation)
	case isFinalRefusal(err):
		s.probedIn = generation
		return generation, fmt.Errorf("%w: %w", errUnverifiable, err)
	case sbi.MayHaveHappened(err):
		s.MaybeReplaced = true
		if t.isVerified(s, t.client.Generation()) {
			t.client.SuspectRestart() // Or the next refusal would count as proof.
		}
	}
	return generation, err
}

// probeRefusedAsDuplicate handles the sign that the core has the session, or another in its place.
func (t *Target) probeRefusedAsDuplicate(s *session, generation sbi.Generation) error {
	t.probes.refusesDuplicates = true
	s.probedIn = generation
	if t.isBehindSCP() && !s.MaybeReplaced && generation >= t.probes.verifiedIn {
		t.probes.extend(s, generation, t.client.Instant())
	}
	if t.isVerified(s, generation) {
		return nil
	}

	switch {
	case s.MaybeReplaced && t.probes.foundGoneSince(s):
		t.reportOrphan(s.leg, "the core has restarted, and refuses a session in its place")
		t.forgetLocation(s)
	case s.MaybeReplaced:
		return errUnverifiable
	case generation >= t.probes.verifiedIn:
		t.probes.verifiedIn = generation
		t.probes.createdSince = s.CreatedIn
		s.verifiedIn = generation
	}
	return nil
}

// probeAccepted handles a probe of s that has created a session. That takes the place of s, if s
// is taken for gone and the new one is usable. Otherwise it is deleted.
func (t *Target) probeAccepted(ctx context.Context, s, created *session, want desiredSession, usable bool) {
	leg := s.leg
	generation := created.verifiedIn
	leg.PendingDelete = append(leg.PendingDelete, created)
	knownHowDuplicatesFare := t.probes.refusesDuplicates || t.probes.acceptsDuplicates
	if !knownHowDuplicatesFare && !s.isGone() {
		t.tryDuplicate(ctx, created, want)
	}

	// From a core that takes every create, the acceptance says nothing of s.
	if t.probes.acceptsDuplicates && !s.isGone() {
		if t.refreshSuffices(s, generation) || t.isVerified(s, generation) {
			return
		}
		if generation == t.firstGeneration {
			// Only msfc is known to have restarted, so every session counts as verified.
			t.probes.verifiedIn = generation
			t.probes.createdSince = 0
			return
		}
		t.reportOrphan(leg, "the connection was lost, and this core accepts a session twice")
	}

	t.markFoundGone(s, generation)
	if s.isCurrent() && usable && !created.isGone() {
		leg.PendingDelete[slices.Index(leg.PendingDelete, created)] = s
		leg.Current = created
	}
}

// tryDuplicate repeats the create of a session that has just been made, to learn whether the core accepts duplicates.
func (t *Target) tryDuplicate(ctx context.Context, created *session, want desiredSession) {
	leg := created.leg
	duplicate, _, err := t.create(ctx, "probe", leg, want)
	t.probes.refusesDuplicates = isDuplicate(err)
	if duplicate != nil {
		t.probes.acceptsDuplicates = !created.isGone()
		leg.PendingDelete = append(leg.PendingDelete, duplicate)
	}
}

// markFoundGone records that a probe has found a session gone. That shows a restart, unless we expected it.
func (t *Target) markFoundGone(s *session, generation sbi.Generation) {
	if !s.MaybeDeleted && !s.Stopped {
		t.probes.foundGoneIn = max(t.probes.foundGoneIn, generation)
		if t.isVerified(s, generation) {
			t.client.SuspectRestart() // The connection has not shown it.
		}
	}
	t.forgetLocation(s)
}

// sessionsToProbe lists the live sessions that are neither verified in a generation, nor have been probed in it.
func (t *Target) sessionsToProbe(generation sbi.Generation) []*session {
	var found []*session
	for _, s := range t.byLocation {
		if t.refreshSuffices(s, generation) || !s.isCurrent() || s.isGone() {
			continue
		}
		if !t.isVerified(s, generation) && s.probedIn != generation {
			found = append(found, s)
		}
	}
	return found
}

// mayVerifyByAnother reports whether a probe of some other session could yet verify s.
func (t *Target) mayVerifyByAnother(s *session) bool {
	return slices.ContainsFunc(t.sessionsToProbe(t.client.Generation()), func(other *session) bool {
		joinsEarlierProof := other.CreatedIn <= t.probes.provenAt && t.probes.createdSince <= s.CreatedIn
		return other != s && !other.MaybeReplaced && (other.CreatedIn <= s.CreatedIn || joinsEarlierProof)
	})
}
