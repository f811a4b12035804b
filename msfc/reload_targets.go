package msfc

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// retirePatience is how long a reload waits for the legs of removed targets to be closed.
const retirePatience = 5 * time.Second

// roster is the targets of a term, with those that have been removed and still hold something.
type roster struct {
	// life ends as soon as the term is to end, so that no reload holds that up.
	life context.Context //nolint:containedctx // It is the lifetime of the term.
	end  context.CancelFunc

	// mu is held while the targets change.
	mu      sync.Mutex
	known   map[string]target.Target
	retired []string
}

func newRoster(ctx context.Context, c *Config) *roster {
	r := &roster{known: c.targetsByName()}
	r.life, r.end = context.WithCancel(ctx)
	return r
}

func (c *Config) targetsByName() map[string]target.Target {
	byName := map[string]target.Target{}
	for _, t := range c.rules.Targets {
		byName[t.Name] = t
	}
	return byName
}

// reconfigure gives the parts a new configuration. On error nothing has changed.
func (t *term) reconfigure(c *Config, report *daemon.Report) error {
	r := t.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	warnings, err := t.checkTargets(c)
	if err != nil {
		return err
	}
	if err := t.drivers.reconfigure(r.life, c); err != nil {
		return err
	}
	t.userPlane.Reconfigure(c.userPlane)
	effect := t.rules.Reconfigure(r.life, t.drivers.attach(c.rules))
	if effect.Changed > 0 {
		report.Applied = append(report.Applied, fmt.Sprintf("bearers that follow: %d", effect.Changed))
	}
	if effect.Ending > 0 {
		warnings = append(warnings, fmt.Sprintf("some bearers (%d) are left without a target or a user plane; they end, and their servers are told", effect.Ending))
	}
	configured := c.targetsByName()
	maps.Copy(r.known, configured)
	r.retired = slices.DeleteFunc(slices.Sorted(maps.Keys(r.known)), func(name string) bool { return configured[name].Name != "" })
	report.Warnings = append(report.Warnings, warnings...)
	return nil
}

// checkTargets refuses what would part sessions from the target that can close them.
func (t *term) checkTargets(c *Config) (warnings []string, err error) {
	var problems []config.Problem
	configured := c.targetsByName()
	for _, now := range c.rules.Targets {
		name := now.Name
		was, existed := t.roster.known[name]
		refuse := func(text string) {
			problems = append(problems, config.Problem{Line: c.typeLines[name], Text: fmt.Sprintf("target %s %s", name, text)})
		}
		if existed && was.Type != now.Type && (was.Signalled || now.Signalled) {
			refuse(fmt.Sprintf("is running with type %s; give the %s target another name, and bearers will move to it", was.Type, now.Type))
		}
		if legs, _ := t.rules.Use(name); legs > 0 && was.Type == now.Type && was.Signalled && was.Place != now.Place {
			warnings = append(warnings, fmt.Sprintf("target %s has a new address, where its sessions (%d) are now looked for; if that is another network, they stay in the old one", name, legs))
		}
		for old, other := range t.roster.known {
			if existed || !now.Signalled || other.Place != now.Place || configured[old].Name != "" {
				continue
			}
			legs, tmgis := t.rules.Use(old)
			if legs+tmgis > 0 {
				refuse(fmt.Sprintf("has the address of target %s, which is in use and so cannot be renamed; keep the old name", old))
			}
		}
	}
	if len(problems) > 0 {
		return nil, &config.Error{File: c.source.Path, Problems: problems}
	}
	return warnings, nil
}

// forgetRetired closes the removed targets that hold nothing any more, and returns the others.
func (t *term) forgetRetired() []string {
	r := t.roster
	r.mu.Lock()
	defer r.mu.Unlock()
	r.retired = slices.DeleteFunc(r.retired, func(name string) bool {
		gone := r.life.Err() == nil && t.rules.Forget(name)
		if gone {
			t.drivers.forget(name)
			delete(r.known, name)
		}
		return gone
	})
	return slices.Clone(r.retired)
}

// keepRetiring finishes what a reload could not wait for.
func (t *term) keepRetiring() {
	for {
		select {
		case <-time.After(time.Second):
			t.forgetRetired()
		case <-t.roster.life.Done():
			return
		}
	}
}

// awaitRetired waits a while for removed targets to go, and says why some have not.
func (t *term) awaitRetired(ctx context.Context) (warnings []string) {
	ctx, cancel := context.WithTimeout(ctx, retirePatience)
	defer cancel()
	hasLegs := func(name string) bool { legs, _ := t.rules.Use(name); return legs > 0 }
	for ctx.Err() == nil && t.roster.life.Err() == nil && slices.ContainsFunc(t.forgetRetired(), hasLegs) {
		time.Sleep(20 * time.Millisecond)
	}
	census := t.rules.Census()
	for _, name := range t.forgetRetired() {
		closing := census.Legs[bearer.LegCount{Target: name, State: model.Dropped}] + census.Legs[bearer.LegCount{Target: name, State: model.Dropped, Confirmed: true}]
		legs, tmgis := t.rules.Use(name)
		say := func(n int, text string) {
			if n > 0 {
				warnings = append(warnings, fmt.Sprintf("target %s is removed, but "+text, name, n))
			}
		}
		say(legs-closing, "keeps legs (%d) whose areas no other target has taken over yet")
		say(closing, "its network has not closed some sessions (%d) yet; msfc keeps trying, and a restart would leave them there")
		say(tmgis, "has issued TMGIs (%d) that are still held; they cannot be refreshed, and are given back when they end")
	}
	return warnings
}
