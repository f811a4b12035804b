package e2e

import (
	"fmt"
	"net/netip"
	"os/exec"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

// startForProcedures starts the programs with the settings that testdata/as/procedures.erl expects.
func (r *rig) startForProcedures() {
	need.Program(r, "escript")
	r.useOnlyTunnel()
	r.set("tmgi.lifetime", "15s")
	r.set("diameter.heartbeat", "1s")
	r.set("diameter.watchdog", "1s")
	r.start()
}

// startFreeDiameter runs the agent dra.example.net on the host of the AS. moreConfig is added to its configuration.
func startFreeDiameter(t *testing.T, l *lab.Lab, moreConfig string) {
	// It needs a certificate even where no peer uses TLS.
	files := pki.NewAuthority().Write(t.TempDir(), dra)
	allowList := writeTempFile(t, "acl.conf", "ALLOW_IPSEC *.example.net\n")
	config := fmt.Sprintf(`
		Identity = %q; Realm = %q; Port = 3868; SecPort = 0; No_SCTP; No_IPv6; ListenOn = %q; TcTimer = 2;
		TLS_Cred = %q, %q; TLS_CA = %q; TLS_DH_Bits = 1024;
		LoadExtension = "acl_wl.fdx" : %q;
		`, dra, lab.Realm, l.AS.Addr, files.Cert, files.Key, files.CA, allowList)
	configFile := writeTempFile(t, "dra.conf", config+moreConfig)

	cmd := exec.Command(need.Program(t, "freeDiameterd"), "--config", configFile) //nolint:noctx // The lab ends it.
	cmd.Stdout = t.Output()
	cmd.Stderr = cmd.Stdout
	agent := check.Must(l.AS.Start(cmd))
	l.Defer(agent.Stop)
}

// freeDiameterPeer returns the line of configuration that has freeDiameter connect to a peer.
func freeDiameterPeer(host string, addr netip.Addr) string {
	return fmt.Sprintf("\nConnectPeer = %q { ConnectTo = %q; No_TLS; };", host, addr)
}

func TestErlangDrivesEveryProcedure(t *testing.T) {
	const tlsPort = 5868
	r := newNamespaceRig(t)
	authority := pki.NewAuthority()
	r.set("diameter.tls", authority.Write(t.TempDir(), lab.GatewayHost).YAML())
	r.set("diameter.listen", `["tcp://$GATEWAY", "tls://$GATEWAY"]`)
	r.setList("diameter.peers",
		"{host: as1.example.net, from: [$AS], max_tmgis: 6}",
		"{host: as2.example.net, from: [$AS], max_tmgis: 6, tls: true}")
	r.startForProcedures()

	files := authority.Write(t.TempDir(), as2)
	overTCP := r.startErlangAS("procedures", as1, r.Gateway.At(lab.DiameterPort))
	overTLS := r.startErlangAS("procedures", as2, r.Gateway.At(tlsPort), files.Cert, files.Key, files.CA)
	overTCP.expectPassed()
	overTLS.expectPassed()
	r.awaitTMGIsAndBearers(0, 0)
	awaitLog(t, r.MSFC, `peer=as1.example.net why="the peer asked to disconnect`)
}

func TestTwoServersBehindFreeDiameter(t *testing.T) {
	r := newNamespaceRig(t)
	r.setList("diameter.peers",
		"{host: dra.example.net, from: [$AS], agent: true}",
		"{host: as1.example.net, via: [dra.example.net], media_from: [$AS], max_tmgis: 6}",
		"{host: as2.example.net, via: [dra.example.net], media_from: [$AS], max_tmgis: 6}")
	r.startForProcedures()
	startFreeDiameter(t, r.Lab, freeDiameterPeer(lab.GatewayHost, r.Gateway.Addr))
	r.awaitMetric(r.MSFC, agentConnected, 1)

	agent := r.AS.At(lab.DiameterPort)
	first := r.startErlangAS("procedures", as1, agent)
	second := r.startErlangAS("procedures", as2, agent)
	first.expectPassed()
	second.expectPassed()
	r.awaitTMGIsAndBearers(0, 0)
}

func TestErlangRestartsAndLosesItsPath(t *testing.T) {
	r := newNamespaceRig(t)
	r.start()
	as := r.startScenario("restarts")

	// The AS restarts while msfc is down, and then only connects.
	ingress := netip.MustParseAddrPort(as.awaitStep("away"))
	r.restart(r.MSFC)
	r.awaitReady(r.MSFC)
	r.awaitTMGIsAndBearers(1, 1)
	r.expectVoiceAtSiteA(ingress)
	as.resume()
	as.awaitStep("restarted")
	r.awaitTMGIsAndBearers(0, 0)
	as.resume()

	as.awaitStep("gone")
	r.awaitTMGIsAndBearers(1, 1)
	r.set("diameter.heartbeat", "off")
	r.set("diameter.path_failure", "1s")
	r.reload(r.MSFC)
	r.awaitTMGIsAndBearers(0, 0)
	as.resume()
	as.expectPassed()
}

func TestErlangAsAnAgentThatRewritesOriginHost(t *testing.T) {
	r := newNamespaceRig(t)
	r.set("diameter.peers", peersWithAgents)
	r.set("tmgi.lifetime", "2s")
	r.start()
	agent := r.startErlangAS("proxy", dra, r.Gateway.At(lab.DiameterPort))

	agent.awaitStep("notified")
	r.awaitMetric(r.MSFC, pendingNotifications, 0)
	agent.resume()
	agent.expectPassed()
}

func TestErlangGetsAFinalResultAfterTrying(t *testing.T) {
	r := newNamespaceRig(t)
	r.setList("targets", `{name: a, type: tunnel, address: "$TUNNEL", rohc: false}`)
	lte := check.Must(r.AddLTE(""))
	lte.Disconnect()
	r.start()
	as := r.startScenario("trying")

	as.awaitStep("trying")
	check.OK(t, lte.Reconnect())
	as.resume()
	as.expectPassed()
}
