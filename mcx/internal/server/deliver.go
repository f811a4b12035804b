package server

import (
	"context"
	"errors"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxInFlight bounds the requests that wait for an answer. Clients that never give one
	// hold a place for about 8 s for each server of their hop, so this many keep the default rate
	// up even if all are silent.
	maxInFlight = 8192
	// The back-off shortens a pause by up to a quarter, so the pauses before a retry grow from a
	// little over a second to a little over a minute.
	firstRetry   = 1250 * time.Millisecond
	longestRetry = 75 * time.Second
)

// delivery is what a client has been sent. No messages are queued: the next one is worked out from
// the difference between this and the present state. So a slow client costs no more memory than a
// quick one, and never gets an outdated announcement.
type delivery struct {
	announced map[tmgimap.TMGI]sentAnnouncement
	// locationConfigured means that the client has the location configuration.
	locationConfigured bool
	// locationRequest is the ID of a location request that is to be sent.
	locationRequest string
	deregistered    bool
	// registrations changes whenever the client may have lost what it was sent, or can no longer use it.
	registrations int
	// removed means that the user is no longer served, and gets only cancellations and revocations.
	removed bool

	queued, sending bool
	// awaitingRetry holds the subjects that have failed, so that they hold up no others. It is nil
	// unless the retry timer runs.
	awaitingRetry map[subject]bool
	// failures counts the retries in a row, for the back-off.
	failures int
	lastErr  error
}

func newDelivery() delivery { return delivery{announced: map[tmgimap.TMGI]sentAnnouncement{}} }

// hasAnnouncement reports whether the client has accepted a bearer's present announcement.
func (d *delivery) hasAnnouncement(b *bearer) bool { return d.announced[b.TMGI].version == b.version }

// sentAnnouncement is an announcement that was sent. Its version is 0 until it is acknowledged.
type sentAnnouncement struct {
	version uint64
	// cancel is in the form of the announcement, which the user may have left since.
	cancel usage.Info
}

func (s *Server) enqueue(u *user) {
	if u.queued || u.sending {
		return
	}
	u.queued = true
	s.queue = append(s.queue, u)
	s.wake.Notify()
}

func (s *Server) enqueueAll() {
	for _, u := range s.users {
		s.enqueue(u)
	}
}

// dequeue takes users from the queue until a message is due to one. It returns that message, or nil.
func (s *Server) dequeue() *message {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.queue) > 0 {
		u := s.queue[0]
		s.queue = s.queue[1:]
		u.queued = false

		m := s.nextMessage(u)
		if m != nil {
			m.user = u
			m.request = sipnode.Outgoing{
				Next:   u.Next,
				From:   s.options.Identity,
				To:     u.Public,
				Assert: true,
				Body:   m.body,
			}
			m.registrations = u.registrations
			u.sending = true
			s.inFlight++
			return m
		}
		if u.removed && u.awaitingRetry == nil {
			delete(s.leaving, uri.Key(u.ID))
		}
	}
	return nil
}

// awaitMessage returns nil if ctx ends before a message is due.
func (s *Server) awaitMessage(ctx context.Context) *message {
	for {
		m := s.dequeue()
		if m != nil {
			return m
		}
		select {
		case <-s.wake:
		case <-ctx.Done():
			return nil
		}
	}
}

// deliver sends one message at a time to each user, so that they arrive in order.
func (s *Server) deliver(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	// The burst makes up for timers that fire late.
	limiter := rate.NewLimiter(rate.Limit(s.options.Rate), s.options.Rate/100+1)
	slots := make(chan struct{}, maxInFlight)
	for {
		if err := limiter.Wait(ctx); err != nil {
			return
		}
		slots <- struct{}{}
		m := s.awaitMessage(ctx)
		if m == nil {
			return
		}

		sending.Go(func() {
			defer func() { <-slots }()
			err := s.send(ctx, m)
			if ctx.Err() == nil {
				s.recordResult(m, err)
			}
		})
	}
}

func (s *Server) send(ctx context.Context, m *message) error {
	if err := s.wrapKey(ctx, m.key, m.body.User); err != nil {
		return err
	}
	if m.via != nil {
		return m.via(ctx, m.request)
	}
	return s.options.Send(ctx, m.request)
}

// recordResult decides whether a message is done with, or is to be sent again.
func (s *Server) recordResult(m *message, err error) {
	refusal, refused := errors.AsType[*sipnode.Refusal](err)
	result := "accepted"
	if err != nil {
		result = "failed"
		if refused {
			result = "refused"
		}
		s.options.Log.Warn("a client has not taken a message", "user", m.body.User, "kind", m.kind, "why", err)
	}
	s.metrics.messages.WithLabelValues(m.kind, result).Inc()

	s.mu.Lock()
	defer s.mu.Unlock()
	u := m.user
	s.inFlight--
	u.sending = false
	u.lastErr = err

	refusedForGood := refused && !refusal.Temporary()
	giveUp := m.bestEffort && (u.removed || refusedForGood)
	switch {
	case m.registrations != u.registrations:
		// The client has restarted meanwhile, so the result says nothing of what it has now.
	case err == nil || giveUp:
		m.complete()
		if u.awaitingRetry == nil {
			u.failures = 0
		}
	default:
		s.scheduleRetry(u, m.subject)
	}
	s.enqueue(u)
}

// scheduleRetry holds a subject back until the user's retry timer fires.
func (s *Server) scheduleRetry(u *user, about subject) {
	if u.awaitingRetry == nil {
		u.awaitingRetry = map[subject]bool{}
		u.failures++
		policy := backoff.Policy{First: firstRetry, Longest: longestRetry}
		time.AfterFunc(policy.Delay(u.failures), func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			u.awaitingRetry = nil
			s.enqueue(u)
		})
	}
	u.awaitingRetry[about] = true
}

// Withdraw cancels every announcement, and waits until each client has been tried once.
func (s *Server) Withdraw(ctx context.Context) {
	s.mu.Lock()
	for len(s.bearers) > 0 {
		s.remove(s.bearers[0])
	}
	s.mu.Unlock()
	for s.pending() > 0 && ctx.Err() == nil {
		time.Sleep(10 * time.Millisecond)
	}
}

func (s *Server) pending() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.queue) + s.inFlight
}
