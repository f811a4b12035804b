package e2e

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
)

func TestAnMBMSGatewayComesAndGoesByReload(t *testing.T) {
	r := newRig(t).tunnelOnly().start()
	b := r.connect(as1).up(1)
	gateway := check.Close(t, check.Must(standin.NewMBMSGW("gw.example.net", r.SiteA.Host, r.SiteA.At(3868), netip.AddrPort{})))
	r.reloaded("targets", fmt.Sprintf(`[{name: a, type: tunnel, address: "$TUNNEL"},
		{name: lte, type: mbms-gw, address: "tcp://%s", host: gw.example.net, mmes: 192.0.2.9, heartbeat: off}]`, gateway.Addr))
	r.awaitMetric(r.MSFC, `msfc_sgmb_sessions{target="lte"}`, 1)
	before := len(gateway.Requests())
	r.reloaded("tmgi.lifetime", "2h")
	r.carries(b.Address)
	check.Equal(t, "requests and connections", [2]int{len(gateway.Requests()), gateway.Connections()}, [2]int{before, 1})
	r.tunnelOnly().reloaded()
	check.Equal(t, "sessions when the reload has ended", len(gateway.Sessions()), 0)
	r.carries(b.Address)
}

func TestAdminTokensAreReplacedByReload(t *testing.T) {
	r := newRig(t).start()
	old := strings.Repeat("a", 32)
	fresh := strings.Repeat("b", 32)
	file := writeFile(t, "token", []byte(old))
	works := func(token string) bool {
		out, err := r.MSFC.Ctl(t.Context(), "--token-file", writeFile(t, "mine", []byte(token)), "status")
		lacks(t, "msfctl", fmt.Sprint(out, err), map[string]string{token: "the token"})
		return err == nil
	}
	r.reloaded("admin.users", fmt.Sprintf("[{name: ops, role: admin, token_file: %q}]", file))
	check.Equal(t, "the tokens work", [2]bool{works(old), works(fresh)}, [2]bool{true, false})
	check.OK(t, os.WriteFile(file, []byte(fresh), 0o600))
	check.Contains(t, r.reloaded(), "admin.users[ops]: changed")
	check.Equal(t, "the tokens work", [2]bool{works(old), works(fresh)}, [2]bool{false, true})
	lacks(t, "the log", r.MSFC.Log(), map[string]string{old: "a token", fresh: "a token"})
}

// An msfc that has not reached etcd yet is the barest standby.
func TestWhatAStandbyReloadsHoldsOnceItLeads(t *testing.T) {
	r := newRig(t).needHosts()
	need.Program(t, "etcd")
	member := &etcd.Member{Host: r.SiteA.Host, Addr: r.SiteA.Addr}
	store := check.Must(etcd.Start(t.Context(), r.Dir, []*etcd.Member{member}))
	r.Defer(store.Close)
	r.Defer(r.MSFC.Stop)
	check.OK(t, member.Process.Pause())
	r.set("state.etcd", store.YAML(), "targets", "[]")
	check.OK(t, errors.Join(r.MSFU.Start(t.Context()), r.MSFC.Start(t.Context())))
	check.Contains(t, r.tunnelOnly().reloaded("diameter.peers", "[{host: as2.example.net, from: $AS}]"), "targets[a]: added")
	check.Equal(t, "it leads", r.metric(r.MSFC, "msfc_leader"), 0)
	check.OK(t, member.Process.Resume())
	check.OK(t, r.MSFC.Await(t.Context(), "/readyz"))
	r.carries(r.connect(as2).up(1).Address)
}
