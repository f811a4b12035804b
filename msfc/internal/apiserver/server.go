// Package apiserver is msfc's API and its console. openapi.yaml is the contract.
package apiserver

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Options is the gateway as the API sees it.
type Options struct {
	Admin  *daemon.Admin
	Events *Events
	// Status leaves out the counts and the user.
	Status func() api.Status
	// Term returns nil while this msfc stands by.
	Term   func() *Term
	Reload func(context.Context) daemon.Report
	Log    *slog.Logger
}

// Term is what a leader has.
type Term struct {
	Rules      *bearer.Service
	Mapping    tmgimap.Mapping
	UserPlanes UserPlanes
	// Peers lists the configured ones, without what they hold.
	Peers func() []api.Peer
	// Realm returns the one that an AS last gave.
	Realm func(model.Owner) string
	// Confirm returns nil while no other msfc can be leading.
	Confirm func(context.Context) error
	Backup  func(io.Writer) error
}

// UserPlanes is the MSF-Us.
type UserPlanes interface {
	// Nodes leaves out the counters.
	Nodes() []api.UserPlane
	// NodeOf names the one that has a bearer now.
	NodeOf(model.Bearer) string
	Usage(context.Context, model.Bearer) (pfcp.Usage, error)
	Totals(ctx context.Context, node string) (pfcp.Totals, error)
	Drain(ctx context.Context, node string, on bool) error
}

type server struct {
	Options
	paths     paths
	bookmarks bookmarks
	// listing is held to go through a list or to encode one. That keeps the API to one
	// core, and leaves the others to the probes and the calls.
	listing *fairSemaphore
	// questions are those that are out at the user planes.
	questions        *fairSemaphore
	streams, backups *pool
}

func newServer(o Options) *server {
	return &server{
		Options: o, bookmarks: bookmarks{byUser: map[string][]bookmark{}},
		listing: newFairSemaphore(1), questions: newFairSemaphore(maxQuestions), streams: newPool(maxStreams), backups: newPool(maxBackups),
	}
}

// Register adds the routes to the admin server.
func Register(o Options) {
	s := newServer(o)
	allowed := map[string][]string{}
	for _, r := range s.routes() {
		o.Admin.Handle(r.method+" "+api.Root+r.path, r.role, r.handler)
		allowed[r.path] = append(allowed[r.path], r.method)
	}
	for path, methods := range allowed {
		o.Admin.Handle(api.Root+path, daemon.Reader, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Allow", strings.Join(methods, ", "))
			daemon.Refuse(w, http.StatusMethodNotAllowed, "this route takes "+strings.Join(methods, " and "))
		})
	}
	o.Admin.Handle("/api/", daemon.Reader, func(w http.ResponseWriter, _ *http.Request) {
		daemon.Refuse(w, http.StatusNotFound, "there is no such route; see "+api.Root+"/openapi.yaml")
	})
	registerConsole(o.Admin)
}

type route struct {
	method, path string
	role         daemon.Role
	handler      http.HandlerFunc
}

func (s *server) routes() []route {
	const read, admin = daemon.Reader, daemon.Administrator
	return []route{
		{http.MethodGet, "/openapi.yaml", read, file("openapi.yaml")},
		{http.MethodGet, "/status", read, answer(s, s.status)},
		{http.MethodGet, "/peers", read, longAnswer(s, ofLeader(s, s.peers))},
		{http.MethodGet, "/tmgis", read, longAnswer(s, ofLeader(s, s.tmgis))},
		{http.MethodGet, "/tmgis/{tmgi}", read, leading(s, s.tmgi)},
		{http.MethodDelete, "/tmgis/{tmgi}", admin, leading(s, s.release)},
		{http.MethodGet, "/tmgis/{tmgi}/diagnosis", read, leading(s, s.diagnose)},
		{http.MethodGet, "/bearers", read, longAnswer(s, ofLeader(s, s.bearers))},
		{http.MethodGet, "/bearers/{tmgi}/{flow}", read, leading(s, s.bearer)},
		{http.MethodDelete, "/bearers/{tmgi}/{flow}", admin, leading(s, s.end)},
		{http.MethodGet, "/targets", read, leading(s, s.targets)},
		{http.MethodGet, "/user-planes", read, leading(s, s.userPlanes)},
		{http.MethodPut, "/user-planes/{node}/drain", admin, leading(s, s.drain)},
		{http.MethodDelete, "/user-planes/{node}/drain", admin, leading(s, s.drain)},
		{http.MethodGet, "/events", read, longAnswer(s, s.events)},
		{http.MethodGet, "/events/stream", read, s.handle(s.stream)},
		{http.MethodPost, "/reload", admin, answer(s, s.reload)},
		{http.MethodGet, "/backup", admin, s.handle(s.backup)},
	}
}

// refusal is an error with its status. Any other is a fault of the system.
type refusal struct {
	status int
	api.Problem
}

func (r refusal) Error() string { return r.Problem.Error }

func refuse(status int, text string) error { return refusal{status, api.Problem{Error: text}} }

// handle runs work that writes its own answer, unless it returns an error.
func (s *server) handle(work func(http.ResponseWriter, *request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if err := work(w, newRequest(r)); err != nil {
			refused, known := errors.AsType[refusal](err)
			if !known {
				refused = refusal{http.StatusServiceUnavailable, api.Problem{Error: err.Error()}}
			}
			write(w, refused.status, refused.Problem)
		}
	}
}

func write[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // The client may have gone.
}

func answer[T any](s *server, work func(*request) (T, error)) http.HandlerFunc {
	return s.handle(func(w http.ResponseWriter, r *request) error {
		body, err := work(r)
		if err == nil {
			write(w, http.StatusOK, body)
		}
		return err
	})
}

// longAnswer is answer for a page that may take long to encode.
func longAnswer[T any](s *server, work func(*request) (T, error)) http.HandlerFunc {
	return s.handle(func(w http.ResponseWriter, r *request) error {
		body, err := work(r)
		if err != nil {
			return err
		}
		var text bytes.Buffer
		err = s.listing.do(r.Context(), func() {
			_ = json.NewEncoder(&text).Encode(body) // No member can fail.
		})
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = text.WriteTo(w) // The client may have gone.
		return nil
	})
}

// leading is answer for what only a leader knows.
func leading[T any](s *server, work func(*request, *Term) (T, error)) http.HandlerFunc {
	return answer(s, ofLeader(s, work))
}

func ofLeader[T any](s *server, work func(*request, *Term) (T, error)) func(*request) (T, error) {
	return func(r *request) (none T, _ error) {
		t, err := s.term()
		if err != nil {
			return none, err
		}
		return work(r, t)
	}
}

func (s *server) term() (*Term, error) {
	t := s.Term()
	if t != nil {
		return t, nil
	}
	p := api.Problem{Error: "this msfc stands by, and none leads at the moment", Leader: s.Status().Leader}
	if p.Leader != "" {
		p.Error = fmt.Sprintf("this msfc stands by; ask the leader, %s", p.Leader)
	}
	return nil, refusal{http.StatusServiceUnavailable, p}
}

func (s *server) status(r *request) (api.Status, error) {
	status := s.Status()
	caller := daemon.CallerOf(r.Context())
	status.User = api.User{Name: caller.Name, Role: caller.Role.String()}
	t := s.Term()
	if t != nil && status.Role == api.Leader {
		status.Counts = t.counts()
	}
	return status, r.mistake()
}

func (t *Term) counts() *api.Counts {
	census := t.Rules.Census()
	c := &api.Counts{TMGIs: census.TMGIs, Bearers: census.Bearers[model.Active], Scheduled: census.Bearers[model.Scheduled], PendingNotifications: census.Notices}
	for _, p := range t.Peers() {
		c.Peers++
		if p.State != api.Disconnected {
			c.PeersConnected++
		}
	}
	for _, n := range t.UserPlanes.Nodes() {
		c.UserPlanes++
		if n.State == nodeUp {
			c.UserPlanesUp++
		}
		if n.Drained {
			c.UserPlanesDrained++
		}
	}
	return c
}
