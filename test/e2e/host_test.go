package e2e

import (
	"fmt"
	"net/netip"
	"os"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// addIPv6 gives a host an address in a /64, and makes that the address by which the lab knows the host.
func (r *rig) addIPv6(host *lab.Node, link, addr string) {
	r.Helper()
	host.Addr = netip.MustParseAddr(addr)
	check.OK(r, host.AddAddr(link, netip.PrefixFrom(host.Addr, 64)))
}

func TestEverythingOverIPv6(t *testing.T) {
	r := newNamespaceRig(t)
	r.addIPv6(&r.Gateway, "nmb9", "2001:db8:2::1")
	r.addIPv6(&r.Gateway, "mb2", "2001:db8:1::1")
	r.addIPv6(&r.AS, lab.SiteLink, "2001:db8:1::a")
	r.addIPv6(&r.SiteA, lab.SiteLink, "2001:db8:2::2")
	r.useOnlyTunnel()
	r.set("diameter.listen", `["tcp://[::]"]`)
	r.set("diameter.peers", `[{host: as1.example.net, from: ["2001:db8:1::/64"]}]`)
	r.set("pfcp", `{listen: "[::1]:8805", user_planes: ["[::1]:8806"]}`)
	r.MSFU.Set("pfcp", `{listen: "[::1]:8806", controllers: ["::1"]}`)
	r.MSFU.Set("mb2u.address", `"2001:db8:1::1"`)

	bearer := r.startAndConnect().activate(1)
	check.Equal(t, "the address", bearer.Address.String(), "[2001:db8:1::1]:20000")
	channel := tmgimap.Mapping{}.IPv6(bearer.TMGI)
	check.Equal(t, "the channel", channel.String(), "(fd6d:6273::f110, ff3e::8000:100)")
	r.expectVoiceAtSiteA(bearer.Address)
}

const (
	publicAddress = "198.18.5.8"
	// associatedMessage is logged by msfc once it has restored the bearers of a user plane, and had the others deleted.
	associatedMessage = "user plane is associated"
)

// addNAT has the AS's host turn the public address into a private one, as a cloud's router would.
func addNAT(tb testing.TB, as lab.Node, private netip.Addr) {
	need.Program(tb, "nft")
	check.OK(tb, as.Route(netip.MustParsePrefix(publicAddress+"/32"), as.Addr.Next()))
	const rules = `table ip nat {
		chain output { type nat hook output priority -100; ip daddr %s dnat to %s; }
	}`
	check.OK(tb, as.LoadRules(fmt.Sprintf(rules, publicAddress, private)))
}

func TestBehindNATServersAreToldThePublicAddress(t *testing.T) {
	r := newNamespaceRig(t)
	r.useOnlyTunnel()
	r.start()
	addNAT(t, r.AS, r.Gateway.Addr)
	as := r.connect(as1)
	earlier := as.activate(1)

	r.MSFU.Set("mb2u.advertise", publicAddress)
	r.restart(r.MSFU)
	awaitLogCount(t, r.MSFC, associatedMessage, exactly(2))
	later := as.activate(1)
	check.Equal(t, "the address", later.Address.Addr().String(), publicAddress)
	r.expectVoiceAtSiteA(later.Address)

	r.restart(r.MSFU)
	awaitLogCount(t, r.MSFC, associatedMessage, exactly(3))
	r.expectVoiceAtSiteA(earlier.Address)
	r.expectVoiceAtSiteA(later.Address)
	check.Equal(t, "notifications", len(as.notifications), 0)
}

func TestASpareBehindNATNeedsNoKeyOfItsOwn(t *testing.T) {
	c := newClusterRig(t, withSpare)
	working := c.Users[0]
	spare := c.Users[1]
	addNAT(t, c.AS, firstMB2UAddr)
	working.Set("mb2u.advertise", publicAddress)
	c.start()
	before := c.activate(1)

	c.powerOff(working)
	c.awaitBearersOn(spare, 1)
	c.awaitLeader(spare)
	after := c.activate(1)

	for _, bearer := range []mb2.BearerResponse{before, after} {
		check.Equal(t, "the address", bearer.Address.Addr().String(), publicAddress)
		c.expectVoiceAtSiteA(bearer.Address)
	}
	check.Equal(t, "notifications", len(c.events), 0)
}

func (r *rig) firstLeg() api.Leg {
	r.Helper()
	return r.firstBearer().Legs[0]
}

// sourceAtSiteA returns the address from which a packet of a bearer reaches the tunnel's end.
func (r *rig) sourceAtSiteA(bearer mb2.BearerResponse) string {
	r.Helper()
	conn := openUDP(r, r.SiteA, lab.TunnelPort)
	defer conn.Close()
	r.talk(bearer.Address, 1)
	_, from := readDatagram(r, conn)
	return from.Addr().String()
}

func TestATargetsSourceIsFollowedOnReloadAndResumed(t *testing.T) {
	const source = "198.51.100.77"
	r := newNamespaceRig(t)
	r.useOnlyTunnel()
	bearer := r.startAndConnect().activate(1)
	check.Equal(t, "the source at first", r.sourceAtSiteA(bearer), "198.51.100.1")

	r.setList("targets", `{name: a, type: tunnel, address: "$TUNNEL", source: `+source+"}")
	r.reload(r.MSFC)
	poll(t, "the leg says what is missing", func() bool {
		return r.firstLeg().Why == "the source: no interface has the address "+source
	})
	check.OK(t, r.Gateway.AddAddr("nmb9", netip.MustParsePrefix(source+"/24")))
	poll(t, "the leg is in XDP", func() bool { return r.firstLeg().Engine == "xdp" })
	check.Equal(t, "the source in the API", r.firstLeg().Source.String(), source)
	check.Equal(t, "the source after the reload", r.sourceAtSiteA(bearer), source)

	check.OK(t, r.MSFC.Stop())
	check.OK(t, r.MSFU.Stop())
	r.MSFU.Set("engine", "socket")
	r.restart(r.MSFU)
	check.Equal(t, "the source that msfu has stored", r.sourceAtSiteA(bearer), source)
}

func TestACoresTunnelTakesTheSourceToo(t *testing.T) {
	const source = "198.18.0.77"
	r := newNamespaceRig(t)
	r.set("tmgi.source", "core")
	core := r.useOnlyCore(standin.Options{}, "type: mb-smf")
	bearer := r.startAndConnect().activate(1)

	check.OK(t, r.Gateway.AddAddr(lab.CoreLink, netip.MustParsePrefix(source+"/24")))
	r.setList("targets", fmt.Sprintf("{name: core, url: %q, type: mb-smf, source: %s}", core.URL, source))
	r.reload(r.MSFC)
	awaitLog(t, r.MSFU, "source="+source)
	r.expectVoiceOn5G(core, bearer.Address, lab.Announced())
}

func TestTheDoctorsFindingsAndExitStatuses(t *testing.T) {
	r := newNamespaceRig(t)
	check.Contains(t, r.runMSFU(0, "doctor", "--to", "198.51.100.2:6000", "--to", "198.18.0.1:1"),
		"Engine       xdp\n",
		"so legs in XDP outlive msfu",
		"Interface n6\n",
		"Route        by nmb9, from 198.51.100.1, next hop 198.51.100.2, MTU 1500\n  Way          xdp\n",
		"Way          down: no route to 198.18.0.1")
	_, err := os.Stat(r.MSFU.StateDir())
	check.Is(t, "the state directory", err, os.ErrNotExist)

	r.MSFU.Set("pfcp.listen", "10.1.1.1:8805")
	check.Contains(t, r.runMSFU(1, "doctor"), "pfcp.listen: 10.1.1.1 is not an address of this host")
	r.MSFU.Set("pfcp.listen", "127.0.0.2:8805")

	// A run of msfu leaves its XDP program behind.
	r.restart(r.MSFU)
	check.OK(t, r.MSFU.Stop())
	r.MSFU.Set("xdp.interfaces", "[missing0]")
	check.Contains(t, r.runMSFU(1, "doctor"),
		"the XDP program of an earlier run would go on forwarding: missing0: no such interface")
	r.MSFU.Set("xdp.interfaces", "[nmb9]")
	check.Contains(t, r.runMSFU(0, "doctor"), "add mb2 to xdp.interfaces")
	r.MSFU.Set("xdp.interfaces", "[mb2]")
	r.unloadXDP()

	// Another XDP program has the link, and the pin directory is on no BPF file system.
	check.Close(t, check.Must(r.Gateway.AttachPass("mb2", netlab.NativeXDP)))
	r.MSFU.Set("xdp.pin_dir", t.TempDir())
	check.Contains(t, r.runMSFU(0, "doctor"), "Engine       socket: mb2 has XDP program", "mount -t bpf")
	r.MSFU.Set("engine", "xdp")
	check.Contains(t, r.runMSFU(1, "doctor"), "it would not start on this host: engine xdp: mb2 has XDP program")

	r.MSFU.Set("mb2u.address", "192.0.2.200")
	check.Contains(t, r.runMSFU(1, "doctor"), "no interface has the address 192.0.2.200")
	check.Contains(t, r.runMSFU(2, "doctor", "--to", "198.51.100.2"), "is not an IP address and port")
	check.Contains(t, r.runMSFU(2, "doctor", "--dscp", "10"), "need --to")
}
