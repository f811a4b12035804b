package mb2server

import (
	"context"
	"time"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// settings are the options in force, with the AS of each name. They are replaced whole.
type settings struct {
	Options
	clients map[string]*client
}

func (s *Server) now() *settings { return s.settings.Load() }

func (as *client) terms() *Peer { return as.peer.Load() }

// Reconfigure applies new options, but for Identity, Epoch, Watchdog, Leader and Log. A peer
// that stays keeps its connection, its notifications under way and the answers that it may ask
// for again. Calls must not overlap with each other, or with Lead and its resign.
func (s *Server) Reconfigure(o Options) {
	was := s.now()
	now := &settings{o, map[string]*client{}}
	var neighbours []diameter.Peer
	for _, p := range o.Peers {
		neighbours = append(neighbours, p.Peer)
		if p.Agent {
			continue
		}
		as := was.clients[p.Host]
		if as == nil {
			as = &client{Host: p.Host, owner: model.Owner(p.Host), reachable: make(chan struct{}, 1), heard: time.Now()}
		}
		old := as.terms()
		if old == nil || old.MaxRate != p.MaxRate {
			as.limiter.Store(newLimiter(p.MaxRate))
		}
		as.peer.Store(&p)
		now.clients[p.Host] = as
	}
	s.settings.Store(now)
	s.node.Reconfigure(neighbours, o.TLS)
	for host, as := range was.clients {
		if now.clients[host] == nil {
			as.stopNotifier()
		}
	}
	t := s.term.Load()
	if t != nil {
		s.startNotifiers(t)
	}
}

func newLimiter(perSecond int) *rate.Limiter {
	if perSecond == 0 {
		return rate.NewLimiter(rate.Inf, 0)
	}
	return rate.NewLimiter(rate.Limit(perSecond), perSecond)
}

// startNotifiers gives each AS its notifier, or has that look at the options again.
func (s *Server) startNotifiers(t *Term) {
	for _, as := range s.now().clients {
		if as.silence != nil {
			as.signal()
			continue
		}
		ctx, cancel := context.WithCancel(context.Background())
		as.silence = cancel
		// The silence of an AS counts from now: it may have been talking to another msfc.
		s.notifiers.Go(func() { (&notifier{Server: s, Term: t, as: as, alive: time.Now()}).run(ctx) })
	}
}

func (as *client) stopNotifier() {
	if as.silence != nil {
		as.silence()
		as.silence = nil
	}
}
