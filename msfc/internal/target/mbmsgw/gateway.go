package mbmsgw

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

var errConnecting = errors.New("connecting")

// settings are replaced whole.
type settings struct {
	TargetOptions
	areas    area.Table
	watchdog time.Duration
	tls      *tls.Config
}

// reaches reports whether a connection made with other serves s too.
func (s *settings) reaches(other *settings) bool {
	return s.Address == other.Address && diameter.Fold(s.Peer.Host) == diameter.Fold(other.Peer.Host)
}

// gateway is one MBMS-GW, and a [target.Network].
type gateway struct {
	all      *Gateways
	name     string
	log      *slog.Logger
	settings atomic.Pointer[settings]
	reports  target.Reports
	// probe asks for a heartbeat now, and changed for a look at the time of the path.
	probe, changed chan struct{}
	// heard counts the messages of the application that have come.
	heard atomic.Uint64

	life context.Context //nolint:containedctx // It is the lifetime of the goroutines.
	end  context.CancelFunc

	// mu is never held while the gateway or the rules are waited for.
	mu         sync.Mutex
	goroutines sync.WaitGroup
	path       path
	// counter is its Restart-Counter on this connection, or on the last.
	counter *uint32
	// answered is when it last answered a request about a session.
	answered time.Time
	// sessions holds, by Session-Id, those that the gateway may have or is to have.
	sessions map[string]*session
}

func (all *Gateways) newGateway(s *settings) *gateway {
	g := &gateway{
		all: all, name: s.Name, log: all.env.Log.With("target", s.Name), sessions: map[string]*session{},
		probe: make(chan struct{}, 1), changed: make(chan struct{}, 1),
		path: path{why: errConnecting, tried: make(chan struct{}), hangUp: func() {}},
	}
	g.life, g.end = context.WithCancel(context.Background())
	g.settings.Store(s)
	all.metrics.restarts.WithLabelValues(g.name)
	all.metrics.terminations.WithLabelValues(g.name)
	return g
}

func (g *gateway) configure(s *settings) {
	g.mu.Lock()
	defer g.mu.Unlock()
	was := g.settings.Swap(s)
	if !s.reaches(was) {
		g.path.hangUp()
		g.path.settle()
		g.path = path{why: errConnecting, since: time.Now(), tried: make(chan struct{}), hangUp: func() {}}
		g.counter = nil
	}
	if s.Heartbeat != was.Heartbeat {
		signal(g.probe)
	}
	signal(g.changed)
}

func (g *gateway) start(reports target.Reports) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.reports = reports
	g.path.since = time.Now()
	g.spawn(g.keepConnected)
	g.spawn(g.watchPath)
}

// spawn runs work in a goroutine that close waits for, unless that has been called. It needs g.mu.
func (g *gateway) spawn(work func(context.Context)) {
	if g.life.Err() == nil {
		g.goroutines.Go(func() { work(g.life) })
	}
}

func (g *gateway) close() {
	g.mu.Lock()
	g.end()
	g.path.settle()
	g.mu.Unlock()
	g.goroutines.Wait()
}

// Status implements [target.Network].
func (g *gateway) Status() target.Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.path.conn == nil {
		return target.Status{Why: g.path.why.Error()}
	}
	return target.Status{Up: true}
}

// sessionsUp counts those that it has accepted, and is not known to have lost.
func (g *gateway) sessionsUp() (n int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, s := range g.sessions {
		if s.up {
			n++
		}
	}
	return n
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}
