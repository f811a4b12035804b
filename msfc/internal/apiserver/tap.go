package apiserver

import (
	"context"
	"log/slog"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/tmgimap"
)

// Anyone who can reach a port can cause a warning, and must not wash the other events away.
const (
	tapBurst = 100
	tapRate  = 2
)

// Tap returns a log whose lines are also events, whatever its level: the warnings, and
// the news of peers, user planes and the process. The rules tell of TMGIs themselves.
func (e *Events) Tap(log *slog.Logger) *slog.Logger {
	return slog.New(tap{Handler: log.Handler(), events: e, warnings: newSharedLimiter(tapRate, tapBurst), news: newSharedLimiter(10*tapRate, 20*tapBurst)})
}

type tap struct {
	slog.Handler
	events         *Events
	attrs          []slog.Attr
	warnings, news *sharedLimiter
}

func (t tap) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelInfo || t.Handler.Enabled(ctx, level)
}

func (t tap) WithAttrs(attrs []slog.Attr) slog.Handler {
	t.Handler, t.attrs = t.Handler.WithAttrs(attrs), slices.Concat(t.attrs, attrs)
	return t
}

func (t tap) WithGroup(name string) slog.Handler {
	t.Handler = t.Handler.WithGroup(name)
	return t
}

func (t tap) Handle(ctx context.Context, r slog.Record) error {
	if r.Level >= slog.LevelInfo && r.Message != operatorMessage {
		t.publish(r)
	}
	if r.Message != operatorMessage && !t.Handler.Enabled(ctx, r.Level) {
		return nil
	}
	return t.Handler.Handle(ctx, r)
}

func (t tap) publish(r slog.Record) {
	attrs := slices.AppendSeq(slices.Clone(t.attrs), r.Attrs)
	e := api.Event{Kind: kindOf(r.Level, attrs), Trouble: r.Level >= slog.LevelWarn}
	if !e.Trouble && slices.ContainsFunc(attrs, func(a slog.Attr) bool { return a.Key == "tmgi" }) {
		return
	}
	limiter := t.news
	source := eventSource{kind: "news"}
	if e.Kind == "warning" {
		limiter = t.warnings
		source = eventSource{kind: "warnings"}
	}
	if !limiter.allow(originOf(r.Message, attrs)) {
		return
	}
	var why string
	var details []string
	for _, a := range attrs {
		text := daemon.LogText(a.Value)
		switch a.Key {
		case "event":
		case "peer":
			e.Peer = strings.ToLower(text)
		case "tmgi":
			e.TMGI, _ = tmgimap.Parse(text) // A request may have named none.
		case "flow":
			e.Flow, _ = parseFlow(text) // Likewise.
		case "target":
			e.Target = text
		case "node":
			e.UserPlane = text
		case "why", "error":
			why = ": " + text
		default:
			details = append(details, a.Key+" "+text)
		}
	}
	e.Text = r.Message + why
	if len(details) > 0 {
		e.Text += " (" + strings.Join(details, ", ") + ")"
	}
	t.events.publish(source, e)
}

// originOf names the peer of a line. One without a peer shares a limit with the lines of the same message.
func originOf(message string, attrs []slog.Attr) string {
	for _, a := range attrs {
		if a.Key == "peer" {
			return daemon.LogText(a.Value)
		}
	}
	return message
}

// kindOf goes by the attribute "event", so that a message can be reworded.
func kindOf(level slog.Level, attrs []slog.Attr) string {
	i := slices.IndexFunc(attrs, func(a slog.Attr) bool { return a.Key == "event" })
	if i >= 0 {
		return attrs[i].Value.String()
	}
	if level >= slog.LevelWarn {
		return "warning"
	}
	return "notice"
}
