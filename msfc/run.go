package msfc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/apiserver"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/monitor"
	"github.com/msf-gateway/msf/msfc/internal/record"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

// gateway holds the parts that last as long as the process.
type gateway struct {
	log      *slog.Logger
	admin    *daemon.Admin
	events   *apiserver.Events
	tracer   trace.Tracer
	alarms   *alarm.Manager
	notifier *alarm.Notifier
	monitor  *monitor.Monitor
	// certificates has those of the other parties.
	certificates certs.Seen
	// logLevel is the level of log.
	logLevel *daemon.LogLevel
	// records is safe to use in any role.
	records *record.Recorder
	// cluster is nil if the state is a file.
	cluster *store.Cluster
	// server is nil until the state has been reached, since it needs the state's epoch.
	server atomic.Pointer[mb2server.Server]
	// leadership is nil while this msfc stands by. One that ends while it is in use fails each change
	// with [store.ErrDeposed].
	leadership atomic.Pointer[leadership]
	timesLed   atomic.Uint64

	// changeMu is held while the server is created, while a leadership starts or stops, and while
	// config is replaced.
	changeMu sync.Mutex
	// lastLed is when this msfc last led, as far as it knows. It needs changeMu.
	lastLed  time.Time
	config   atomic.Pointer[Config]
	reloader *daemon.Reloader
	// usedTypes belongs to the reloader. See [Config.liveKeys].
	usedTypes map[int]bool
}

// Run serves until ctx is done. Bearers go on when it returns.
func Run(ctx context.Context, c *Config, log *slog.Logger) (err error) {
	g := newGateway(c, log)
	var state *store.Store
	if c.clustered() {
		etcd := c.etcd
		etcd.Certificates = &g.certificates
		g.cluster, err = store.Connect(etcd, c.member(), g.log)
		if err != nil {
			return fmt.Errorf("state.etcd: %w", err)
		}
		defer closeInto(&err, g.cluster)
	} else {
		state, err = openStateFile(c.stateDir, g.log)
		if err != nil {
			return err
		}
		defer closeInto(&err, state)
	}

	g.admin, err = daemon.ListenAdmin(c.admin)
	if err != nil {
		return err
	}
	defer closeInto(&err, g.admin)
	stopRecords := g.startRecords()
	defer stopRecords()
	stopAlarms := g.notifier.Start(ctx)
	defer stopAlarms()
	stopMonitor := g.startMonitor(ctx)
	defer stopMonitor()
	stopReloading := g.reloader.OnHangup(ctx)
	defer stopReloading()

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

// closeInto closes something, and adds a failure of that to the caller's result.
func closeInto(result *error, closer io.Closer) { *result = errors.Join(*result, closer.Close()) }

func newGateway(c *Config, log *slog.Logger) *gateway {
	events := apiserver.NewEvents()
	g := &gateway{log: events.Logger(log), events: events, usedTypes: map[int]bool{}}
	g.logLevel = daemon.LogLevelOf(log)
	g.alarms = alarm.NewManager(g.log)
	notifierOptions := alarm.NotifierOptions{Host: c.mb2.Host, Dir: c.stateDir, Clustered: c.clustered()}
	g.notifier = alarm.NewNotifier(g.alarms, notifierOptions, c.receivers)
	g.monitor = g.newMonitor()
	if !c.clustered() {
		g.lastLed = store.LastUse(c.stateDir)
	}
	g.records = g.newRecorder(c)
	g.config.Store(c)
	g.reloader = daemon.NewReloader("msfc", c.source, g.log, g.applyConfigFile)
	g.reloader.AfterHangup = g.recordHangup
	return g
}

func openStateFile(dir string, log *slog.Logger) (*store.Store, error) {
	state, err := store.Open(dir)
	if err != nil {
		return nil, fmt.Errorf("state.dir: %w", err)
	}
	if state.IsNew() {
		store.WarnOfNew(log, dir)
	}
	return state, nil
}

// runAlone leads on a state file, until ctx is done or the file can no longer be trusted.
func (g *gateway) runAlone(ctx context.Context, state *store.Store, listeners []net.Listener) (err error) {
	server := g.newServer(state.Epoch())
	l, err := g.startLeading(ctx, state)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, g.stopLeading(l)) }()
	g.serveAdmin()

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	stopWatchingState := context.AfterFunc(state.Context(), stop)
	defer stopWatchingState()
	server.Run(ctx, listeners)
	return context.Cause(state.Context())
}

func (g *gateway) serveAdmin() {
	g.registerAPI()
	g.admin.Serve(g.log, g.ready, prometheus.CollectorFunc(g.collectMetrics), g.reloader)
}

func (g *gateway) newServer(epoch uint32) *mb2server.Server {
	g.changeMu.Lock()
	defer g.changeMu.Unlock()

	options := g.config.Load().mb2
	options.Epoch = epoch
	options.Log = g.log
	options.Refused = g.monitor.Refused
	options.Certificates = &g.certificates
	options.Tap = g.tracer.Tap()
	if g.cluster != nil {
		options.Leader = func() (string, []string) {
			leader, _ := g.cluster.Leader()
			return leader.Host, leader.URIs
		}
	}
	server := mb2server.New(options)
	g.server.Store(server)
	g.log.Info("msfc is running", "origin_host", options.Host, "restart_counter", epoch)
	return server
}

// role says whether this msfc leads. If not, it names the one that does, if any.
func (g *gateway) role() (leads bool, leader string) {
	if g.leadership.Load() != nil || g.cluster == nil {
		return true, ""
	}
	member, _ := g.cluster.Leader()
	return false, member.Host
}

// ready fails on a standby, so that a load balancer finds the leader by it.
func (g *gateway) ready() error {
	l := g.leadership.Load()
	if l != nil {
		return l.ready()
	}
	_, leader := g.role()
	if leader != "" {
		return fmt.Errorf("standing by; %q leads", leader)
	}
	if err := g.etcdError(); err != nil {
		return fmt.Errorf("standing by; %w", err)
	}
	return errors.New("no msfc leads at the moment")
}

// etcdError says what is wrong with etcd. It returns nil if nothing is, or if the state is a file.
func (g *gateway) etcdError() error {
	if g.cluster == nil {
		return nil
	}
	return g.cluster.LastError()
}
