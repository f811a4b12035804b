package server

import (
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/usage"
)

// form returns the form of the user's announcements and control messages. It is the configured one, unless
// the client has reported a move to the other radio access technology (TS 24.379 13.1).
func (u *user) form() usage.Form {
	switch {
	case u.ratChange.To5G():
		return usage.MBS
	case u.ratChange.ToLTE() && u.Form == usage.MBS:
		return usage.MBMS
	}
	return u.Form
}

// rat returns the radio access technology that the user has reported, or "".
func (u *user) rat() string {
	switch {
	case u.ratChange.To5G():
		return "5g"
	case u.ratChange.ToLTE():
		return "lte"
	}
	return ""
}

// applyRATChange follows a user to LTE or to 5G (TS 23.289 7.3.3.9). What it heard before counts no longer,
// so it gets unicast until it has had the announcements for its new network, and has reported again.
func (s *Server) applyRATChange(u *user, change location.RATChange) {
	// A client may repeat its last move in later reports.
	if change == "" || change == u.ratChange {
		return
	}
	u.ratChange = change
	u.registrations++
	for b := range u.status {
		s.stopListening(u, b)
	}
	for tmgi, sent := range u.announced {
		u.announced[tmgi] = sentAnnouncement{cancel: sent.cancel}
	}
	s.enqueue(u)
}
