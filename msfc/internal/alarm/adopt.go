package alarm

import (
	"maps"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// HealthSource is the source of the kinds that follow from the health of bearers. It calls [Manager.Set]
// first when it knows their health, so its adopted alarms need not wait as long as others.
const HealthSource = "health"

// An adopted alarm clears unless a source reports its condition in time.
const (
	// adoptionGrace is longer than the slowest source needs, which is that of absent peers.
	adoptionGrace = 45 * time.Second
	// healthGrace runs from the first report of [HealthSource].
	healthGrace = 5 * time.Second
)

// maxAdoptionWait is how long a new leader's raises wait for the alarms of the last one.
const maxAdoptionWait = 3 * time.Second

// AwaitAdoption holds back each raise but the local ones, until [Manager.Adopt] or for three seconds. So
// a new leader's sources can start while the last leader's alarms are fetched, and raise none of them twice.
func (m *Manager) AwaitAdoption() {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.adoptionDeadline = time.Now().Add(maxAdoptionWait)
	m.wake.Notify()
}

func (m *Manager) endAwaitingAdoption() {
	if m.adoptionDeadline.IsZero() {
		return
	}
	m.adoptionDeadline = time.Time{}
	for _, e := range m.raised {
		m.announce(e)
	}
}

// Adopt takes over the alarms that stood when the last process or leader ended. Call it at each start of a
// leader, and again for any that are found later. An alarm whose condition still holds keeps its ID and its
// time, and the others clear. Local alarms are left out, since they may be those of another msfc.
func (m *Manager) Adopt(alarms []api.Alarm) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()

	stored := map[string]bool{}
	for _, a := range alarms {
		stored[a.ID] = true
		if !a.Local {
			m.adopt(a, now)
		}
	}
	// Either another leader has cleared these, or they were raised too late to be stored.
	for _, a := range m.handedOver {
		if !stored[a.ID] {
			m.publish(abandoned, clearedAt(a, now))
		}
	}
	m.handedOver = nil

	m.endAwaitingAdoption()
	if m.reported[HealthSource] != nil {
		m.hastenHealthAlarms(now)
	}
}

// adoptOwn takes over the alarms that the last process on this host has saved.
func (m *Manager) adoptOwn(alarms []api.Alarm) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, a := range alarms {
		m.adopt(a, time.Now())
	}
}

func (m *Manager) adopt(a api.Alarm, now time.Time) {
	if isCleared(a) {
		return
	}
	k := keyOf(a)
	standing := m.raised[k]
	if standing == nil {
		e := &entry{alarm: a, group: group{kind: k.kind}, notified: a.Severity, unconfirmed: true}
		e.clearAt = now.Add(adoptionGrace)
		m.add(k, e)
		m.publish(adopted, a)
		return
	}

	if !standing.isAnnounced() {
		standing.alarm.ID = a.ID
		standing.alarm.Since = a.Since
		standing.alarm.Occurrences = max(standing.alarm.Occurrences, a.Occurrences)
		standing.notified = a.Severity
		m.publish(adopted, a)
		return
	}

	// The condition has a newer alarm. That is sent again, for a receiver that matches by subject.
	if standing.alarm.ID != a.ID {
		m.publish(cleared, clearedAt(a, now))
		m.publish(adopted, standing.snapshot())
	}
}

// ClearAdopted is for a source that can judge some adopted alarms before their grace has ended. Those that
// isKnown selects, and that no source has reported, clear as if their conditions had just ended. isKnown must
// not call the manager.
func (m *Manager) ClearAdopted(isKnown func(kind Kind, subject, cause string) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.hasten(time.Now().Add(firstHold), func(k key) bool { return isKnown(k.kind, k.subject, k.cause) })
}

func (m *Manager) hastenHealthAlarms(now time.Time) {
	m.hasten(now.Add(healthGrace), func(k key) bool { return slices.Contains(healthKinds(), k.kind) })
}

// hasten has the selected ones of the unconfirmed alarms clear by a deadline.
func (m *Manager) hasten(deadline time.Time, isSelected func(key) bool) {
	for k, e := range m.raised {
		if e.unconfirmed && deadline.Before(e.clearAt) && isSelected(k) {
			e.clearAt = deadline
			m.wake.Notify()
		}
	}
}

// StandDown forgets every alarm but the local ones, and clears none: this msfc no longer sees their
// conditions, and the next leader adopts them. Call it when the leader's sources have stopped.
func (m *Manager) StandDown() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for k, e := range m.raised {
		if e.alarm.Local {
			continue
		}
		m.remove(k)
		for _, keys := range m.reported {
			delete(keys, k)
		}
		if e.isAnnounced() {
			m.handedOver = append(m.handedOver, e.snapshot())
			m.publish(handedOver, e.snapshot())
		}
	}
	maps.DeleteFunc(m.reported, func(_ string, keys map[key]bool) bool { return len(keys) == 0 })
}

func healthKinds() []Kind { return []Kind{Target, UserPlane, RefusedMedia} }
