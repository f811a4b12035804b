package e2e

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// The kernel refuses a link another program if its attach type differs, which a new version of
// the BPF library could bring about. Only a release's own programs can show that.
func TestAnUpgradeFromEachRelease(t *testing.T) {
	t.Parallel()
	for i, commit := range lab.Releases() {
		t.Run(commit, func(t *testing.T) {
			need.Met(t, "the release in the git history", lab.HasRelease(t.Context(), need.Root(), commit))
			release, err := lab.BuildRelease(t.Context(), need.Root(), commit, t.TempDir())
			check.OK(t, err)
			t.Run("msfc first", func(t *testing.T) { upgradeUnderACall(t, release, "msfc", "msfu") })
			t.Run("msfu first", func(t *testing.T) { upgradeUnderACall(t, release, "msfu", "msfc") })
			t.Run("a cluster", func(t *testing.T) { leadInTurns(t, release) })
			if i == 0 {
				t.Run("a leg with a source", func(t *testing.T) { keepASourceFromTheFirstRelease(t, release) })
			}
		})
	}
}

// upgradeUnderACall has the release make all the state, upgrades the daemons in some order, and goes back.
func upgradeUnderACall(t *testing.T, release lab.Binaries, order ...string) {
	r := newRig(t).needHosts().tunnelOnly().set("pfcp.policing", "false", "pfcp.heartbeat", "200ms")
	core := check.Must(r.AddFiveG(standin.Options{Quirks: standin.Quirks{ForeignTMGIs: true}}))
	lte := check.Must(r.AddLTE(""))
	r.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q}", core.URL))
	r.SetNetworks("5g", "lte", "both")
	pins := check.Close(t, check.Must(netlab.NewBPFFS())).Path() + "/msfu"
	r.MSFU.Set("xdp.pin_dir", pins)
	r.MSFC.Use(release.MSFC)
	r.MSFU.Use(release.MSFU)
	as := r.start().connect(as1)
	talking := as.up(1)
	onLTE := as.up(2)
	scheduled := lab.VoiceBearer(3)
	scheduled.StartTime = time.Now().Add(30 * time.Minute)
	check.Must(as.Activate(t.Context(), scheduled))
	sessions := len(core.Sessions())
	sgmbRequests := fmt.Sprint(lte.Requests())

	siteA := check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced())))
	handset := check.Close(t, check.Must(core.Join(lab.Announced())))
	call := pinnedCall{r.startMonologue(talking.Address, siteA, handset), pins}
	replace := func(daemon string, with lab.Binaries, when string) {
		if daemon == "msfu" {
			r.MSFU.Use(with.MSFU)
			call.again(when, r.MSFU.Stop, func() error { return nil })
		} else {
			r.MSFC.Use(with.MSFC)
			r.restart(r.MSFC)
			check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
			call.unbroken(when)
		}
		r.awaitMetric(r.MSFC, `msfc_bearers{state="active"}`, 2)
		r.awaitMetric(r.MSFC, `msfc_bearers{state="scheduled"}`, 1)
		r.awaitMetric(r.MSFU, "msfu_bearers", 3)
		r.awaitMetric(r.MSFC, `msfc_sgmb_up{target="lte"}`, 1)
		check.Equal(t, "sessions in the core "+when, len(core.Sessions()), sessions)
	}
	for _, daemon := range order {
		replace(daemon, r.Binaries, "with the new "+daemon)
	}
	check.Equal(t, "requests to the MBMS-GW", fmt.Sprint(lte.Requests()), sgmbRequests)
	// The release must then read what the new msfc has stored.
	as = r.connect(as1)
	for _, b := range []mb2.BearerResponse{talking, onLTE} {
		check.Must(as.Modify(t.Context(), mb2.BearerRequest{TMGI: b.TMGI, Flow: b.Flow, QoS: &mb2.QoS{Priority: 2}}))
	}
	for _, daemon := range order {
		replace(daemon, release, "with the released "+daemon+" again")
	}
	call.end()
	r.overLTE(lte, onLTE.Address)
	check.Equal(t, "the pins were adopted each time", strings.Contains(r.MSFU.Log(), "has another layout"), false)
	check.Equal(t, "the core's updates and deletes", [2]int{core.Calls()["update"], core.Calls()["delete"]}, [2]int{1, 0})
}

// leadInTurns has the release and this msfc take over from each other, after a crash too. Each changes what the other stored.
func leadInTurns(t *testing.T, release lab.Binaries) {
	s := newSite(t, lab.ClusterOptions{Controls: 2, Users: 1})
	s.Controls[0].Use(release.MSFC)
	leader := s.start()
	kept := s.up(1)
	passing := s.up(1)
	for _, end := range []func(*lab.Daemon) error{(*lab.Daemon).Stop, (*lab.Daemon).Kill, (*lab.Daemon).Stop} {
		next := s.standby(leader)
		check.OK(t, end(leader.Daemon))
		check.Equal(t, "the other leads", s.leader(s.Users...) == next, true)
		check.Must(s.as.Do(t.Context(), mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: []tmgimap.TMGI{passing.TMGI}}}))
		passing = s.up(1)
		check.OK(t, next.AwaitMetric(t.Context(), "msfc_tmgis", 2))
		s.carries(kept.Address)
		leader = s.start()
	}
}

func keepASourceFromTheFirstRelease(t *testing.T, release lab.Binaries) {
	r := newRig(t).needHosts().set("targets", `[
			{name: b, type: tunnel, address: "203.0.113.2:6000", source: 203.0.113.1},
			{name: a, type: tunnel, address: "$TUNNEL"}]`)
	r.MSFU.Use(release.MSFU)
	b := r.start().connect(as1).up(1)
	r.carries(b.Address)
	legs := r.legs()
	check.Equal(t, "the legs", []api.Health{legs[0].Health, legs[1].Health}, []api.Health{api.Down, api.Up})
	check.Contains(t, legs[0].Why, "too old for a target with a source")

	r.MSFU.Use(r.Binaries.MSFU)
	r.restart(r.MSFU)
	check.Eventually(t, "the leg is up", func() bool { return r.legs()[0].Engine == "xdp" })
}
