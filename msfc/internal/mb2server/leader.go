package mb2server

import (
	"context"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
)

// Term is what the server works with during one term of this msfc as the leader.
type Term struct {
	Rules  *bearer.Service
	Outbox *outbox.Outbox
	Peers  *Peers
	// Confirm returns nil once it is certain that no other msfc leads.
	Confirm func(context.Context) error
}

// Lead has requests served and notifications sent, until resign is called. Without
// a term the server keeps its connections, and turns requests away.
func (s *Server) Lead(term *Term) (resign func()) {
	for _, as := range s.settings().clients {
		term.Peers.restartsOf(as.owner).note(as.lastTurnedAway())
	}
	s.connected.Clear()
	s.startNotifiers(term)
	s.term.Store(term)
	return func() {
		s.term.Store(nil)
		for _, as := range s.settings().clients {
			as.stopNotifier()
		}
		s.notifiers.Wait()
	}
}

// standbyRefusal returns a standby's answer (RFC 6733 sections 6.1.8 and 7.1.3).
func (s *Server) standbyRefusal() error {
	var host string
	var uris []string
	if s.leader != nil {
		host, uris = s.leader()
	}
	if host == "" {
		return &diameter.Error{Code: diameter.TooBusy, Text: "no msfc leads at the moment"}
	}
	refusal := diameter.Errorf(diameter.TooBusy, "this msfc stands by, and %s leads", host)
	if !s.settings().StandbyBusy && len(uris) > 0 {
		refusal.Code = diameter.RedirectIndication
		refusal.Redirects = uris
	}
	return refusal
}
