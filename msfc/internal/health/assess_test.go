package health

import (
	"fmt"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

func ingressFinding(cause evidence.Cause) func(model.ID) evidence.Finding {
	return func(model.ID) evidence.Finding { return evidence.Finding{Cause: cause, Text: "broken"} }
}

var assessments = map[string]struct {
	edit func(*facts)
	// bearer has the health and the cause of the bearer. legs and targets have the health for upf and for core.
	bearer, legs, targets string
}{
	"nothing": {
		edit:   func(*facts) {},
		bearer: "up", legs: "up up", targets: "up up",
	},
	"a dead next hop": {
		edit:   func(f *facts) { f.byTarget = findingAt("upf", evidence.Neighbour) },
		bearer: "degraded neighbour", legs: "down up", targets: "down up",
	},
	"a next hop that has not been heard yet": {
		edit:   func(f *facts) { f.byTarget = findingAt("upf", evidence.Unverified) },
		bearer: "degraded unverified", legs: "unknown up", targets: "unknown up",
	},
	"a cause that only a later release knows": {
		edit:   func(f *facts) { f.byTarget = findingAt("upf", "weather") },
		bearer: "degraded weather", legs: "unknown up", targets: "unknown up",
	},
	"drops on the way out": {
		edit:   func(f *facts) { f.byTarget = findingAt("upf", evidence.EgressDrops) },
		bearer: "degraded egress_drops", legs: "degraded up", targets: "degraded up",
	},
	"a wrong sender": {
		edit:   func(f *facts) { f.ingress = ingressFinding(evidence.Sender) },
		bearer: "degraded sender", legs: "up up", targets: "up up",
	},
	"the MB2-U link": {
		edit:   func(f *facts) { f.node.Ingress = evidence.Finding{Cause: evidence.IngressLink} },
		bearer: "down ingress_link", legs: "up up", targets: "up up",
	},
	"a silent core": {
		edit:   func(f *facts) { f.network = target.Status{DownReason: "no answer"} },
		bearer: "degraded signalling", legs: "up unknown", targets: "up down",
	},
	"a core that has not answered yet": {
		edit:   func(f *facts) { f.network = target.Status{} },
		bearer: "degraded", legs: "up unknown", targets: "up unknown",
	},
	"a session that may be lost": {
		edit:   func(f *facts) { f.unverified = true },
		bearer: "degraded", legs: "up unknown", targets: "up unknown",
	},
	"one leg dead and the other unknown": {
		edit: func(f *facts) {
			f.byTarget = findingAt("upf", evidence.FarPort)
			f.network = target.Status{DownReason: "no answer"}
		},
		bearer: "unknown far_port", legs: "down unknown", targets: "down down",
	},
	"a silent user plane": {
		edit:   func(f *facts) { f.node.NoEvidence = "it does not answer" },
		bearer: "unknown user_plane", legs: "unknown unknown", targets: "unknown unknown",
	},
	"no report on the bearer": {
		edit:   func(f *facts) { f.unreported = true },
		bearer: "unknown user_plane", legs: "unknown unknown", targets: "unknown unknown",
	},
	"a user plane that is not associated": {
		edit:   func(f *facts) { f.node.State = NodeDown },
		bearer: "down user_plane", legs: "unknown unknown", targets: "unknown unknown",
	},
}

func TestNothingIsUpWithoutEvidence(t *testing.T) {
	for name, c := range assessments {
		given := healthyFacts()
		c.edit(&given)
		b := storedBearer(0)
		r := newRig(given, b)

		snapshot, _ := r.rules.Snapshot(b.TMGI)
		report := r.View().Assess(snapshot, snapshot.Bearers[0])
		targets := r.Targets()
		ofBearer := strings.TrimSpace(fmt.Sprint(report.Health, " ", report.Cause))
		check.Equal(t, "the bearer with "+name, ofBearer, c.bearer)
		check.Equal(t, "the legs with "+name, fmt.Sprint(report.Legs[0].Health, " ", report.Legs[1].Health), c.legs)
		check.Equal(t, "the targets with "+name, fmt.Sprint(targets[0].Health, " ", targets[1].Health), c.targets)

		faults := check.Must(r.LegFaults(t.Context(), snapshot.Bearers[0]))
		check.Equal(t, "the legs that hold up a move with "+name, len(faults), 2-strings.Count(c.legs, "up"))
	}
}

func TestATargetWithoutLegsIsNotUpWithoutAUserPlane(t *testing.T) {
	r := newRig(healthyFacts())
	health := func() string { return fmt.Sprint(r.Targets()[0].Health, " ", r.Targets()[1].Health) }
	check.Equal(t, "with one", health(), "idle up")
	r.change(func(f *facts) { f.node.State = NodeDown })
	check.Equal(t, "without", health(), "idle unknown")
}

func TestALegThatGoesDownOrComesBackIsOneEvent(t *testing.T) {
	r := newRig(healthyFacts(), storedBearer(0))
	steps := []func(*facts){
		func(*facts) {},
		func(f *facts) { f.node.NoEvidence = "it does not answer" },
		func(f *facts) { f.node.NoEvidence = "" },
		func(f *facts) { f.byTarget = findingAt("upf", evidence.Link) },
		func(f *facts) { f.byTarget = findingAt("upf", evidence.Unverified) },
		func(f *facts) { f.byTarget = findingAt("upf", evidence.Neighbour) },
		func(f *facts) { f.byTarget = nil },
	}
	for _, step := range steps {
		r.change(step)
		r.Targets()
	}
	check.Equal(t, "the events", r.legEvents, []string{"upf down", "upf up"})
}
