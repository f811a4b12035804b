package userplane

import (
	"fmt"
	"net/netip"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

// legsWith returns findings whose legs have these causes.
func legsWith(causes ...evidence.Cause) (findings pfcp.Findings) {
	for _, cause := range causes {
		findings.Legs = append(findings.Legs, evidence.Finding{Cause: cause})
	}
	return findings
}

func changePage(version uint64, b model.Bearer, findings pfcp.Findings) pfcp.Page {
	return pfcp.Page{Version: version, Changes: []pfcp.Change{{Findings: findings, SEIDs: []uint64{ourSEID(b.ID)}}}}
}

// causes describes each of a bearer's copies as PORT:CAUSE.
func (r *rig) causes(b model.Bearer) (copies []string) {
	reported, _ := r.Evidence(b)
	for _, each := range reported.Copies {
		copies = append(copies, fmt.Sprintf("%d:%s", each.Tunnel.Port(), each.Cause))
	}
	return copies
}

func TestEvidenceComesWithTheAnswerAndFollowsThePages(t *testing.T) {
	r := newRig(t)
	var announced atomic.Int32
	r.options.OnEvidence = func(model.ID) { announced.Add(1) }
	n := r.addFixedNode(1)
	n.locked(func() { n.version = 5 })
	r.start()
	b := check.Must(r.addBearer(1))
	check.Equal(t, "at the answer", r.causes(b), []string{"6000:"})
	check.Equal(t, "why there is no evidence", r.Nodes()[0].NoEvidence, "")

	r.deliver(n, b, changePage(4, b, legsWith(evidence.Route)))
	check.Equal(t, "after a page from before the answer", r.causes(b), []string{"6000:"})

	down := evidence.Finding{Cause: evidence.IngressLink, Text: "mb2 is down"}
	n.locked(func() { n.ingress = down })
	r.deliver(n, b, changePage(6, b, legsWith(evidence.FarPort)), changePage(7, b, legsWith(evidence.FarPort)))
	check.Equal(t, "after a change", r.causes(b), []string{"6000:far_port"})
	check.Equal(t, "announcements", announced.Load(), 2)

	status := r.Nodes()[0]
	check.Equal(t, "the node's link", status.Ingress, down)
	check.Equal(t, "its ports", []int{status.Capacity, status.PortsUsed}, []int{100, 7})
	check.Eventually(t, "its clock is ahead", func() bool {
		return r.Nodes()[0].ClockOffset.Round(time.Minute) == time.Hour
	})

	r.Remove(t.Context(), b)
	_, found := r.Evidence(b)
	check.Equal(t, "evidence of a removed bearer", found, false)
}

func TestAPageThatOvertakesAnAnswerWaitsForIt(t *testing.T) {
	r := newRig(t)
	n := r.addFixedNode(1)
	r.start()
	b := check.Must(r.addBearer(1))

	var wasAsked atomic.Bool
	n.locked(func() {
		n.version = 1
		n.ignores = func(m *pfcp.Message) bool {
			isModification := m.Type == message.MsgTypeSessionModificationRequest
			wasAsked.CompareAndSwap(false, isModification)
			return isModification
		}
	})
	b.Legs = []model.Leg{tunnelLeg(6001), tunnelLeg(6000)}
	var applying sync.WaitGroup
	applying.Go(func() { check.Must(r.Apply(t.Context(), b)) })
	check.Eventually(t, "the modification is under way", wasAsked.Load)

	r.deliver(n, b, changePage(2, b, legsWith(evidence.Neighbour, "")))
	check.Equal(t, "before the answer", r.causes(b), []string{"6000:"})
	n.locked(func() { n.ignores = nil })
	applying.Wait()
	check.Equal(t, "after the answer", r.causes(b), []string{"6001:neighbour", "6000:"})
}

func TestAWithheldCopyHasAFinding(t *testing.T) {
	r := newRig(t)
	n := r.addNode(pfcp.AddressState{Own: floating, Addr: floating})
	r.start()
	b := check.Must(r.addBearer(1))

	withSource := tunnelLeg(6001)
	withSource.Exit.Source = netip.MustParseAddr("198.51.100.1")
	b.Legs = []model.Leg{withSource, tunnelLeg(6000)}
	n.locked(func() { n.findings = legsWith(evidence.Route) })
	check.Must(r.Apply(t.Context(), b))
	check.Equal(t, "the copies", r.causes(b), []string{"6001:withheld", "6000:route"})
}

func TestUnansweredPollsCostTheEvidenceAndNotTheAssociation(t *testing.T) {
	r := newRig(t)
	n := r.addFixedNode(1)
	r.start()
	b := check.Must(r.addBearer(1))

	n.locked(func() { n.ignores = (*pfcp.Message).IsPoll })
	check.Contains(t, fmt.Sprint(r.RefreshEvidence(t.Context(), b)), "it does not answer")
	check.Equal(t, "why there is no evidence", r.Nodes()[0].NoEvidence, whySilent)
	check.Equal(t, "the state", r.Nodes()[0].State, "up")

	n.locked(func() {
		n.ignores = nil
		n.pages = []pfcp.Page{changePage(1, b, legsWith(evidence.Route)), changePage(2, b, legsWith(evidence.Link))}
	})
	check.Eventually(t, "the evidence is fresh", func() bool { return r.Nodes()[0].NoEvidence == "" })
	check.Equal(t, "the copies then", r.causes(b), []string{"6000:link"})
	n.locked(func() { check.Equal(t, "the size of a page after a loss", n.lastPoll.Size, pfcp.SmallPage) })
}

func TestEvidenceEndsWithItsAssociation(t *testing.T) {
	r := newRig(t)
	n := r.addFixedNode(1)
	n.locked(func() { n.version = 100 })
	r.start()
	b := check.Must(r.addBearer(1))

	// While the rig's lock is held, the bearer is not restored.
	r.mu.Lock()
	n.locked(func() { n.version = 1 })
	n.SetRecoveryTime(time.Unix(2000, 0))
	check.Eventually(t, "the next association has begun", func() bool {
		status := r.Nodes()[0]
		return status.State == "restoring" && status.NoEvidence == ""
	})
	check.Equal(t, "before the restore", r.causes(b), nil)
	r.mu.Unlock()

	check.Eventually(t, "it is restored", func() bool { return r.Up()[n.name] })
	r.deliver(n, b, changePage(2, b, legsWith(evidence.Link)))
	check.Equal(t, "with the versions of a new run", r.causes(b), []string{"6000:link"})
}

// The versions of two nodes cannot be compared, so one that was taken would hide the spare's own changes.
func TestALatePageOfTheFormerNodeIsIgnored(t *testing.T) {
	p := check.Must(Listen(Options{State: memoryState{}}))
	spare := call{association: &association{polling: polling{givesEvidence: true}}}
	b := model.Bearer{ID: model.ID{Flow: 1}}

	r := p.beginChange(spare.association, b.ID, nil)
	p.applyChanges(&association{}, changePage(100, b, legsWith(evidence.Link)))
	response := &pfcp.Message{}
	response.SetFindings(1, legsWith(evidence.Route))
	p.endChange(spare, r, nil, response)
	check.Equal(t, "the cause", r.findings.Leg(0).Cause, evidence.Route)
}
