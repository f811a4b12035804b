package core

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// open gives a line that has no session its current one.
func (t *Target) open(ctx context.Context, l *line, p plan) error {
	own := t.grants[l.id.TMGI]
	siblings := t.siblings(l)
	switch {
	case p.Area.empty():
		return fmt.Errorf("%w: the table gives it no TAI or NR cell", model.ErrUnknownArea)
	case own != nil && own.leased && own.lost:
		return errLost
	case t.o().MaxSessions > 0 && len(t.byToken) >= t.o().MaxSessions:
		return fmt.Errorf("%w: max_sessions is %d", model.ErrResources, t.o().MaxSessions)
	}
	hasOtherFlow := slices.ContainsFunc(siblings, func(s *session) bool { return s == s.line.Current })
	p.LocationDependent = t.o().LocationDependent || hasOtherFlow
	s, _, err := t.create(ctx, "create", l, p)
	switch {
	case err == nil:
		l.Current = s
		return nil
	case s != nil:
		l.Litter = append(l.Litter, s)
		return errors.Join(err, t.sweep(ctx, l, p))
	case sbi.MayHaveHappened(err):
		t.orphan(l, err.Error())
	case causeOf(err) == alreadyCreated && hasOtherFlow:
		return fmt.Errorf("%w: %w; several flows on a TMGI may need location_dependent: true", model.ErrOverlap, err)
	case causeOf(err) == alreadyCreated:
		err = fmt.Errorf("%w; if an earlier create left a session there, delete that in the core, or have the AS take another TMGI", err)
	case causeOf(err) == unknownTMGI && own != nil && own.leased:
		t.lose(own)
	case causeOf(err) == unknownTMGI:
		err = fmt.Errorf("%w; this core takes only TMGIs that it has issued, so see tmgi.source and session_id", err)
	}
	return explain(err)
}

// sessionPath is what a Location must end in. Anything else is not ours to delete.
var sessionPath = regexp.MustCompile(`/mbs-sessions/[^/?#]*[^/?#.][^/?#]*$`)

// create asks for a session. One that is returned with an error exists, and is of no use.
func (t *Target) create(ctx context.Context, operation string, l *line, p plan) (*session, sbi.Era, error) {
	s := &session{Token: rand.Text(), digests: p.digests, Corner: p.Area.corner(), LocationDependent: p.LocationDependent, line: l}
	own := t.grants[l.id.TMGI]
	if own != nil && own.leased && !p.WantTMGI {
		s.witness = own
	}
	// A notification can overtake the answer.
	t.byToken[s.Token], p.Subscription = s, t.subscription(s, p)
	request := t.api.create(p.sessionJSON)
	asked := time.Now()
	request.Linger = linger
	response, err := t.call(ctx, operation, request)
	if err == nil && !sessionPath.MatchString(response.Location) {
		err = fmt.Errorf("%s: status %d without the Location of a session", operation, response.Status)
	}
	if err == nil || sbi.MayHaveHappened(err) {
		// If the core has restarted, it is this session that their probes would now meet.
		for _, other := range t.siblings(l) {
			other.Blind = other.Blind || !t.trusted(other, cmp.Or(response.Era, t.client.Era()))
		}
	}
	if err != nil {
		delete(t.byToken, s.Token)
		return nil, response.Era, err
	}
	s.Born, s.seen, s.Root = response.Era, response.Era, t.root()
	t.locate(s, response.Location)
	var answer sessionAnswer
	// What can be read is needed even of a bad answer, to undo it.
	err = errors.Join(response.Decode(&answer), t.accept(s, p, answer))
	if t.repeats[s.Location].After(asked) {
		s.Deleting, err = true, errors.New("its Location is one that we were deleting again")
	}
	if err != nil {
		return s, s.Born, fmt.Errorf("%s: %w", operation, err)
	}
	s.AreaSession = answer.Session.AreaSession
	if answer.Session.Subscription.URI != "" {
		s.Callbacks = t.cores.callbackRoot()
	} else {
		_ = t.subscribe(ctx, s, p) // The bearer does not depend on it.
	}
	return s, s.Born, nil
}

// accept checks that a new session is what was asked for.
func (t *Target) accept(s *session, p plan, answer sessionAnswer) error {
	named := cmp.Or(answer.Session.TMGI, answer.Session.ID.TMGI)
	if named != (tmgiJSON{}) {
		tmgi, err := named.parse()
		switch {
		case err != nil:
			return err
		case p.WantTMGI:
			t.sideIssued(s, tmgi, answer.Session.Expires)
		case tmgi != s.line.id.TMGI:
			return fmt.Errorf("the core made a session for TMGI %s instead", tmgi)
		}
	}
	tunnel, given := pickTunnel(answer.Session.Tunnels)
	if p.WantTunnel && !given {
		return errors.New("the core gave no usable ingress tunnel; if it has none, set delivery: multicast")
	} else if !s.Tunnel.IsValid() { // A notification is newer.
		s.Tunnel = tunnel
	}
	t.heed(s, answer)
	if s.Stopped || s.gone() {
		return errors.New("the core ended the session as it began")
	}
	return nil
}

// heed takes what any answer may say of a session.
func (t *Target) heed(s *session, answer sessionAnswer) {
	if answer.Reduced != nil || answer.Session.Reduced != nil {
		t.log.Warn("the core serves only part of a bearer's area", "tmgi", s.line.id.TMGI, "flow", s.line.id.Flow)
	}
	t.hear(s, answer.Events)
}

// subscription is zero if the core cannot call us.
func (t *Target) subscription(s *session, p plan) subscriptionJSON {
	if t.cores.callbackRoot() == "" {
		return subscriptionJSON{}
	}
	j := subscriptionJSON{Events: []eventJSON{{tmgiExpiry}}, URI: t.cores.callbackRoot() + sessionsPath + s.Token, Correlation: s.Token}
	if !t.o().Multicast {
		j.Events = append(j.Events, eventJSON{deliveryStatus})
	}
	if p.WantTunnel {
		j.Events = append(j.Events, eventJSON{tunnelChange})
	}
	return j
}

// subscribe makes a subscription apart from a create. It gets little time.
func (t *Target) subscribe(ctx context.Context, s *session, p plan) error {
	const mutedFor = 10 * time.Minute
	deadline, _ := ctx.Deadline()
	if t.cores.callbackRoot() == "" || time.Now().Before(t.mute) {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, min(time.Until(deadline), t.o().Timeout)/3)
	defer cancel()
	j := p.Subscription
	j.Session = p.ID
	j.AreaSession = s.AreaSession
	if s.Side.IsValid() {
		j.Session.TMGI = tmgiToJSON(s.Side)
	}
	response, err := t.call(ctx, "subscribe", t.api.subscribe(j))
	status := sbi.ProblemIn(err).Status
	if notImplemented(err) || status == http.StatusBadRequest || status == http.StatusNotFound && causeOf(err) == "" {
		t.mute = time.Now().Add(mutedFor)
		t.log.Info("the core takes no subscriptions, so it will not report on delivery", "why", err)
	}
	if err != nil || s.gone() {
		return err
	}
	s.Callbacks = t.cores.callbackRoot()
	if subscriptionPath.MatchString(response.Location) {
		s.Subscription = response.Location
	}
	answer := (sessionAnswer{})
	if response.Decode(&answer) == nil {
		t.heed(s, answer)
	}
	return nil
}

var subscriptionPath = regexp.MustCompile(`/subscriptions/[^/?#]*[^/?#.][^/?#]*$`)
