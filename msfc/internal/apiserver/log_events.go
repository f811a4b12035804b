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

// These limit the log lines that become events. Anyone who can reach a port can cause a warning, and must
// not be able to push the other events out. The rates are per second.
const (
	warningRate  = 2
	warningBurst = 100
	noticeRate   = 20
	noticeBurst  = 2000
)

// Logger returns a logger whose lines also become events, whatever the log's level: all warnings, and the
// informational lines about peers, user planes and the process. Events about TMGIs come from [Events.Observe].
func (e *Events) Logger(log *slog.Logger) *slog.Logger {
	return slog.New(eventHandler{
		Handler:  log.Handler(),
		events:   e,
		warnings: newSharedLimiter(warningRate, warningBurst),
		notices:  newSharedLimiter(noticeRate, noticeBurst),
	})
}

// eventHandler publishes log records as events, and passes them on to the real handler.
type eventHandler struct {
	slog.Handler
	events   *Events
	attrs    []slog.Attr
	warnings *sharedLimiter
	notices  *sharedLimiter
}

func (h eventHandler) Enabled(ctx context.Context, level slog.Level) bool {
	return level >= slog.LevelInfo || h.Handler.Enabled(ctx, level)
}

func (h eventHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	h.Handler = h.Handler.WithAttrs(attrs)
	h.attrs = slices.Concat(h.attrs, attrs)
	return h
}

func (h eventHandler) WithGroup(name string) slog.Handler {
	h.Handler = h.Handler.WithGroup(name)
	return h
}

func (h eventHandler) Handle(ctx context.Context, record slog.Record) error {
	// An operator's change has published its own event, and is logged at any level.
	if record.Message == auditMessage {
		return h.Handler.Handle(ctx, record)
	}
	if record.Level >= slog.LevelInfo {
		h.publish(record)
	}
	if !h.Handler.Enabled(ctx, record.Level) {
		return nil
	}
	return h.Handler.Handle(ctx, record)
}

func (h eventHandler) publish(record slog.Record) {
	attrs := slices.AppendSeq(slices.Clone(h.attrs), record.Attrs)
	event := api.Event{Kind: kindOf(record.Level, attrs), Trouble: record.Level >= slog.LevelWarn}
	_, isAboutTMGI := findAttr(attrs, "tmgi")
	if isAboutTMGI && !event.Trouble {
		return
	}

	limiter := h.notices
	source := eventSource{kind: "notices"}
	if event.Kind == "warning" {
		limiter = h.warnings
		source = eventSource{kind: "warnings"}
	}
	if !limiter.allow(originOf(record.Message, attrs)) {
		return
	}
	fillEvent(&event, record.Message, attrs)
	h.events.publish(source, event)
}

// fillEvent moves the attributes that an event has members for into those members, and the rest into its text.
func fillEvent(event *api.Event, message string, attrs []slog.Attr) {
	var why string
	var details []string
	for _, attr := range attrs {
		text := daemon.LogText(attr.Value)
		switch attr.Key {
		case "event":
			// This is the event's kind.
		case "peer":
			event.Peer = strings.ToLower(text)
		case "tmgi":
			event.TMGI, _ = tmgimap.Parse(text) // A refused request may have named no valid TMGI.
		case "flow":
			event.Flow, _ = parseFlow(text) // The same goes for its flow.
		case "target":
			event.Target = text
		case "node":
			event.UserPlane = text
		case "why", "error":
			why = ": " + text
		default:
			details = append(details, attr.Key+" "+text)
		}
	}

	event.Text = message + why
	if len(details) > 0 {
		event.Text += " (" + strings.Join(details, ", ") + ")"
	}
}

// originOf returns the key by which a line is rate-limited: its peer, or else its message.
func originOf(message string, attrs []slog.Attr) string {
	if peer, found := findAttr(attrs, "peer"); found {
		return daemon.LogText(peer)
	}
	return message
}

// kindOf takes an event's kind from the attribute "event" and not from the message, which may be reworded.
func kindOf(level slog.Level, attrs []slog.Attr) string {
	if kind, found := findAttr(attrs, "event"); found {
		return kind.String()
	}
	if level >= slog.LevelWarn {
		return "warning"
	}
	return "notice"
}

func findAttr(attrs []slog.Attr, key string) (slog.Value, bool) {
	for _, attr := range attrs {
		if attr.Key == key {
			return attr.Value, true
		}
	}
	return slog.Value{}, false
}
