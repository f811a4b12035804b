package e2e

import (
	"crypto/tls"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

// reloaded sets some keys, and returns what msfc logs as it takes them.
func (r *rig) reloaded(pairs ...string) string {
	r.Helper()
	log, err := r.set(pairs...).MSFC.Reload(r.Context())
	check.OK(r, err)
	return log
}

// refused is reloaded for a file that must not be taken.
func (r *rig) refused(pairs ...string) string {
	r.Helper()
	log, _ := r.set(pairs...).MSFC.Reload(r.Context())
	check.Contains(r, log, "nothing has changed")
	return log
}

func TestACallLosesNoPacketToReloads(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	as := r.connect(as1)
	b := as.up(1)
	receiver := check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced())))
	const rounds, packets = 5, 40
	for round := range rounds {
		talked := make(chan error)
		go func() { talked <- r.Talk(t.Context(), b.Address, round*packets, packets, time.Millisecond) }()
		r.reloaded("diameter.peers", fmt.Sprintf("[{host: as1.example.net, from: [$AS], qcis: %d, media_from: [$AS, 192.0.2.%d]}, {host: new%[1]d, from: [$AS]}]", round+1, round+100),
			"areas", fmt.Sprintf("[{sai: 1, tacs: %d}]", round), "tmgi.lifetime", fmt.Sprint(round+1, "h"),
			"targets", fmt.Sprintf(`[{name: a, type: tunnel, address: "$TUNNEL"}, {name: t%d, type: tunnel, address: "%s"}]`, round, r.SiteA.At(uint16(7000+round))))
		check.OK(t, <-talked)
	}
	check.Equal(t, "at site A", receiver.Await(t.Context(), rounds*packets, check.Patience), lab.Tally{Received: rounds * packets, Intact: rounds * packets})
	check.Equal(t, "a QCI that the policy has lost", as.result(lab.VoiceBearer(1)), mb2.BearerQoSNotAuthorized)
	check.Equal(t, "notifications", len(as.news), 0)
	page := check.Must(r.MSFC.Get(t.Context(), "/metrics"))
	check.Equal(t, "labels that outlast their target or peer", regexp.MustCompile(`"(t[0-3]|new[1-4])"`).FindAllString(page, -1), nil)
	check.Contains(t, page, `target="t4"`, `peer="new5"`)
}

func TestPeersComeAndGoByReload(t *testing.T) {
	const one, both = "[{host: as1.example.net, from: [$AS]}]", "[{host: as1.example.net, from: [$AS]}, {host: AS2.example.net, from: [$AS]}]"
	r := newRig(t).tunnelOnly().start()
	stays := r.raw(as1)
	check.Contains(t, r.reloaded("diameter.peers", both, "tmgi.lifetime", "1s"), "diameter.peers[as2.example.net]: added", "tmgi.lifetime: added")
	newcomer := r.connect(as2)
	expiring := newcomer.do(mb2.Request{Allocation: &mb2.Allocation{Number: 1}}).Allocation.TMGIs
	check.Equal(t, "what a new peer is told", newcomer.notified().Expired, expiring)
	r.reloaded("tmgi.lifetime", "1h")
	b := newcomer.up(1)
	check.OK(t, newcomer.Close())

	goes := r.raw(as2)
	check.Contains(t, r.reloaded("diameter.peers", one), "diameter.peers[as2.example.net]: removed", "still holds TMGIs (1)")
	dpr := goes.Next()
	check.Equal(t, "a DPR and its cause", [2]uint32{dpr.Command, dpr.Get(273).Number()}, [2]uint32{282, 2})
	goes.Send(dpr.Answer(as2, 2001))
	goes.AwaitClose()
	wire.NewPeer(t, check.Must(r.DialMB2(t.Context()))).Expect(3010, wire.CER(as2))
	stays.Expect(2001, wire.GAR(as1))
	r.carries(b.Address)

	r.reloaded("diameter.peers", both)
	check.OK(t, r.connect(as2).Deactivate(t.Context(), b.TMGI, *b.Flow))
	r.holds(1, 0)
}

func TestABadFileChangesNothing(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	as := r.connect(as1)
	b := as.up(1)
	check.Contains(t, r.refused("diameter.peers", "[{host: as2.example.net, from: [$AS]}]", "targets", "[{name: a, type: tunel}]", "tmgi.lifetime", "1"),
		`targets[0].type: \"tunel\" is not one of`, "tmgi.lifetime")
	r.awaitMetric(r.MSFC, "msfc_config_mistakes", 2)
	for _, spoil := range []func(string) error{func(path string) error { return os.Truncate(path, 0) }, os.Remove} {
		check.OK(t, spoil(r.MSFC.ConfigFile()))
		_, err := r.MSFC.Hangup(t.Context())
		check.Contains(t, fmt.Sprint(err), "nothing has changed")
	}
	r.carries(b.Address)
	r.carries(as.up(1).Address)
}

func TestKeysThatNeedARestartAreNamed(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	for range 2 {
		log := r.reloaded("plmn", "001-02", "diameter.origin_host", "other.example.net", "diameter.peers", "[{host: as2.example.net, from: [$AS]}]")
		check.Contains(t, log, `keys="diameter.origin_host, plmn"`)
	}
	r.awaitMetric(r.MSFC, "msfc_config_restart_keys", 2)
	b := r.connect(as2).up(1)
	check.Equal(t, "the PLMN in force", b.TMGI.PLMN().String(), "001-01")

	r.MSFU.Set("mb2u.ports", "30000-30100")
	check.Contains(t, check.Must(r.MSFU.Reload(t.Context())), "keys=mb2u.ports")
	r.MSFU.Set("engine", "fast")
	_, err := r.MSFU.Reload(t.Context())
	check.Contains(t, fmt.Sprint(err), "engine", "nothing has changed")
	r.carries(b.Address)
}

func TestACoreComesAndGoesByReload(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	as := r.connect(as1)
	b := as.up(1)
	g := check.Must(r.AddFiveG(standin.Options{Quirks: standin.Quirks{ForeignTMGIs: true}}))
	const tunnel = `{name: a, type: tunnel, address: "$TUNNEL"}`
	core := func(name, kind string) string {
		return fmt.Sprintf("[%s, {name: %s, type: %s, url: %q}]", tunnel, name, kind, g.URL)
	}
	check.Contains(t, r.reloaded("targets", core("core", "mb-smf")), "targets[core]: added", "sbi.listen: added", "running bearers that are changed to match: 1")
	check.Equal(t, "the event", as.event(), mb2.EventActivated)
	r.heard(g, b.Address, lab.Announced())

	before := g.Calls()
	r.reloaded("tmgi.lifetime", "2h")
	check.Contains(t, r.refused("targets", core("renamed", "mb-smf")), "cannot be renamed")
	check.Contains(t, r.refused("targets", core("core", "nef")), "is running with type mb-smf")
	check.Equal(t, "requests to the core", g.Calls(), before)

	check.Contains(t, r.reloaded("targets", "["+tunnel+"]"), "targets[core]: removed")
	check.Equal(t, "sessions when the reload has ended", len(g.Sessions()), 0)
	r.reloaded("targets", core("core", "nef"))
	r.awaitMetric(r.MSFC, `msfc_legs{confirmed="true",state="up",target="core"}`, 1)

	g.SetDown(true)
	check.Contains(t, r.reloaded("targets", "["+tunnel+"]"), "its network has not closed some sessions (1)")
	g.SetDown(false)
	check.Eventually(t, "the core is empty, and forgotten", func() bool {
		return len(g.Sessions()) == 0 && !strings.Contains(check.Must(r.MSFC.Get(t.Context(), "/metrics")), `target="core"`)
	})
	r.carries(b.Address)
}

func TestUserPlanesComeAndGoByReload(t *testing.T) {
	r := newRig(t).tunnelOnly()
	planes := r.MSFU.Value("pfcp.listen")
	as := r.set("pfcp.user_planes", "[]").start().connect(as1)
	logs(t, r.MSFC, "pfcp.user_planes: there is none")
	check.Equal(t, "without one", as.result(lab.VoiceBearer(1)), mb2.BearerSystemError)
	r.reloaded("pfcp.user_planes", planes)
	r.carries(as.up(1).Address)
	check.Contains(t, r.reloaded("pfcp.user_planes", "[]"), "some bearers (1) are left without")
	check.Equal(t, "the event", as.event(), mb2.EventTerminated)
	r.holds(1, 0)
}

func TestCertificatesAreRenewedByReload(t *testing.T) {
	r := newRig(t).tunnelOnly()
	ca := pki.NewAuthority()
	dir := t.TempDir()
	r.set("diameter.tls", ca.Write(dir, lab.GatewayHost).YAML(), "diameter.listen", `["tls://$GATEWAY:3868"]`,
		"diameter.peers", `[{host: as1.example.net, from: [$AS], tls: true}, {host: as2.example.net, from: [$AS], tls: true}]`).start()
	connect := func(host string) (*wire.Peer, []byte) {
		config := ca.Config(host)
		config.ServerName = lab.GatewayHost
		conn := tls.Client(check.Must(r.DialMB2(t.Context())), config)
		p := wire.NewPeer(t, conn)
		p.Expect(2001, wire.CER(host))
		return p, conn.ConnectionState().PeerCertificates[0].Raw
	}
	early, _ := connect(as1)
	files := ca.Write(dir, lab.GatewayHost)
	check.Contains(t, r.reloaded(), "diameter.tls.cert: changed, diameter.tls.key: changed")
	renewed := check.Must(tls.LoadX509KeyPair(files.Cert, files.Key)).Leaf
	_, shown := connect(as2)
	check.Equal(t, "the certificate", shown, renewed.Raw)
	early.Expect(2001, wire.GAR(as1))
	r.awaitMetric(r.MSFC, `msfc_certificate_expiry_timestamp_seconds{key="diameter.tls.cert"}`, int(renewed.NotAfter.Unix()))

	// A renewal that is caught half way has a certificate that does not fit its key.
	check.OK(t, os.Rename(ca.Write(t.TempDir(), lab.GatewayHost).Cert, files.Cert))
	check.Contains(t, r.refused(), "cannot be used with the key")
	early.Expect(2001, wire.GAR(as1))
}
