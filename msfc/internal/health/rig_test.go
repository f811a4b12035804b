package health

import (
	"context"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/target/targettest"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const nodeID = "user-plane-1"

// facts is what the user plane and the network of the target core say.
type facts struct {
	node    userplane.NodeStatus
	network target.Status
	// unreported means that the user plane has no evidence of any bearer.
	unreported bool
	// ingress and byTarget give a bearer's findings. Either may be nil.
	ingress  func(model.ID) evidence.Finding
	byTarget func(id model.ID, target string) evidence.Finding
	// unverified is what the network's driver reports of each leg, as the bearers are loaded.
	unverified bool
	// isRetired means that the target upf has been removed from the configuration.
	isRetired bool
}

func healthyFacts() facts {
	return facts{
		node:    userplane.NodeStatus{Name: "msfu", UserPlaneID: nodeID, State: NodeUp},
		network: target.Status{Up: true},
	}
}

// findingAt returns a value for [facts.byTarget] that gives one target a finding.
func findingAt(name string, cause evidence.Cause) func(model.ID, string) evidence.Finding {
	return func(_ model.ID, target string) evidence.Finding {
		if target != name {
			return evidence.Finding{}
		}
		return evidence.Finding{Cause: cause, Text: "broken " + string(cause)}
	}
}

// rig is a monitor over real rules with stored bearers. The rules do not run, so only the facts change.
type rig struct {
	*Monitor
	target.Network

	mu         sync.Mutex
	facts      facts
	conditions []alarm.Condition
	legEvents  []string
}

// storedBearer returns bearer number n, which has a leg toward the tunnel upf and one toward the core.
func storedBearer(n int) model.Bearer {
	plmn := check.Must(tmgimap.ParsePLMN("001-01"))
	b := model.Bearer{
		ID:    model.ID{TMGI: check.Must(tmgimap.New(uint32(0x100+n), plmn)), Flow: 1},
		Owner: "as1",
		State: model.Active,
		Area:  area.Area{SAIs: []uint16{1}},
		Node:  nodeID,
	}
	for _, name := range []string{"upf", "core"} {
		exit := model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}
		b.Legs = append(b.Legs, model.LegRecord{Target: name, State: model.Up, Exit: exit}.Leg())
	}
	return b
}

func newRig(initial facts, bearers ...model.Bearer) *rig {
	r := &rig{facts: initial}
	r.Monitor = New(Listeners{Conditions: r.keepConditions, LegChanged: r.keepLegEvent})
	state := model.Change{Bearers: bearers}
	for _, b := range bearers {
		lease := model.Lease{TMGI: b.TMGI, Owner: b.Owner, Expires: time.Now().Add(time.Hour)}
		state.Leases = append(state.Leases, lease)
	}
	targets := []target.Target{{Name: "upf", Retired: initial.isRetired}, {Name: "core", Network: r}}
	rules := bearer.New(bearer.Options{
		Settings:  bearer.Settings{Targets: targets},
		State:     state,
		Outbox:    outbox.New(nil, nil),
		UserPlane: &targettest.UserPlane{},
		Published: r.TMGIChanged,
		Log:       slog.New(slog.DiscardHandler),
	})
	r.Attach(rules, r)
	return r
}

// change changes the facts, and tells the monitor as a pool of user planes would.
func (r *rig) change(edit func(*facts)) {
	r.mu.Lock()
	edit(&r.facts)
	r.mu.Unlock()
	for snapshot := range r.rules.Snapshots() {
		r.EvidenceChanged(model.ID{TMGI: snapshot.TMGI})
	}
}

func (r *rig) now() facts {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.facts
}

func (r *rig) keepConditions(conditions []alarm.Condition) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.conditions = conditions
}

func (r *rig) keepLegEvent(_ model.Bearer, leg LegReport) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.legEvents = append(r.legEvents, leg.Target+" "+string(leg.Health))
}

func (r *rig) Nodes() []userplane.NodeStatus                     { return []userplane.NodeStatus{r.now().node} }
func (*rig) RefreshEvidence(context.Context, model.Bearer) error { return nil }
func (*rig) LacksIngress6(model.Bearer) bool                     { return false }
func (r *rig) Status() target.Status                             { return r.now().network }
func (*rig) Resume(model.Bearer, model.Leg) bool                 { return false }
func (*rig) Outdated(model.Bearer, model.Leg) bool               { return false }

func (r *rig) Observe(_ model.Bearer, leg model.Leg) target.Observation {
	return target.Observation{Open: leg.Open, Exit: leg.Exit, Unverified: r.now().unverified}
}

func (r *rig) Evidence(b model.Bearer) (model.Evidence, bool) {
	now := r.now()
	var found model.Evidence
	if now.ingress != nil {
		found.Ingress = now.ingress(b.ID)
	}
	for _, each := range b.Copies() {
		entry := model.CopyEvidence{CopyID: model.CopyID{Target: each.Target, Tunnel: each.Tunnel}}
		if now.byTarget != nil {
			entry.Finding = now.byTarget(b.ID, each.Target)
		}
		found.Copies = append(found.Copies, entry)
	}
	return found, !now.unreported
}
