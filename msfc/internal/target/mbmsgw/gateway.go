package mbmsgw

import (
	"cmp"
	"context"
	"crypto/tls"
	"log/slog"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// maxDelayedStarts is how many delayed starts may await their answers at once.
const maxDelayedStarts = 4096

// settings are the part of the configuration that a gateway follows. They are replaced whole.
type settings struct {
	TargetOptions
	areas    area.Table
	watchdog time.Duration
	tls      *tls.Config
}

// peerHost is the gateway's Origin-Host in the form in which hosts are compared and stored.
func (s *settings) peerHost() string { return diameter.Fold(s.Peer.Host) }

// exitTo returns the exit of a leg whose session has the given tunnel.
func (s *settings) exitTo(tunnel netip.AddrPort) model.Exit {
	exit := s.Exit
	exit.Tunnel = tunnel
	return exit
}

// gateway is one MBMS-GW, and a [target.Network].
type gateway struct {
	driver   *Driver
	name     string
	log      *slog.Logger
	settings atomic.Pointer[settings]
	reports  target.Reports
	// heartbeatNow asks for a heartbeat, and pathChanged has watchPath look at the path again.
	heartbeatNow, pathChanged wakeup.Signal
	// received counts the SGmb messages that have come from the gateway.
	received atomic.Uint64
	// delayedStarts holds one value for each delayed start that awaits its answer.
	delayedStarts chan struct{}

	lifetime context.Context //nolint:containedctx // It is the lifetime of the goroutines.
	cancel   context.CancelFunc

	// mu is never held while the gateway or the rules are waited for.
	mu         sync.Mutex
	goroutines sync.WaitGroup
	path       path
	// restartInfo is what the gateway has said of itself on this connection, or on the last.
	restartInfo diameter.RestartInfo
	// lastAgreed holds the features of the last start on this connection. It is nil before the first.
	lastAgreed *features
	// heartbeatAgreed outlasts a connection, since the heartbeat is agreed for a pair of nodes.
	heartbeatAgreed bool
	// cellListAgreed is the gateway's last word on that feature, on any connection.
	cellListAgreed bool
	// warnedOfSAI0 means that the log says how to make sure of the requests that have only cells.
	warnedOfSAI0 bool
	// foundLost counts the sessions that updates have found lost since the audit last looked.
	foundLost int
	// lastAnswer is when the gateway last answered a request about a session.
	lastAnswer time.Time
	// lastContact is about when it last sent anything, to this msfc or to its last run.
	lastContact time.Time
	// sessions holds those that the gateway may have or is to have.
	sessions    map[model.ID]*session
	bySessionID map[string]*session
}

func (d *Driver) newGateway(initial *settings) *gateway {
	g := &gateway{
		driver:        d,
		name:          initial.Name,
		log:           d.env.Log.With("target", initial.Name),
		heartbeatNow:  wakeup.New(),
		pathChanged:   wakeup.New(),
		path:          newPath(),
		lastContact:   time.Now().Add(-d.env.Absence),
		delayedStarts: make(chan struct{}, maxDelayedStarts),
		sessions:      map[model.ID]*session{},
		bySessionID:   map[string]*session{},
	}
	g.lifetime, g.cancel = context.WithCancel(context.Background())
	g.settings.Store(initial)

	// The series start at zero.
	d.metrics.restarts.WithLabelValues(g.name)
	d.metrics.terminations.WithLabelValues(g.name)
	return g
}

func (g *gateway) applySettings(next *settings) {
	g.mu.Lock()
	defer g.mu.Unlock()
	old := g.settings.Swap(next)
	if next.Address != old.Address || next.peerHost() != old.peerHost() {
		g.replacePath()
	}
	if next.peerHost() != old.peerHost() {
		g.heartbeatAgreed = false
		g.cellListAgreed = false
	}
	if next.Heartbeat == 0 {
		g.endSilence()
	}
	if next.Heartbeat != old.Heartbeat {
		g.heartbeatNow.Notify()
	}
	g.pathChanged.Notify()
}

// replacePath needs g.mu.
func (g *gateway) replacePath() {
	wasReportedDown := g.path.downReason != nil && g.path.firstAttempt == nil
	g.path.disconnect()
	g.path.endFirstAttempt()
	g.path = newPath()
	g.path.downSince = time.Now()
	g.restartInfo = diameter.RestartInfo{}
	if wasReportedDown {
		g.setDownReason(errConnecting) // The reason was that of the old address.
	}
}

func (g *gateway) start(reports target.Reports) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.reports = reports
	g.path.downSince = time.Now()
	g.spawn(g.keepConnected)
	g.spawn(g.watchPath)
}

// spawn runs work in a goroutine that close waits for, unless close has been called. It needs g.mu.
func (g *gateway) spawn(work func(context.Context)) {
	if g.lifetime.Err() == nil {
		g.goroutines.Go(func() { work(g.lifetime) })
	}
}

func (g *gateway) close() {
	g.mu.Lock()
	g.cancel()
	g.path.endFirstAttempt()
	g.mu.Unlock()
	g.goroutines.Wait()
}

// Status implements [target.Network].
func (g *gateway) Status() target.Status {
	g.mu.Lock()
	defer g.mu.Unlock()
	hasJustBegun := g.path.firstAttempt != nil
	if hasJustBegun && time.Since(g.path.downSince) < probeTimeout {
		return target.Status{}
	}
	reason := cmp.Or(g.path.downReason, g.path.unanswered, g.path.unresponsive)
	if reason != nil {
		return target.Status{DownReason: reason.Error()}
	}
	return target.Status{Up: true}
}

// sessionsUp counts the sessions that the gateway has accepted, and is not known to have lost.
func (g *gateway) sessionsUp() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	var n int
	for _, s := range g.sessions {
		if s.up {
			n++
		}
	}
	return n
}
