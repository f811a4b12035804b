package health

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

// runRig runs a monitor with some bearers on a fake clock, from the time when its start is over.
func runRig(t *testing.T, count int, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		var bearers []model.Bearer
		for n := range count {
			bearers = append(bearers, storedBearer(n))
		}
		r := newRig(healthyFacts(), bearers...)
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		running.Go(func() { r.Run(ctx) })
		defer running.Wait()
		defer cancel()

		check.Equal(t, "at the start", r.conditionsAfter(longDelay), nil)
		test(t, r)
	})
}

func (r *rig) conditionsAfter(wait time.Duration) (texts []string) {
	time.Sleep(wait)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, c := range r.conditions {
		texts = append(texts, fmt.Sprint(c.Severity, " ", c.Kind, " ", c.Subject, " ", c.Cause, " ", c.Bearers))
	}
	slices.Sort(texts)
	return texts
}

func TestOneDeadTargetIsOneAlarm(t *testing.T) {
	runRig(t, 50_000, func(t *testing.T, r *rig) {
		// Its signalling fails, each session's own port is closed, and some are behind a dead next hop.
		r.change(func(f *facts) {
			f.network = target.Status{DownReason: "no answer"}
			f.byTarget = func(id model.ID, name string) evidence.Finding {
				if id.TMGI.ServiceID()%100 == 0 {
					return findingAt("core", evidence.Neighbour)(id, name)
				}
				finding := findingAt("core", evidence.FarPort)(id, name)
				finding.Text += id.TMGI.String()
				return finding
			}
		})
		check.Equal(t, "the alarms", r.conditionsAfter(2*faultDelay), []string{"critical target core neighbour 50000"})
		check.Equal(t, "the classes", len(r.index.classes), 2)
	})
}

func TestAnAlarmFollowsItsCause(t *testing.T) {
	const moment = 2 * checkInterval
	const long = 2 * faultDelay
	link := "critical target upf link 2"
	steps := []struct {
		name string
		edit func(*facts)
		wait time.Duration
		want []string
	}{
		{name: "a blip", edit: func(f *facts) { f.byTarget = findingAt("upf", evidence.Link) }, wait: moment},
		{name: "a lasting fault", edit: func(*facts) {}, wait: long, want: []string{link}},
		{
			name: "a user plane that can no longer see it",
			edit: func(f *facts) { f.node.NoEvidence = "it does not answer" },
			wait: long, want: []string{link, "critical user_plane msfu user_plane 2"},
		},
		{name: "its return", edit: func(f *facts) { f.node.NoEvidence = "" }, wait: moment, want: []string{link}},
		{
			name: "another cause, at first",
			edit: func(f *facts) { f.byTarget = findingAt("upf", evidence.FarPort) },
			wait: moment, want: []string{link},
		},
		{name: "and later", edit: func(*facts) {}, wait: long, want: []string{"critical target upf far_port 2"}},
		{name: "the repair", edit: func(f *facts) { f.byTarget = nil }, wait: moment},
		{
			name: "one talk burst from a wrong sender",
			edit: func(f *facts) { f.ingress = ingressFinding(evidence.Sender) },
			wait: moment, want: []string{"major refused_media as1 sender 2"},
		},
	}
	runRig(t, 2, func(t *testing.T, r *rig) {
		for _, step := range steps {
			r.change(step.edit)
			check.Equal(t, "after "+step.name, r.conditionsAfter(step.wait), step.want)
		}
	})
}

func TestARemovedTargetHasTheHealthOfTheLegsThatAMoveKeeps(t *testing.T) {
	removed := healthyFacts()
	removed.isRetired = true
	check.Equal(t, "without legs", newRig(removed).Targets()[0].Health, api.Idle)

	r := newRig(removed, storedBearer(0))
	check.Equal(t, "with a working leg", r.Targets()[0].Health, api.Up)
	r.change(func(f *facts) { f.byTarget = findingAt("upf", evidence.FarPort) })
	check.Equal(t, "the alarm for a dead leg", targetFault(r.Targets()[0]).Severity, api.SeverityCritical)
}
