// Package msfc is the control process: it answers MB2-C, and has bearers carried by
// targets and user planes.
package msfc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/apiserver"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

// gateway is the parts that last as long as the process.
type gateway struct {
	log    *slog.Logger
	admin  *daemon.Admin
	events *apiserver.Events
	// cluster is nil if the state is a file.
	cluster *store.Cluster
	// server is nil until the state has been reached, since it needs the epoch.
	server atomic.Pointer[mb2server.Server]
	term   atomic.Pointer[term]
	terms  atomic.Uint64

	// changing is held while the server or a term begins or ends, and while config is replaced.
	changing sync.Mutex
	config   atomic.Pointer[Config]
	reloader *daemon.Reloader
	// usedTypes belongs to the reloader. See [Config.liveKeys].
	usedTypes map[int]bool
}

// Run serves until ctx is done. Bearers go on when it returns.
func Run(ctx context.Context, c *Config, log *slog.Logger) (err error) {
	events := apiserver.NewEvents()
	log = events.Tap(log)
	g := &gateway{log: log, events: events, usedTypes: map[int]bool{}}
	g.config.Store(c)
	g.reloader = daemon.NewReloader("msfc", c.source, log, g.apply)
	var state *store.Store
	if c.clustered() {
		if g.cluster, err = store.Connect(c.etcd, c.member(), log); err != nil {
			return fmt.Errorf("state.etcd: %w", err)
		}
		defer func() { err = errors.Join(err, g.cluster.Close()) }()
	} else {
		if state, err = store.Open(c.stateDir); err != nil {
			return fmt.Errorf("state.dir: %w", err)
		}
		defer func() { err = errors.Join(err, state.Close()) }()
		if state.IsNew() {
			store.WarnOfNew(log, c.stateDir)
		}
	}
	if g.admin, err = daemon.ListenAdmin(c.admin); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, g.admin.Close()) }()
	defer g.reloader.OnHangup(ctx)()
	var listeners []net.Listener
	for _, endpoint := range c.listen {
		listener, err := endpoint.Listen(c.mb2.TLS)
		if err != nil {
			return fmt.Errorf("diameter.listen: %w", err)
		}
		defer listener.Close()
		listeners = append(listeners, listener)
	}
	if c.clustered() {
		return g.runInCluster(ctx, c, listeners)
	}
	return g.runAlone(ctx, state, listeners)
}

func (g *gateway) runAlone(ctx context.Context, state *store.Store, listeners []net.Listener) (err error) {
	server := g.newServer(state.Epoch())
	t, err := g.begin(ctx, state)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, g.end(t)) }()
	g.serveAdmin()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	defer context.AfterFunc(state.Context(), stop)()
	server.Run(ctx, listeners)
	return context.Cause(state.Context())
}

func (g *gateway) serveAdmin() {
	g.registerAPI()
	g.admin.Serve(g.log, g.ready, g.metrics(), g.reloader)
}

func (g *gateway) newServer(epoch uint32) *mb2server.Server {
	g.changing.Lock()
	defer g.changing.Unlock()
	o := g.config.Load().mb2
	o.Epoch = epoch
	o.Log = g.log
	if g.cluster != nil {
		o.Leader = func() (string, []string) {
			leader, _ := g.cluster.Leader()
			return leader.Host, leader.URIs
		}
	}
	server := mb2server.New(o)
	g.server.Store(server)
	g.log.Info("msfc is running", "origin_host", o.Host, "restart_counter", epoch)
	return server
}

// current returns the term, or nil while this msfc stands by. One that ends while it is
// in use fails each change with [store.ErrDeposed].
func (g *gateway) current() *term { return g.term.Load() }

// role says whether this msfc leads. If not, it names the one that does, if any.
func (g *gateway) role() (leads bool, leader string) {
	if g.current() != nil || g.cluster == nil {
		return true, ""
	}
	m, _ := g.cluster.Leader()
	return false, m.Host
}

// ready fails on a standby, so that a load balancer finds the leader by it.
func (g *gateway) ready() error {
	t := g.current()
	if t != nil {
		if err := t.userPlane.Ready(); err != nil {
			return err
		}
		if err := t.state.Writable(); err != nil {
			return daemon.StoreError{Err: err}
		}
		return nil
	}
	_, leader := g.role()
	if leader != "" {
		return fmt.Errorf("standing by; %q leads", leader)
	}
	if g.cluster != nil && g.cluster.Trouble() != nil {
		return fmt.Errorf("standing by; %w", g.cluster.Trouble())
	}
	return errors.New("no msfc leads at the moment")
}
