package health

import (
	"context"
	"slices"
	"sync"
	"time"
	"unique"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// checkInterval is how often the states of the user planes and the networks are read.
	checkInterval = 200 * time.Millisecond
	// gatherTime is how long changes gather before they are assessed, so that an activation is assessed once
	// and not at each of its steps.
	gatherTime = 20 * time.Millisecond
)

// Listeners are told what a [Monitor] finds. Any may be nil. They must neither block nor call the monitor.
type Listeners struct {
	// Changed is given each live bearer when it is first seen, and when a health or a cause in its report changes.
	Changed func(model.ID, Report)
	// LegChanged is given a leg that has gone down, or that carries media again or later than its bearer began.
	LegChanged func(model.Bearer, LegReport)
	// Conditions is given, several times a second, all that needs an alarm.
	Conditions func([]alarm.Condition)
}

// Monitor keeps the health of every bearer up to date.
type Monitor struct {
	listeners  Listeners
	rules      *bearer.Service
	userPlanes UserPlanes

	// pendingMu guards pending. It is never held while anything else is called, so no request waits for it.
	pendingMu sync.Mutex
	// pending holds the TMGIs to assess, each with the flows of the bearers that have begun since.
	pending map[tmgimap.TMGI][]uint16
	wake    wakeup.Signal

	mu    sync.Mutex
	index index
	// view is that of the last update, and shared is its state.
	view   *View
	shared []sharedState
	alarms debouncer
}

// New returns a monitor that takes changes at once, so that it can be given to the rules and to the pool of
// user planes as they are built. Its other methods need [Monitor.Attach] first.
func New(listeners Listeners) *Monitor {
	return &Monitor{
		listeners: listeners,
		pending:   map[tmgimap.TMGI][]uint16{},
		wake:      wakeup.New(),
		index:     newIndex(),
		alarms:    newDebouncer(time.Now()),
	}
}

// Attach gives the monitor what it watches.
func (m *Monitor) Attach(rules *bearer.Service, userPlanes UserPlanes) {
	m.rules = rules
	m.userPlanes = userPlanes
}

// View returns the present state of the user planes and the networks.
func (m *Monitor) View() *View { return newView(m.rules, m.userPlanes) }

// TMGIChanged has the bearers of a TMGI assessed again.
func (m *Monitor) TMGIChanged(tmgi tmgimap.TMGI) { m.addPending(tmgi) }

// EvidenceChanged has a bearer assessed again.
func (m *Monitor) EvidenceChanged(id model.ID) { m.addPending(id.TMGI) }

// Observe takes a transition of the rules. A bearer that begins is new to the listeners, even if it has the
// identity and the health of one that has just ended.
func (m *Monitor) Observe(transition bearer.Transition) {
	hasBegun := transition.Was.State == "" && transition.Now.State != ""
	if hasBegun {
		m.addPending(transition.TMGI, transition.Flow)
	}
}

func (m *Monitor) addPending(tmgi tmgimap.TMGI, begun ...uint16) {
	m.pendingMu.Lock()
	m.pending[tmgi] = append(m.pending[tmgi], begun...)
	m.pendingMu.Unlock()
	m.wake.Notify()
}

func (m *Monitor) takePending() map[tmgimap.TMGI][]uint16 {
	m.pendingMu.Lock()
	defer m.pendingMu.Unlock()
	if len(m.pending) == 0 {
		return nil
	}
	pending := m.pending
	m.pending = map[tmgimap.TMGI][]uint16{}
	return pending
}

// Run keeps the listeners informed until ctx is done.
func (m *Monitor) Run(ctx context.Context) {
	ticker := time.NewTicker(checkInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
			m.reportConditions()
		case <-m.wake:
			if backoff.Sleep(ctx, gatherTime) {
				m.lockUpToDate()
				m.mu.Unlock()
			}
		}
	}
}

func (m *Monitor) reportConditions() {
	m.lockUpToDate()
	now := time.Now()
	conditions := m.alarms.update(now, m.faults())
	// An empty list would say that the alarms of the previous leader are over, before that can be known.
	isTooEarly := len(conditions) == 0 && m.alarms.isStarting(now)
	m.mu.Unlock()
	if m.listeners.Conditions != nil && !isTooEarly {
		m.listeners.Conditions(conditions)
	}
}

// lockUpToDate takes m.mu, and assesses all that has changed. So a reader never sees an older state than a
// request that was answered before it asked.
func (m *Monitor) lockUpToDate() {
	m.mu.Lock()
	pending := m.takePending()
	m.view = m.View()
	for tmgi, begun := range pending {
		m.assessTMGI(tmgi, begun)
	}

	shared := m.view.sharedStates()
	if slices.Equal(shared, m.shared) {
		return
	}
	m.shared = shared
	for tmgi := range m.index.tmgis {
		if _, isDone := pending[tmgi]; !isDone {
			m.assessTMGI(tmgi, nil)
		}
	}
}

func (m *Monitor) assessTMGI(tmgi tmgimap.TMGI, begun []uint16) {
	snapshot, _ := m.rules.Snapshot(tmgi) // A free TMGI gives the zero value, which has no owner and no bearers.
	last := m.index.tmgis[tmgi]
	next := indexedTMGI{bearers: make([]member, len(snapshot.Bearers))}
	next.owner = snapshot.Owner
	slices.Sort(begun)

	for i, b := range snapshot.Bearers {
		before := last.member(b.Flow).class
		if _, isNew := slices.BinarySearch(begun, b.Flow); isNew {
			before = nil
		}
		report := m.view.Assess(snapshot, b)
		properties := classOf(b, report)
		if b.State != model.Ending {
			next.hasLiveBearer = true
			m.reportLegs(b, report, before, &properties)
		}

		after := m.index.intern(&properties)
		if after != before && b.State != model.Ending && m.listeners.Changed != nil {
			m.listeners.Changed(b.ID, report)
		}
		next.bearers[i] = member{flow: b.Flow, class: after, area: unique.Make(areaOf(b))}
	}
	m.index.replace(tmgi, next)
}

// reportLegs tells the listener of the legs that have gone down or come back, and notes that in the bearer's
// new class. The class before is nil for a new bearer. A leg that becomes unknown is no event: the user plane or
// the network that fell silent has an event of its own.
func (m *Monitor) reportLegs(b model.Bearer, report Report, before, after *class) {
	isNewBearer := before == nil || before.state == model.Ending
	for i, leg := range report.Legs {
		last, existed := before.leg(leg.Target)
		// A leg that a modification or a move has just added is not down, but being opened.
		isOpening := leg.Cause == "" && !isNewBearer && (!existed || last.health == api.Down)
		goesDown := leg.Health == api.Down && !last.wasDown && !isOpening
		isAdded := !isNewBearer && (!existed || last.health == api.Down)
		comesUp := leg.Health.Carries() && (last.wasDown || isAdded)

		after.legs[i].wasDown = goesDown || last.wasDown && !comesUp
		if (goesDown || comesUp) && m.listeners.LegChanged != nil {
			m.listeners.LegChanged(b, leg)
		}
	}
}

// LegFaults says, by target, why each leg of a bearer is not up. It first has the user plane confirm its
// evidence, so that a move does not end on the word of one that has just died.
func (m *Monitor) LegFaults(ctx context.Context, b model.Bearer) (map[string]string, error) {
	if err := m.userPlanes.RefreshEvidence(ctx, b); err != nil {
		return nil, err
	}
	snapshot, _ := m.rules.Snapshot(b.TMGI) // The rules keep a TMGI while its user plane is being asked.
	faults := map[string]string{}
	for _, leg := range m.View().Assess(snapshot, b).Legs {
		if leg.Health != api.Up {
			faults[leg.Target] = leg.Why
		}
	}
	return faults, nil
}

// sample returns the report of one bearer of a class, which has the texts that the class lacks. It needs m.mu.
func (m *Monitor) sample(c *class) (model.ID, Report) {
	id, _ := c.members.Min() // The index has no empty class.
	snapshot, _ := m.rules.Snapshot(id.TMGI)
	b, found := snapshot.Bearer(id.Flow)
	if !found {
		return id, Report{}
	}
	return id, m.view.Assess(snapshot, b)
}
