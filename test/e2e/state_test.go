package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

// refusesToRun starts msfc, which must end with status 1 and some words.
func (r *rig) refusesToRun(words ...string) {
	r.Helper()
	err := r.MSFC.Start(r.Context())
	if err == nil { // In a cluster it is healthy before it reads the state.
		err = r.MSFC.Process.Wait()
		r.MSFC.Process = nil
	}
	check.Contains(r, fmt.Sprint(err), "exit status 1")
	logs(r, r.MSFC, words...)
}

func TestMediaGoesOnWhileADamagedFileIsRefused(t *testing.T) {
	r := newRig(t).tunnelOnly().set("pfcp.policing", "false").start()
	b := r.connect(as1).up(1)
	call := r.startMonologue(b.Address, check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced()))))
	check.OK(t, r.MSFC.Kill())
	path := filepath.Join(r.MSFC.StateDir(), "state.db")
	good := check.Must(os.ReadFile(path))

	for cause, content := range map[string][]byte{
		`record "bearers/`:  bytes.ReplaceAll(good, []byte(`"qci":65`), []byte(`"qci":64`)),
		"the file is empty": {},
	} {
		check.OK(t, os.WriteFile(path, content, 0o600))
		r.refusesToRun(path, cause, "msfc restore")
		check.Equal(t, "untouched", bytes.Equal(check.Must(os.ReadFile(path)), content), true)
		call.unbroken("with " + cause)
	}

	check.OK(t, os.WriteFile(path, good, 0o600))
	r.restart(r.MSFC)
	r.holds(1, 1)
	call.end()
}

// onEtcd keeps msfc's state in an etcd of one, with a quota of 8 MiB.
func (r *rig) onEtcd() *clientv3.Client {
	need.Program(r, "etcd")
	members := etcd.OnLoopback(1)
	members[0].Host = r.Gateway.Host
	servers, err := etcd.Start(r.Context(), r.TempDir(), members, "--quota-backend-bytes", "8388608")
	check.OK(r, err)
	r.Defer(servers.Close)
	r.set("state.etcd", servers.YAML())
	return check.Close(r, check.Must(servers.Connect()))
}

func TestMediaGoesOnWhileADamagedEtcdIsRefused(t *testing.T) {
	r := newRig(t).tunnelOnly()
	client := r.onEtcd()
	b := r.start().connect(as1).up(1)
	check.OK(t, r.MSFC.Stop())
	check.Must(client.Delete(t.Context(), "/msf/state/bearers/", clientv3.WithPrefix()))
	r.refusesToRun("at /msf/: damaged", "were written", "msfc restore")
	r.carries(b.Address)
}

func TestCallsCanBeStoppedWhileEtcdIsFull(t *testing.T) {
	r := newRig(t).tunnelOnly()
	client := r.onEtcd()
	r.set("state.etcd.reclaim", "false")
	as := r.start().connect(as1)
	kept := as.up(1)
	stopped := as.up(1)
	r.awaitMetric(r.MSFC, "msfc_store_size_bytes", 8<<20)
	var full error
	for full == nil {
		_, full = client.Put(t.Context(), "/other", strings.Repeat("x", 256<<10))
	}
	check.Eventually(t, "it is not ready, and says why", func() bool {
		_, err := r.MSFC.Get(t.Context(), "/readyz")
		return strings.Contains(fmt.Sprint(err), "etcd is at its quota")
	})
	check.Must(r.MSFC.Get(t.Context(), "/readyz?exclude=store"))
	check.Equal(t, "writable", r.metric(r.MSFC, "msfc_store_writable"), 0)
	check.Equal(t, "an activation", as.result(lab.VoiceBearer(1)), mb2.BearerResourcesExceeded)
	refresh := mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{stopped.TMGI}}}
	check.Equal(t, "refreshed TMGIs", len(check.Must(as.Do(t.Context(), refresh)).Allocation.TMGIs), 0)
	check.OK(t, as.Deactivate(t.Context(), stopped.TMGI, *stopped.Flow))
	r.holds(2, 1)

	r.set("state.etcd.reclaim", "true", "tmgi.lifetime", "5h")
	check.OK(t, errors.Join(r.MSFC.Stop(), r.MSFC.Start(t.Context()), r.MSFC.Await(t.Context(), "/readyz")))
	r.holds(2, 1)
	r.carries(kept.Address)
	// The state may lack refreshes, so each TMGI now has a whole lifetime.
	later := lab.VoiceBearer(2)
	later.TMGI, later.StartTime = kept.TMGI, time.Now().Add(4*time.Hour)
	check.Must(r.connect(as1).Activate(t.Context(), later))
}
