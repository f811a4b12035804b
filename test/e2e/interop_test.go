package e2e

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
)

// forErlang sets what testdata/as.escript expects.
func (r *rig) forErlang(peers string) {
	need.Program(r, "escript")
	r.needHosts().tunnelOnly().set("tmgi.lifetime", "15s", "diameter.heartbeat", "1s", "diameter.watchdog", "1s", "diameter.peers", peers).start()
}

// erlangAS starts a server, and returns a function that waits for its verdict.
func (r *rig) erlangAS(host string, to netip.AddrPort, tls ...string) (wait func()) {
	args := append([]string{"testdata/as.escript", "testdata/mb2c.dia", host, to.Addr().String(), fmt.Sprint(to.Port())}, tls...)
	var output bytes.Buffer
	cmd := exec.CommandContext(r.Context(), "escript", args...)
	cmd.Stdout = &output
	cmd.Stderr = &output
	p := check.Must(r.AS.Start(cmd))
	return func() {
		r.Helper()
		if err := p.Wait(); err != nil {
			r.Fatalf("%s: %v\n%s", host, err, &output)
		}
		check.Contains(r, output.String(), "all procedures passed")
	}
}

func TestErlangDrivesEveryProcedure(t *testing.T) {
	r := newRig(t)
	ca := pki.NewAuthority()
	r.set("diameter.tls", ca.Write(t.TempDir(), lab.GatewayHost).YAML(), "diameter.listen", `["tcp://$GATEWAY", "tls://$GATEWAY"]`)
	r.forErlang("[{host: as1.example.net, from: [$AS], max_tmgis: 6}, {host: as2.example.net, from: [$AS], max_tmgis: 6, tls: true}]")
	files := ca.Write(t.TempDir(), as2)
	plain := r.erlangAS(as1, r.Gateway.At(3868))
	secured := r.erlangAS(as2, r.Gateway.At(5868), files.Cert, files.Key, files.CA)
	plain()
	secured()
	r.holds(0, 0)
	logs(t, r.MSFC, `peer=as1.example.net why="the peer disconnected`)
}

func TestTwoServersBehindFreeDiameter(t *testing.T) {
	r := newRig(t)
	dir := t.TempDir()
	daemon := need.Program(t, "freeDiameterd")
	r.forErlang(`
- {host: dra.example.net, from: [$AS], agent: true}
- {host: as1.example.net, via: [dra.example.net], media_from: [$AS], max_tmgis: 6}
- {host: as2.example.net, via: [dra.example.net], media_from: [$AS], max_tmgis: 6}`)
	files := pki.NewAuthority().Write(dir, dra)
	check.OK(t, os.WriteFile(filepath.Join(dir, "acl.conf"), []byte("ALLOW_IPSEC *.example.net\n"), 0o600))
	config := writeFile(t, "dra.conf", fmt.Appendf(nil, `
		Identity = %q; Realm = %q; Port = 3868; SecPort = 0; No_SCTP; No_IPv6; ListenOn = %q; TcTimer = 2;
		TLS_Cred = %q, %q; TLS_CA = %q; TLS_DH_Bits = 1024;
		LoadExtension = "acl_wl.fdx" : %q;
		ConnectPeer = %q { ConnectTo = %q; No_TLS; };`,
		dra, lab.Realm, r.AS.Addr, files.Cert, files.Key, files.CA, filepath.Join(dir, "acl.conf"), lab.GatewayHost, r.Gateway.Addr))
	cmd := exec.Command(daemon, "--config", config) //nolint:noctx // The lab ends it.
	cmd.Stdout, cmd.Stderr = t.Output(), t.Output()
	relay := check.Must(r.AS.Start(cmd))
	r.Defer(relay.Stop)
	r.awaitMetric(r.MSFC, `msfc_peer_connected{peer="dra.example.net"}`, 1)
	one := r.erlangAS(as1, r.AS.At(3868))
	other := r.erlangAS(as2, r.AS.At(3868))
	one()
	other()
	r.holds(0, 0)
}
