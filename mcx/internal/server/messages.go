package server

import (
	"context"
	"maps"
	"slices"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

// subject is what a message is about.
type subject struct {
	// kind is also the label of the metric.
	kind  string
	tmgi  tmgimap.TMGI
	group string
}

// message is a SIP MESSAGE that is due to a user.
type message struct {
	subject
	body *body.Body
	// complete is called, under the lock, once the message need not be sent again.
	complete func()
	// bestEffort means that it is not sent again after a permanent refusal.
	bestEffort bool
	// key, if it is set, is still to be wrapped into the body.
	key *keyToWrap
	// via, if it is set, sends the message through another server.
	via func(context.Context, sipnode.Outgoing) error

	// [Server.dequeue] sets these. registrations is the user's count at that time.
	user          *user
	request       sipnode.Outgoing
	registrations int
}

// nextMessage returns the most urgent message that is due to a user, or nil.
func (s *Server) nextMessage(u *user) *message {
	if u.deregistered {
		return nil
	}
	byUrgency := []func(*user) *message{
		s.nextAnnouncement,
		s.nextCancellation,
		s.nextKeyDownload,
		s.nextLocationConfiguration,
		s.nextLocationRequest,
	}
	for _, next := range byUrgency {
		m := next(u)
		if m != nil {
			return m
		}
	}
	return nil
}

func (s *Server) nextAnnouncement(u *user) *message {
	for _, b := range s.bearers {
		about := subject{kind: "announcement", tmgi: b.TMGI}
		if u.hasAnnouncement(b) || !u.isOffered(b) || u.awaitingRetry[about] {
			continue
		}

		content, cancel := s.announcement(u, b)
		// The announcement may arrive though its answer does not, and must then be cancelled later.
		u.announced[about.tmgi] = sentAnnouncement{cancel: cancel}
		accepted := sentAnnouncement{version: b.version, cancel: cancel}
		return &message{
			subject:  about,
			body:     content,
			complete: func() { u.announced[about.tmgi] = accepted },
			key:      s.mscckToWrap(b, content),
			via:      b.Announce,
		}
	}
	return nil
}

func (s *Server) nextCancellation(u *user) *message {
	for _, tmgi := range slices.SortedFunc(maps.Keys(u.announced), tmgimap.TMGI.Compare) {
		about := subject{kind: "cancellation", tmgi: tmgi}
		if s.bearerOf(u, tmgi) != nil || u.awaitingRetry[about] {
			continue
		}

		return &message{
			subject:    about,
			body:       &body.Body{Usage: []usage.Info{u.announced[tmgi].cancel}, User: u.ID},
			complete:   func() { delete(u.announced, tmgi) },
			bestEffort: true,
		}
	}
	return nil
}

func (s *Server) nextLocationConfiguration(u *user) *message {
	about := subject{kind: "location_configuration"}
	isDue := s.options.Location != nil && !u.locationConfigured
	if !isDue || u.removed || u.awaitingRetry[about] {
		return nil
	}
	return &message{
		subject:    about,
		body:       &body.Body{Location: &location.Info{Configuration: s.options.Location}, User: u.ID},
		complete:   func() { u.locationConfigured = true },
		bestEffort: true,
	}
}

func (s *Server) nextLocationRequest(u *user) *message {
	about := subject{kind: "location_request"}
	id := u.locationRequest
	if id == "" || u.removed || u.awaitingRetry[about] {
		return nil
	}
	return &message{
		subject: about,
		body:    &body.Body{Location: &location.Info{Request: &location.Request{ID: id}}, User: u.ID},
		complete: func() {
			// A newer request may have taken its place meanwhile.
			if u.locationRequest == id {
				u.locationRequest = ""
			}
		},
		bestEffort: true,
	}
}
