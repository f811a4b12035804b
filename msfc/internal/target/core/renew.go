package core

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

const (
	// subscriptionLifetime is the extension that a renewal asks for. The core may grant less.
	subscriptionLifetime = 24 * time.Hour
	// minRenewalPause keeps a core that grants very little from being asked all the time.
	minRenewalPause = time.Second
	// badExpiryPause is the time until the next renewal, if an expiry cannot be believed.
	badExpiryPause = time.Minute
)

// subscriptionExpiry is the end of a session's subscription (TS 29.571 clause 5.9.4.7). It is stored.
type subscriptionExpiry struct {
	// URI is that of the subscription, or empty if the core gave none that can be used.
	URI     string    `json:"uri,omitempty"`
	At      time.Time `json:"at"`
	RenewAt time.Time `json:"renew_at"`

	// reported is set once the watcher has had the leg observed for the renewal.
	reported bool
}

func (s *session) renewalIsDue() bool {
	return s.Expiry != nil && !s.Stopped && !time.Now().Before(s.Expiry.RenewAt)
}

// setExpiry takes the expiryTime of an answer, and plans the renewal for half the time until then.
func (t *Target) setExpiry(s *session, uri, expiryTime string) {
	s.Expiry = nil
	if expiryTime == "" {
		return
	}
	at, err := time.Parse(time.RFC3339, expiryTime)
	pause := max(time.Until(at)/2, minRenewalPause)
	if err != nil || !at.After(time.Now()) {
		t.warn(s.leg, "a subscription's expiry has passed or is not a time; compare the clocks")
		at = time.Now()
		pause = badExpiryPause
	}
	if !subscriptionPath.MatchString(uri) {
		uri = ""
	}
	s.Expiry = &subscriptionExpiry{URI: uri, At: at.UTC(), RenewAt: time.Now().Add(pause).UTC()}
}

// renewSubscription extends a subscription that is due, or else makes a new one. After a failure
// that is worth another try it is still due, and so the leg is updated again.
func (t *Target) renewSubscription(ctx context.Context, leg *legSessions, want desiredSession) {
	s := leg.Current
	if s == nil || s.isGone() || !s.renewalIsDue() {
		return
	}
	err := t.extendSubscription(ctx, s, want)
	if !s.isCurrent() || s.isGone() || !s.renewalIsDue() {
		return
	}
	// While the old subscription lasts, there is time to wait for the core.
	if isOutage(err) && !errors.Is(err, errUnverifiable) && time.Now().Before(s.Expiry.At) {
		return
	}

	// The old one is left to expire.
	want.Subscription = t.subscriptionFor(s, want)
	err = t.subscribe(ctx, s, want)
	if s.renewalIsDue() && (err == nil || refusesSubscription(err)) {
		t.warn(leg, "the core will not report on a session after its subscription expires", "expiry", s.Expiry.At)
		s.Expiry = nil
	}
}

// extendSubscription follows TS 29.532 clause 5.3.2.6.3. A NEF has no such operation.
func (t *Target) extendSubscription(ctx context.Context, s *session, want desiredSession) error {
	old := *s.Expiry
	if t.api.isNEF() || old.URI == "" || !time.Now().Before(old.At) {
		return nil
	}
	// Only a verified session proves that the subscription's URI is still ours.
	generation, err := t.verifySession(ctx, s, want)
	if err != nil || !s.isCurrent() || s.isGone() {
		return err
	}

	asked := old.At.Add(subscriptionLifetime)
	granted := subscriptionAnswer{Expires: asked.UTC().Format(time.RFC3339)}
	patch := []sbi.Patch{{Op: "replace", Path: "/expiryTime", Value: granted.Expires}}
	request := sbi.Request{Method: http.MethodPatch, URL: old.URI, Body: patch, Generation: generation}
	response, err := t.send(ctx, "renew", request)
	if err != nil {
		return err
	}
	_ = response.Decode(&granted) // An answer that names no time has granted ours.
	at, err := time.Parse(time.RFC3339, granted.Expires)
	if err == nil && at.After(old.At) {
		t.setExpiry(s, old.URI, granted.Expires)
	}
	return nil
}

// checkSubscriptions has the legs updated whose subscriptions are due.
func (w *watcher) checkSubscriptions() {
	for _, s := range w.byLocation {
		if s.isCurrent() && s.renewalIsDue() && !s.Expiry.reported {
			s.Expiry.reported = true
			w.reportChange(s.leg.id)
		}
	}
}
