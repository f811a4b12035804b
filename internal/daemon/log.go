package daemon

import (
	"encoding"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"regexp"
	"strings"
	"time"

	"github.com/msf-gateway/msf/tmgimap"
)

// maxLogValue bounds one value of a log line, in bytes. Much of what is logged comes from peers.
const maxLogValue = 1024

// logFormat is the value of a flag.
type logFormat string

func (f *logFormat) String() string { return string(*f) }

func (*logFormat) Type() string { return "format" }

func (f *logFormat) Set(text string) error {
	text = strings.ToLower(text)
	if text != "text" && text != "json" {
		return errors.New("want text or json")
	}
	*f = logFormat(text)
	return nil
}

// newLog returns a daemon's log. flush logs the count of the lines that the rate limit has omitted so far.
func newLog(w io.Writer, format logFormat, atStart slog.Level) (log *slog.Logger, flush func()) {
	level := NewLogLevel(atStart)
	options := &slog.HandlerOptions{Level: level, ReplaceAttr: sanitizeAttr}
	var handler slog.Handler = slog.NewTextHandler(w, options)
	if format == "json" {
		handler = slog.NewJSONHandler(w, options)
	}
	limiter := newLogLimiter(handler)
	return slog.New(limitedHandler{Handler: handler, limiter: limiter, level: level}), limiter.flush
}

// sanitizeAttr makes a value read the same in both formats, bounds its length, and takes secrets out of it.
func sanitizeAttr(_ []string, a slog.Attr) slog.Attr {
	var text string
	switch v := a.Value.Any().(type) {
	case time.Time, slog.Level, nil:
		return a
	case tmgimap.TMGI:
		// A request may name none, and the zero value would read as a real one.
		if !v.IsValid() {
			return slog.Attr{}
		}
		text = v.String()
	case string:
		text = v
	case []string:
		text = strings.Join(v, ", ")
	case error, fmt.Stringer:
		text = fmt.Sprint(v)
	case encoding.TextMarshaler:
		marshalled, _ := v.MarshalText() // What has no text is logged as empty.
		text = string(marshalled)
	default:
		if a.Value.Kind() != slog.KindAny {
			return a
		}
		text = fmt.Sprint(v)
		if integerPattern.MatchString(text) {
			return a // A named integer type stays a number in JSON.
		}
	}

	text = redact(text)
	if len(text) > maxLogValue {
		text = strings.ToValidUTF8(text[:maxLogValue], "") + "…"
	}
	return slog.String(a.Key, text)
}

// LogText returns a value as the log shows it: bounded, and without passwords.
func LogText(v slog.Value) string {
	return sanitizeAttr(nil, slog.Attr{Value: v.Resolve()}).Value.String()
}

var (
	integerPattern  = regexp.MustCompile(`^-?\d{1,20}$`)
	userInfoPattern = regexp.MustCompile(`://[^/\s"]*@`)
)

// redact takes the user name and password out of each URL in a text.
func redact(text string) string {
	if !strings.Contains(text, "@") {
		return text
	}
	return userInfoPattern.ReplaceAllString(text, "://…@")
}
