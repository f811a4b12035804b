package userplane

import (
	"slices"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// maxSharedFindings is how many of a node's latest findings are kept, for other bearers to share.
const maxSharedFindings = 16

// report is what is known of one bearer's session, from its first [Pool.Apply] until [Pool.Remove]. It
// outlives associations, so that the counts of a removed leg still find their target. It needs Pool.mu.
type report struct {
	id model.ID
	// copies are those that a node has last accepted, together with the withheld ones.
	copies []sessionCopy
	// association is the one in which the findings were given, or nil.
	association *association
	findings    versionedFindings

	// changingIn is the association in which a request for the session is under way, or nil. Until that is
	// answered, it is not known which list of legs a page speaks of, so the page's findings wait in early.
	changingIn *association
	early      versionedFindings

	usageState
}

// sessionCopy is one of [model.Bearer.Copies].
type sessionCopy struct {
	model.CopyID
	// key is set only for a copy that is not withheld.
	key      pfcp.LegKey
	withheld withholdReason
}

// versionedFindings points to findings that many bearers share, and that nobody changes.
type versionedFindings struct {
	*pfcp.Findings
	version uint64
}

// Evidence returns what a bearer's node has last reported of it, without any I/O. It returns false if the
// node has reported nothing of it in its present association.
func (p *Pool) Evidence(b model.Bearer) (model.Evidence, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.nodeWithID(b.Node)
	r := p.reports[ourSEID(b.ID)]
	isAssociated := n != nil && n.association != nil
	if !isAssociated || r == nil || r.association != n.association {
		return model.Evidence{}, false
	}

	copies := make([]model.CopyEvidence, len(r.copies))
	var leg int
	for i, each := range r.copies {
		copies[i].CopyID = each.CopyID
		if each.withheld != notWithheld {
			copies[i].Finding = each.withheld.finding()
			continue
		}
		copies[i].Finding = r.findings.Leg(leg)
		leg++
	}
	return model.Evidence{Ingress: r.findings.Ingress, Copies: copies, DropReasons: r.findings.DropReasons}, true
}

// beginChange is called before each request that establishes, modifies or deletes a session.
func (p *Pool) beginChange(a *association, id model.ID, copies []sessionCopy) *report {
	p.mu.Lock()
	defer p.mu.Unlock()
	r := p.reports[ourSEID(id)]
	if r == nil {
		r = &report{id: id}
		p.reports[ourSEID(id)] = r
	}
	r.changingIn = a
	r.early = versionedFindings{}
	r.changes++
	r.rememberTargets(copies)
	return r
}

// endChange takes the findings from the response to an establishment or a modification. The response is
// nil if the request has failed.
func (p *Pool) endChange(c call, r *report, copies []sessionCopy, response *pfcp.Message) {
	p.mu.Lock()
	if response != nil {
		r.replaceCopies(copies)
		p.takeFindings(c, r, response)
	}
	r.changingIn = nil
	r.update(c.association, r.early)
	r.early = versionedFindings{}
	p.mu.Unlock()

	p.announceEvidence(r.id)
}

// takeFindings needs p.mu.
func (p *Pool) takeFindings(c call, r *report, response *pfcp.Message) {
	r.association = nil
	if !c.givesEvidence {
		r.association = c.association
		r.findings = versionedFindings{Findings: c.share(noFindings(len(r.copies)))}
		return
	}
	version, findings, err := response.Findings()
	if err != nil {
		// The bearer is forwarded all the same, and only its health is unknown.
		p.options.Log.Warn("a user plane's findings cannot be read", "node", c.node.name, "why", err)
		return
	}
	r.association = c.association
	r.findings = versionedFindings{Findings: c.share(findings), version: version}
}

// noFindings stands in for those of an older release. Only the copies that are withheld from it are known to fail.
func noFindings(legs int) pfcp.Findings {
	unknown := evidence.Finding{Cause: evidence.UserPlane, Text: "its user plane gives no evidence: " + whyOldRelease}
	return pfcp.Findings{Legs: slices.Repeat([]evidence.Finding{unknown}, legs)}
}

// update takes findings unless later ones are known, and reports whether [Pool.Evidence] has changed.
func (r *report) update(a *association, next versionedFindings) (changed bool) {
	if r.changingIn == a {
		r.early = next
		return false
	}
	if r.association != a || next.version <= r.findings.version {
		return false
	}
	changed = r.findings.Findings != next.Findings && !r.findings.Equal(*next.Findings)
	r.findings = next
	return changed
}

// applyChanges returns the bearers whose evidence a page changes. It needs p.mu.
func (p *Pool) applyChanges(a *association, page pfcp.Page) (changed []model.ID) {
	for _, change := range page.Changes {
		next := versionedFindings{Findings: a.share(change.Findings), version: page.Version}
		for _, seid := range change.SEIDs {
			r := p.reports[seid]
			if r != nil && r.update(a, next) {
				changed = append(changed, r.id)
			}
		}
	}
	return changed
}

// share returns the same pointer for equal findings, as long as they are among the latest. It needs Pool.mu.
func (a *association) share(findings pfcp.Findings) *pfcp.Findings {
	for _, shared := range a.sharedFindings {
		if shared.Equal(findings) {
			return shared
		}
	}
	if len(a.sharedFindings) == maxSharedFindings {
		a.sharedFindings = slices.Delete(a.sharedFindings, 0, 1)
	}
	shared := new(findings)
	a.sharedFindings = append(a.sharedFindings, shared)
	return shared
}

func (p *Pool) announceEvidence(id model.ID) {
	if p.options.OnEvidence != nil {
		p.options.OnEvidence(id)
	}
}
