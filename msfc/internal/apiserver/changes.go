package apiserver

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// changeTimeout leaves time to respond before the connection's own timeout.
const changeTimeout = 25 * time.Second

// auditMessage is the message of the log line that records a change.
const auditMessage = "operator request"

// changeFunc makes a change. It may add to the event what it learns, such as the peer that is concerned.
type changeFunc func(context.Context, *api.Event) error

// runChange makes a change that an operator has asked for, and records who asked and what the result was.
// The event names what the change concerns. The term is nil for a change that a standby can make too.
func (s *server) runChange(r *request, term *Term, action string, event api.Event, change changeFunc) error {
	if err := r.validate(); err != nil {
		return err
	}
	event.Kind = "operator"
	event.User = s.Admin.Author(r.Request)

	// A client that hangs up must not leave a change half made.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), changeTimeout)
	defer cancel()
	err := confirmAndChange(ctx, term, &event, change)

	result := "done"
	if err != nil {
		result = "failed: " + err.Error()
		event.Trouble = true
	}
	event.Text = action + ": " + result
	s.Events.publish(eventSource{kind: "operators"}, event)
	s.logAudit(ctx, r, action, event, result)
	s.recordAct(ctx, r, action, event, result)
	return err
}

func confirmAndChange(ctx context.Context, term *Term, event *api.Event, change changeFunc) error {
	if term != nil {
		if err := term.Confirm(ctx); err != nil {
			return err
		}
	}
	return change(ctx, event)
}

func (s *server) logAudit(ctx context.Context, r *request, action string, event api.Event, result string) {
	record := slog.NewRecord(time.Now(), slog.LevelInfo, auditMessage, 0)
	record.Add("action", action, "user", event.User, "from", r.RemoteAddr)
	if event.Peer != "" {
		record.Add("peer", event.Peer)
	}
	if event.UserPlane != "" {
		record.Add("node", event.UserPlane)
	}
	if event.TMGI.IsValid() {
		record.Add("tmgi", event.TMGI.String())
	}
	if event.Flow != 0 {
		record.Add("flow", int(event.Flow))
	}
	record.Add("result", result)

	// The record goes straight to the handler, so that neither the log's level nor its rate limit can drop
	// it. If the log fails, there is nowhere to report that.
	_ = s.Log.Handler().Handle(daemon.Unlimited(ctx), record)
}

// isNotFound reports whether an error means that the TMGI or bearer of a change does not exist.
func isNotFound(err error) bool {
	return errors.Is(err, model.ErrUnknownTMGI) ||
		errors.Is(err, model.ErrNoBearer) ||
		errors.Is(err, model.ErrUnknownFlow) ||
		errors.Is(err, model.ErrNotAuthorized) // The TMGI went to another AS while we waited for its lock.
}

func (s *server) endBearer(r *request, term *Term) (api.Bearer, error) {
	id := r.bearerID()
	var ended api.Bearer
	end := func(ctx context.Context, event *api.Event) error {
		b, err := term.Rules.Terminate(ctx, id)
		if isNotFound(err) {
			return errNoBearer(id)
		}
		ended = describeBearer(term.Health.View(), bearerEntry{Bearer: b}, nil)
		event.Peer = string(b.Owner)
		return err
	}
	err := s.runChange(r, term, "end bearer", api.Event{TMGI: id.TMGI, Flow: id.Flow}, end)
	return ended, err
}

func (s *server) releaseTMGI(r *request, term *Term) (api.TMGI, error) {
	tmgi := r.tmgi()
	var released api.TMGI
	release := func(ctx context.Context, event *api.Event) error {
		snapshot, err := term.Rules.Withdraw(ctx, tmgi)
		if isNotFound(err) {
			return errNotAllocated(tmgi)
		}
		if err != nil {
			return err
		}
		released = term.describeTMGI(snapshot)
		event.Peer = string(snapshot.Owner)
		return nil
	}
	err := s.runChange(r, term, "release TMGI", api.Event{TMGI: tmgi}, release)
	return released, err
}

// setDrained drains a user plane on PUT, and undrains it on DELETE.
func (s *server) setDrained(r *request, term *Term) (api.UserPlane, error) {
	name := parseParam(r, "node", r.PathValue("node"), term.resolveNodeName)
	drained := r.Method == http.MethodPut
	action := "undrain"
	if drained {
		action = "drain"
	}

	var node api.UserPlane
	change := func(ctx context.Context, _ *api.Event) error {
		var found bool
		node, found = term.nodeByName(name)
		if !found {
			text := fmt.Sprintf("there is no user plane %q; see msfctl user-planes", name)
			return newHTTPError(http.StatusNotFound, text)
		}
		err := term.UserPlanes.Drain(ctx, name, drained)
		if changed, ok := term.nodeByName(name); ok {
			node = changed
		}
		return err
	}
	err := s.runChange(r, term, action, api.Event{UserPlane: name}, change)
	return node, err
}

var errBadConfig = errors.New("the file has mistakes")

func (s *server) reload(r *request) (daemon.Report, error) {
	var report daemon.Report
	err := s.runChange(r, nil, "reload", api.Event{}, func(ctx context.Context, _ *api.Event) error {
		report = s.Reload(ctx)
		if len(report.Mistakes) > 0 {
			return errBadConfig
		}
		return nil
	})
	// Mistakes are recorded as a failure, but the client gets the report that lists them.
	if err != nil && !errors.Is(err, errBadConfig) {
		return report, err
	}

	// JSON must have [] and not null.
	for _, lines := range []*[]string{&report.Applied, &report.Restart, &report.Mistakes, &report.Warnings} {
		*lines = append([]string{}, *lines...)
	}
	return report, nil
}

// maxBackups bounds the backups in memory. Each user gets one, so a slow download delays no other user.
const maxBackups = 2

// backup makes the whole backup in memory before it responds. That way a failure gets a status, the
// response has a length and a digest, and a slow client keeps no transaction open.
func (s *server) backup(w http.ResponseWriter, r *request) error {
	term, err := s.currentTerm()
	if err != nil {
		return err
	}
	user := daemon.CallerOf(r.Context()).Name
	if !s.backups.tryAcquire(user) {
		return newHTTPError(http.StatusTooManyRequests, "another backup is in progress")
	}
	defer s.backups.release(user)

	var backup bytes.Buffer
	write := func(context.Context, *api.Event) error { return term.Backup(&backup) }
	if err := s.runChange(r, term, "backup", api.Event{}, write); err != nil {
		return err
	}

	sum := sha256.Sum256(backup.Bytes())
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(backup.Len()))
	w.Header().Set(api.DigestHeader, api.Digest(sum[:]))
	for chunk := range slices.Chunk(backup.Bytes(), 64<<10) {
		if !writeChunk(w, chunk) {
			break
		}
	}
	return nil
}
