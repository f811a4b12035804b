//go:build vm

package hosts

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

func TestTheIPv6AddressFollowsItsInterfaceIntoAVRF(t *testing.T) {
	const packets = 20
	gatewayAddr := netip.MustParseAddr("2001:db8:66::1")
	asAddr := gatewayAddr.Next()
	for _, engine := range []string{"xdp", "socket"} {
		t.Run(engine, func(t *testing.T) {
			r := newVirtioRig(t)
			r.MSFU.Set("engine", engine)
			r.MSFU.Set("mb2u.address6", gatewayAddr.String())
			r.MSFC.Set("diameter.peers", fmt.Sprintf("[{host: %s, from: [%s, %q]}]", lab.ASHost, r.AS.Addr, asAddr))
			r.startCall()

			// The move takes the link down, and with it any IPv6 address, so that is added afterward.
			r.run(r.Gateway,
				"ip link add agencies up type vrf table 20",
				"ip link set mb2 master agencies")
			check.OK(t, r.Gateway.AddAddr("mb2", netip.PrefixFrom(gatewayAddr, 64)))
			check.OK(t, r.AS.AddAddr(lab.SiteLink, netip.PrefixFrom(asAddr, 64)))
			check.OK(t, r.MSFU.AwaitMetric(t.Context(), fmt.Sprintf("msfu_address6_info{address=%q}", gatewayAddr), 1))
			r.awaitLegs(engine)

			siteA := check.Close(t, check.Must(lab.ListenTunnel(r.SiteA, lab.Announced())))
			sender := &lab.Lab{AS: lab.Node{Host: r.AS.Host, Addr: asAddr}}
			to := netip.AddrPortFrom(gatewayAddr, r.bearer.Address.Port())
			check.Eventually(t, "every packet of the sample has come over IPv6", func() bool {
				check.OK(t, sender.Talk(t.Context(), to, 0, packets, 0))
				return siteA.Tally().Intact == packets
			})

			// The Diameter connection cannot end inside the VRF, and would keep the host and its NICs alive.
			r.run(r.Gateway, "ip link set mb2 nomaster")
		})
	}
}
