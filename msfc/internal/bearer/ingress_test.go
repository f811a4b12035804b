package bearer

import (
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

var (
	secondTunnel = netip.MustParseAddrPort("198.51.100.9:7000")
	address6     = netip.MustParseAddr("2001:db8::1")

	localUserPlane = &model.LocalUserPlane{
		Address:  netip.MustParseAddrPort("203.0.113.5:4000"),
		Address6: netip.MustParseAddr("2001:db8::5"),
		M1: model.LocalM1{
			Group4:  netip.MustParseAddr("232.1.1.1"),
			Source4: netip.MustParseAddr("203.0.113.6"),
			TEID:    7,
		},
	}
)

func (r *rig) activateWith(req Activation) model.Bearer {
	r.Helper()
	b, _, err := r.Activate(r.Context(), as1, req)
	check.OK(r, err)
	return b
}

// tunnelsOf returns the tunnels to which the user plane sends the only leg of a bearer.
func (r *rig) tunnelsOf(b model.Bearer) []netip.AddrPort {
	r.world.mu.Lock()
	defer r.world.mu.Unlock()
	return r.world.forwarded[b.ID][0].Tunnels()
}

// TS 29.571 5.9.4.6 note 2 and 5.9.4.14.
func TestEachTunnelOfALegGetsMediaAndAChangeReplacesThem(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.world.moreTunnels = []netip.AddrPort{secondTunnel}
		b := r.activate(noTMGI, 4)
		both := []netip.AddrPort{b.Legs[0].Exit.Tunnel, secondTunnel}
		check.Equal(r, "tunnels", r.tunnelsOf(b), both)

		r.restart()
		check.Equal(r, "tunnels after a restart", r.tunnelsOf(b), both)

		replaced := []netip.AddrPort{secondTunnel}
		check.OK(r, r.report(b.ID, func(o *target.Observation) { o.Exit = o.Exit.WithTunnels(replaced) }))
		check.Equal(r, "tunnels after a change", r.tunnelsOf(b), replaced)
		r.checkConsistent(1, 1)
	})
}

func TestADirectTargetWithSeveralTunnelsGetsAUserPlane(t *testing.T) {
	direct := func(s *Settings) { s.Targets[targetA].Direct = true }
	inRig(t, direct, func(r *rig) {
		r.world.moreTunnels = []netip.AddrPort{secondTunnel}
		b := r.activate(noTMGI, 4)
		check.Equal(r, "node", b.Node, "node")
		check.Equal(r, "tunnels", len(r.tunnelsOf(b)), 2)

		r.world.failCalls(model.ErrUnavailable, "pick")
		_, err := r.tryActivate(as1, noTMGI, 4)
		check.Is(r, "without a user plane", err, model.ErrUnavailable)
		check.Contains(r, err.Error(), "target A has 2 tunnels")
		r.checkConsistent(1, 1)
	})
}

// TS 29.468 5.3.2.
func TestOnlyAnOwnerThatCanUseIPv6IsGivenBothAddresses(t *testing.T) {
	ipv4 := netip.MustParsePrefix("192.0.2.0/24")
	ipv6 := netip.MustParsePrefix("2001:db8::/64")
	cases := map[string]struct {
		dualStack bool
		senders   []netip.Prefix
		want      netip.Addr
	}{
		"with the feature":        {dualStack: true, senders: []netip.Prefix{ipv4, ipv6}, want: address6},
		"without the feature":     {senders: []netip.Prefix{ipv4, ipv6}},
		"may send only from IPv4": {dualStack: true, senders: []netip.Prefix{ipv4}},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			allowSenders := func(s *Settings) { s.Policies[as1] = admission.Policy{Senders: c.senders} }
			inRig(t, allowSenders, func(r *rig) {
				r.world.address6 = address6
				req := voiceRequest(noTMGI, 1)
				req.DualStack = c.dualStack
				b := r.activateWith(req)
				check.Equal(r, "the IPv6 address", b.Ingress6, c.want)

				r.world.address6 = netip.MustParseAddr("2001:db8::2")
				r.restart()
				snapshot, _ := r.Snapshot(b.TMGI)
				check.Equal(r, "what the owner was told, after a restart", snapshot.Bearers[0].Ingress6, c.want)
			})
		})
	}
}

func takeLocalUserPlaneAtA(s *Settings) {
	s.Targets[targetA].LocalUserPlane = true
	s.Targets[targetA].ROHC = true
}

func localRequest(sais ...uint16) Activation {
	req := voiceRequest(noTMGI, sais...)
	req.Local = localUserPlane
	return req
}

// TS 29.468 5.3.2.
func TestALocalUserPlaneTakesThePlaceOfOurs(t *testing.T) {
	inRig(t, takeLocalUserPlaneAtA, func(r *rig) {
		r.world.failCalls(model.ErrUnavailable, "pick", "apply")
		b := r.activateWith(localRequest(4))
		check.Equal(r, "address", b.Ingress, localUserPlane.Address)
		check.Equal(r, "IPv6 address", b.Ingress6, localUserPlane.Address6)
		check.Equal(r, "sessions", r.world.sessionCount(), 1)

		check.Is(r, "an area that needs another network", r.modifyArea(b, 4, 6), model.ErrAreaNotAuthorized)
		_, err := r.Modify(r.Context(), as1, priorityChange(b.ID, 2))
		check.OK(r, err)

		r.restart()
		r.advance(10 * time.Minute)
		check.Equal(r, "after a restart", r.stored(b.ID).Local, localUserPlane)
		check.Equal(r, "copies", r.copies(b), 0)
		check.Equal(r, "notices", r.takeNotices(as1), nil)
	})
}

func TestALocalUserPlaneOutlastsALostSession(t *testing.T) {
	inRig(t, takeLocalUserPlaneAtA, func(r *rig) {
		b := r.activateWith(localRequest(4))
		check.OK(r, r.report(b.ID, func(o *target.Observation) { o.Open = false }))
		r.advance(time.Second)

		check.Equal(r, "the leg", r.stored(b.ID).Legs[0].State(), model.Up)
		check.Equal(r, "notices", r.takeNotices(as1), nil)
	})
}

func TestALocalUserPlaneIsDeclinedUnlessItServesTheWholeBearer(t *testing.T) {
	compressed := localRequest(4)
	compressed.Processing = processing.Plan{ROHC: &processing.ROHC{}}
	cases := map[string]Activation{
		"a target without the setting": localRequest(6),
		"a second network":             localRequest(4, 6),
		"header compression":           compressed,
	}
	for name, req := range cases {
		t.Run(name, func(t *testing.T) {
			inRig(t, takeLocalUserPlaneAtA, func(r *rig) {
				b := r.activateWith(req)
				check.Equal(r, "local user plane", b.Local, nil)
				check.Equal(r, "address", b.Ingress.Addr(), netip.MustParseAddr("192.0.2.1"))
				r.checkConsistent(1, 1)
			})
		})
	}
}
