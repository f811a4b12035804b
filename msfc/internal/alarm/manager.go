package alarm

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/wakeup"
)

// Manager turns conditions into alarms. Its methods do no I/O, and never wait for a subscriber.
type Manager struct {
	log  *slog.Logger
	wake wakeup.Signal

	mu     sync.Mutex
	raised map[key]*entry
	// reported holds the keys of each source's last call of Set, of those that have an alarm.
	reported map[string]map[key]bool
	sizes    map[group]int
	// cleared remembers the alarms that have cleared lately, so that one which returns is held for longer.
	cleared map[key]holdTimer
	// handedOver holds the alarms of the last call of StandDown.
	handedOver []api.Alarm
	// adoptionDeadline is zero unless an adoption is awaited. See [Manager.AwaitAdoption].
	adoptionDeadline time.Time
	// pending holds the changes that Run has yet to pass on.
	pending     []change
	subscribers []func(change)
}

// change is something that has happened to an alarm.
type change struct {
	what  changeType
	alarm api.Alarm
}

type changeType int

const (
	// raised is also for a rise of severity.
	raised changeType = iota
	cleared
	// adopted is for an alarm that an earlier process or leader has raised.
	adopted
	// handedOver is for an alarm that the next leader will clear.
	handedOver
	// abandoned is for an alarm that was handed over, and that no leader has now.
	abandoned
)

// NewManager returns a manager without alarms. It logs each raise and clear.
func NewManager(log *slog.Logger) *Manager {
	m := &Manager{
		log:      log,
		wake:     wakeup.New(),
		raised:   map[key]*entry{},
		reported: map[string]map[key]bool{},
		sizes:    map[group]int{},
		cleared:  map[key]holdTimer{},
	}
	m.Subscribe(m.logAlarm)
	return m
}

// Subscribe has [Manager.Run] call notify with each later raise and clear, in order. A rise of severity is
// another raise with the same ID. An adopted alarm is not raised again. notify must not block.
func (m *Manager) Subscribe(notify func(api.Alarm)) {
	m.subscribe(func(c change) {
		if c.what == raised || c.what == cleared {
			notify(c.alarm)
		}
	})
}

func (m *Manager) subscribe(notify func(change)) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.subscribers = append(m.subscribers, notify)
}

// List returns the alarms that stand: the most severe first, and of those the latest.
func (m *Manager) List() []api.Alarm {
	m.mu.Lock()
	alarms := make([]api.Alarm, 0, len(m.raised))
	for _, e := range m.raised {
		if e.isAnnounced() {
			alarms = append(alarms, e.snapshot())
		}
	}
	m.mu.Unlock()

	slices.SortFunc(alarms, func(a, b api.Alarm) int {
		return cmp.Or(a.Severity.Rank()-b.Severity.Rank(), b.Since.Compare(a.Since), cmp.Compare(a.ID, b.ID))
	})
	return alarms
}

// Run clears the alarms that are due, and calls the subscribers, until ctx is done. The alarms that stand
// then are not cleared.
func (m *Manager) Run(ctx context.Context) {
	defer m.notifySubscribers()
	for {
		next := m.clearDue(time.Now())
		m.notifySubscribers()

		var due <-chan time.Time
		if !next.IsZero() {
			due = time.After(time.Until(next))
		}
		select {
		case <-ctx.Done():
			return
		case <-m.wake:
		case <-due:
		}
	}
}

// publish needs m.mu.
func (m *Manager) publish(what changeType, alarm api.Alarm) {
	m.pending = append(m.pending, change{what: what, alarm: alarm})
	m.wake.Notify()
}

func (m *Manager) notifySubscribers() {
	m.mu.Lock()
	changes := m.pending
	m.pending = nil
	subscribers := m.subscribers
	m.mu.Unlock()

	for _, c := range changes {
		for _, notify := range subscribers {
			notify(c)
		}
	}
}

// clearDue clears the alarms whose time has come. It returns when the next is due, or zero.
func (m *Manager) clearDue(now time.Time) (next time.Time) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.forgetCleared(now)
	if !m.adoptionDeadline.After(now) {
		m.endAwaitingAdoption()
	}

	next = m.adoptionDeadline
	for k, e := range m.raised {
		switch {
		case e.sources > 0 || !e.isAnnounced():
		case !e.clearAt.After(now):
			m.remove(k)
			m.rememberCleared(k, e.hold)
			m.publish(cleared, clearedAt(e.snapshot(), now))
		case next.IsZero() || e.clearAt.Before(next):
			next = e.clearAt
		}
	}
	return next
}

func (m *Manager) add(k key, e *entry) {
	m.raised[k] = e
	m.sizes[e.group]++
}

func (m *Manager) remove(k key) {
	m.sizes[m.raised[k].group]--
	delete(m.raised, k)
}

func (m *Manager) logAlarm(a api.Alarm) {
	attrs := []slog.Attr{
		slog.String("severity", string(a.Severity)),
		slog.String("kind", a.Kind),
		slog.String("subject", a.Subject),
		slog.String("cause", a.Cause),
		slog.String("why", a.Text),
		slog.String("id", a.ID),
	}
	optional := []slog.Attr{
		slog.String("peer", a.Peer),
		slog.String("target", a.Target),
		slog.String("node", a.UserPlane),
	}
	for _, attr := range optional {
		if attr.Value.String() != "" {
			attrs = append(attrs, attr)
		}
	}

	if !isCleared(a) {
		attrs = append(attrs, slog.String("event", "alarm_raised"))
		m.log.LogAttrs(context.Background(), slog.LevelWarn, "alarm raised", attrs...)
		return
	}
	attrs = append(attrs, slog.String("event", "alarm_cleared"))
	m.log.LogAttrs(context.Background(), slog.LevelInfo, "alarm cleared", attrs...)
}
