package daemon

import (
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/config"
)

// LogLevel is the level of a daemon's log, which an operator can change while the daemon runs. It is a
// [slog.Leveler].
type LogLevel struct {
	atStart slog.Level
	// changing is held by Set. Readers need only the pointer.
	changing sync.Mutex
	levels   atomic.Pointer[levels]
}

// levels is the level that stays, and another that takes its place until some time.
type levels struct {
	lasting, temporary slog.Level
	until              time.Time
}

func (l *levels) isTemporary() bool { return !l.until.IsZero() && time.Now().Before(l.until) }

// NewLogLevel returns a level that starts as the flag --log-level says.
func NewLogLevel(atStart slog.Level) *LogLevel {
	l := &LogLevel{atStart: atStart}
	l.levels.Store(&levels{lasting: atStart})
	return l
}

// LogLevelOf returns the level of a log that [Command] has made. For any other log it returns one that has
// no effect on it.
func LogLevelOf(log *slog.Logger) *LogLevel {
	if handler, ok := log.Handler().(limitedHandler); ok {
		return handler.level
	}
	return NewLogLevel(slog.LevelInfo)
}

// Level returns the level that is in force.
func (l *LogLevel) Level() slog.Level {
	current := l.levels.Load()
	if current.isTemporary() {
		return current.temporary
	}
	return current.lasting
}

// LevelChange is what an operator asks for.
type LevelChange struct {
	Level slog.Level
	// For is how long the level applies, or 0 if it stays.
	For time.Duration
}

// String names the change in the audit log.
func (c LevelChange) String() string {
	action := "set log level to " + LevelName(c.Level)
	if c.For > 0 {
		action += " for " + c.For.String()
	}
	return action
}

// Set changes the level. After a change for some time, the level is again the last that was set to stay.
func (l *LogLevel) Set(change LevelChange) {
	l.changing.Lock()
	defer l.changing.Unlock()
	if change.For == 0 {
		l.levels.Store(&levels{lasting: change.Level})
		return
	}
	lasting := l.levels.Load().lasting
	l.levels.Store(&levels{lasting: lasting, temporary: change.Level, until: time.Now().Add(change.For)})
}

// LevelStatus is the JSON of a [LogLevel].
type LevelStatus struct {
	Level string `json:"level"`
	// Until and Then are set if the level is going to go back.
	Until time.Time `json:"until,omitzero"`
	Then  string    `json:"then,omitempty"`
	// AtStart is the level of the flag, which a restart brings back.
	AtStart string `json:"at_start"`
}

// Status describes the level.
func (l *LogLevel) Status() LevelStatus {
	current := l.levels.Load()
	status := LevelStatus{Level: LevelName(current.lasting), AtStart: LevelName(l.atStart)}
	if current.isTemporary() {
		status.Then = status.Level
		status.Level = LevelName(current.temporary)
		status.Until = current.until.UTC().Round(time.Second)
	}
	return status
}

// LevelName returns a level as an operator writes it.
func LevelName(level slog.Level) string { return strings.ToLower(level.String()) }

// LevelNames lists the levels that can be set.
func LevelNames() []string { return []string{"debug", "info", "warn", "error"} }

// ParseLevel reads one of [LevelNames].
func ParseLevel(text string) (slog.Level, error) {
	var level slog.Level
	name, err := config.OneOf(LevelNames()...)(text)
	if err != nil {
		return level, err
	}
	err = level.UnmarshalText([]byte(name))
	return level, err
}

// ParseLevelDuration reads [LevelChange.For].
func ParseLevelDuration(text string) (time.Duration, error) {
	return config.Duration(time.Second, 7*24*time.Hour)(text)
}

// HandleLogLevel adds the routes that show and change the level of a log. msfc has its own, which also
// record the change.
func (a *Admin) HandleLogLevel(log *slog.Logger) {
	const path = "/api/v1/log-level"
	level := LogLevelOf(log)
	show := func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(level.Status()) // The client may have gone.
	}
	a.Handle("GET "+path, Reader, show)
	a.Handle("PUT "+path, Administrator, func(w http.ResponseWriter, r *http.Request) {
		change, err := parseLevelChange(r.URL.RawQuery)
		if err != nil {
			Refuse(w, http.StatusBadRequest, err.Error())
			return
		}
		level.Set(change)

		// The record goes straight to the handler, so that no level can drop it.
		record := slog.NewRecord(time.Now(), slog.LevelInfo, "operator request", 0)
		record.Add("action", change.String(), "user", a.Author(r), "from", r.RemoteAddr, "result", "done")
		_ = log.Handler().Handle(Unlimited(r.Context()), record) // There is nowhere to report a failure of the log.
		show(w, r)
	})
}

func parseLevelChange(rawQuery string) (change LevelChange, err error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return change, err
	}
	for name, values := range query {
		if name != "level" && name != "for" {
			return change, fmt.Errorf("unknown parameter %.40q; this route takes level, for", name)
		}
		const maxLength = 256
		if len(values) > 1 || len(values[0]) > maxLength {
			return change, fmt.Errorf("%s: want one value of at most %d bytes", name, maxLength)
		}
	}
	if query.Get("level") == "" {
		return change, errors.New("level: is missing")
	}
	change.Level, err = ParseLevel(query.Get("level"))
	if err != nil {
		return change, fmt.Errorf("level: %w", err)
	}
	if query.Get("for") == "" {
		return change, nil
	}
	change.For, err = ParseLevelDuration(query.Get("for"))
	if err != nil {
		return change, fmt.Errorf("for: %w", err)
	}
	return change, nil
}
