package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// expectMSFCRefusesToRun starts msfc, which must end with status 1 and log some texts.
func (r *rig) expectMSFCRefusesToRun(parts ...string) {
	r.Helper()
	err := r.MSFC.Start(r.Context())
	if err == nil {
		// With etcd, it is healthy before it reads the state.
		err = r.MSFC.Process.Wait()
		r.MSFC.Process = nil
	}
	check.Contains(r, fmt.Sprint(err), "exit status 1")
	awaitLog(r, r.MSFC, parts...)
}

func TestMediaGoesOnWhileADamagedFileIsRefused(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.set("pfcp.policing", "false")
	bearer := r.startAndConnect().activate(1)
	call := r.startBackgroundCall(bearer.Address, listenToTunnel(t, r.SiteA))
	check.OK(t, r.MSFC.Kill())
	path := filepath.Join(r.MSFC.StateDir(), "state.db")
	intact := readFile(path)

	damagedByCause := map[string]string{
		`record "bearers/`:  strings.ReplaceAll(intact, `"qci":65`, `"qci":64`),
		"the file is empty": "",
	}
	for cause, damaged := range damagedByCause {
		check.OK(t, os.WriteFile(path, []byte(damaged), 0o600))
		r.expectMSFCRefusesToRun(path, cause, "msfc restore")
		check.Equal(t, "the file is untouched", readFile(path) == damaged, true)
		call.expectNoLoss("with " + cause)
	}

	check.OK(t, os.WriteFile(path, []byte(intact), 0o600))
	r.restart(r.MSFC)
	r.awaitTMGIsAndBearers(1, 1)
	call.end()
}

const etcdQuota = 8 << 20

// useEtcd keeps msfc's state in an etcd with one member and a small quota, and returns a client of it.
func (r *rig) useEtcd() *clientv3.Client {
	need.Program(r, "etcd")
	members := etcd.OnLoopback(1)
	members[0].Host = r.Gateway.Host
	cluster, err := etcd.Start(r.Context(), r.TempDir(), members, "--quota-backend-bytes", strconv.Itoa(etcdQuota))
	check.OK(r, err)
	r.Defer(cluster.Close)
	r.set("state.etcd", cluster.YAML())
	return check.Close(r, check.Must(cluster.Connect()))
}

func TestMediaGoesOnWhileADamagedEtcdIsRefused(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	client := r.useEtcd()
	bearer := r.startAndConnect().activate(1)
	check.OK(t, r.MSFC.Stop())

	check.Must(client.Delete(t.Context(), "/msf/state/bearers/", clientv3.WithPrefix()))
	r.expectMSFCRefusesToRun("at /msf/: damaged", "were written", "msfc restore")
	r.expectVoiceAtSiteA(bearer.Address)
}

// fillEtcd writes until etcd refuses.
func fillEtcd(t *testing.T, client *clientv3.Client) {
	value := strings.Repeat("x", 256<<10)
	for {
		if _, err := client.Put(t.Context(), "/other", value); err != nil {
			return
		}
	}
}

func TestCallsCanBeStoppedWhileEtcdIsFull(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	client := r.useEtcd()
	r.set("state.etcd.reclaim", "false")
	as := r.startAndConnect()
	kept := as.activate(1)
	stopped := as.activate(1)
	r.awaitMetric(r.MSFC, "msfc_store_size_bytes", etcdQuota)

	fillEtcd(t, client)
	awaitNotReady(t, r.MSFC, "etcd is at its quota")
	check.Must(r.MSFC.Get(t.Context(), "/readyz?exclude=store"))
	check.Equal(t, "writable", metric(t, r.MSFC, "msfc_store_writable"), 0)
	check.Equal(t, "an activation", as.tryActivate(1), mb2.BearerResourcesExceeded)
	refreshed := as.ask(refreshRequest(stopped.TMGI)).Allocation.TMGIs
	check.Equal(t, "refreshed TMGIs", len(refreshed), 0)
	as.deactivate(stopped)
	r.awaitTMGIsAndBearers(2, 1)

	r.set("state.etcd.reclaim", "true")
	r.set("tmgi.lifetime", "5h")
	check.OK(t, r.MSFC.Stop())
	r.restart(r.MSFC)
	r.awaitReady(r.MSFC)
	r.awaitTMGIsAndBearers(2, 1)
	r.expectVoiceAtSiteA(kept.Address)

	// The state may lack refreshes, so each TMGI now has a whole lifetime.
	later := lab.VoiceBearer(2)
	later.TMGI = kept.TMGI
	later.StartTime = time.Now().Add(4 * time.Hour)
	r.connect(as1).activateWith(later)
}
