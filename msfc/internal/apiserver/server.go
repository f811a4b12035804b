// Package apiserver is msfc's HTTP API and its web console. openapi.yaml is the contract of the API.
//
// Start with server.go, which lists the routes. Each list has a file (peers.go, tmgis.go, bearers.go,
// targets.go, userplanes.go), and changes.go has the routes that change something. Package health decides
// whether a bearer is up, and diagnose.go says where its media stops. Events come from transitions.go and
// log_events.go, are kept by events.go, and are served by stream.go. fairness.go keeps one user from using
// up what all users share. The console is the JavaScript in the folder console.
package apiserver

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/record"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/tmgimap"
)

// Options is what the API needs from the gateway.
type Options struct {
	Admin   *daemon.Admin
	Events  *Events
	Records *record.Recorder
	// Alarms lists the alarms that stand: the most severe first, and of those the latest.
	Alarms func() []api.Alarm
	// Status leaves out the counts and the user, which the API adds.
	Status func() api.Status
	// Term returns nil while this msfc is a standby.
	Term   func() *Term
	Reload func(context.Context) daemon.Report
	Traces Traces
	Log    *slog.Logger
	// LogLevel is the level of Log.
	LogLevel *daemon.LogLevel
}

// Term is the parts of the gateway that exist only while this msfc is the leader. Each election term has
// new ones, so a handler fetches them once for each request.
type Term struct {
	Rules      *bearer.Service
	Health     *health.Monitor
	Mapping    tmgimap.Mapping
	UserPlanes UserPlanes
	// Peers lists the configured peers, without the counts of what they hold.
	Peers func() []api.Peer
	// Realm returns the Diameter realm that an AS last gave.
	Realm func(model.Owner) string
	// Confirm returns nil if no other msfc can be the leader now.
	Confirm func(context.Context) error
	Backup  func(io.Writer) error
	// Capture starts to copy a bearer's packets into a file, which run does until its context or the bearer ends.
	Capture func(model.Bearer, *pcapng.File) (run func(context.Context) error, err error)
}

// UserPlanes is the set of user planes (msfu processes).
type UserPlanes interface {
	Nodes() []userplane.NodeStatus
	Usage(context.Context, model.Bearer) (pfcp.Usage, error)
	Totals(ctx context.Context, node string) (pfcp.Totals, error)
	Drain(ctx context.Context, node string, on bool) error
}

type server struct {
	Options
	bookmarks bookmarks
	// listing is held while a list is scanned or encoded. That keeps the API to one core, and leaves the
	// other cores to health probes and to calls.
	listing *fairSemaphore
	// userPlaneQueries limits the requests for counters that are in flight.
	userPlaneQueries *fairSemaphore
	recordQueries    *fairSemaphore
	reports          *fairSemaphore
	streams          *slotPool
	backups          *slotPool
	downloads        *slotPool
}

func newServer(options Options) *server {
	return &server{
		Options:          options,
		bookmarks:        bookmarks{byUser: map[string][]bookmark{}},
		listing:          newFairSemaphore(1),
		userPlaneQueries: newFairSemaphore(maxUserPlaneQueries),
		recordQueries:    newFairSemaphore(maxRecordQueries),
		reports:          newFairSemaphore(1),
		streams:          newSlotPool(maxStreams),
		backups:          newSlotPool(maxBackups),
		downloads:        newSlotPool(maxDownloads),
	}
}

// Register adds the routes to the admin server.
func Register(options Options) {
	s := newServer(options)
	methodsByPath := map[string][]string{}
	for _, route := range s.routes() {
		options.Admin.Handle(route.method+" "+api.Root+route.path, route.role, route.handler)
		methodsByPath[route.path] = append(methodsByPath[route.path], route.method)
	}

	// These patterns are less specific than the routes, so they get the requests that no route takes.
	for path, methods := range methodsByPath {
		options.Admin.Handle(api.Root+path, daemon.Reader, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", strings.Join(methods, ", "))
			daemon.Refuse(w, http.StatusMethodNotAllowed, "this route takes "+strings.Join(methods, " and "))
		})
	}
	options.Admin.Handle("/api/", daemon.Reader, func(w http.ResponseWriter, _ *http.Request) {
		daemon.Refuse(w, http.StatusNotFound, "there is no such route; see "+api.Root+"/openapi.yaml")
	})
	registerConsole(options.Admin)
}

type route struct {
	method  string
	path    string
	role    daemon.Role
	handler http.HandlerFunc
}

func (s *server) routes() []route {
	read := func(path string, handler http.HandlerFunc) route {
		return route{method: http.MethodGet, path: path, role: daemon.Reader, handler: handler}
	}
	admin := func(method, path string, handler http.HandlerFunc) route {
		return route{method: method, path: path, role: daemon.Administrator, handler: handler}
	}
	return []route{
		read("/openapi.yaml", serveFile("openapi.yaml")),
		read("/status", jsonHandler(s.getStatus)),
		read("/alarms", largeJSON(s, s.listAlarms)),
		read("/peers", largeJSON(s, requireLeader(s, s.listPeers))),
		read("/tmgis", largeJSON(s, requireLeader(s, s.listTMGIs))),
		read("/tmgis/{tmgi}", leaderJSON(s, s.getTMGI)),
		admin(http.MethodDelete, "/tmgis/{tmgi}", leaderJSON(s, s.releaseTMGI)),
		read("/tmgis/{tmgi}/diagnosis", leaderJSON(s, s.diagnose)),
		admin(http.MethodGet, "/tmgis/{tmgi}/capture", handleErrors(s.capture)),
		read("/bearers", largeJSON(s, requireLeader(s, s.listBearers))),
		read("/bearers/{tmgi}/{flow}", leaderJSON(s, s.getBearer)),
		admin(http.MethodDelete, "/bearers/{tmgi}/{flow}", leaderJSON(s, s.endBearer)),
		read("/targets", leaderJSON(s, s.listTargets)),
		read("/user-planes", leaderJSON(s, s.listUserPlanes)),
		admin(http.MethodPut, "/user-planes/{node}/drain", leaderJSON(s, s.setDrained)),
		admin(http.MethodDelete, "/user-planes/{node}/drain", leaderJSON(s, s.setDrained)),
		read("/records", largeJSON(s, s.listRecords)),
		read("/report", largeJSON(s, s.getReport)),
		read("/events", largeJSON(s, s.listEvents)),
		read("/events/stream", handleErrors(s.streamEvents)),
		read("/log-level", jsonHandler(s.getLogLevel)),
		admin(http.MethodPut, "/log-level", jsonHandler(s.setLogLevel)),
		admin(http.MethodPost, "/reload", jsonHandler(s.reload)),
		admin(http.MethodGet, "/backup", handleErrors(s.backup)),
		admin(http.MethodGet, "/trace", handleErrors(s.trace)),
	}
}
