package server

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxInFlight bounds the requests that wait for an answer. Clients that never give one
	// hold a place for 8 s, so this many keep the default rate up even if all are silent.
	maxInFlight = 8192
	leastPause  = time.Second
	mostPause   = time.Minute
)

// delivery is what a client has been told. It is owed the difference from what is so, so
// a slow client costs no more memory than a quick one, and is never told stale news.
type delivery struct {
	told map[tmgimap.TMGI]told
	// configured means that it has the location configuration, and request is the ID of a
	// location request to send.
	configured bool
	request    string
	// away means that its registration has ended. registrations counts its starts and ends.
	away          bool
	registrations int
	// removed means that it is no longer served, and is only owed cancellations and revocations.
	removed bool

	queued, sending bool
	// refused holds the subjects that wait for the retry, so that they hold up no others.
	refused map[subject]bool
	retry   *time.Timer
	pause   time.Duration
	fault   error
}

func newDelivery() delivery { return delivery{told: map[tmgimap.TMGI]told{}} }

// told is an announcement that was sent. Its version is 0 until it is acknowledged.
type told struct {
	version uint64
	cancel  usage.Announcement
}

// subject is what a message is about.
type subject struct {
	kind  string
	tmgi  tmgimap.TMGI
	group string
}

// letter is a message that is owed. settle is called, under the lock, once it no longer is.
type letter struct {
	subject
	to     sipnode.Outgoing
	body   *body.Body
	settle func()
	// once means that it is not sent again after a lasting refusal.
	once bool
	// key, if it is set, is still to be wrapped, and via sends in our place.
	key *enclosure
	via func(context.Context, sipnode.Outgoing) error
}

// owed returns the next message for a user, or nil.
func (s *Server) owed(u *user) *letter {
	if u.away {
		return nil
	}
	for _, b := range s.bearers {
		tmgi := b.TMGI
		version := b.version
		about := (subject{kind: "announcement", tmgi: tmgi})
		if u.told[tmgi].version != version && u.offered(b) && !u.refused[about] {
			content, cancel := s.announcement(u, b)
			u.told[tmgi] = told{0, cancel} // It may arrive though its answer does not.
			return &letter{subject: about, body: content, settle: func() { u.told[tmgi] = told{version, cancel} }, key: s.msccKey(b, content), via: b.Announce}
		}
	}
	for _, tmgi := range slices.SortedFunc(maps.Keys(u.told), tmgimap.TMGI.Compare) {
		about := (subject{kind: "cancellation", tmgi: tmgi})
		if s.bearerOf(u, tmgi) == nil && !u.refused[about] {
			content := &body.Body{Usage: []usage.Info{{Form: u.Form, Announcements: []usage.Announcement{u.told[tmgi].cancel}}}, User: u.ID}
			return &letter{subject: about, body: content, settle: func() { delete(u.told, tmgi) }, once: true}
		}
	}
	l := s.owedMuSiK(u)
	if l != nil || u.removed {
		return l
	}
	if about := (subject{kind: "location_configuration"}); s.o.Location != nil && !u.configured && !u.refused[about] {
		return &letter{subject: about, body: &body.Body{Location: &location.Info{Configuration: s.o.Location}, User: u.ID}, settle: func() { u.configured = true }, once: true}
	}
	about := (subject{kind: "location_request"})
	id := u.request
	if id != "" && !u.refused[about] {
		return &letter{subject: about, body: &body.Body{Location: &location.Info{Request: &location.Request{ID: id}}, User: u.ID}, once: true, settle: func() {
			if u.request == id {
				u.request = ""
			}
		}}
	}
	return nil
}

func (s *Server) enqueue(u *user) {
	if u.queued || u.sending {
		return
	}
	u.queued = true
	s.queue = append(s.queue, u)
	select {
	case s.wake <- struct{}{}:
	default:
	}
}

func (s *Server) enqueueAll() {
	for _, u := range s.users {
		s.enqueue(u)
	}
}

// next takes the first user from the queue that is owed something.
func (s *Server) next() (*user, *letter, int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for len(s.queue) > 0 {
		u := s.queue[0]
		s.queue = s.queue[1:]
		u.queued = false
		l := s.owed(u)
		if l != nil {
			u.sending = true
			l.to = sipnode.Outgoing{Next: u.Next, From: s.o.Identity, To: u.Public, Assert: true, Body: l.body}
			s.busy++
			return u, l, u.registrations
		}
		if u.removed && u.refused == nil {
			delete(s.leaving, uri.Key(u.ID))
		}
	}
	return nil, nil, 0
}

// deliver sends one message at a time to each user, so that they arrive in order.
func (s *Server) deliver(ctx context.Context) {
	var sending sync.WaitGroup
	defer sending.Wait()
	// The burst makes up for timers that fire late.
	pace := rate.NewLimiter(rate.Limit(s.o.Rate), s.o.Rate/100+1)
	places := make(chan struct{}, maxInFlight)
	for pace.Wait(ctx) == nil {
		places <- struct{}{}
		u, l, registration := s.next()
		for ; u == nil; u, l, registration = s.next() {
			select {
			case <-s.wake:
			case <-ctx.Done():
				return
			}
		}
		sending.Go(func() {
			defer func() { <-places }()
			err := s.send(ctx, l)
			if ctx.Err() == nil {
				s.sent(u, l, registration, err)
			}
		})
	}
}

func (s *Server) send(ctx context.Context, l *letter) error {
	if err := s.enclose(ctx, l.key, l.body.User); err != nil {
		return err
	}
	send := s.o.Send
	if l.via != nil {
		send = l.via
	}
	return send(ctx, l.to)
}

func (s *Server) sent(u *user, l *letter, registration int, err error) {
	refusal, refused := errors.AsType[*sipnode.Refusal](err)
	result := "accepted"
	if err != nil {
		result = "failed"
		if refused {
			result = "refused"
		}
		s.o.Log.Warn("a client has not taken a message", "user", l.body.User, "kind", l.kind, "why", err)
	}
	s.metrics.messages.WithLabelValues(l.kind, result).Inc()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.busy--
	u.sending = false
	u.fault = err
	switch {
	case registration != u.registrations:
	case err == nil || l.once && (u.removed || refused && !refusal.Passing()):
		l.settle()
		if u.refused == nil && u.retry == nil {
			u.pause = 0
		}
	default:
		s.putOff(u, l.subject)
	}
	s.enqueue(u)
}

func (s *Server) putOff(u *user, about subject) {
	if u.refused == nil {
		u.refused = map[subject]bool{}
		u.pause = min(max(2*u.pause, leastPause), mostPause)
		// Clients that failed together do not come back together.
		u.retry = time.AfterFunc(u.pause+rand.N(u.pause/4), func() {
			s.mu.Lock()
			defer s.mu.Unlock()
			u.refused = nil
			u.retry = nil
			s.enqueue(u)
		})
	}
	u.refused[about] = true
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
	return len(s.queue) + s.busy
}
