package monitor

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

const (
	// minStep is more than a leap second.
	minStep = 2 * time.Second
	// unsynchronisedFor lets a time daemon restart without an alarm.
	unsynchronisedFor = time.Minute
	// Another host's clock is an alarm from maxOffset, until it is within half of that.
	maxOffset = 10 * time.Second

	checkTimeDaemon = "check the time daemon and its sources, with chronyc tracking or timedatectl"
)

// hostClock reads this host's clock. Tests replace it.
type hostClock struct {
	// wall has no monotonic reading.
	wall           func() time.Time
	isSynchronised func() (bool, error)
}

func wallClock() time.Time { return time.Now().Round(0) }

// kernelIsSynchronised only reads, since no mode is set.
func kernelIsSynchronised() (bool, error) {
	state, err := unix.Adjtimex(&unix.Timex{})
	return state != unix.TIME_ERROR, err
}

// clockCheck watches this host's clock.
type clockCheck struct {
	hostClock
	// lastWall is what the wall clock showed at the monotonic time lastRead.
	lastWall, lastRead time.Time
	// synchronisedAt is when the kernel last said that it was, or zero if it never has.
	synchronisedAt time.Time
}

// checkStep reports whether the wall clock has jumped since the last call.
func (c *clockCheck) checkStep() (alarm.Condition, bool) {
	before := time.Now()
	wall := c.wall()
	// If the process was paused between its readings, they are not of one moment.
	if time.Since(before) > minStep/10 {
		return alarm.Condition{}, false
	}
	isFirst := c.lastRead.IsZero()
	step := wall.Sub(c.lastWall) - before.Sub(c.lastRead)
	c.lastWall = wall
	c.lastRead = before
	if isFirst || step.Abs() < minStep {
		return alarm.Condition{}, false
	}

	direction := "forward"
	if step < 0 {
		direction = "back"
	}
	return alarm.Condition{
		Kind:     alarm.Clock,
		Subject:  "msfc",
		Cause:    "stepped",
		Severity: api.SeverityMinor,
		Text:     fmt.Sprintf("this host's clock has jumped %s by %s", direction, step.Abs().Round(time.Second)),
		Remedy:   checkTimeDaemon + "; start times, certificates and records go by this clock",
		Local:    true,
	}, true
}

// checkSynchronisation reports only a loss. Many containers and virtual machines have a good clock that their
// kernel never calls synchronised, and a sandbox may forbid the question.
func (c *clockCheck) checkSynchronisation() []alarm.Condition {
	isSynchronised, err := c.isSynchronised()
	if err != nil {
		return nil
	}
	if isSynchronised {
		c.synchronisedAt = time.Now()
	}
	if c.synchronisedAt.IsZero() || time.Since(c.synchronisedAt) < unsynchronisedFor {
		return nil
	}
	return []alarm.Condition{{
		Kind:     alarm.Clock,
		Subject:  "msfc",
		Cause:    "unsynchronised",
		Severity: api.SeverityMinor,
		Text:     "the kernel says that this host's clock is no longer synchronised",
		Remedy:   checkTimeDaemon,
	}}
}

// remoteClockCheck finds the hosts whose clocks are far from ours.
type remoteClockCheck struct{ raised map[string]bool }

func (c *remoteClockCheck) check(targets map[string]target.Gauges, nodes []userplane.NodeStatus) []alarm.Condition {
	var conditions []alarm.Condition
	raised := map[string]bool{}
	add := func(condition alarm.Condition, offset time.Duration) {
		threshold := maxOffset
		if c.raised[condition.Subject] {
			threshold /= 2
		}
		if offset.Abs() >= threshold {
			raised[condition.Subject] = true
			conditions = append(conditions, describeOffset(condition, offset))
		}
	}
	for name, gauges := range targets {
		add(alarm.Condition{Subject: name, Target: name}, gauges.ClockOffset)
	}
	for _, node := range nodes {
		add(alarm.Condition{Subject: node.Name, UserPlane: node.Name}, node.ClockOffset)
	}
	c.raised = raised
	return conditions
}

func describeOffset(condition alarm.Condition, offset time.Duration) alarm.Condition {
	direction := "ahead of"
	if offset < 0 {
		direction = "behind"
	}
	condition.Kind = alarm.Clock
	condition.Cause = "offset"
	condition.Severity = api.SeverityMinor
	condition.Text = fmt.Sprintf("the clock of %s is %s %s that of msfc",
		condition.Subject, offset.Abs().Round(time.Second), direction)
	condition.Remedy = "on both hosts, " + checkTimeDaemon
	return condition
}
