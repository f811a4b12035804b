package server

import (
	"slices"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/usage"
)

// maxNamedGroups keeps a download of the default MuSiK within the size of a SIP body.
const maxNamedGroups = 128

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
	download := s.keyDownload(u, group)
	isCurrent := u.holds(group, key) && slices.Equal(u.musiks[group].groups, download.Groups)
	if isCurrent || u.awaitingRetry[about] {
		return nil
	}

	if u.musiks == nil {
		u.musiks = map[string]sentKey{}
	}
	// The key may arrive though its answer does not, and must then be removed later.
	sent := sentKey{key: key, groups: download.Groups, wasRevoked: u.musiks[group].wasRevoked}
	u.musiks[group] = sent
	accept := func() {
		sent.accepted = true
		sent.registration = u.registrations
		u.musiks[group] = sent
	}
	content := keyDownloadBody(u, download)
	return &message{
		subject:  about,
		body:     content,
		complete: accept,
		key:      &keyToWrap{key: key, wrap: s.keys.Identity.Wrap, into: &content.MIKEY},
	}
}

// musikRemoval returns the message that revokes the MuSiK that a user was sent for a group, or nil.
func (s *Server) musikRemoval(u *user, group string) *message {
	sent := u.musiks[group]
	about := subject{kind: "key_removal", group: group}
	if sent.key == nil || u.awaitingRetry[about] {
		return nil
	}

	sent.accepted = false
	u.musiks[group] = sent
	content := keyDownloadBody(u, s.keyDownload(u, group))
	return &message{
		subject:    about,
		body:       content,
		complete:   func() { u.musiks[group] = sentKey{wasRevoked: true} },
		bestEffort: true,
		key:        &keyToWrap{key: sent.key, wrap: s.keys.Identity.Revoke, into: &content.MIKEY},
	}
}

func (s *Server) keyDownload(u *user, group string) *usage.KeyDownload {
	if group == allGroups {
		return &usage.KeyDownload{Groups: s.groupsOfDefaultDownload(u)}
	}
	return &usage.KeyDownload{Explicit: true, Groups: []string{s.groups[group].ID}}
}

// groupsOfDefaultDownload returns the IDs that a download of the default MuSiK names. A group whose own
// key is revoked has none, until such a download names it (TS 24.379 14.2.2.5).
//
// The first release's client applies such a download to the named groups alone, and prefers it to any
// later one that names none. So from a user's first revocation on, all groups of the default are named.
func (s *Server) groupsOfDefaultDownload(u *user) []string {
	if !u.hasHadExplicitRevocation() {
		return nil
	}
	var revoked, others []string
	for _, group := range u.Groups {
		switch {
		case s.keys.musiks[group].Key != nil:
			// It has its own key.
		case u.musiks[group].wasRevoked:
			revoked = append(revoked, s.groups[group].ID)
		default:
			others = append(others, s.groups[group].ID)
		}
	}
	ids := slices.Concat(revoked, others)
	return ids[:min(len(ids), maxNamedGroups)]
}

func (u *user) hasHadExplicitRevocation() bool {
	for group, sent := range u.musiks {
		if group != allGroups && sent.wasRevoked {
			return true
		}
	}
	return false
}

func keyDownloadBody(u *user, download *usage.KeyDownload) *body.Body {
	return &body.Body{Usage: []usage.Info{{Form: u.form(), KeyDownload: download}}, User: u.ID}
}
