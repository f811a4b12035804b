package core

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// unsure marks the digest of a part that a PATCH may have changed. It equals no other.
func unsure(digest string) string { return "?" + sure(digest) }

func sure(digest string) string { return strings.TrimPrefix(digest, "?") }

// align makes the current session what the plan says. It retires one that must be made anew.
func (t *Target) align(ctx context.Context, l *line, p plan) error {
	if l.Current != nil && !l.Current.Stopped && l.check {
		_, err := t.vouch(ctx, l.Current, p)
		if err != nil && !errors.Is(err, errUnsure) {
			return err
		}
		l.check = false
	}
	for attempt := 1; ; attempt++ {
		s := l.Current
		if s != nil && s.Stopped {
			return nil // The rules decide whether it is made again.
		}
		if s == nil || s.gone() || s.Shape != p.Shape {
			l.retire()
			return nil
		}
		// An area that the table has lost stays as it is.
		if p.Area.empty() {
			p.AreaDigest = s.AreaDigest
			p.FSADigest = s.FSADigest
		}
		if s.digests == p.digests {
			return t.sweep(ctx, l, p)
		}
		if attempt > eraAttempts {
			return sbi.ErrNewEra
		}
		era, err := t.vouch(ctx, s, p)
		if err == nil && l.Current == s && !s.gone() {
			err = t.patch(ctx, s, p, era)
		}
		if err != nil && !errors.Is(err, sbi.ErrNewEra) {
			return err
		}
	}
}

// eraAttempts is how often a session is vouched for when eras keep ending before it is used.
const eraAttempts = 3

// patch sends the parts that differ, each whole.
func (t *Target) patch(ctx context.Context, s *session, p plan, era sbi.Era) error {
	var steps []sbi.Patch
	doubtful := s.digests
	changes := false
	for _, part := range []struct {
		has  *string
		want string
		step sbi.Patch
	}{
		{&doubtful.AreaDigest, p.AreaDigest, sbi.Patch{Op: "replace", Path: "/mbsServiceArea", Value: p.Area}},
		{&doubtful.QoSDigest, p.QoSDigest, sbi.Patch{Op: "replace", Path: "/mbsServInfo", Value: p.Info}},
		{&doubtful.FSADigest, p.FSADigest, fsaStep(s.FSADigest, p.FSAs)},
	} {
		if *part.has != part.want && part.step.Op != "" {
			steps, changes = append(steps, part.step), changes || sure(*part.has) != part.want
			*part.has = unsure(*part.has)
		}
	}
	var response sbi.Response
	var err error
	if len(steps) > 0 {
		response, err = t.call(ctx, "update", sbi.Request{Method: http.MethodPatch, URL: s.Location, Body: steps, Era: era, Linger: linger})
	}
	switch {
	case err == nil, notImplemented(err) && !changes: // Then the PATCH that we are unsure of did nothing either.
	case notFound(err):
		// Without the cause that says so, it may be only the PATCH that was not found.
		t.client.Doubt()
		if errors.Is(explain(err), model.ErrNoBearer) {
			t.forget(s)
			s.line.retire()
		}
		return explain(err)
	case sbi.MayHaveHappened(err):
		s.digests = doubtful
		return err
	default:
		return explain(err)
	}
	s.digests = p.digests
	if !p.Area.empty() {
		s.Corner = p.Area.corner()
	}
	answer := (sessionAnswer{})
	if err == nil && response.Decode(&answer) == nil {
		if tunnel, given := pickTunnel(answer.Session.Tunnels); given {
			s.Tunnel = tunnel
		}
		t.heed(s, answer)
	}
	return nil
}

// fsaStep minds that only "add" works on a member that may be absent.
func fsaStep(has string, want []string) sbi.Patch {
	const path = "/mbsFsaIdList"
	switch {
	case len(want) == 0 && sure(has) == "":
		return sbi.Patch{}
	case len(want) == 0:
		return sbi.Patch{Op: "remove", Path: path}
	case has == "" || has != sure(has):
		return sbi.Patch{Op: "add", Path: path, Value: want}
	}
	return sbi.Patch{Op: "replace", Path: path, Value: want}
}

// sweep deletes a line's litter, and gives back the TMGIs that came with it.
func (t *Target) sweep(ctx context.Context, l *line, p plan) error {
	// Each probe may add litter, so a core could keep this going.
	most := 4 * (len(l.Litter) + eraAttempts)
	for attempt := 1; len(l.Litter) > 0; {
		if attempt > most {
			return errors.New("the core answers each probe with another session")
		}
		s := l.Litter[0]
		if s.gone() {
			t.forget(s)
			if err := t.returnSide(ctx, s); err != nil {
				return err
			}
			delete(t.byToken, s.Token)
			l.Litter = l.Litter[1:]
			continue
		}
		era, err := t.vouch(ctx, s, p)
		if errors.Is(err, errUnsure) && !t.mayLearnOf(s) {
			t.orphan(l, err.Error())
			t.forget(s)
			continue
		}
		if err == nil && !s.gone() {
			err = t.remove(ctx, s, era)
		}
		attempt++
		if err != nil && !errors.Is(err, sbi.ErrNewEra) {
			return err
		}
	}
	return nil
}

// remove deletes a session that has been vouched for.
func (t *Target) remove(ctx context.Context, s *session, era sbi.Era) error {
	t.unsubscribe(ctx, s, era)
	if s.gone() {
		return nil
	}
	location := s.Location
	repeat := s.Deleting
	s.Deleting = true
	if repeat {
		t.repeats[location] = time.Now().Add(3 * linger)
	}
	_, err := t.call(ctx, "delete", sbi.Request{Method: http.MethodDelete, URL: location, Era: era, Linger: linger})
	missed := err != nil && !sbi.MayHaveHappened(err)
	if repeat {
		t.repeats[location] = time.Now()
		if missed {
			delete(t.repeats, location)
		}
	}
	if notFound(err) && !repeat && !s.Stopped {
		t.client.Doubt()
	}
	if err == nil || notFound(err) {
		t.forget(s)
		return nil
	}
	s.Deleting = repeat || !missed
	return err
}
