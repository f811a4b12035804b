package alarm

import (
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

// Adopt takes over the alarms that stood when the last process or leader ended. Call it at each start of a
// leader, before its sources report. An alarm whose condition still holds keeps its ID and its time, and the
// others clear. Local alarms are left out, since they may be those of another msfc.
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

	// The condition has a newer alarm. That is sent again, for a receiver that matches by subject.
	if standing.alarm.ID != a.ID {
		m.publish(cleared, clearedAt(a, now))
		m.publish(adopted, standing.snapshot())
	}
}

func (m *Manager) hastenHealthAlarms(now time.Time) {
	deadline := now.Add(healthGrace)
	for k, e := range m.raised {
		followsFromHealth := slices.Contains(healthKinds(), k.kind)
		if e.unconfirmed && followsFromHealth && deadline.Before(e.clearAt) {
			e.clearAt = deadline
		}
	}
	m.wake.Notify()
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
		m.handedOver = append(m.handedOver, e.snapshot())
		m.publish(handedOver, e.snapshot())
	}
	if len(m.reported[HealthSource]) == 0 {
		delete(m.reported, HealthSource)
	}
}

func healthKinds() []Kind { return []Kind{Target, UserPlane, RefusedMedia} }
