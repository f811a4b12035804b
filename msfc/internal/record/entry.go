package record

import (
	"cmp"
	"fmt"
	"hash/crc32"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// millis is a time or a duration in milliseconds. A time counts from 1970.
type millis int64

// never is the end of something that has not ended.
const never millis = math.MaxInt64

func millisOf(t time.Time) millis { return millis(t.UnixMilli()) }

func (m millis) time() time.Time { return time.UnixMilli(int64(m)).UTC() }

func (m millis) seconds() float64 { return float64(m) / 1000 }

// period is the time from since up to, but without, until.
type period struct{ since, until millis }

// touches reports whether something falls into the period, if only as an instant.
func (p period) touches(start, end millis) bool {
	return start < p.until && (end > p.since || start >= p.since)
}

// overlap returns how much of a time lies in the period.
func (p period) overlap(start, end millis) millis {
	return max(min(end, p.until)-max(start, p.since), 0)
}

// ID identifies a record. IDs sort by the records' starts.
type ID struct {
	start  millis
	serial uint64
}

const (
	startDigits = 12
	idDigits    = startDigits + 16
)

// idAt returns an ID whose start fits its digits, whatever the clock shows.
func idAt(start millis, serial uint64) ID {
	const latest = 1<<(4*startDigits) - 1
	return ID{start: min(max(start, 0), latest), serial: serial}
}

// ParseID reads what [ID.String] wrote.
func ParseID(text string) (ID, error) {
	if len(text) == idDigits {
		start, startErr := strconv.ParseUint(text[:startDigits], 16, 64)
		serial, serialErr := strconv.ParseUint(text[startDigits:], 16, 64)
		if startErr == nil && serialErr == nil {
			return ID{start: millis(start), serial: serial}, nil
		}
	}
	return ID{}, fmt.Errorf("%.40q is not the ID of a record", text)
}

func (id ID) String() string { return fmt.Sprintf("%012x%016x", int64(id.start), id.serial) }

// MarshalText implements [encoding.TextMarshaler].
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

func (id ID) compare(other ID) int {
	return cmp.Or(cmp.Compare(id.start, other.start), cmp.Compare(id.serial, other.serial))
}

// The kinds of entry that are stored, but not listed.
const (
	// kindSpans holds the older spans of a bearer, so that its own entry stays short.
	kindSpans api.RecordKind = "spans"
	// kindTerm is the time in which one msfc led.
	kindTerm api.RecordKind = "term"
	// kindClosed cancels the entries of a record in the file of open records.
	kindClosed api.RecordKind = "closed"
	// kindProgress holds the [progress] of one folder.
	kindProgress api.RecordKind = "progress"
)

// clearedVersion is added to the version of an alarm's clear, so that no raise can replace it.
const clearedVersion = 1 << 63

// entry is one version of a record. Its JSON names, and those of its members, are the stored format.
type entry struct {
	ID      ID             `json:"id"`
	Kind    api.RecordKind `json:"kind"`
	Version uint64         `json:"version"`
	Saved   millis         `json:"saved"`
	// Open means that another version will follow. A bearer stays open after its End, for its last counts.
	Open bool   `json:"open,omitempty"`
	End  millis `json:"end,omitempty"`
	// Member is the msfc that wrote an entry which is not of a bearer.
	Member string `json:"member,omitempty"`

	Bearer *bearerData `json:"bearer,omitempty"`
	Alarm  *api.Alarm  `json:"alarm,omitempty"`
	Act    *Act        `json:"act,omitempty"`
	// Text says what a gap lacks.
	Text string `json:"text,omitempty"`
	// Floor is for a term. Every record that its leader keeps open has been saved with at least this version.
	Floor    uint64    `json:"floor,omitempty"`
	Progress *progress `json:"progress,omitempty"`
}

// isWellFormed reports whether an entry has what its kind needs. Any other kind is that of a later release.
func (e *entry) isWellFormed() bool {
	if e.Bearer != nil && len(e.Bearer.Spans) == 0 {
		return false
	}
	switch e.Kind {
	case api.RecordBearer, kindSpans:
		return e.Bearer != nil
	case api.RecordOutage, api.RecordAlarm:
		return e.Alarm != nil
	case api.RecordOperator:
		return e.Act != nil
	case kindProgress:
		return e.Progress != nil
	}
	return true
}

// endOrNever returns the end of the time that an entry is about.
func (e *entry) endOrNever() millis {
	if e.Open && e.End == 0 {
		return never
	}
	return max(e.End, e.ID.start)
}

// knownUntil returns until when an open entry is known to have been true. term may be nil.
func (e *entry) knownUntil(term *entry) millis {
	if term != nil && e.Version >= term.Floor {
		return max(e.Saved, term.Saved)
	}
	return e.Saved
}

// abandon closes an open entry that nobody will continue, at the last time that is known of it. Its version
// rises by only one, so that any later version by its own leader replaces it, should that still come.
func (e *entry) abandon(known millis) {
	e.Version++
	e.Open = false
	if e.Bearer != nil {
		e.Bearer.missCounts()
	}
	if e.End != 0 {
		return
	}
	e.End = max(known, e.ID.start)
	if e.Bearer != nil {
		e.Bearer.Cause = causeUnknown
		e.Bearer.lastSpan().closeAt(known)
	}
}

// The kind and the cause of the outage in which no msfc led.
const noLeader = "no_leader"

func isOutage(a api.Alarm) bool {
	return slices.Contains([]string{"target", "user_plane", "refused_media", "peer", noLeader}, a.Kind)
}

// alarmEntry returns the entry of a raise or a clear. Its ID follows from the alarm, so every leader finds the same.
func alarmEntry(a api.Alarm) entry {
	serial := uint64(crc32.ChecksumIEEE([]byte(a.ID)))
	e := entry{ID: idAt(millisOf(a.Since), serial), Kind: api.RecordAlarm, Open: a.Cleared.IsZero(), Alarm: &a}
	if isOutage(a) {
		e.Kind = api.RecordOutage
	}
	if !e.Open {
		e.End = millisOf(a.Cleared)
	}
	return e
}
