package e2e

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

// The IPv6 addresses on the link between the AS and the gateway.
var (
	mb2uAddr6      = netip.MustParseAddr("2001:db8:1::1")
	otherMB2UAddr6 = netip.MustParseAddr("2001:db8:1::2")
	asAddr6        = netip.MustParseAddr("2001:db8:1::10")
)

// giveASIPv6 returns the list of peers that lets the AS send from both its addresses.
func giveASIPv6(tb testing.TB, l *lab.Lab) (peers string) {
	check.OK(tb, l.AS.AddAddr(lab.SiteLink, netip.PrefixFrom(asAddr6, 64)))
	return fmt.Sprintf("[{host: %s, from: [%s, %q]}]", as1, l.AS.Addr, asAddr6)
}

// talkOverIPv6 sends a sample of voice from the AS's IPv6 address.
func talkOverIPv6(tb testing.TB, l *lab.Lab, to netip.AddrPort) {
	sender := &lab.Lab{AS: lab.Node{Host: l.AS.Host, Addr: asAddr6}}
	check.OK(tb, sender.Talk(tb.Context(), to, 0, samplePackets, 0))
}

func expectVoiceOverIPv6(tb testing.TB, l *lab.Lab, to netip.AddrPort) {
	tb.Helper()
	receiver := listenToTunnel(tb, l.SiteA)
	talkOverIPv6(tb, l, to)
	expectReceived(tb, "that came over IPv6", receiver, samplePackets)
	check.OK(tb, receiver.Close())
}

// awaitAddr6 waits until msfc shows that the first user plane serves an IPv6 address, or none.
func (r *rig) awaitAddr6(want netip.Addr) {
	r.Helper()
	poll(r, fmt.Sprint("the user plane's IPv6 address is ", want), func() bool {
		node := list[api.UserPlane](r, r.MSFC, "user-planes")[0]
		return node.State == "up" && node.Address6 == want
	})
}

// activateAtBothAddresses starts a gateway with mb2u.address6, and a bearer of an AS that has the feature IPv4v6.
func (r *rig) activateAtBothAddresses() mb2.BearerResponse {
	r.Helper()
	r.set("diameter.peers", giveASIPv6(r, r.Lab))
	r.set("pfcp.policing", "false")
	r.set("pfcp.heartbeat", "200ms")
	check.OK(r, r.Gateway.AddAddr("mb2", netip.PrefixFrom(mb2uAddr6, 64)))
	r.MSFU.Set("mb2u.address6", mb2uAddr6.String())
	r.start()
	as := check.Close(r, check.Must(r.Connect(r.Context(), mb2.ClientOptions{Features: mb2.FeatureIPv4v6})))
	return check.Must(as.Activate(r.Context(), lab.VoiceBearer(1)))
}

// TS 29.468 5.3.2: with the feature IPv4v6, there are two BMSC-Addresses and one BMSC-Port.
func TestABearerOutlivesEveryChangeOfItsIPv6Address(t *testing.T) {
	forEachEngine(t, func(t *testing.T, r *rig, _ string) {
		bearer := r.activateAtBothAddresses()
		check.Equal(t, "the second address", bearer.SecondAddress, mb2uAddr6)
		promised := netip.AddrPortFrom(mb2uAddr6, bearer.Address.Port())
		r.expectVoiceAtSiteA(bearer.Address)
		expectVoiceOverIPv6(t, r.Lab, promised)

		r.restart(r.MSFU)
		expectVoiceOverIPv6(t, r.Lab, promised)

		// The host gets the new address only after the reload.
		call := r.startBackgroundCall(bearer.Address, r.listenAtSiteB(bearer.TMGI))
		r.MSFU.Set("mb2u.address6", otherMB2UAddr6.String())
		r.reload(r.MSFU)
		r.awaitAddr6(netip.Addr{})
		check.OK(t, r.Gateway.AddAddr("mb2", netip.PrefixFrom(otherMB2UAddr6, 64)))
		r.awaitAddr6(otherMB2UAddr6)
		call.end()
		awaitLog(t, r.MSFU, "bearers go on over IPv4 alone")
		check.Equal(t, "the bearer's health", r.firstBearer().Health, api.Degraded)
		check.Equal(t, "its cause", r.firstBearer().Cause, evidence.Address6)

		r.MSFU.Set("mb2u", fmt.Sprintf("{address: %s, ports: 20000-31999}", r.Gateway.Addr))
		r.restart(r.MSFU)
		r.awaitAddr6(netip.Addr{})
		r.expectVoiceAtSiteA(bearer.Address)

		r.MSFU.Set("mb2u.address6", mb2uAddr6.String())
		r.reload(r.MSFU)
		r.awaitAddr6(mb2uAddr6)
		expectVoiceOverIPv6(t, r.Lab, promised)
		// Nothing listened at site A during the call, and that port counts as closed for a moment longer.
		poll(t, "it is up with the address back", func() bool { return r.firstBearer().Health == api.Up })
	})
}

func TestABearerIsDegradedWhileAnotherProgramHasItsIPv6Port(t *testing.T) {
	forEachEngine(t, func(t *testing.T, r *rig, _ string) {
		bearer := r.activateAtBothAddresses()
		promised := netip.AddrPortFrom(mb2uAddr6, bearer.Address.Port())

		check.OK(t, r.MSFU.Kill())
		other := check.Must(r.Gateway.ListenUDP(promised))
		check.OK(t, r.MSFU.Start(t.Context()))
		poll(t, "the bearer is degraded", func() bool {
			return strings.Contains(r.firstBearer().Why, "its AS was also given 2001:db8:1::1")
		})
		r.expectVoiceAtSiteA(bearer.Address)

		check.OK(t, other.Close())
		poll(t, "the bearer is up", func() bool { return r.firstBearer().Health == api.Up })
		expectVoiceOverIPv6(t, r.Lab, promised)
	})
}

func TestASpareTakesOverBothAddresses(t *testing.T) {
	c := newClusterRig(t, withSpare)
	first := c.Users[0]
	spare := c.Users[1]
	c.Set("diameter.peers", giveASIPv6(t, c.Lab))
	c.Set("pfcp.heartbeat", "200ms")
	for i, userPlane := range c.Users {
		fixed := netip.MustParsePrefix(fmt.Sprintf("2001:db8:1::5%d/64", i+1))
		check.OK(t, userPlane.Node.AddAddr(lab.SiteLink, fixed))
	}
	first.Set("mb2u.address6", mb2uAddr6.String())
	spare.Set("mb2u.spare_for", fmt.Sprintf("[%s, %q]", firstMB2UAddr, mb2uAddr6))
	leader := c.start()
	bearer := c.activate(1)
	at := netip.AddrPortFrom(mb2uAddr6, bearer.Address.Port())
	expectVoiceOverIPv6(t, c.Lab, at)

	hasAddr6 := func(m *lab.Machine) bool {
		return strings.Contains(check.Must(m.Node.Run("ip -6 address")), mb2uAddr6.String()+"/128")
	}
	c.drain(leader, first)
	c.awaitBearersOn(spare, 1)
	c.awaitBearersOn(first, 0)
	check.Equal(t, "the first node has the IPv6 address", hasAddr6(first), false)
	// The AS has the first node in its neighbour cache, unless the spare's advertisement has replaced that.
	expectVoiceOverIPv6(t, c.Lab, at)

	check.OK(t, spare.Kill())
	check.OK(t, spare.Start(t.Context()))
	expectVoiceOverIPv6(t, c.Lab, at)

	check.Must(spare.Node.Run(fmt.Sprintf("ip address del %s/128 dev %s", mb2uAddr6, lab.SiteLink)))
	poll(t, "the spare has added the address again", func() bool { return hasAddr6(spare) })
	c.awaitLeader(c.Users...)
	expectVoiceOverIPv6(t, c.Lab, at)
	c.expectVoiceAtSiteA(bearer.Address)
}
