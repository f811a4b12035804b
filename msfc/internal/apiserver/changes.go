package apiserver

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// changeTime leaves time to answer before the connection's own limit.
const changeTime = 25 * time.Second

// change does what an operator asks, and records who asked and what came of it. about
// says what it concerns, and work may add to that. Without a term there is nothing to confirm.
func (s *server) change(r *request, t *Term, action string, about api.Event, work func(context.Context, *api.Event) error) (err error) {
	if err := r.mistake(); err != nil {
		return err
	}
	about.Kind, about.User = "operator", s.Admin.Author(r.Request)
	// A client that hangs up must not leave a change half made.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), changeTime)
	defer cancel()
	if t != nil {
		err = t.Confirm(ctx)
	}
	if err == nil {
		err = work(ctx, &about)
	}
	result := "done"
	about.Trouble = err != nil
	if about.Trouble {
		result = "failed: " + err.Error()
	}
	about.Text = action + ": " + result
	s.Events.publish(eventSource{kind: "operators"}, about)

	attrs := []slog.Attr{slog.String("action", action), slog.String("user", about.User), slog.String("from", r.RemoteAddr)}
	for _, a := range []slog.Attr{slog.String("peer", about.Peer), slog.String("node", about.UserPlane)} {
		if a.Value.String() != "" {
			attrs = append(attrs, a)
		}
	}
	if about.TMGI.IsValid() {
		attrs = append(attrs, slog.String("tmgi", about.TMGI.String()))
	}
	if about.Flow != 0 {
		attrs = append(attrs, slog.Int("flow", int(about.Flow)))
	}
	// It goes to the handler, so that neither the log's level nor its limit can leave it out.
	record := slog.NewRecord(time.Now(), slog.LevelInfo, operatorMessage, 0)
	record.AddAttrs(append(attrs, slog.String("result", result))...)
	_ = s.Log.Handler().Handle(daemon.Unlimited(ctx), record) // There is nowhere else to say it.
	return err
}

const operatorMessage = "operator request"

func gone(err error) bool {
	// The TMGI may have passed to another owner while we waited for its lock.
	return slices.ContainsFunc([]error{model.ErrUnknownTMGI, model.ErrNoBearer, model.ErrUnknownFlow, model.ErrNotAuthorized}, func(reason error) bool {
		return errors.Is(err, reason)
	})
}

func (s *server) end(r *request, t *Term) (was api.Bearer, err error) {
	id := r.bearerID()
	err = s.change(r, t, "end bearer", api.Event{TMGI: id.TMGI, Flow: id.Flow}, func(ctx context.Context, about *api.Event) error {
		b, err := t.Rules.Terminate(ctx, id)
		if gone(err) {
			return noBearer(id)
		}
		was = t.plainView().bearer(held{Bearer: b}, nil)
		about.Peer = string(b.Owner)
		return err
	})
	return was, err
}

func (s *server) release(r *request, t *Term) (was api.TMGI, err error) {
	tmgi := r.tmgi()
	err = s.change(r, t, "release TMGI", api.Event{TMGI: tmgi}, func(ctx context.Context, about *api.Event) error {
		h, err := t.Rules.Withdraw(ctx, tmgi)
		if gone(err) {
			return notHeld(tmgi)
		} else if err == nil {
			was = t.tmgi(h)
			about.Peer = string(h.Owner)
		}
		return err
	})
	return was, err
}

func (s *server) drain(r *request, t *Term) (node api.UserPlane, err error) {
	name := parse(r, "node", r.PathValue("node"), t.findNode)
	on := r.Method == http.MethodPut
	action := "undrain"
	if on {
		action = "drain"
	}
	find := func() (found bool) {
		nodes := t.UserPlanes.Nodes()
		i := slices.IndexFunc(nodes, func(n api.UserPlane) bool { return n.Name == name })
		if i >= 0 {
			node = nodes[i]
		}
		return i >= 0
	}
	err = s.change(r, t, action, api.Event{UserPlane: name}, func(ctx context.Context, _ *api.Event) error {
		if !find() {
			return refuse(http.StatusNotFound, fmt.Sprintf("there is no user plane %q; see msfctl user-planes", name))
		}
		defer find()
		return t.UserPlanes.Drain(ctx, name, on)
	})
	return node, err
}

// findNode completes an address that has only one user plane with its port.
func (t *Term) findNode(text string) (string, error) {
	nodes := slices.DeleteFunc(t.UserPlanes.Nodes(), func(n api.UserPlane) bool {
		host, _, _ := net.SplitHostPort(n.Name) // Each name has both.
		return host != text
	})
	if len(nodes) == 1 {
		return nodes[0].Name, nil
	}
	return text, nil
}

var errMistakes = errors.New("the file has mistakes")

func (s *server) reload(r *request) (report daemon.Report, err error) {
	err = s.change(r, nil, "reload", api.Event{}, func(ctx context.Context, _ *api.Event) error {
		report = s.Reload(ctx)
		if len(report.Mistakes) > 0 {
			return errMistakes
		}
		return nil
	})
	for _, list := range []*[]string{&report.Applied, &report.Restart, &report.Mistakes, &report.Warnings} {
		*list = append([]string{}, *list...)
	}
	if errors.Is(err, errMistakes) {
		err = nil
	}
	return report, err
}

// maxBackups bounds those in memory. One user gets one, so a slow download holds up no other user.
const maxBackups = 2

// backup makes the whole of it first. So a failure has a status, the answer has a length
// and a digest, and a slow client holds no transaction open.
func (s *server) backup(w http.ResponseWriter, r *request) error {
	t, err := s.term()
	if err != nil {
		return err
	}
	user := daemon.CallerOf(r.Context()).Name
	if !s.backups.take(user) {
		return refuse(http.StatusTooManyRequests, "another backup is under way")
	}
	defer s.backups.giveBack(user)
	var whole bytes.Buffer
	if err := s.change(r, t, "backup", api.Event{}, func(context.Context, *api.Event) error { return t.Backup(&whole) }); err != nil {
		return err
	}
	sum := sha256.Sum256(whole.Bytes())
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("Content-Length", strconv.Itoa(whole.Len()))
	w.Header().Set(api.DigestHeader, api.Digest(sum[:]))
	for part := range slices.Chunk(whole.Bytes(), 64<<10) {
		if !send(w, part) {
			break
		}
	}
	return nil
}

// send writes a part of a long answer, and reports whether the client took it in time.
func send(w http.ResponseWriter, part []byte) bool {
	const patience = 30 * time.Second
	c := http.NewResponseController(w)
	err := c.SetWriteDeadline(time.Now().Add(patience))
	if err == nil {
		_, err = w.Write(part)
	}
	return err == nil && c.Flush() == nil
}
