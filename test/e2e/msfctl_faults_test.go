package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
)

// diagnosed waits until a diagnosis has a result, and a summary with some text.
func (r *rig) diagnosed(b mb2.BearerResponse, result api.Result, summary string) {
	r.Helper()
	check.Eventually(r, fmt.Sprintf("the diagnosis is %s: %s", result, summary), func() bool {
		out, err := r.MSFC.Ctl(r.Context(), "diagnose", b.TMGI.String(), "--window", "10ms")
		r.Log(out)
		return strings.Contains(out[strings.LastIndex(out, "\n\n")+1:], summary) && (err != nil) == (result == api.Fault)
	})
}

func TestDiagnoseFindsRealFaults(t *testing.T) {
	for _, engine := range []string{"xdp", "socket"} {
		t.Run(engine, func(t *testing.T) {
			r := newRig(t).needHosts()
			r.MSFU.Set("engine", engine)
			as := r.start().connect(as1)
			send := func(from lab.Node, to mb2.BearerResponse) {
				conn := check.Close(t, check.Must(from.ListenUDP(from.At(0))))
				for range 5 {
					check.Must(conn.WriteToUDPAddrPort([]byte("not an IP packet"), to.Address))
				}
			}
			good := as.up(1)
			strange := as.up(1)
			garbled := as.up(1)
			r.carries(good.Address)
			r.diagnosed(good, api.OK, "Nothing stops")

			check.OK(t, r.SiteA.Route(netip.MustParsePrefix("192.0.2.0/24"), r.SiteA.Addr.Prev()))
			send(r.SiteA, strange)
			r.diagnosed(strange, api.Fault, "stops at ingress "+strange.Address.String()+" of flow 1: 5 packets came so far; dropped 5 as sender_not_allowed")
			send(r.AS, garbled)
			r.diagnosed(garbled, api.Fault, "stops at leg site-b of flow 1: sent 0 packets so far to n6, by ")
			check.Contains(t, r.msfctl(0, "user-planes"), "not_ip=5,sender_not_allowed=5")

			check.OK(t, r.Gateway.SetUp("n6", false))
			r.diagnosed(good, api.Fault, "stops at leg site-b of flow 1: interface n6 is down")
			check.Eventually(t, "the target is down", func() bool { return strings.Contains(r.msfctl(0, "targets"), "n6 down 0/3 interface n6 is down") })
			check.OK(t, r.MSFU.Kill())
			r.diagnosed(good, api.Fault, "stops at user plane 127.0.0.2:8805 of flow 1: is not associated")
		})
	}
}

func TestTargetsShowTheHealthOfTheirNetworks(t *testing.T) {
	r := newRig(t).set("tmgi.source", "core")
	core := r.withCore(standin.Options{}, "type: nef, check_interval: 100ms")
	lte := check.Must(r.AddLTE(""))
	r.SetNetworks("both", "5g")
	shows := func(command string, parts ...string) {
		t.Helper()
		check.Eventually(t, fmt.Sprint(command, " shows ", parts), func() bool {
			out := r.msfctl(0, command)
			r.Log(out)
			return !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(out, part) })
		})
	}
	as := r.start().connect(as1)
	shows("targets", "core nef 5G "+core.URL+" idle 0/0", fmt.Sprintf("lte mbms-gw LTE tcp://%s up 0/0", lte.Site.At(lab.DiameterPort)))
	both := as.up(1)
	modern := as.up(2)
	shows("bearers", both.TMGI.String()+" 1 "+as1+" active up 5G,LTE 2/2", modern.TMGI.String()+" 1 "+as1+" active up 5G 1/1")
	check.Equal(t, "those on both", len(ctlJSON[[]api.Bearer](r, "bearers", "--network", "Both")), 1)
	shows("status", "Health 2 up, 0 degraded, 0 down", "Running on 0 LTE only, 1 both, 1 5G only")
	core.SetDown(true)
	lte.Disconnect()
	shows("targets", "degraded 2/2 the last request")
	check.Eventually(t, "the gateway is not up", func() bool { return ctlJSON[[]api.Target](r, "targets")[1].Why != "" })
	core.SetDown(false)
	shows("targets", core.URL+" up 2/2 -")
}

func TestMSFCtlReloadsDrainsAndBacksUp(t *testing.T) {
	r := newRig(t).start()
	as := r.connect(as1)
	b := as.up(1)
	node := ctlJSON[[]api.UserPlane](r, "user-planes")[0].Name
	check.Contains(t, r.msfctl(0, "drain "+node), "up,drained")
	if as.result(lab.VoiceBearer(1)) == mb2.BearerSuccess {
		t.Fatal("a drained user plane took a bearer")
	}
	logs(t, r.MSFC, `msg="activate refused" peer=`+as1+" why=")
	check.Equal(t, "the TMGI of a request without one", ctlJSON[[]api.Event](r, "events", "--search", "activate refused")[0].TMGI.IsValid(), false)
	r.carries(b.Address)
	check.Contains(t, r.msfctl(0, "undrain "+node), node+" up ")

	check.OK(t, r.tunnelOnly().set("diameter.watchdog", "9s").MSFC.Save())
	check.Contains(t, r.msfctl(0, "reload"), "applied targets[a]: added", "needs a restart diameter.watchdog")
	check.Contains(t, r.msfctl(0, "targets"), "a tunnel")
	check.OK(t, r.set("plmn", "1").MSFC.Save())
	check.Contains(t, r.msfctl(2, "reload"), "mistake "+r.MSFC.ConfigFile(), "nothing was changed")
	check.OK(t, r.set("plmn", "001-01").MSFC.Save())

	file := filepath.Join(t.TempDir(), "state.backup")
	check.Contains(t, r.msfctl(0, "backup "+file), "Saved")
	check.Equal(t, "its mode", check.Must(os.Stat(file)).Mode(), 0o600)
	check.OK(t, errors.Join(r.MSFC.Stop(), os.RemoveAll(r.MSFC.StateDir())))
	out, err := exec.CommandContext(t.Context(), r.Binaries.MSFC, "restore", "--config", r.MSFC.ConfigFile(), file).CombinedOutput()
	r.exited(0)(string(out), err)
	r.restart(r.MSFC)
	check.Contains(t, r.msfctl(0, "bearers"), b.TMGI.String(), b.Address.String())
}

func TestMSFCtlFromAnotherHost(t *testing.T) {
	r := newRig(t).needHosts()
	authority := pki.NewAuthority()
	dir := t.TempDir()
	own := authority.Write(dir, r.Gateway.Addr.String())
	user := authority.Write(dir, "chief.example.net")
	token := filepath.Join(dir, "token")
	const first, second = "first-0123456789abcdefghij", "second-0123456789abcdefghij"
	check.OK(t, os.WriteFile(token, []byte(first+"\r\n"), 0o600))
	r.set("admin.listen", "0.0.0.0:9868", "admin.tls", own.YAML(),
		"admin.users", fmt.Sprintf("[{name: noc, role: read, token_file: %q}, {name: chief, role: admin, certificate: chief.example.net}]", token))
	check.OK(t, r.MSFC.Save())
	daemon := exec.Command(r.Binaries.MSFC, "--config", r.MSFC.ConfigFile()) //nolint:noctx // The lab stops it.
	daemon.Stderr = check.Close(t, check.Must(os.Create(r.MSFC.LogFile())))
	r.MSFC.Process = check.Must(r.Gateway.Start(daemon))
	remote := func(args ...string) (string, error) {
		return r.Binaries.CtlOn(t.Context(), r.AS.Host, append([]string{"--server", "https://192.0.2.1:9868", "--ca", own.CA}, args...)...)
	}
	check.Eventually(t, "it serves", func() bool {
		out, _ := remote("status", "--token-file", token)
		return strings.Contains(out, "noc (read)")
	})
	check.Contains(t, r.exited(1)(remote("status")), "a token or client certificate is needed")
	check.Contains(t, r.exited(1)(remote("status", "--ca=")), "name its authority with --ca")
	check.Contains(t, r.exited(1)(remote("status", "--server", "192.0.2.1:9868")), "try https://")
	check.Contains(t, r.exited(1)(remote("reload", "--token-file", token)), "has the role read")

	// A reload takes in a new token and a new authority.
	old := filepath.Join(dir, "old")
	renewed := pki.NewAuthority().Write(t.TempDir(), r.Gateway.Addr.String())
	check.OK(t, errors.Join(os.Rename(token, old), os.WriteFile(token, []byte(second), 0o600), r.set("admin.tls", renewed.YAML()).MSFC.Save()))
	check.Contains(t, r.exited(0)(remote("reload", "--cert", user.Cert, "--key", user.Key)), "applied admin.")
	own = renewed
	r.exited(0)(remote("status", "--token-file", token))
	check.Contains(t, r.exited(1)(remote("status", "--token-file", old)), "not that of any user")
	check.Contains(t, r.exited(1)(remote("status", "--cert", user.Cert, "--key", user.Key)), "client certificate is not valid")
	logs(t, r.MSFC, "action=reload user=chief from=192.0.2.10:")
	if strings.Contains(r.MSFC.Log(), "0123456789abcdefghij") {
		t.Fatal("a token is in the log")
	}
}

func TestMSFCtlOnAStandby(t *testing.T) {
	r := newRig(t).needHosts()
	need.Program(t, "etcd")
	c := check.Must(r.NewCluster(t.Context(), lab.ClusterOptions{Controls: 2}))
	c.Set("pfcp", "{}")
	leader := check.Must(c.Start(t.Context()))
	standby := c.Controls[1-slices.Index(c.Controls, leader)]
	check.Eventually(t, "the standby names the leader", func() bool {
		s := check.Must(lab.CtlJSON[api.Status](t.Context(), standby.Daemon, "status"))
		return s.Role == api.Standby && s.Leader == leader.Host() && strings.Contains(standby.Log(), "msfc is running")
	})
	check.Contains(t, r.exited(1)(standby.Ctl(t.Context(), "bearers")), "ask the leader, "+leader.Host(), "the URLs of all")
	check.Contains(t, r.exited(0)(standby.Ctl(t.Context(), "reload")), "warning ")
	check.Contains(t, r.exited(0)(standby.Ctl(t.Context(), "events")), "msfc is running")
	check.Contains(t, r.exited(1)(c.Binaries.CtlOn(t.Context(), c.AS.Host, "mb2", "allocate", "--origin-host", as1, "--connect", "tcp://"+standby.Node.Addr.String())),
		"Diameter result 3006", "try --connect tcp://"+leader.Host()+":3868")
}
