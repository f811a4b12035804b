package e2e

import (
	"crypto/tls"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/wire"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestPeersComeAndGoByReload(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.start()
	staying := r.connectRaw(as1)

	r.setList("diameter.peers", directPeer(as1), directPeer("AS2.example.net"))
	r.set("tmgi.lifetime", "1s")
	check.Contains(t, r.reload(r.MSFC), "diameter.peers[as2.example.net]: added", "tmgi.lifetime: added")
	added := r.connect(as2)
	expiring := added.allocateTMGI()
	check.Equal(t, "what a new peer is notified of", added.nextNotification().Expired, []tmgimap.TMGI{expiring})
	r.set("tmgi.lifetime", "1h")
	r.reload(r.MSFC)
	bearer := added.activate(1)
	check.OK(t, added.Close())

	// A peer that is removed is disconnected, and its bearer stays.
	const doNotWantToTalkToYou = 2
	leaving := r.connectRaw(as2)
	r.setList("diameter.peers", directPeer(as1))
	check.Contains(t, r.reload(r.MSFC), "diameter.peers[as2.example.net]: removed", "still holds TMGIs (1)")
	request := leaving.Next()
	check.Equal(t, "the command", request.Command, commandDisconnectPeer)
	check.Equal(t, "Disconnect-Cause", request.Get(avpDisconnectCause).Number(), doNotWantToTalkToYou)
	leaving.Send(request.Answer(as2, resultSuccess))
	leaving.AwaitClose()
	r.expectUnknownPeer(as2)
	staying.Expect(resultSuccess, wire.GAR(as1))
	r.expectVoiceAtSiteA(bearer.Address)

	r.setList("diameter.peers", directPeer(as1), directPeer("AS2.example.net"))
	r.reload(r.MSFC)
	r.connect(as2).deactivate(bearer)
	r.awaitTMGIsAndBearers(1, 0)
}

func TestACoreComesAndGoesByReload(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	siteA := listenToTunnel(t, r.SiteA) // A closed port there would keep the core from handing over.
	as := r.startAndConnect()
	bearer := as.activate(1)
	core := check.Must(r.AddFiveG(acceptsLocalTMGIs))
	useTunnelAndCore := func(name, targetType string) {
		r.setList("targets", tunnelToSiteA, fmt.Sprintf("{name: %s, type: %s, url: %q}", name, targetType, core.URL))
	}

	useTunnelAndCore("core", "mb-smf")
	check.Contains(t, r.reload(r.MSFC),
		"targets[core]: added", "sbi.listen: added", "running bearers that are changed to match: 1")
	as.expectEvent(mb2.EventActivated)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())

	// Neither another key nor a refused reload disturbs the core.
	before := core.Calls()
	r.set("tmgi.lifetime", "2h")
	r.reload(r.MSFC)
	useTunnelAndCore("renamed", "mb-smf")
	check.Contains(t, r.expectReloadRefused(), "cannot be renamed")
	useTunnelAndCore("core", "nef")
	check.Contains(t, r.expectReloadRefused(), "is running with type mb-smf")
	check.Equal(t, "requests to the core", core.Calls(), before)

	r.useOnlyTunnel()
	check.Contains(t, r.reload(r.MSFC), "targets[core]: removed")
	check.Equal(t, "sessions when the reload has ended", len(core.Sessions()), 0)
	useTunnelAndCore("core", "nef")
	r.reload(r.MSFC)
	r.awaitMetric(r.MSFC, confirmedCoreLegs, 1)

	// A core that is removed while it is down is kept until its session is closed.
	core.SetDown(true)
	r.useOnlyTunnel()
	check.Contains(t, r.reload(r.MSFC), "its network has not closed some sessions (1)")
	core.SetDown(false)
	poll(t, "the core is empty, and forgotten", func() bool {
		page := check.Must(r.MSFC.Get(t.Context(), "/metrics"))
		return len(core.Sessions()) == 0 && !strings.Contains(page, `target="core"`)
	})
	check.OK(t, siteA.Close())
	r.expectVoiceAtSiteA(bearer.Address)
}

func TestAnMBMSGatewayComesAndGoesByReload(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	bearer := r.startAndConnect().activate(1)
	gateway := r.newBareMBMSGW(r.SiteA)
	r.setList("targets", tunnelToSiteA, bareMBMSGWTarget(gateway, ", heartbeat: off"))
	r.reload(r.MSFC)
	r.awaitMetric(r.MSFC, `msfc_sgmb_sessions{target="lte"}`, 1)

	before := len(gateway.Requests())
	r.set("tmgi.lifetime", "2h")
	r.reload(r.MSFC)
	r.expectVoiceAtSiteA(bearer.Address)
	check.Equal(t, "requests after a reload of another key", len(gateway.Requests()), before)
	check.Equal(t, "connections", gateway.Connections(), 1)

	r.useOnlyTunnel()
	r.reload(r.MSFC)
	check.Equal(t, "sessions when the reload has ended", len(gateway.Sessions()), 0)
	r.expectVoiceAtSiteA(bearer.Address)
}

func TestUserPlanesComeAndGoByReload(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.set("pfcp.user_planes", "[]")
	as := r.startAndConnect()
	awaitLog(t, r.MSFC, "pfcp.user_planes: there is none")
	check.Equal(t, "an activation without one", as.tryActivate(1), mb2.BearerSystemError)

	r.set("pfcp.user_planes", r.MSFU.Value("pfcp.listen"))
	r.reload(r.MSFC)
	r.expectVoiceAtSiteA(as.activate(1).Address)

	r.set("pfcp.user_planes", "[]")
	check.Contains(t, r.reload(r.MSFC), "some bearers (1) are left without")
	as.expectEvent(mb2.EventTerminated)
	r.awaitTMGIsAndBearers(1, 0)
}

func TestCertificatesAreRenewedByReload(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	authority := pki.NewAuthority()
	dir := t.TempDir()
	r.set("diameter.tls", authority.Write(dir, lab.GatewayHost).YAML())
	r.set("diameter.listen", `["tls://$GATEWAY:3868"]`)
	r.setList("diameter.peers",
		"{host: as1.example.net, from: [$AS], tls: true}",
		"{host: as2.example.net, from: [$AS], tls: true}")
	r.start()
	earlyPeer := wire.NewPeer(t, r.dialMB2WithTLS(authority, as1))
	earlyPeer.Expect(resultSuccess, wire.CER(as1))

	files := authority.Write(dir, lab.GatewayHost)
	check.Contains(t, r.reload(r.MSFC), "diameter.tls.cert: changed, diameter.tls.key: changed")
	renewed := check.Must(tls.LoadX509KeyPair(files.Cert, files.Key)).Leaf
	conn := r.dialMB2WithTLS(authority, as2)
	wire.NewPeer(t, conn).Expect(resultSuccess, wire.CER(as2))
	check.Equal(t, "the certificate", conn.ConnectionState().PeerCertificates[0].Raw, renewed.Raw)
	earlyPeer.Expect(resultSuccess, wire.GAR(as1))
	const expiry = `msfc_certificate_expiry_timestamp_seconds{key="diameter.tls.cert"}`
	r.awaitMetric(r.MSFC, expiry, int(renewed.NotAfter.Unix()))

	// A renewal that is caught half way has a certificate that does not fit its key.
	next := authority.Write(t.TempDir(), lab.GatewayHost)
	check.OK(t, os.Rename(next.Cert, files.Cert))
	check.Contains(t, r.expectReloadRefused(), "cannot be used with the key")
	earlyPeer.Expect(resultSuccess, wire.GAR(as1))
}

func TestAdminTokensAreReplacedByReload(t *testing.T) {
	r := newRig(t)
	r.start()
	oldToken := strings.Repeat("a", 32)
	newToken := strings.Repeat("b", 32)
	tokens := secrets{oldToken: "the old token", newToken: "the new token"}
	isAccepted := func(token string) bool {
		output, err := r.MSFC.Ctl(t.Context(), "--token-file", writeTempFile(t, "mine", token), "status")
		expectNoSecret(t, "msfctl", fmt.Sprint(output, err), tokens)
		return err == nil
	}

	tokenFile := writeTempFile(t, "token", oldToken)
	r.setList("admin.users", fmt.Sprintf("{name: ops, role: admin, token_file: %q}", tokenFile))
	r.reload(r.MSFC)
	check.Equal(t, "the old token is accepted at first", isAccepted(oldToken), true)
	check.Equal(t, "the new token is accepted at first", isAccepted(newToken), false)

	check.OK(t, os.WriteFile(tokenFile, []byte(newToken), 0o600))
	check.Contains(t, r.reload(r.MSFC), "admin.users[ops]: changed")
	check.Equal(t, "the old token is accepted afterward", isAccepted(oldToken), false)
	check.Equal(t, "the new token is accepted afterward", isAccepted(newToken), true)
	expectNoSecret(t, "the log", r.MSFC.Log(), tokens)
}
