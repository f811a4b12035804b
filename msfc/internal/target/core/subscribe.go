package core

import (
	"context"
	"net/http"
	"regexp"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// subscribePause is how long no subscription is tried after a core has shown that it takes none.
const subscribePause = 10 * time.Minute

// subscriptionPath is what the Location of a subscription must end in.
var subscriptionPath = regexp.MustCompile(`/subscriptions/[^/?#]*[^/?#.][^/?#]*$`)

// subscriptionFor returns the zero subscription if the core cannot call us.
func (t *Target) subscriptionFor(s *session, want desiredSession) subscriptionJSON {
	root := t.driver.callbackRoot()
	if root == "" {
		return subscriptionJSON{}
	}
	events := []eventJSON{{Type: eventTMGIExpiry}}
	if !t.settings().Multicast {
		events = append(events, eventJSON{Type: eventDeliveryStatus})
	}
	if want.WantTunnel {
		events = append(events, eventJSON{Type: eventTunnelChange})
	}
	return subscriptionJSON{
		Events:      events,
		URI:         root + sessionsPath + s.Token,
		Correlation: s.Token,
		Subscriber:  t.settings().Client.OwnID,
	}
}

// subscribe makes a subscription apart from a create. It gets a third of the time that is left.
func (t *Target) subscribe(ctx context.Context, s *session, want desiredSession) error {
	if t.driver.callbackRoot() == "" || time.Now().Before(t.noSubscribeUntil) {
		return nil
	}
	deadline, _ := ctx.Deadline()
	left := min(time.Until(deadline), t.settings().Timeout)
	ctx, cancel := context.WithTimeout(ctx, left/3)
	defer cancel()

	subscription := want.Subscription
	subscription.Session = want.ID
	subscription.AreaSession = s.AreaSession
	if s.AssignedTMGI.IsValid() {
		subscription.Session.TMGI = tmgiToJSON(s.AssignedTMGI)
	}
	response, err := t.send(ctx, "subscribe", t.api.subscribe(subscription))
	if takesNoSubscriptions(err) {
		t.noSubscribeUntil = time.Now().Add(subscribePause)
		t.log.Info("the core takes no subscriptions, so it will not report on delivery", "why", err)
	}
	if err != nil || s.isGone() {
		return err
	}

	s.CallbackRoot = t.driver.callbackRoot()
	if subscriptionPath.MatchString(response.Location) {
		s.Subscription = response.Location
	}
	var answer sessionAnswer
	if response.Decode(&answer) == nil {
		t.applyAnswer(s, answer)
	}
	if !s.isGone() {
		t.setExpiry(s, response.Location, answer.Subscription.Expires)
	}
	return nil
}

// takesNoSubscriptions reports whether the error of a subscription shows that the core lacks the operation.
func takesNoSubscriptions(err error) bool {
	problem := sbi.ProblemIn(err)
	unknownResource := problem.Status == http.StatusNotFound && problem.Cause == ""
	return isNotImplemented(err) || problem.Status == http.StatusBadRequest || unknownResource
}

// refusesSubscription reports an error of a subscription that is not worth another try.
func refusesSubscription(err error) bool {
	status := sbi.ProblemIn(err).Status
	mayPass := status == http.StatusTooManyRequests || status == http.StatusUnauthorized
	return isNotImplemented(err) || (status/100 == 4 && !mayPass)
}

// notifiesElsewhere reports whether a session's notifications go elsewhere, such as to an earlier leader.
func (t *Target) notifiesElsewhere(s *session) bool {
	root := t.driver.callbackRoot()
	return s.CallbackRoot != "" && root != "" && s.CallbackRoot != root
}

// resubscribe has the notifications of a leg come here. After a failure that is worth another
// try, the session still notifies elsewhere, and so the leg is updated again.
func (t *Target) resubscribe(ctx context.Context, leg *legSessions, want desiredSession) {
	s := leg.Current
	isLive := s != nil && !s.isGone() && !s.Stopped
	if !isLive || !t.notifiesElsewhere(s) {
		return
	}

	// Only a verified session proves that the old subscription's URI is still ours.
	generation := t.client.Generation()
	if t.isVerified(s, generation) {
		t.unsubscribe(ctx, s, generation)
	}
	want.Subscription = t.subscriptionFor(s, want)
	err := t.subscribe(ctx, s, want)
	if err != nil && !refusesSubscription(err) {
		return
	}

	if t.notifiesElsewhere(s) {
		s.CallbackRoot = ""
		s.Expiry = nil
		t.warn(leg, "the core will not report on a session any more; give every msfc the same sbi.url")
	}
}

// unsubscribe ends a separate subscription. If that fails, the subscription ends with its session.
func (t *Target) unsubscribe(ctx context.Context, s *session, generation sbi.Generation) {
	if s.Subscription == "" {
		return
	}
	request := sbi.Request{Method: http.MethodDelete, URL: s.Subscription, Generation: generation}
	s.Subscription = ""
	ctx, cancel := context.WithTimeout(ctx, t.settings().Timeout/3)
	defer cancel()
	_, _ = t.send(ctx, "unsubscribe", request)
}
