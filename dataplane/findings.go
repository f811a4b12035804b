package dataplane

import (
	"cmp"
	"slices"

	"github.com/msf-gateway/msf/internal/evidence"
)

// Findings is what is wrong on the way of one bearer's media. None of it stops any sending.
type Findings struct {
	// Ingress is about the media's arrival.
	Ingress evidence.Finding
	// Legs has one element for each of the bearer's legs, in their order.
	Legs []evidence.Finding
}

// Findings returns what is known to be wrong with a port's bearer, if it has one. It only looks up
// what the engine has found before, and makes no system call.
func (e *Engine) Findings(port uint16) (findings Findings, found bool) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b == nil {
		return Findings{}, false
	}

	findings = Findings{Ingress: e.ingressFindingOf(port), Legs: make([]evidence.Finding, len(b.exits))}
	for i := range b.exits {
		findings.Legs[i] = e.legFinding(port, b, i)
	}
	return findings, true
}

// IngressFinding returns what is wrong with the MB2-U link, which concerns every bearer.
func (e *Engine) IngressFinding() evidence.Finding {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.ingress.finding
}

// ChangedFindings returns the ports of the bearers whose [Engine.Findings] may have changed since the
// last call. A bearer that was put is among them if it had a finding before, or has one now.
func (e *Engine) ChangedFindings() (ports []uint16) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for port := range e.changedFindings {
		ports = append(ports, port)
	}
	if len(ports) > 0 {
		e.changedFindings = map[uint16]bool{} // A map that is only cleared stays large, and slow to go through.
	}
	return ports
}

func (e *Engine) ingressFindingOf(uint16) evidence.Finding {
	return cmp.Or(e.ingress.finding)
}

func (e *Engine) legFinding(_ uint16, b *bearer, leg int) evidence.Finding {
	return b.exits[leg].finding
}

// markIfFaulty notes a change for a bearer that has any finding.
func (e *Engine) markIfFaulty(port uint16, b *bearer) {
	isFaulty := e.ingressFindingOf(port).IsFault()
	for i := range b.exits {
		isFaulty = isFaulty || e.legFinding(port, b, i).IsFault()
	}
	if isFaulty {
		e.changedFindings[port] = true
	}
}

// markBearers notes a change for each bearer that it concerns.
func (e *Engine) markBearers(isConcerned func(*bearer) bool) {
	for port, b := range e.bearers {
		if isConcerned(b) {
			e.changedFindings[port] = true
		}
	}
}

// updateExitFindings works out the finding of each exit anew.
func (e *Engine) updateExitFindings() {
	changed := map[*exit]bool{}
	for _, x := range e.exits {
		if x.finding != x.path.finding {
			x.finding = x.path.finding
			changed[x] = true
		}
	}
	if len(changed) > 0 {
		e.markBearers(func(b *bearer) bool {
			return slices.ContainsFunc(b.exits, func(x *exit) bool { return changed[x] })
		})
	}
}
