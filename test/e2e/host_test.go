package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/standin"
)

const publicAddress = "198.18.5.8"

// addNAT has the AS's host turn the public address into a private one, as a cloud's router would.
func addNAT(tb testing.TB, as lab.Node, private netip.Addr) {
	need.Program(tb, "nft")
	check.OK(tb, as.Route(netip.MustParsePrefix(publicAddress+"/32"), as.Addr.Next()))
	check.OK(tb, as.LoadRules(fmt.Sprintf(`table ip nat {
		chain output { type nat hook output priority -100; ip daddr %s dnat to %s; }
	}`, publicAddress, private)))
}

func TestBehindNATServersAreToldThePublicAddress(t *testing.T) {
	r := newRig(t).needHosts().tunnelOnly().start()
	addNAT(t, r.AS, r.Gateway.Addr)
	as := r.connect(as1)
	earlier := as.up(1)

	r.MSFU.Set("mb2u.advertise", publicAddress)
	r.restart(r.MSFU)
	check.Eventually(t, "msfc has restored its bearer", func() bool { return strings.Count(r.MSFC.Log(), "user plane is associated") == 2 })
	later := as.up(1)
	check.Equal(t, "the address", later.Address.Addr().String(), publicAddress)
	r.carries(later.Address)

	r.restart(r.MSFU)
	check.Eventually(t, "msfc has restored both", func() bool { return strings.Count(r.MSFC.Log(), "user plane is associated") == 3 })
	r.carries(earlier.Address)
	r.carries(later.Address)
	check.Equal(t, "notifications", len(as.news), 0)
}

func TestASpareBehindNATNeedsNoKeyOfItsOwn(t *testing.T) {
	s := newSite(t, lab.ClusterOptions{Controls: 1, Users: 2, Spares: 1})
	addNAT(t, s.AS, netip.MustParseAddr("192.0.2.1"))
	s.Users[0].Set("mb2u.advertise", publicAddress)
	s.start()
	before := s.up(1)
	check.OK(t, s.powerOff(s.Users[0]))
	check.OK(t, s.Users[1].AwaitMetric(t.Context(), "msfu_bearers", 1))
	s.leader(s.Users[1])
	after := s.up(1)
	check.Equal(t, "the addresses", fmt.Sprint(before.Address.Addr(), after.Address.Addr()), publicAddress+" "+publicAddress)
	s.carries(before.Address)
	s.carries(after.Address)
	check.Equal(t, "notifications", len(s.news), 0)
}

func (r *rig) legs() []api.Leg {
	return check.Must(lab.CtlJSON[[]api.Bearer](r.Context(), r.MSFC, "bearers"))[0].Legs
}

// sourceAtSiteA returns the address from which a packet of the bearer reaches the tunnel's end.
func (r *rig) sourceAtSiteA(ingress netip.AddrPort) string {
	r.Helper()
	conn := check.Must(r.SiteA.ListenUDP(r.SiteA.At(lab.TunnelPort)))
	defer conn.Close()
	check.OK(r, r.Talk(r.Context(), ingress, 0, 1, 0))
	check.OK(r, conn.SetReadDeadline(time.Now().Add(check.Patience)))
	_, from, err := conn.ReadFromUDPAddrPort(make([]byte, 1500))
	check.OK(r, err)
	return from.Addr().String()
}

func TestATargetsSourceIsFollowedOnReloadAndResumed(t *testing.T) {
	const withSource = `[{name: a, type: tunnel, address: "$TUNNEL", source: 198.51.100.77}]`
	r := newRig(t).needHosts().tunnelOnly().start()
	b := r.connect(as1).up(1)
	check.Equal(t, "the source at first", r.sourceAtSiteA(b.Address), "198.51.100.1")

	check.Must(r.set("targets", withSource).MSFC.Reload(t.Context()))
	check.Eventually(t, "the leg says what is missing", func() bool {
		return r.legs()[0].Why == "the source: no interface has the address 198.51.100.77"
	})
	check.OK(t, r.Gateway.AddAddr("nmb9", netip.MustParsePrefix("198.51.100.77/24")))
	check.Eventually(t, "the leg is in XDP", func() bool { return r.legs()[0].Engine == "xdp" })
	check.Equal(t, "the source in the API", r.legs()[0].Source.String(), "198.51.100.77")
	check.Equal(t, "the source after the reload", r.sourceAtSiteA(b.Address), "198.51.100.77")

	check.OK(t, r.MSFC.Stop())
	check.OK(t, r.MSFU.Stop())
	r.MSFU.Set("engine", "socket")
	r.restart(r.MSFU)
	check.Equal(t, "the source that msfu has stored", r.sourceAtSiteA(b.Address), "198.51.100.77")
}

func TestACoresTunnelTakesTheSourceToo(t *testing.T) {
	r := newRig(t).needHosts().set("tmgi.source", "core")
	g := r.withCore(standin.Options{}, "type: mb-smf")
	b := r.start().connect(as1).up(1)
	check.OK(t, r.Gateway.AddAddr("sbi", netip.MustParsePrefix("198.18.0.77/24")))
	r.set("targets", fmt.Sprintf("[{name: core, url: %q, type: mb-smf, source: 198.18.0.77}]", g.URL))
	check.Must(r.MSFC.Reload(t.Context()))
	check.Eventually(t, "msfu has the source", func() bool { return strings.Contains(r.MSFU.Log(), "source=198.18.0.77") })
	r.heard(g, b.Address, lab.Announced())
}

func TestTheDoctorsVerdictsAndStatuses(t *testing.T) {
	r := newRig(t).needHosts()
	doctor := func(args ...string) string {
		check.OK(t, r.MSFU.Save())
		return r.runMSFU(r.MSFU, append([]string{"doctor"}, args...)...)
	}
	check.Contains(t, doctor("--to", "198.51.100.2:6000", "--to", "198.18.0.1:1"),
		"Engine       xdp\n", "so legs in XDP outlive msfu", "Interface n6\n",
		"Route        by nmb9, from 198.51.100.1, next hop 198.51.100.2, MTU 1500\n  Way          xdp\n",
		"Way          down: no route to 198.18.0.1", "<nil>")
	_, err := os.Stat(r.MSFU.StateDir())
	check.Is(t, "the state directory", err, os.ErrNotExist)

	r.MSFU.Set("pfcp.listen", "10.1.1.1:8805")
	check.Contains(t, doctor(), "pfcp.listen: 10.1.1.1 is not an address of this host", "exit status 1")
	r.MSFU.Set("pfcp.listen", "127.0.0.2:8805")
	r.restart(r.MSFU)
	check.OK(t, r.MSFU.Stop())
	r.MSFU.Set("xdp.interfaces", "[missing0]")
	check.Contains(t, doctor(), "the XDP program of an earlier run would go on forwarding: missing0: no such interface", "exit status 1")
	r.MSFU.Set("xdp.interfaces", "[nmb9]")
	check.Contains(t, doctor(), "add mb2 to xdp.interfaces", "<nil>")
	r.MSFU.Set("xdp.interfaces", "[mb2]")
	check.Equal(t, "unload", r.runMSFU(r.MSFU, "unload"), "<nil>")

	check.Close(t, check.Must(r.Gateway.AttachPass("mb2", netlab.NativeXDP)))
	r.MSFU.Set("xdp.pin_dir", t.TempDir())
	check.Contains(t, doctor(), "Engine       socket: mb2 has XDP program", "mount -t bpf", "<nil>")
	r.MSFU.Set("engine", "xdp")
	check.Contains(t, doctor(), "it would not start on this host: engine xdp: mb2 has XDP program", "exit status 1")
	r.MSFU.Set("mb2u.address", "192.0.2.200")
	check.Contains(t, doctor(), "no interface has the address 192.0.2.200", "exit status 1")
	check.Contains(t, doctor("--to", "198.51.100.2"), "is not an IP address and port", "exit status 2")
	check.Contains(t, doctor("--dscp", "10"), "need --to", "exit status 2")
}
