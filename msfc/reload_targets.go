package msfc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

const (
	// retireTimeout is how long a reload waits for the legs of removed targets to be closed, and
	// retirePollInterval how often it looks.
	retireTimeout      = defaultOverlap + 3*time.Second
	retirePollInterval = 20 * time.Millisecond
	// retireInterval is how often the targets that a reload could not wait for are looked at.
	retireInterval = time.Second
)

// targetSet holds the targets of a leader. A target that a reload has removed is retired: it stays in the
// set until it has no leg and no TMGI.
type targetSet struct {
	// lifetime ends as soon as the leadership is to end, so that no reload delays that.
	lifetime context.Context //nolint:containedctx // It is the lifetime of the leadership.
	cancel   context.CancelFunc

	// mu is held while the targets change.
	mu sync.Mutex
	// byName holds the configured targets and the retired ones.
	byName  map[string]target.Target
	retired []string
}

func newTargetSet(ctx context.Context, c *Config) *targetSet {
	set := &targetSet{byName: c.targetsByName()}
	set.lifetime, set.cancel = context.WithCancel(ctx)
	return set
}

// update adds the configured targets, and retires the others. It needs set.mu.
func (set *targetSet) update(configured map[string]target.Target) {
	maps.Copy(set.byName, configured)
	names := slices.Sorted(maps.Keys(set.byName))
	set.retired = slices.DeleteFunc(names, func(name string) bool {
		_, isConfigured := configured[name]
		return isConfigured
	})
}

func (c *Config) targetsByName() map[string]target.Target {
	byName := map[string]target.Target{}
	for _, t := range c.rules.Targets {
		byName[t.Name] = t
	}
	return byName
}

// reconfigure gives the parts a new configuration, and adds to the report. On error nothing has changed.
func (l *leadership) reconfigure(c *Config, report *daemon.Report) error {
	l.targets.mu.Lock()
	defer l.targets.mu.Unlock()
	if err := l.checkTargetChanges(c); err != nil {
		return err
	}
	warnings := l.newAddressWarnings(c)

	if err := l.drivers.reconfigure(l.targets.lifetime, c); err != nil {
		return err
	}
	l.userPlane.Reconfigure(c.userPlane)
	effect := l.rules.Reconfigure(l.targets.lifetime, l.drivers.attach(c.rules))
	l.targets.update(c.targetsByName())

	if effect.Changed > 0 {
		changed := fmt.Sprintf("running bearers that are changed to match: %d", effect.Changed)
		report.Applied = append(report.Applied, changed)
	}
	if effect.Ending > 0 {
		warnings = append(warnings, fmt.Sprintf("some bearers (%d) are left without a target or a user plane; "+
			"they end, and their servers are told", effect.Ending))
	}
	report.Warnings = append(report.Warnings, warnings...)
	return nil
}

// checkTargetChanges refuses a configuration that would leave sessions without the target that can close them.
func (l *leadership) checkTargetChanges(c *Config) error {
	var problems []config.Problem
	for _, t := range c.rules.Targets {
		for _, reason := range l.reasonsToRefuse(c, t) {
			text := fmt.Sprintf("target %s %s", t.Name, reason)
			problems = append(problems, config.Problem{Line: c.typeLines[t.Name], Text: text})
		}
	}
	if len(problems) > 0 {
		return &config.Error{File: c.source.Path, Problems: problems}
	}
	return nil
}

// reasonsToRefuse finds a signalled target whose type has changed, or that is a renamed one which is in use.
func (l *leadership) reasonsToRefuse(c *Config, t target.Target) []string {
	if old, existed := l.targets.byName[t.Name]; existed {
		if old.Type == t.Type || !old.Signalled && !t.Signalled {
			return nil
		}
		return []string{fmt.Sprintf("is running with type %s; give the %s target another name, "+
			"and bearers will move to it", old.Type, t.Type)}
	}
	if !t.Signalled {
		return nil
	}

	var reasons []string
	configured := c.targetsByName()
	for name, old := range l.targets.byName {
		_, stays := configured[name]
		if stays || old.NetworkID != t.NetworkID {
			continue
		}
		legs, tmgis := l.rules.TargetUsage(name)
		if legs+tmgis > 0 {
			reasons = append(reasons, fmt.Sprintf("has the address of target %s, which is in use "+
				"and so cannot be renamed; keep the old name", name))
		}
	}
	return reasons
}

// newAddressWarnings names the signalled targets that have sessions, and get another address.
func (l *leadership) newAddressWarnings(c *Config) []string {
	var warnings []string
	for _, t := range c.rules.Targets {
		old := l.targets.byName[t.Name]
		hasMoved := old.Signalled && old.Type == t.Type && old.NetworkID != t.NetworkID
		legs, _ := l.rules.TargetUsage(t.Name)
		if hasMoved && legs > 0 {
			warnings = append(warnings, fmt.Sprintf("target %s has a new address, where its sessions (%d) are "+
				"now looked for; if that is another network, they stay in the old one", t.Name, legs))
		}
	}
	return warnings
}

// removeRetiredTargets closes the retired targets that hold nothing any more, and returns the others.
func (l *leadership) removeRetiredTargets() (remaining []string) {
	set := l.targets
	set.mu.Lock()
	defer set.mu.Unlock()

	for _, name := range set.retired {
		removed := set.lifetime.Err() == nil && l.rules.RemoveRetiredTarget(name)
		if !removed {
			remaining = append(remaining, name)
			continue
		}
		l.drivers.forget(name)
		delete(set.byName, name)
	}
	set.retired = slices.Clone(remaining)
	return remaining
}

// keepRemovingRetiredTargets finishes what a reload could not wait for.
func (l *leadership) keepRemovingRetiredTargets() {
	for backoff.Sleep(l.targets.lifetime, retireInterval) {
		l.removeRetiredTargets()
	}
}

// awaitRetiredTargets waits a while for the legs of the retired targets to be closed.
func (l *leadership) awaitRetiredTargets(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, retireTimeout)
	defer cancel()
	hasLegs := func(name string) bool {
		legs, _ := l.rules.TargetUsage(name)
		return legs > 0
	}
	for ctx.Err() == nil && l.targets.lifetime.Err() == nil {
		remaining := l.removeRetiredTargets()
		if !slices.ContainsFunc(remaining, hasLegs) {
			return
		}
		backoff.Sleep(ctx, retirePollInterval)
	}
}

// retiredTargetWarnings removes the retired targets that it can, and says why each of the others stays.
func (l *leadership) retiredTargetWarnings() []string {
	var warnings []string
	counts := l.rules.Counts().Legs
	for _, name := range l.removeRetiredTargets() {
		warn := func(count int, format string) {
			if count > 0 {
				warnings = append(warnings, fmt.Sprintf("target %s is removed, but "+format, name, count))
			}
		}
		closing := counts[bearer.LegKey{Target: name, State: model.Dropped}] +
			counts[bearer.LegKey{Target: name, State: model.Dropped, Confirmed: true}]
		legs, tmgis := l.rules.TargetUsage(name)

		warn(legs-closing, "keeps legs (%d) whose areas no other target has taken over yet")
		warn(closing, "its network has not closed some sessions (%d) yet; "+
			"msfc keeps trying, and a restart would leave them there")
		warn(tmgis, "has issued TMGIs (%d) that are still held; "+
			"they cannot be refreshed, and are given back when they end")
	}
	return warnings
}
