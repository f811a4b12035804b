package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
)

// awaitDiagnosis runs `msfctl diagnose` until it has a result, and some text in its summary.
func (r *rig) awaitDiagnosis(bearer mb2.BearerResponse, result api.Result, text string) {
	r.Helper()
	poll(r, fmt.Sprintf("the diagnosis is %s: %s", result, text), func() bool {
		output, err := r.MSFC.Ctl(r.Context(), "diagnose", bearer.TMGI.String(), "--window", "10ms")
		r.Log(output)
		summary := output[strings.LastIndex(output, "\n\n")+1:]
		foundFault := err != nil
		return strings.Contains(summary, text) && foundFault == (result == api.Fault)
	})
}

func TestDiagnoseFindsRealFaults(t *testing.T) {
	forEachEngine(t, func(t *testing.T, r *rig, _ string) {
		as := r.startAndConnect()
		good := as.activate(1)
		wrongSender := as.activate(1)
		garbled := as.activate(1)
		r.expectVoiceAtSiteA(good.Address)
		r.awaitDiagnosis(good, api.OK, "Nothing stops")

		listenToTunnel(t, r.SiteA)
		garbage := []byte("not an IP packet")
		check.OK(t, r.SiteA.Route(netip.MustParsePrefix("192.0.2.0/24"), r.SiteA.Addr.Prev()))
		r.sendCopies(r.SiteA, wrongSender.Address, garbage, 5)
		r.awaitDiagnosis(wrongSender, api.Fault, "stops at ingress "+wrongSender.Address.String()+
			" of flow 1: 5 packets came so far; dropped 5 as sender_not_allowed")
		r.awaitDiagnosis(wrongSender, api.Fault, r.SiteA.Addr.String())
		r.sendCopies(r.AS, garbled.Address, garbage, 5)
		r.awaitDiagnosis(garbled, api.Fault, "stops at leg site-b of flow 1: sent 0 packets so far to n6, by ")
		check.Contains(t, r.msfctl(0, "user-planes"), "not_ip=5,sender_not_allowed=5")

		check.OK(t, r.Gateway.SetUp("n6", false))
		r.awaitDiagnosis(good, api.Fault, "stops at leg site-b of flow 1: interface n6 is down")
		r.awaitMSFCtl("targets", "n6 down 0/3 interface n6 is down")

		check.OK(t, r.MSFU.Kill())
		r.awaitDiagnosis(good, api.Fault, "stops at user plane 127.0.0.2:8805 of flow 1: is not associated")
	})
}

func TestTargetsShowTheHealthOfTheirNetworks(t *testing.T) {
	r := newRig(t)
	r.set("tmgi.source", "core")
	core := r.useOnlyCore(standin.Options{}, "type: nef, check_interval: 100ms")
	lte := check.Must(r.AddLTE(""))
	r.SetNetworks("both", "5g")
	as := r.startAndConnect()
	r.awaitMSFCtl("targets",
		fmt.Sprintf("core nef 5G %s up 0/0", core.URL),
		fmt.Sprintf("lte mbms-gw LTE tcp://%s up 0/0", lte.Site.At(lab.DiameterPort)))

	onBoth := as.activate(1)
	on5G := as.activate(2)
	r.awaitMSFCtl("bearers",
		fmt.Sprintf("%s 1 %s active up 5G,LTE 2/2", onBoth.TMGI, as1),
		fmt.Sprintf("%s 1 %s active up 5G 1/1", on5G.TMGI, as1))
	check.Equal(t, "those on both", len(list[api.Bearer](t, r.MSFC, "bearers", "--network", "Both")), 1)
	r.awaitMSFCtl("status", "Bearer health 2 up, 0 degraded, 0 down", "Bearer radios 0 LTE only, 1 both, 1 5G only")

	core.SetDown(true)
	lte.Disconnect()
	r.awaitMSFCtl("targets", core.URL+" down 0/2 ")
	poll(t, "the MBMS-GW is not up", func() bool {
		return list[api.Target](t, r.MSFC, "targets")[1].Why != ""
	})
	core.SetDown(false)
	r.awaitMSFCtl("targets", core.URL+" up 2/2 -")
}

func TestMSFCtlReloadsDrainsAndBacksUp(t *testing.T) {
	r := newRig(t)
	as := r.startAndConnect()
	bearer := as.activate(1)

	node := list[api.UserPlane](t, r.MSFC, "user-planes")[0].Name
	check.Contains(t, r.msfctl(0, "drain "+node), "up,drained")
	if as.tryActivate(1) == mb2.BearerSuccess {
		t.Fatal("a drained user plane took a bearer")
	}
	awaitLog(t, r.MSFC, `msg="activate refused" peer=`+as1+" why=")
	refusal := list[api.Event](t, r.MSFC, "events", "--search", "activate refused")[0]
	check.Equal(t, "a request without a TMGI is shown with one", refusal.TMGI.IsValid(), false)
	r.expectVoiceAtSiteA(bearer.Address)
	check.Contains(t, r.msfctl(0, "undrain "+node), node+" up ")

	r.useOnlyTunnel()
	r.set("diameter.watchdog", "9s")
	check.OK(t, r.MSFC.Save())
	check.Contains(t, r.msfctl(0, "reload"), "applied targets[a]: added", "needs a restart diameter.watchdog")
	check.Contains(t, r.msfctl(0, "targets"), "a tunnel")
	r.set("plmn", "1")
	check.OK(t, r.MSFC.Save())
	check.Contains(t, r.msfctl(2, "reload"), "mistake "+r.MSFC.ConfigFile(), "nothing was changed")
	r.set("plmn", "001-01")
	check.OK(t, r.MSFC.Save())

	backup := filepath.Join(t.TempDir(), "state.backup")
	check.Contains(t, r.msfctl(0, "backup "+backup), "Saved")
	check.Equal(t, "the backup's mode", check.Must(os.Stat(backup)).Mode(), 0o600)
	check.OK(t, r.MSFC.Stop())
	check.OK(t, os.RemoveAll(r.MSFC.StateDir()))
	output, status := runCommand(t, r.Gateway, r.MSFC, r.Binaries.MSFC, "restore", backup)
	check.Equal(t, "the exit status of msfc restore after\n"+output, status, 0)
	r.restart(r.MSFC)
	check.Contains(t, r.msfctl(0, "bearers"), bearer.TMGI.String(), bearer.Address.String())
}

func TestMSFCtlFromAnotherHost(t *testing.T) {
	const tokenSuffix = "0123456789abcdefghij"
	r := newNamespaceRig(t)
	authority := pki.NewAuthority()
	server := authority.Write(t.TempDir(), r.Gateway.Addr.String())
	chief := authority.Write(t.TempDir(), "chief.example.net")
	tokenFile := writeTempFile(t, "token", "first-"+tokenSuffix+"\r\n")
	r.set("admin.listen", "0.0.0.0:9868")
	r.set("admin.tls", server.YAML())
	r.setList("admin.users",
		fmt.Sprintf("{name: noc, role: read, token_file: %q}", tokenFile),
		"{name: chief, role: admin, certificate: chief.example.net}")

	// The lab would wait for /healthz without TLS, so the test starts msfc itself.
	check.OK(t, r.MSFC.Save())
	cmd := exec.Command(r.Binaries.MSFC, "--config", r.MSFC.ConfigFile()) //nolint:noctx // The lab stops it.
	cmd.Stderr = check.Close(t, check.Must(os.Create(r.MSFC.LogFile())))
	r.MSFC.Process = check.Must(r.Gateway.Start(cmd))
	remote := func(args ...string) ctlRun {
		common := []string{"--server", "https://192.0.2.1:9868", "--ca", server.CA}
		return newCtlRun(r.Binaries.CtlOn(t.Context(), r.AS.Host, append(common, args...)...))
	}
	poll(t, "it serves", func() bool {
		return strings.Contains(remote("status", "--token-file", tokenFile).stdout, "noc (read)")
	})

	check.Contains(t, remote("status").expectStatus(t, 1), "a token or client certificate is needed")
	check.Contains(t, remote("status", "--ca=").expectStatus(t, 1), "name its authority with --ca")
	check.Contains(t, remote("status", "--server", "192.0.2.1:9868").expectStatus(t, 1), "try https://")
	check.Contains(t, remote("reload", "--token-file", tokenFile).expectStatus(t, 1), "has the role read")

	// A reload takes in a new token and a new authority.
	oldTokenFile := writeTempFile(t, "old", readFile(tokenFile))
	check.OK(t, os.WriteFile(tokenFile, []byte("second-"+tokenSuffix), 0o600))
	renewed := pki.NewAuthority().Write(t.TempDir(), r.Gateway.Addr.String())
	r.set("admin.tls", renewed.YAML())
	check.OK(t, r.MSFC.Save())
	check.Contains(t, remote("reload", "--cert", chief.Cert, "--key", chief.Key).expectStatus(t, 0), "applied admin.")
	server = renewed

	remote("status", "--token-file", tokenFile).expectStatus(t, 0)
	check.Contains(t, remote("status", "--token-file", oldTokenFile).expectStatus(t, 1), "not that of any user")
	withOldCertificate := remote("status", "--cert", chief.Cert, "--key", chief.Key)
	check.Contains(t, withOldCertificate.expectStatus(t, 1), "client certificate is not valid")
	awaitLog(t, r.MSFC, "action=reload user=chief from=192.0.2.10:")
	expectNoSecret(t, "the log", r.MSFC.Log(), secrets{tokenSuffix: "a token"})
}

func TestMSFCtlOnAStandby(t *testing.T) {
	c := newClusterRig(t, lab.ClusterOptions{Controls: 2})
	c.Set("pfcp", "{}")
	leader := check.Must(c.Start(t.Context()))
	standby := c.awaitStandby(leader)
	awaitLog(t, standby.Daemon, "msfc is running")

	status := check.Must(lab.CtlJSON[api.Status](t.Context(), standby.Daemon, "status"))
	check.Equal(t, "the role", status.Role, api.Standby)
	check.Equal(t, "the leader", status.Leader, leader.Host())
	check.Contains(t, msfctl(t, standby.Daemon, 1, "bearers"), "ask the leader, "+leader.Host(), "the URLs of all")
	check.Contains(t, msfctl(t, standby.Daemon, 0, "reload"), "warning ")
	check.Contains(t, msfctl(t, standby.Daemon, 0, "events"), "msfc is running")

	args := []string{"mb2", "allocate", "--origin-host", as1, "--connect", "tcp://" + standby.Node.Addr.String()}
	redirected := newCtlRun(c.Binaries.CtlOn(t.Context(), c.AS.Host, args...))
	check.Contains(t, redirected.expectStatus(t, 1),
		"Diameter result 3006", "try --connect tcp://"+leader.Host()+":3868")
}
