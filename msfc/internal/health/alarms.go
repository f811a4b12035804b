package health

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

const (
	// faultDelay is how long a cause must last before it is an alarm. A link that is repaired, for example, has a
	// next hop that has not answered yet for a moment.
	faultDelay = time.Second
	// longDelay replaces it for what is merely not known, and for the first moments of a leader, while its
	// user planes and networks connect.
	longDelay = 5 * time.Second
)

// fault is the condition of one subject. A subject has one at a time, so that one dead target is one alarm even
// if its link, its port and its signalling all fail.
type fault struct {
	alarm.Condition
	delay time.Duration
	// isHidden means that the subject cannot be seen now, so that its last condition stands.
	isHidden bool
}

// faults lists what is wrong now. It needs m.mu.
func (m *Monitor) faults() []fault {
	var faults []fault
	for _, report := range m.targets() {
		if report.Cause != "" {
			faults = append(faults, targetFault(report))
		}
	}
	for _, node := range m.view.nodes {
		state := NodeState(node)
		if state.Cause != "" {
			faults = append(faults, userPlaneFault(node, state, m.index.bearersOn(node.Name)))
		}
	}
	return append(faults, m.ingressFaults()...)
}

func targetFault(report TargetReport) fault {
	name := report.Target.Name
	f := fault{
		Condition: alarm.Condition{
			Kind:     alarm.Target,
			Subject:  name,
			Target:   name,
			Cause:    string(report.Cause),
			Severity: api.SeverityMajor,
			Text:     fmt.Sprintf("target %s is %s: %s", name, report.Health, report.Why),
			Remedy:   Remedy(report.Cause),
			Bearers:  report.Impaired(),
		},
		delay:    faultDelay,
		isHidden: report.Cause == evidence.UserPlane,
	}
	switch {
	case report.Cause == evidence.Unverified:
		f.Severity = api.SeverityWarning
		f.delay = longDelay
	case report.Health == api.Down && f.Bearers > 0:
		f.Severity = api.SeverityCritical
	}
	return f
}

func userPlaneFault(node userplane.NodeStatus, state State, bearers int) fault {
	f := fault{
		Condition: alarm.Condition{
			Kind:      alarm.UserPlane,
			Subject:   node.Name,
			UserPlane: node.Name,
			Cause:     string(state.Cause),
			Severity:  api.SeverityCritical,
			Text:      fmt.Sprintf("user plane %s: %s", node.Name, state.Why),
			Remedy:    Remedy(state.Cause),
			Bearers:   bearers,
		},
		delay:    faultDelay,
		isHidden: node.State == NodeRestoring,
	}
	isUnused := node.Spare || node.Drained && bearers == 0
	switch {
	case node.State == NodeUp && node.OldRelease:
		f.Cause = "older_release"
		f.Severity = api.SeverityWarning
		f.Remedy = "upgrade msfu; until then it carries media as before, but the health of its legs is unknown"
	case isUnused:
		f.Severity = api.SeverityMinor
	}
	return f
}

func (x *index) bearersOn(node string) (bearers int) {
	for _, c := range x.classes {
		if c.node == node && c.health != api.Idle {
			bearers += c.members.Len()
		}
	}
	return bearers
}

// ingressFaults lists what is wrong where the media of single bearers arrives. It needs m.mu.
func (m *Monitor) ingressFaults() []fault {
	type group struct {
		subject string
		cause   evidence.Cause
	}
	classesByGroup := map[group][]*class{}
	for _, c := range m.index.classes {
		if c.health == api.Idle {
			continue
		}
		switch c.ingressCause {
		case evidence.Sender, evidence.Rate:
			key := group{subject: string(c.owner), cause: c.ingressCause}
			classesByGroup[key] = append(classesByGroup[key], c)
		case evidence.IngressDrops, evidence.Address6:
			key := group{subject: c.node, cause: c.ingressCause}
			classesByGroup[key] = append(classesByGroup[key], c)
		default:
			// A link that is down is a fault of the whole user plane.
		}
	}

	var faults []fault
	for key, classes := range classesByGroup {
		faults = append(faults, m.ingressFault(key.subject, key.cause, classes))
	}
	return faults
}

func (m *Monitor) ingressFault(subject string, cause evidence.Cause, classes []*class) fault {
	id, sample := m.sample(slices.MinFunc(classes, func(a, b *class) int { return cmp.Compare(a.key, b.key) }))
	f := fault{Condition: alarm.Condition{
		Subject:  subject,
		Cause:    string(cause),
		Severity: api.SeverityMajor,
		Text:     fmt.Sprintf("TMGI %s, flow %d: %s", id.TMGI, id.Flow, sample.Ingress.Why),
		Remedy:   Remedy(cause),
	}}
	for _, c := range classes {
		f.Bearers += c.members.Len()
	}
	if cause == evidence.Sender || cause == evidence.Rate {
		// One talk burst is enough, so there is no delay.
		f.Kind = alarm.RefusedMedia
		f.Peer = subject
		return f
	}
	f.Kind = alarm.UserPlane
	f.UserPlane = subject
	f.delay = faultDelay
	return f
}

// debouncer holds each fault back until it has lasted for its delay.
type debouncer struct {
	started  time.Time
	subjects map[subjectKey]subjectState
}

type subjectKey struct {
	kind    alarm.Kind
	subject string
	// cause is set for the faults of which a subject can have several at once.
	cause string
}

type subjectState struct {
	// cause is the latest, and since is when it began.
	cause string
	since time.Time
	// standing is the condition that is reported. It has no kind while there is none.
	standing alarm.Condition
}

func newDebouncer(now time.Time) debouncer { return debouncer{started: now} }

func (d *debouncer) isStarting(now time.Time) bool { return now.Sub(d.started) < longDelay }

// mayPassAtStart reports whether a new leader has the fault until it has connected to everything.
func (f fault) mayPassAtStart() bool {
	cause := evidence.Cause(f.Cause)
	return cause == evidence.UserPlane || cause == evidence.Signalling
}

func (f fault) key() subjectKey {
	key := subjectKey{kind: f.Kind, subject: f.Subject}
	switch evidence.Cause(f.Cause) {
	case evidence.Sender, evidence.Rate, evidence.IngressDrops, evidence.Address6:
		key.cause = f.Cause
	default:
	}
	return key
}

// update returns the conditions that stand. When a subject's cause changes, the old one stands until the new
// one has lasted, so the subject is never without an alarm in between.
func (d *debouncer) update(now time.Time, faults []fault) []alarm.Condition {
	var conditions []alarm.Condition
	subjects := map[subjectKey]subjectState{}
	for _, f := range faults {
		state := d.subjects[f.key()]
		if state.cause != f.Cause {
			state.cause = f.Cause
			state.since = now
		}
		hasLasted := now.Sub(state.since) >= f.delay
		isTooEarly := f.mayPassAtStart() && d.isStarting(now)
		if hasLasted && !isTooEarly && !f.isHidden {
			state.standing = f.Condition
		}
		subjects[f.key()] = state
		if state.standing.Kind != "" {
			conditions = append(conditions, state.standing)
		}
	}
	d.subjects = subjects
	return conditions
}
