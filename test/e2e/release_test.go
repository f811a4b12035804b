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
	"github.com/msf-gateway/msf/test/standin"
)

// The kernel refuses a link another program if its attach type differs, which a new version of
// the BPF library could bring about. Only a release's own programs can show that.
func TestAnUpgradeFromEachRelease(t *testing.T) {
	t.Parallel()
	for i, commit := range lab.Releases() {
		t.Run(commit, func(t *testing.T) {
			need.Met(t, "the release in the git history", lab.HasRelease(t.Context(), need.Root(), commit))
			released, err := lab.BuildRelease(t.Context(), need.Root(), commit, t.TempDir())
			check.OK(t, err)

			t.Run("msfc first", func(t *testing.T) { testUpgradeUnderACall(t, released, "msfc", "msfu") })
			t.Run("msfu first", func(t *testing.T) { testUpgradeUnderACall(t, released, "msfu", "msfc") })
			t.Run("a cluster", func(t *testing.T) { testMixedCluster(t, released) })
			if i == 0 {
				t.Run("a leg with a source", func(t *testing.T) { testSourceWithFirstRelease(t, released) })
			}
		})
	}
}

// testUpgradeUnderACall has the release make all the state, upgrades the programs in some order, and goes back.
func testUpgradeUnderACall(t *testing.T, released lab.Binaries, order ...string) {
	r := newNamespaceRig(t)
	r.useOnlyTunnel()
	r.set("pfcp.policing", "false")
	r.set("pfcp.heartbeat", "200ms")
	// The first release sends no 3gpp-Sbi headers.
	quirks := standin.Quirks{ForeignTMGIs: true, AnonymousClients: true}
	core := check.Must(r.AddFiveG(standin.Options{Quirks: quirks}))
	lte := check.Must(r.AddLTE(""))
	r.AddTarget(mbSMFTarget(core))
	r.SetNetworks("5g", "lte", "both")
	r.useOwnPinDir()
	r.MSFC.SetBinary(released.MSFC)
	r.MSFU.SetBinary(released.MSFU)

	as := r.startAndConnect()
	on5G := as.activate(1)
	onLTE := as.activate(2)
	scheduled := lab.VoiceBearer(3)
	scheduled.StartTime = time.Now().Add(30 * time.Minute)
	as.activateWith(scheduled)
	coreSessions := len(core.Sessions())
	startsAndStops := countStartsAndStops(lte.Requests())
	call := r.startBackgroundCall(on5G.Address, listenToTunnel(t, r.SiteA), r.listenOn5G(core))

	switchTo := func(version string, binaries lab.Binaries) {
		for _, program := range order {
			when := fmt.Sprintf("with the %s %s", version, program)
			call.replaceProgram(program, binaries, when)
			r.awaitMetric(r.MSFC, activeBearers, 2)
			r.awaitMetric(r.MSFC, `msfc_bearers{state="scheduled"}`, 1)
			r.awaitMetric(r.MSFU, "msfu_bearers", 3)
			r.awaitMetric(r.MSFC, sgmbUp, 1)
			check.Equal(t, "sessions in the core "+when, len(core.Sessions()), coreSessions)
		}
	}
	switchTo("new", r.Binaries)
	check.Equal(t, "starts and stops at the MBMS-GW", countStartsAndStops(lte.Requests()), startsAndStops)

	// The release must then read what the new msfc has stored.
	as = r.connect(as1)
	newPriority := mb2.BearerRequest{QoS: &mb2.QoS{Priority: 2}}
	as.modify(on5G, newPriority)
	as.modify(onLTE, newPriority)
	switchTo("released", released)

	call.end()
	r.expectVoiceOnLTE(lte, onLTE.Address)
	check.Equal(t, "msfu has found pins of another layout", strings.Contains(r.MSFU.Log(), "has another layout"), false)
	check.Equal(t, "the core's updates", core.Calls()["update"], 1)
	check.Equal(t, "the core's deletes", core.Calls()["delete"], 0)
}

// countStartsAndStops counts the requests that take a session on or off the air. An update does neither.
func countStartsAndStops(requests []standin.MBMSRequest) (count int) {
	for _, request := range requests {
		if request.Action != standin.MBMSUpdate {
			count++
		}
	}
	return count
}

// replaceProgram restarts "msfc" or "msfu" from other binaries. The call must lose nothing meanwhile.
func (c *backgroundCall) replaceProgram(program string, binaries lab.Binaries, when string) {
	c.Helper()
	if program == "msfu" {
		c.MSFU.SetBinary(binaries.MSFU)
		c.restartMSFU(when, c.MSFU.Stop)
		return
	}
	c.MSFC.SetBinary(binaries.MSFC)
	c.restart(c.MSFC)
	c.awaitReady(c.MSFC)
	c.expectNoLoss(when)
}

// testMixedCluster has the released msfc and the new one take over from each other, after a
// crash too. Each changes what the other has stored.
func testMixedCluster(t *testing.T, released lab.Binaries) {
	c := newClusterRig(t, withStandby)
	c.Controls[0].SetBinary(released.MSFC)
	leader := c.start()
	kept := c.activate(1)
	replaced := c.activate(1)

	for _, crash := range []bool{false, true, false} {
		successor := c.awaitStandby(leader)
		if crash {
			check.OK(t, leader.Kill())
		} else {
			check.OK(t, leader.Stop())
		}
		check.Equal(t, "the leader", c.awaitLeader(c.Users...).Name, successor.Name)

		c.ask(deallocationRequest(replaced.TMGI))
		replaced = c.activate(1)
		check.OK(t, successor.AwaitMetric(t.Context(), "msfc_tmgis", 2))
		c.expectVoiceAtSiteA(kept.Address)
		leader = c.start()
	}
}

// The first release's msfu cannot send from a given source address.
func testSourceWithFirstRelease(t *testing.T, released lab.Binaries) {
	r := newNamespaceRig(t)
	r.setList("targets", `{name: b, type: tunnel, address: "203.0.113.2:6000", source: 203.0.113.1}`, tunnelToSiteA)
	r.MSFU.SetBinary(released.MSFU)
	bearer := r.startAndConnect().activate(1)
	r.expectVoiceAtSiteA(bearer.Address)
	legs := r.firstBearer().Legs
	check.Equal(t, "the leg with a source", legs[0].Health, api.Down)
	check.Contains(t, legs[0].Why, "too old for a target with a source")
	check.Contains(t, r.msfctl(1, "capture --write - "+bearer.TMGI.String()), "is too old to capture; upgrade it")
	check.Equal(t, "the other leg, of which it gives no evidence", legs[1].Health, api.Unknown)

	r.MSFU.SetBinary(r.Binaries.MSFU)
	r.restart(r.MSFU)
	poll(t, "the leg is up", func() bool { return r.firstLeg().Engine == "xdp" })
}
