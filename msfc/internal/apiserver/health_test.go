package apiserver

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

func (r *rig) fetchBearer(b model.Bearer) api.Bearer {
	r.Helper()
	return fetch[api.Bearer](r, fmt.Sprintf("/bearers/%s/%d", b.TMGI, b.Flow))
}

func (r *rig) fetchTarget(name string) api.Target {
	r.Helper()
	return fetch[api.Page[api.Target]](r, "/targets?search="+name).Items[0]
}

// The leg's own error stays that of the outage, as it does while the leg waits for its turn.
func TestTheReasonOfALegIsThatOfItsTargetNow(t *testing.T) {
	r := newRig(t)
	refused := target.Unreachable(errors.New("connection refused"))
	r.set(func() { r.lteErr = refused })
	b := r.activate(as1, voice(1))
	reason := func() string { return r.fetchBearer(b).Why }
	check.Eventually(t, "the leg has failed", func() bool { return reason() == "lte: connection refused" })
	release := r.holdOpens()
	defer release()

	r.service.Reports().Reachable("lte", errors.New("no capabilities exchange"))
	check.Equal(t, "after another failure of the target", reason(), "lte: no capabilities exchange")

	r.service.Reports().Reachable("lte", nil)
	const waits = "its target is no longer down, and it waits for its next try"
	check.Equal(t, "after the target's return", reason(), "lte: "+waits)
	check.Equal(t, "the target's reason", r.fetchTarget("lte").Why, waits)
}

func TestATargetIsNotDownForAStartThatItDelays(t *testing.T) {
	r := newRig(t)
	r.set(func() { r.lteErr = target.Unreachable(target.ErrPending) })
	b := r.activate(as1, voice(3))

	check.Equal(t, "the leg's reason", r.fetchBearer(b).Legs[0].Why, target.ErrPending.Error())
	lte := r.fetchTarget("lte")
	check.Equal(t, "the target", fmt.Sprintf("%s %d/%d %q", lte.Health, lte.LegsUp, lte.Legs, lte.Why), `up 0/1 ""`)
}

func TestALegIsDegradedWhileOneOfItsTunnelsIsDown(t *testing.T) {
	r := newRig(t)
	second := netip.MustParseAddrPort("203.0.113.4:5000")
	r.set(func() {
		r.moreTunnels = []netip.AddrPort{second}
		r.step = 11
	})
	b := r.activate(as1, voice(3))

	leg := r.fetchBearer(b).Legs[0]
	check.Equal(t, "destination", leg.Destination(), "198.51.100.4:5000,203.0.113.4:5000")
	check.Equal(t, "health", leg.Health, api.Up)
	// One packet was dropped.
	check.Equal(t, "packets to both tunnels", leg.Sent.Packets, 2*10)

	r.set(func() { r.tunnelDown = second })
	described := r.fetchBearer(b)
	check.Equal(t, "the leg's health", described.Legs[0].Health, api.Degraded)
	check.Equal(t, "the bearer's health", described.Health, api.Degraded)
	check.Equal(t, "reason", described.Why, "lte: tunnel 203.0.113.4:5000: no route")
}

func TestABearerIsDegradedWhileItsIPv6AddressIsNotServed(t *testing.T) {
	r := newRig(t)
	r.set(func() { r.node.Addr6 = netip.MustParseAddr("2001:db8::1") })
	dualStack := voice(1)
	dualStack.DualStack = true
	both := r.activate(as1, dualStack)
	onlyIPv4 := r.activate(as1, voice(1))

	described := r.fetchBearer(both)
	check.Equal(t, "address", described.Address6.String(), "[2001:db8::1]:20000")
	check.Equal(t, "health", described.Health, api.Up)

	r.set(func() { r.node.Addr6 = netip.Addr{} })
	described = r.fetchBearer(both)
	check.Equal(t, "health without the address", described.Health, api.Degraded)
	check.Contains(t, described.Why, "2001:db8::1")
	check.Equal(t, "health of a bearer that never had it", r.fetchBearer(onlyIPv4).Health, api.Up)

	steps := fetch[api.Diagnosis](r, fmt.Sprintf("/tmgis/%s/diagnosis?window=10ms", both.TMGI)).Steps
	step := steps[slices.IndexFunc(steps, func(s api.Step) bool { return s.Stage == stageUserPlane })]
	check.Equal(t, "the diagnosis of its user plane", step.Result, api.Warning)
	check.Contains(t, step.Advice, "mb2u.address6")
}

func TestABearerWithALocalUserPlaneShowsNoWayForItsMedia(t *testing.T) {
	r := newRig(t)
	local := voice(3)
	local.Local = &model.LocalUserPlane{Address: netip.MustParseAddrPort("203.0.113.5:4000")}

	described := r.fetchBearer(r.activate(as1, local))
	check.Equal(t, "local", described.Local, true)
	check.Equal(t, "address", described.Address, local.Local.Address)
	check.Equal(t, "the leg's destination", described.Legs[0].Destination(), "")
	check.Equal(t, "why there are no counters", described.NoCounters, "the AS sends to its own local user plane")
}
