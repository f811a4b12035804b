package e2e

import (
	"bytes"
	"fmt"
	"net/netip"
	"os/exec"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/pki"
)

// startForErlang starts the programs with the settings that testdata/as.escript expects.
func (r *rig) startForErlang() {
	need.Program(r, "escript")
	r.useOnlyTunnel()
	r.set("tmgi.lifetime", "15s")
	r.set("diameter.heartbeat", "1s")
	r.set("diameter.watchdog", "1s")
	r.start()
}

// erlangAS is a run of testdata/as.escript, which goes through every procedure of MB2-C.
type erlangAS struct {
	host    string
	process *netlab.Process
	output  bytes.Buffer
}

// startErlangAS connects with TLS if it is given the files of a certificate, a key and an authority.
func (r *rig) startErlangAS(host string, to netip.AddrPort, tlsFiles ...string) *erlangAS {
	as := &erlangAS{host: host}
	args := []string{"testdata/as.escript", "testdata/mb2c.dia", host, to.Addr().String(), fmt.Sprint(to.Port())}
	cmd := exec.CommandContext(r.Context(), "escript", append(args, tlsFiles...)...)
	cmd.Stdout = &as.output
	cmd.Stderr = &as.output
	as.process = check.Must(r.AS.Start(cmd))
	return as
}

func (as *erlangAS) expectPassed(t *testing.T) {
	t.Helper()
	if err := as.process.Wait(); err != nil {
		t.Fatalf("%s: %v\n%s", as.host, err, &as.output)
	}
	check.Contains(t, as.output.String(), "all procedures passed")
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
	r.startForErlang()

	files := authority.Write(t.TempDir(), as2)
	overTCP := r.startErlangAS(as1, r.Gateway.At(lab.DiameterPort))
	overTLS := r.startErlangAS(as2, r.Gateway.At(tlsPort), files.Cert, files.Key, files.CA)
	overTCP.expectPassed(t)
	overTLS.expectPassed(t)
	r.awaitTMGIsAndBearers(0, 0)
	awaitLog(t, r.MSFC, `peer=as1.example.net why="the peer asked to disconnect`)
}

func TestTwoServersBehindFreeDiameter(t *testing.T) {
	r := newNamespaceRig(t)
	r.setList("diameter.peers",
		"{host: dra.example.net, from: [$AS], agent: true}",
		"{host: as1.example.net, via: [dra.example.net], media_from: [$AS], max_tmgis: 6}",
		"{host: as2.example.net, via: [dra.example.net], media_from: [$AS], max_tmgis: 6}")
	r.startForErlang()
	startFreeDiameter(t, r.Lab, freeDiameterPeer(lab.GatewayHost, r.Gateway.Addr))
	r.awaitMetric(r.MSFC, agentConnected, 1)

	agent := r.AS.At(lab.DiameterPort)
	first := r.startErlangAS(as1, agent)
	second := r.startErlangAS(as2, agent)
	first.expectPassed(t)
	second.expectPassed(t)
	r.awaitTMGIsAndBearers(0, 0)
}
