package core

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// An instance that holds our sessions or TMGIs may be dead and yet stay listed. A failure of the link shows a
// change of producer too (TS 29.500 clause 6.5.3.3), but to leave the instance loses all that it holds, and its
// media may still flow. So it is left only for a new call, and only once another instance has accepted that.
// It is not left while that would end a call.

// These say how long the instance in use must have been silent before a new call is offered to another.
const (
	maxSilenceWithSessions    = 30 * time.Second
	maxSilenceWithoutSessions = 5 * time.Second
)

// mayReplaceInstance reports whether a new call goes to another instance, if it cannot reach the one in use.
func (t *Target) mayReplaceInstance() bool {
	s := &t.selection
	isSilent := s.inUse != nil && s.silence() > 0
	if !isSilent || s.alternative() == nil || !t.holdsAnything() {
		return false
	}

	maxSilence := maxSilenceWithoutSessions
	for _, held := range t.byLocation {
		if !held.isCurrent() {
			continue
		}
		// A session on a foreign TMGI can be created again elsewhere. This one's bearer would end with its TMGI.
		if t.leasedTMGI(held.leg.id.TMGI) != nil {
			return false
		}
		maxSilence = maxSilenceWithSessions
	}
	return s.silence() >= maxSilence
}

// doOrReplaceInstance tries the instance in use once more, and then the others. One that carries the
// request out takes its place.
func (t *Target) doOrReplaceInstance(ctx context.Context, request sbi.Request) (sbi.Response, error) {
	s := &t.selection
	dead := s.inUse
	request.HasAlternative = true
	response, err := t.doAtSelected(ctx, request)
	if !sbi.IsUnreachable(err) {
		return response, err
	}

	for range s.listed {
		if s.inUse.ID != dead.ID {
			return t.doAtSelected(ctx, request) // Another call has replaced it.
		}
		next := s.alternative()
		if next == nil || ctx.Err() != nil {
			break
		}
		response, err = t.doAt(ctx, next, request)
		if err == nil {
			t.replaceInstance(next)
		}
		if !sbi.MayGoElsewhere(err) {
			break
		}
	}
	return response, err
}

func (t *Target) replaceInstance(next *sbi.Instance) {
	s := &t.selection
	if s.inUse.ID != next.ID {
		t.log.Warn("giving up an instance of the core that does not answer; it may keep sessions that we cannot delete",
			"instance", s.inUse.ID, "sessions", len(t.byLocation))
	}
	t.useInstance(next)
	s.isHolderKnown = true
}
