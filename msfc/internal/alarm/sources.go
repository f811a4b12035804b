package alarm

import (
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// maxPerGroup is how many alarms one source can have of one kind.
const maxPerGroup = 1000

// group is the alarms that share a limit. Sources and kinds come from the code, so there are few groups.
// The source is empty for momentary conditions and adopted alarms.
type group struct {
	source string
	kind   Kind
}

// Set replaces the conditions of a source. A new one is raised at once. The alarm of one that is no
// longer among them clears after its hold time. Of several with one identity, the most severe counts.
func (m *Manager) Set(source string, conditions []Condition) {
	bySeverity := slices.SortedStableFunc(slices.Values(conditions), func(a, b Condition) int {
		return a.Severity.Rank() - b.Severity.Rank()
	})
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()

	present := map[key]bool{}
	omitted := map[Kind][]Condition{}
	for _, c := range bySeverity {
		if m.hasRoom(source, c) {
			m.report(source, c, present, now)
		} else {
			omitted[c.Kind] = append(omitted[c.Kind], c)
		}
	}
	for _, ofKind := range omitted {
		summary := tooManyLike(ofKind[0])
		summary.Text = fmt.Sprintf("%s; %d more are not shown", summary.Text, len(ofKind))
		m.report(source, summary, present, now)
	}

	before, hasReported := m.reported[source]
	for k := range before {
		if !present[k] {
			m.withdraw(m.raised[k], now)
		}
	}
	m.reported[source] = present
	if source == HealthSource && !hasReported {
		m.hastenHealthAlarms(now)
	}
}

// Occurred raises the alarm of something momentary, or counts another occurrence of it. The alarm clears
// five minutes after the last one.
func (m *Manager) Occurred(c Condition) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	if !m.hasRoom("", c) {
		c = tooManyLike(c)
	}

	e := m.entryFor("", c.key(), now)
	e.alarm.Occurrences++
	e.unconfirmed = false
	e.clearAt = now.Add(momentaryHold)
	m.update(e, c)
}

func (m *Manager) hasRoom(source string, c Condition) bool {
	return m.raised[c.key()] != nil || m.sizes[group{source: source, kind: c.Kind}] < maxPerGroup
}

// tooManyLike returns the condition that stands in for one that has found no room.
func tooManyLike(c Condition) Condition {
	return Condition{
		Kind:     tooMany,
		Subject:  string(c.Kind),
		Cause:    "limit",
		Severity: c.Severity,
		Text:     fmt.Sprintf("there are over %d alarms of the kind %s", maxPerGroup, c.Kind),
		Remedy:   "look for a common cause in those that are shown; the others are raised as these clear",
		Local:    c.Local,
	}
}

// report notes that a source has a condition, and adds its key to present.
func (m *Manager) report(source string, c Condition, present map[key]bool, now time.Time) {
	k := c.key()
	if present[k] {
		return
	}
	present[k] = true

	e := m.entryFor(source, k, now)
	if e.sources == 0 {
		e.hold.begin(now)
		if !e.unconfirmed {
			e.alarm.Occurrences++
		}
		e.unconfirmed = false
	}
	if !m.reported[source][k] {
		e.sources++
	}
	m.update(e, c)
}

// withdraw notes that a source no longer has a condition.
func (m *Manager) withdraw(e *entry, now time.Time) {
	e.sources--
	if e.sources == 0 {
		e.clearAt = e.hold.end(now)
		m.wake.Notify()
	}
}

// entryFor returns the entry of a key, which it adds if there is none.
func (m *Manager) entryFor(source string, k key, now time.Time) *entry {
	e := m.raised[k]
	if e != nil {
		return e
	}
	e = newEntry(k, group{source: source, kind: k.kind}, now)
	e.hold = m.cleared[k]
	delete(m.cleared, k)
	m.add(k, e)
	return e
}

// update describes an alarm anew, and raises it if it is new or more severe than it has been.
func (m *Manager) update(e *entry, c Condition) {
	if !slices.Contains(api.Severities(), c.Severity) {
		c.Severity = api.SeverityMajor
	}
	e.describe(c)
	mayBeAdopted := !m.adoptionDeadline.IsZero() && !c.Local
	if !mayBeAdopted {
		m.announce(e)
	}
}

func (m *Manager) announce(e *entry) {
	if e.alarm.Severity.Rank() < e.notified.Rank() {
		e.notified = e.alarm.Severity
		m.publish(raised, e.snapshot())
	}
}
