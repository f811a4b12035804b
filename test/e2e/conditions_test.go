package e2e

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
)

// awaitConditions waits until exactly these alarms stand. Each is "kind subject cause". It leaves out that
// of the records, which a full disk raises only if one is due.
func awaitConditions(tb testing.TB, msfc *lab.Daemon, want ...string) {
	tb.Helper()
	slices.Sort(want)
	awaitJSON(tb, msfc, "/api/v1/alarms", fmt.Sprintf("the alarms are %q", want), func(page api.Page[api.Alarm]) bool {
		var got []string
		for _, alarm := range page.Items {
			if alarm.Kind != "records" {
				got = append(got, alarm.Kind+" "+alarm.Subject+" "+alarm.Cause)
			}
		}
		slices.Sort(got)
		return slices.Equal(got, want)
	})
}

func TestLimitsCertificatesAndLostCallsAreAlarms(t *testing.T) {
	r := newRig(t)
	const day = 24 * time.Hour
	authority := pki.NewAuthority()
	ending := authority.Between(time.Now().Add(-80*day), time.Now().Add(10*day))
	options := acceptsLocalTMGIs
	options.TLS = ending.Config("mbsmf.example.net")
	core := check.Must(r.AddFiveG(options))
	dir := t.TempDir()
	coreTLS := withServerName(ending.Write(dir, lab.GatewayHost), "mbsmf.example.net")
	r.set("nrf", fmt.Sprintf("{url: %q, tls: %s}", core.NRF, coreTLS))
	r.setList("targets",
		fmt.Sprintf("{name: core, type: mb-smf, url: %q, max_sessions: 2, tls: %s}", core.URL, coreTLS))
	r.set("sbi.listen", "off")
	r.set("tmgi.service_ids", "000100-000101")
	r.setList("diameter.peers", "{host: "+as1+", from: [$AS], expected: true, max_bearers: 2}")
	r.MSFU.Set("mb2u.ports", "20000-20001")
	as := r.startAndConnect()

	r.msfctl(0, "log-level debug --for 1h")
	check.Contains(t, msfctl(t, r.MSFU, 0, "log-level debug"), "a restart goes back to")
	urgent := lab.VoiceBearer(1)
	urgent.QoS.Priority = 1
	first := as.activateWith(urgent)
	second := as.activate(1)
	messages := []string{"request answered", "call to a network", "request to a core", "request to a user plane"}
	for _, message := range messages {
		awaitLog(t, r.MSFC, message)
	}
	awaitLog(t, r.MSFU, "session established")

	// Only the modification is of high priority, though it names none.
	check.Equal(t, "a third bearer", as.tryActivate(1), mb2.BearerResourcesExceeded)
	move := mb2.BearerRequest{Action: mb2.Update, TMGI: first.TMGI, Flow: first.Flow, SAIs: []uint16{999}}
	check.Equal(t, "a move", as.resultOf(move), mb2.BearerUnknownArea)
	lasting := []string{
		"refused_call " + as1 + " unknown_area", "certificate core expiring", "certificate nrf expiring",
	}
	awaitLastingAnd := func(others ...string) {
		t.Helper()
		awaitConditions(t, r.MSFC, slices.Concat(lasting, others)...)
	}
	awaitLastingAnd(
		"certificate nrf.tls.cert expiring",
		"quota "+as1+" max_bearers",
		"capacity core max_sessions",
		"capacity tmgi.service_ids tmgis",
		"capacity "+list[api.UserPlane](t, r.MSFC, "user-planes")[0].Name+" ports")

	authority.Write(dir, lab.GatewayHost)
	r.set("tmgi.lifetime", "3s")
	r.set("alarms.certificate_notice", "12d")
	check.Contains(t, r.reload(r.MSFC), "alarms.certificate_notice: added")
	check.Contains(t, r.msfctl(0, "log-level"), "is debug")
	as.ask(deallocationRequest(first.TMGI, second.TMGI))
	awaitLastingAnd()
	as.activate(1)
	lost := "lost_bearer " + as1 + " expiry"
	awaitLastingAnd(lost)

	fillDisk(t, r.MSFC)
	check.OK(t, as.Close())
	awaitLastingAnd(lost, "store state.dir not_writable", "peer "+as1+" absent")
	freeDisk(t, r.MSFC)
	r.connect(as1)
	awaitLastingAnd(lost)
}
