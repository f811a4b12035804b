package core

import (
	"context"
	"net/http"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// deaf reports whether a session's notifications go elsewhere, such as to an earlier leader.
func (t *Target) deaf(s *session) bool {
	root := t.cores.callbackRoot()
	return s.Callbacks != "" && root != "" && s.Callbacks != root
}

// follow has the notifications of a line come here. It leaves them elsewhere only if it is worth trying again.
func (t *Target) follow(ctx context.Context, l *line, p plan) {
	s := l.Current
	if s == nil || s.gone() || s.Stopped || !t.deaf(s) {
		return
	}
	// Only a session that is vouched for proves that the old subscription's URI is still ours.
	era := t.client.Era()
	if t.trusted(s, era) {
		t.unsubscribe(ctx, s, era)
	}
	p.Subscription = t.subscription(s, p)
	err := t.subscribe(ctx, s, p)
	status := sbi.ProblemIn(err).Status
	if err != nil && !notImplemented(err) && (status/100 != 4 || status == http.StatusTooManyRequests) {
		return
	}
	if t.deaf(s) {
		s.Callbacks = ""
		t.log.Warn("the core will not report on a session any more; give every msfc the same sbi.url", "tmgi", l.id.TMGI, "flow", l.id.Flow)
	}
}

// unsubscribe ends a separate subscription. Failing that, it ends with its session.
func (t *Target) unsubscribe(ctx context.Context, s *session, era sbi.Era) {
	subscription := s.Subscription
	s.Subscription = ""
	if subscription != "" {
		ctx, cancel := context.WithTimeout(ctx, t.o().Timeout/3)
		defer cancel()
		_, _ = t.call(ctx, "unsubscribe", sbi.Request{Method: http.MethodDelete, URL: subscription, Era: era})
	}
}
