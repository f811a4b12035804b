package e2e

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// healthRig has one bearer with a leg on a tunnel, on a core and on an MBMS-GW.
type healthRig struct {
	*rig
	as      *appServer
	bearer  mb2.BearerResponse
	core    *lab.FiveG
	lte     *lab.LTE
	siteA   *lab.Receiver
	webhook *lab.Webhook
	// talker is nil while the group is silent.
	talker *lab.Talker
}

func newHealthRig(r *rig) *healthRig {
	h := &healthRig{rig: r, core: check.Must(r.AddFiveG(acceptsLocalTMGIs))}
	r.setList("targets", tunnelToSiteA, mbSMFTarget(h.core))
	h.lte = check.Must(r.AddLTE(""))
	r.SetNetworks("both")
	r.setList("diameter.peers", "{host: "+as1+", from: [$AS], expected: true}")
	h.webhook = check.Must(r.AddWebhook(r.MSFC))
	h.siteA = listenToTunnel(r, r.SiteA)
	h.as = r.startAndConnect()
	h.bearer = h.as.activate(1)
	r.Cleanup(h.stopTalking)
	return h
}

func (h *healthRig) startTalking() {
	h.talker = h.KeepTalking(h.Context(), h.bearer.Address, 50*time.Millisecond)
}

func (h *healthRig) stopTalking() {
	if h.talker != nil {
		_, _ = h.talker.Stop() // A packet that could not be sent shows in what the test waits for.
		h.talker = nil
	}
}

// run gives a host some lines for the command ip.
func (h *healthRig) run(host lab.Node, script string) {
	h.Helper()
	_, err := host.Run(script)
	check.OK(h, err)
}

// breakage is one thing that can break, and how MSF must show it.
type breakage struct {
	name        string
	damage, fix func(*healthRig)
	// needsTraffic means that only media can show the fault. The group is silent during all others.
	needsTraffic bool

	// health is the bearer's. cause is that of its health, of a step of the diagnosis, the alarm and the record.
	health api.Health
	cause  string
	// words are in the reason for the health, in the diagnosis, the alarm and the record.
	words string
	// kind and subject are the alarm's.
	kind, subject string
}

const userPlaneName = "127.0.0.2:8805"

var breakages = []breakage{
	{
		name: "sender",
		damage: func(h *healthRig) {
			h.run(h.AS, "ip addr add 192.0.2.66/24 dev eth0")
			stranger := lab.Node{Host: h.AS.Host, Addr: netip.MustParseAddr("192.0.2.66")}
			h.sendCopies(stranger, h.bearer.Address, []byte("one short talk burst"), 5)
		},
		fix:    (*healthRig).startTalking,
		health: api.Degraded, cause: "sender", words: "192.0.2.66", kind: "refused_media", subject: as1,
	},
	{
		name:   "MB2-U link",
		damage: func(h *healthRig) { h.run(h.AS, "ip link set eth0 down") },
		fix:    func(h *healthRig) { h.run(h.AS, "ip link set eth0 up") },
		health: api.Down, cause: "ingress_link", words: "mb2", kind: "user_plane", subject: userPlaneName,
	},
	{
		name:   "link",
		damage: func(h *healthRig) { h.run(h.Gateway, "ip link set nmb9 down") },
		fix:    func(h *healthRig) { h.run(h.Gateway, "ip link set nmb9 up") },
		health: api.Degraded, cause: "link", words: "nmb9", kind: "target", subject: "a",
	},
	{
		name:   "route",
		damage: func(h *healthRig) { h.run(h.Gateway, "ip route add unreachable 198.51.100.2/32") },
		fix:    func(h *healthRig) { h.run(h.Gateway, "ip route del unreachable 198.51.100.2/32") },
		health: api.Degraded, cause: "route", words: "route", kind: "target", subject: "a",
	},
	{
		name:   "neighbour",
		damage: func(h *healthRig) { h.run(h.SiteA, "ip addr del 198.51.100.2/24 dev eth0") },
		fix:    func(h *healthRig) { h.run(h.SiteA, "ip addr add 198.51.100.2/24 dev eth0") },
		health: api.Degraded, cause: "neighbour", words: "198.51.100.2", kind: "target", subject: "a",
	},
	{
		name:   "far port",
		damage: func(h *healthRig) { check.OK(h, h.siteA.Close()) },
		fix:    func(h *healthRig) { h.siteA = listenToTunnel(h, h.SiteA) },
		health: api.Degraded, cause: "far_port", words: "6000", kind: "target", subject: "a",

		needsTraffic: true,
	},
	{
		name:   "msfu",
		damage: func(h *healthRig) { check.OK(h, h.MSFU.Kill()) },
		fix:    func(h *healthRig) { check.OK(h, h.MSFU.Start(h.Context())) },
		health: api.Down, cause: "user_plane", words: "", kind: "user_plane", subject: userPlaneName,
	},
	{
		name:   "core",
		damage: func(h *healthRig) { h.core.SetDown(true) },
		fix:    func(h *healthRig) { h.core.SetDown(false) },
		health: api.Degraded, cause: "signalling", words: "core", kind: "target", subject: "core",
	},
	{
		name:   "MBMS-GW",
		damage: func(h *healthRig) { h.lte.Disconnect() },
		fix:    func(h *healthRig) { check.OK(h, h.lte.Reconnect()) },
		health: api.Degraded, cause: "signalling", words: "lte", kind: "target", subject: "lte",
	},
	{
		// Media needs no Diameter connection, so it is the peer that is not healthy, and not the bearer.
		name:   "AS",
		damage: func(h *healthRig) { check.OK(h, h.as.Close()) },
		fix:    func(h *healthRig) { h.as = h.connect(as1) },
		health: api.Up, cause: "absent", words: as1, kind: "peer", subject: as1,
	},
}

func TestEachFaultIsNamedAndClears(t *testing.T) {
	// Most of the time is spent waiting, so the faults of the media and those of the others have a lab each.
	const ofMedia = 6
	groups := map[string][]breakage{"media": breakages[:ofMedia], "others": breakages[ofMedia:]}
	for name, group := range groups {
		t.Run(name, func(t *testing.T) {
			forEachEngine(t, func(_ *testing.T, r *rig, _ string) {
				h := newHealthRig(r)
				h.awaitAllWell()
				for _, b := range group {
					h.breakAndFix(b)
				}
			})
		})
	}
}

func (h *healthRig) breakAndFix(b breakage) {
	if b.needsTraffic {
		h.startTalking()
	}
	began := time.Now()
	b.damage(h)
	h.awaitFaultInHealth(b)
	h.Logf("%s: shown after %s", b.name, time.Since(began).Round(time.Millisecond))
	h.expectFaultInDiagnosis(b)
	alarm := h.awaitAlarm(b)
	h.awaitOutage(b, alarm, func(record api.Record) bool { return record.End.IsZero() })

	began = time.Now()
	b.fix(h)
	h.awaitBearer("is up again after the "+b.name, func(bearer api.Bearer) bool { return bearer.Health == api.Up })
	h.Logf("%s: over after %s", b.name, time.Since(began).Round(time.Millisecond))
	_, err := h.webhook.AwaitClear(alarm.ID)
	check.OK(h, err)
	h.awaitOutage(b, alarm, func(record api.Record) bool { return record.End.After(record.Start) })
	h.stopTalking()
	h.awaitAllWell()
}

func (h *healthRig) awaitBearer(what string, wanted func(api.Bearer) bool) api.Bearer {
	h.Helper()
	isWanted := func(page api.Bearers) bool { return wanted(page.Items[0]) }
	return awaitJSON(h, h.MSFC, api.Root+"/bearers?counters=false", "the bearer "+what, isWanted).Items[0]
}

func (h *healthRig) awaitFaultInHealth(b breakage) {
	h.Helper()
	if b.kind == "peer" {
		awaitJSON(h, h.MSFC, api.Root+"/peers", "the peer is away", func(page api.Page[api.Peer]) bool {
			return page.Items[0].State == api.Disconnected
		})
		return
	}
	bearer := h.awaitBearer(fmt.Sprintf("is %s by the %s", b.health, b.name), func(bearer api.Bearer) bool {
		return bearer.Health == b.health && string(bearer.Cause) == b.cause
	})
	check.Contains(h, bearer.Why, b.words)
	h.awaitMetric(h.MSFC, fmt.Sprintf("msfc_bearer_health{health=%q}", b.health), 1)
	if b.kind != "refused_media" && b.cause != "ingress_link" {
		impaired := slices.DeleteFunc(list[api.Target](h, h.MSFC, "targets"), func(t api.Target) bool {
			return t.Health == api.Up
		})
		check.Equal(h, "the cause of the first target that is not up", string(impaired[0].Cause), b.cause)
	}
}

func (h *healthRig) diagnose() api.Diagnosis {
	h.Helper()
	path := fmt.Sprintf("%s/tmgis/%s/diagnosis?window=10ms", api.Root, h.bearer.TMGI)
	return check.Must(lab.Read[api.Diagnosis](h.Context(), h.MSFC, path))
}

func (h *healthRig) expectFaultInDiagnosis(b breakage) {
	h.Helper()
	diagnosis := h.diagnose()
	hasCause := func(step api.Step) bool { return string(step.Cause) == b.cause && step.Result != api.OK }
	if !slices.ContainsFunc(diagnosis.Steps, hasCause) {
		h.Fatalf("%s: no step has the cause %s: %+v", b.name, b.cause, diagnosis)
	}
	check.Contains(h, diagnosis.Summary, b.words)
}

// awaitAlarm waits until the fault has one alarm, in the API and at the webhook.
func (h *healthRig) awaitAlarm(b breakage) api.Alarm {
	h.Helper()
	path := fmt.Sprintf("%s/alarms?kind=%s", api.Root, b.kind)
	alarm := awaitJSON(h, h.MSFC, path, "one alarm for the "+b.name, func(page api.Page[api.Alarm]) bool {
		return page.Total == 1 && page.Items[0].Cause == b.cause
	}).Items[0]
	check.Equal(h, "the subject of the alarm for the "+b.name, alarm.Subject, b.subject)
	check.Contains(h, alarm.Text, b.words)

	raise, err := h.webhook.Await("the raise for the "+b.name, func(n api.AlarmNotification) bool {
		return n.ID == alarm.ID && n.State == api.AlarmRaised
	})
	check.OK(h, err)
	check.Equal(h, "the cause at the webhook", raise.Cause, b.cause)
	check.Equal(h, "the remedy at the webhook is missing", raise.Remedy == "", false)
	return alarm
}

func (h *healthRig) awaitOutage(b breakage, alarm api.Alarm, wanted func(api.Record) bool) {
	h.Helper()
	isOutage := func(record api.Record) bool {
		return record.AlarmID == alarm.ID && record.Cause == b.cause && strings.Contains(record.Text, b.words)
	}
	awaitJSON(h, h.MSFC, api.Root+"/records?kind=outage", "the record of the "+b.name, func(page api.Records) bool {
		i := slices.IndexFunc(page.Items, isOutage)
		return i >= 0 && wanted(page.Items[i])
	})
}

// awaitAllWell waits until nothing is shown as wrong, and checks that this is true of the tunnel.
func (h *healthRig) awaitAllWell() {
	h.Helper()
	h.awaitBearer("is up", func(bearer api.Bearer) bool { return bearer.Health == api.Up })
	awaitJSON(h, h.MSFC, api.Root+"/alarms", "no alarm", func(page api.Page[api.Alarm]) bool { return page.Total == 0 })

	before := h.siteA.Tally().Received
	h.talk(h.bearer.Address, 3)
	check.Eventually(h, "site A hears voice", func() bool { return h.siteA.Tally().Received >= before+3 })
	poll(h, "the diagnosis is ok", func() bool { return h.diagnose().Result == api.OK })
}

func TestAMoveKeepsTheOldLegWhileTheNewOneIsDead(t *testing.T) {
	r := newNamespaceRig(t)
	r.useOnlyTunnel()
	lte := check.Must(r.AddLTE(""))
	r.SetNetworks("lte")
	bearer := r.startAndConnect().activate(1)
	onLTE := listenToTunnel(t, lte.Site)
	talker := r.KeepTalking(t.Context(), bearer.Address, 20*time.Millisecond)

	// Nothing listens at site A yet.
	r.SetNetworks("5g")
	r.reload(r.MSFC)
	awaitLog(t, r.MSFC, "stays on its old legs: target a cannot be sent to")
	r.awaitLegs("5g:1:up", "lte:1:up")
	r.awaitMSFCtl("events --kind leg_down", bearer.TMGI.String(), "6000")

	on5G := listenToTunnel(t, r.SiteA)
	r.awaitLegs("5g:1:up")
	stopAndExpectAllHeard(t, talker, onLTE, on5G)
}

// Only media shows a closed port, so a new msfu must know of it from the old one.
func TestAClosedPortIsStillKnownAfterARestartInSilence(t *testing.T) {
	r := newNamespaceRig(t)
	r.useOnlyTunnel()
	bearer := r.startAndConnect().activate(1)
	r.sendCopies(r.AS, bearer.Address, []byte("one short talk burst"), 5)
	r.awaitMSFCtl("bearers", "down", "6000 is closed")

	check.OK(t, r.MSFU.Stop())
	r.awaitMSFCtl("bearers", "its user plane")
	check.OK(t, r.MSFU.Start(t.Context()))
	r.awaitMSFCtl("bearers", "down", "6000 is closed")
}
