package e2e

import (
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/need"
)

func TestACallLosesNoPacketToReloads(t *testing.T) {
	const (
		rounds          = 5
		packetsPerRound = 40
	)
	r := newRig(t)
	r.useOnlyTunnel()
	as := r.startAndConnect()
	bearer := as.activate(1)
	siteA := listenToTunnel(t, r.SiteA)

	for round := range rounds {
		r.changeManyKeys(round)
		openUDP(t, r.SiteA, secondTargetPort(round)) // A target whose port is closed would not take over.
		var talking errgroup.Group
		talking.Go(func() error {
			return r.Talk(t.Context(), bearer.Address, round*packetsPerRound, packetsPerRound, time.Millisecond)
		})
		r.reload(r.MSFC)
		check.OK(t, talking.Wait())
	}

	expectReceived(t, "at site A", siteA, rounds*packetsPerRound)
	check.Equal(t, "a QCI that the policy no longer has", as.tryActivate(1), mb2.BearerQoSNotAuthorized)
	check.Equal(t, "notifications", len(as.notifications), 0)
	page := check.Must(r.MSFC.Get(t.Context(), "/metrics"))
	check.Equal(t, "labels that outlast their target or peer", findAll(`"(t[0-3]|new[0-3])"`, page), nil)
	check.Contains(t, page, `target="t4"`, `peer="new4"`)
}

// changeManyKeys gives the policy of as1, the areas, the lifetime, a second peer and a second
// target values that differ in each round.
func (r *rig) changeManyKeys(round int) {
	r.setList("diameter.peers",
		fmt.Sprintf("{host: %s, from: [$AS], qcis: %d, media_from: [$AS, 192.0.2.%d]}", as1, round+1, round+100),
		directPeer(fmt.Sprint("new", round)))
	r.setList("areas", fmt.Sprintf("{sai: 1, tacs: %d}", round))
	r.set("tmgi.lifetime", fmt.Sprint(round+1, "h"))
	r.setList("targets",
		tunnelToSiteA,
		fmt.Sprintf(`{name: t%d, type: tunnel, address: "%s"}`, round, r.SiteA.At(secondTargetPort(round))))
}

func secondTargetPort(round int) uint16 { return uint16(7000 + round) }

func TestABadFileChangesNothing(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	as := r.startAndConnect()
	bearer := as.activate(1)

	r.setList("diameter.peers", directPeer(as2))
	r.setList("targets", "{name: a, type: tunel}")
	r.set("tmgi.lifetime", "1")
	check.Contains(t, r.expectReloadRefused(), `targets[0].type: \"tunel\" is not one of`, "tmgi.lifetime")
	r.awaitMetric(r.MSFC, "msfc_config_mistakes", 2)

	expectFileRefused := func() {
		t.Helper()
		_, err := r.MSFC.Hangup(t.Context())
		check.Contains(t, fmt.Sprint(err), "nothing has changed")
	}
	check.OK(t, os.Truncate(r.MSFC.ConfigFile(), 0))
	expectFileRefused()
	check.OK(t, os.Remove(r.MSFC.ConfigFile()))
	expectFileRefused()

	r.expectVoiceAtSiteA(bearer.Address)
	r.expectVoiceAtSiteA(as.activate(1).Address)
}

func TestKeysThatNeedARestartAreNamed(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.start()

	r.set("plmn", "001-02")
	r.set("diameter.origin_host", "other.example.net")
	r.setList("diameter.peers", directPeer(as2))
	for range 2 {
		check.Contains(t, r.reload(r.MSFC), `keys="diameter.origin_host, plmn"`)
	}
	r.awaitMetric(r.MSFC, "msfc_config_restart_keys", 2)
	bearer := r.connect(as2).activate(1)
	check.Equal(t, "the PLMN in force", bearer.TMGI.PLMN().String(), "001-01")

	r.MSFU.Set("mb2u.ports", "30000-30100")
	check.Contains(t, r.reload(r.MSFU), "keys=mb2u.ports")
	r.MSFU.Set("engine", "fast")
	_, err := r.MSFU.Reload(t.Context())
	check.Contains(t, fmt.Sprint(err), "engine", "nothing has changed")
	r.expectVoiceAtSiteA(bearer.Address)
}

// An msfc that has not reached etcd yet is the simplest standby.
func TestWhatAStandbyReloadsHoldsOnceItLeads(t *testing.T) {
	r := newNamespaceRig(t)
	need.Program(t, "etcd")
	member := &etcd.Member{Host: r.SiteA.Host, Addr: r.SiteA.Addr}
	store := check.Must(etcd.Start(t.Context(), r.Dir, []*etcd.Member{member}))
	r.Defer(store.Close)
	r.Defer(r.MSFC.Stop) // So it stops while etcd still runs.
	check.OK(t, member.Process.Pause())
	r.set("state.etcd", store.YAML())
	r.set("targets", "[]")
	check.OK(t, r.MSFU.Start(t.Context()))
	check.OK(t, r.MSFC.Start(t.Context()))

	r.useOnlyTunnel()
	r.setList("diameter.peers", directPeer(as2))
	check.Contains(t, r.reload(r.MSFC), "targets[a]: added")
	check.Equal(t, "it leads", metric(t, r.MSFC, "msfc_leader"), 0)

	check.OK(t, member.Process.Resume())
	r.awaitReady(r.MSFC)
	r.expectVoiceAtSiteA(r.connect(as2).activate(1).Address)
}
