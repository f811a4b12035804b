package server

import (
	"slices"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/usage"
)

// nextKeyDownload returns the next download or removal of a MuSiK (TS 24.379 14.2.2.5), or nil.
func (s *Server) nextKeyDownload(u *user) *message {
	if s.keys == nil {
		return nil
	}
	var groups []string
	if !u.removed {
		groups = append([]string{allGroups}, u.Groups...)
	}
	for _, group := range groups {
		m := s.musikDownload(u, group)
		if m != nil {
			return m
		}
	}

	// The user must lose the keys of the groups that it has left.
	for group := range u.musiks {
		if slices.Contains(groups, group) {
			continue
		}
		m := s.musikRemoval(u, group)
		if m != nil {
			return m
		}
	}
	return nil
}

// musikDownload returns the message that brings a member up to date with a group's MuSiK, or nil.
// If the group has no MuSiK any more, that is a removal.
func (s *Server) musikDownload(u *user, group string) *message {
	key := s.keys.musiks[group].Key
	if key == nil {
		return s.musikRemoval(u, group)
	}
	about := subject{kind: "key_download", group: group}
	if u.holds(group, key) || u.awaitingRetry[about] {
		return nil
	}

	if u.musiks == nil {
		u.musiks = map[string]sentKey{}
	}
	// The key may arrive though its answer does not, and must then be removed later.
	u.musiks[group] = sentKey{key: key}
	content := s.keyDownloadBody(u, group)
	return &message{
		subject:  about,
		body:     content,
		complete: func() { u.musiks[group] = sentKey{key: key, accepted: true, registration: u.registrations} },
		key:      &keyToWrap{key: key, wrap: s.keys.Identity.Wrap, into: &content.MIKEY},
	}
}

// musikRemoval returns the message that revokes the MuSiK that a user was sent for a group, or nil.
func (s *Server) musikRemoval(u *user, group string) *message {
	key := u.musiks[group].key
	about := subject{kind: "key_removal", group: group}
	if key == nil || u.awaitingRetry[about] {
		return nil
	}

	u.musiks[group] = sentKey{key: key}
	content := s.keyDownloadBody(u, group)
	return &message{
		subject:    about,
		body:       content,
		complete:   func() { delete(u.musiks, group) },
		bestEffort: true,
		key:        &keyToWrap{key: key, wrap: s.keys.Identity.Revoke, into: &content.MIKEY},
	}
}

func (s *Server) keyDownloadBody(u *user, group string) *body.Body {
	download := &usage.KeyDownload{}
	if group != allGroups {
		download.Explicit = true
		download.Groups = []string{s.groups[group].ID}
	}
	return &body.Body{Usage: []usage.Info{{Form: u.Form, KeyDownload: download}}, User: u.ID}
}
