package dataplane_test

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/test/check"
)

// noFinding is how a test wants a finding that is empty.
const noFinding = "none"

// follower learns of findings as msfu does: it reads those of a port only when it is told of a change.
type follower struct {
	*rig
	known map[uint16]dataplane.Findings
}

func (r *rig) follow() *follower { return &follower{rig: r, known: map[uint16]dataplane.Findings{}} }

func (f *follower) put(at uint16, b dataplane.Bearer) {
	f.Helper()
	check.OK(f, f.engine.Put(at, b))
	if _, isKnown := f.known[at]; !isKnown {
		f.known[at] = dataplane.Findings{Legs: make([]evidence.Finding, len(b.Legs))}
	}
}

// findings returns those of a port as "CAUSE: TEXT", first for its ingress and then for each leg.
func (f *follower) findings(at uint16) (shown []string) {
	for _, changed := range f.engine.ChangedFindings() {
		f.known[changed], _ = f.engine.Findings(changed)
	}
	for _, finding := range append([]evidence.Finding{f.known[at].Ingress}, f.known[at].Legs...) {
		if finding.IsFault() {
			shown = append(shown, fmt.Sprintf("%s: %s", finding.Cause, finding.Text))
		} else {
			shown = append(shown, noFinding)
		}
	}
	return shown
}

// await waits until a port's findings start as wanted. Meanwhile it calls talk, unless that is nil.
func (f *follower) await(at uint16, talk func(), want ...string) {
	f.Helper()
	began := time.Now()
	for !slices.EqualFunc(f.findings(at), want, strings.HasPrefix) {
		if time.Since(began) > check.Timeout {
			f.Fatalf("the findings of port %d are %q, want %q", at, f.findings(at), want)
		}
		if talk != nil {
			talk()
		}
		time.Sleep(20 * time.Millisecond)
	}
	f.Logf("after %s: %q", time.Since(began).Round(time.Millisecond), f.findings(at))
}

func (f *follower) expectNone(at uint16) {
	f.Helper()
	isFault := func(shown string) bool { return shown != noFinding }
	if slices.ContainsFunc(f.findings(at), isFault) {
		f.Fatalf("port %d has the findings %q", at, f.findings(at))
	}
}

func tunnelTo(at string) dataplane.Leg { return dataplane.Leg{Tunnel: addrPort(at)} }
