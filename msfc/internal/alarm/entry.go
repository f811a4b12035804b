package alarm

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// The longest texts of an alarm, in bytes. A peer may have chosen a part of them.
const (
	maxNameLength = 255
	maxTextLength = 1000
)

// key identifies an alarm while it stands.
type key struct {
	kind    Kind
	subject string
	cause   string
}

func (c Condition) key() key {
	return key{kind: c.Kind, subject: truncate(c.Subject, maxNameLength), cause: truncate(c.Cause, maxNameLength)}
}

func keyOf(a api.Alarm) key { return key{kind: Kind(a.Kind), subject: a.Subject, cause: a.Cause} }

// entry is an alarm that stands.
type entry struct {
	alarm api.Alarm
	group group
	// notified is the highest severity of which the subscribers have heard. A severity that goes up and
	// down is thus notified once.
	notified api.Severity
	// sources counts the sources that report the condition now. With none, the alarm clears at clearAt.
	sources int
	clearAt time.Time
	hold    holdTimer
	// unconfirmed marks an adopted alarm whose condition no source has reported yet.
	unconfirmed bool
}

func newEntry(k key, g group, now time.Time) *entry {
	alarm := api.Alarm{
		ID:      fmt.Sprintf("%016x", rand.Uint64()),
		Kind:    string(k.kind),
		Subject: k.subject,
		Cause:   k.cause,
		Since:   wallClock(now),
	}
	return &entry{alarm: alarm, group: g}
}

// describe takes over what may change while the alarm stands.
func (e *entry) describe(c Condition) {
	e.alarm.Severity = c.Severity
	e.alarm.Text = truncate(c.Text, maxTextLength)
	e.alarm.Remedy = truncate(c.Remedy, maxTextLength)
	e.alarm.Bearers = c.Bearers
	e.alarm.Peer = truncate(c.Peer, maxNameLength)
	e.alarm.Target = truncate(c.Target, maxNameLength)
	e.alarm.UserPlane = truncate(c.UserPlane, maxNameLength)
	e.alarm.Local = c.Local
}

// isAnnounced is false only while an adoption is awaited.
func (e *entry) isAnnounced() bool { return e.notified != "" }

// snapshot returns the alarm as an operator sees it.
func (e *entry) snapshot() api.Alarm {
	alarm := e.alarm
	if e.hold.returns >= flappingReturns {
		alarm.Text += fmt.Sprintf(" (flapping: it has come back %d times, and must stay away for %s to clear)",
			e.hold.returns, e.hold.duration())
	}
	return alarm
}

func clearedAt(a api.Alarm, now time.Time) api.Alarm {
	a.Cleared = wallClock(now)
	return a
}

func wallClock(t time.Time) time.Time { return t.UTC().Truncate(time.Millisecond) }

// truncate returns valid UTF-8 of at most limit bytes.
func truncate(text string, limit int) string {
	const ellipsis = "…"
	if len(text) > limit {
		text = text[:limit-len(ellipsis)] + ellipsis
	}
	return strings.ToValidUTF8(text, "")
}
