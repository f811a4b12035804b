package mb2server

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
)

// settings are the options in force, with the AS of each name. They are replaced whole.
type settings struct {
	Options
	clients map[string]*client
}

func (s *Server) settings() *settings { return s.currentSettings.Load() }

// Reconfigure applies new options, except for Identity, Epoch, Watchdog, Leader, Refused and Log.
// A peer that stays keeps its connection, its notifications under way and the answers that it may ask
// for again. Calls must not overlap with each other, or with Lead and its resign.
func (s *Server) Reconfigure(options Options) {
	old := s.settings()
	next := &settings{Options: options, clients: map[string]*client{}}
	var neighbours []diameter.Peer
	for _, peer := range options.Peers {
		neighbours = append(neighbours, peer.Peer)
		if peer.Agent {
			continue
		}
		as := old.clients[peer.Host]
		if as == nil {
			as = newClient(peer.Host)
		}
		as.setConfig(peer)
		next.clients[peer.Host] = as
	}
	s.currentSettings.Store(next)
	s.node.Reconfigure(neighbours, options.TLS)

	for host, as := range old.clients {
		if next.clients[host] == nil {
			as.stopNotifier()
		}
	}
	term := s.term.Load()
	if term != nil {
		s.startNotifiers(term)
	}
}

// startNotifiers gives each AS its notifier, or has that look at the options again.
func (s *Server) startNotifiers(term *Term) {
	for _, as := range s.settings().clients {
		if as.cancelNotifier != nil {
			as.wakeNotifier.Notify()
			continue
		}
		ctx, cancel := context.WithCancel(context.Background())
		as.cancelNotifier = cancel
		// The silence of an AS counts from now, since it may have been talking to another msfc.
		n := &notifier{Server: s, term: term, as: as, pathWorkedAt: time.Now()}
		s.notifiers.Go(func() { n.run(ctx) })
	}
}
