package dataplane

import (
	"cmp"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/farend"
	"github.com/msf-gateway/msf/dataplane/internal/socket"
)

// FarError is the ICMP error behind a finding about a far end. Only media draws such errors, so unlike all
// other findings, a new engine cannot find these again in a silent group.
type FarError struct {
	// To is the tunnel's far end, and Source the address that its leg was told to send from, if any.
	To     netip.AddrPort
	Source netip.Addr
	// From has sent the error.
	From       netip.Addr
	Type, Code uint8
}

// FarErrors returns the errors behind the findings that stand, in a fixed order.
func (e *Engine) FarErrors() []FarError {
	all := e.collectFarErrors()
	slices.SortFunc(all, func(a, b FarError) int { return cmp.Or(a.To.Compare(b.To), a.Source.Compare(b.Source)) })
	return all
}

func (e *Engine) collectFarErrors() (all []FarError) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, d := range e.destinations {
		if d.far == nil {
			continue
		}
		for _, reason := range d.far.Reasons() {
			all = append(all, FarError{
				To:     netip.AddrPortFrom(d.host, reason.Port),
				Source: d.source,
				From:   reason.From,
				Type:   reason.Type,
				Code:   reason.Code,
			})
		}
	}
	return all
}

// RecallFarErrors takes over an earlier engine's [Engine.FarErrors], as far as they concern the bearers that
// have been put. Each finding then stands until media draws no error.
func (e *Engine) RecallFarErrors(earlier []FarError) {
	if len(earlier) == 0 {
		return
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	now := time.Now()
	for _, each := range earlier {
		d := e.destinations[destinationKey{host: each.To.Addr(), source: each.Source}]
		if d == nil {
			continue
		}
		if d.far == nil {
			d.far = farend.NewHost(d.host)
		}
		d.far.Recall(socket.ICMPError{From: each.From, Port: each.To.Port(), Type: each.Type, Code: each.Code}, now)
	}

	// What XDP has sent without an engine is counted now, so that it is not taken for a sign of recovery.
	for _, b := range e.bearers {
		e.countLegs(b)
	}
	e.findings.routerTokens.NoteRound(now, true, true)
	e.endFarRounds(now, true)
	for port, b := range e.bearers {
		e.markIfFaulty(port, b)
	}
}
