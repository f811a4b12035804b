package e2e

import (
	"net/netip"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

// TS 29.468 clause 5.3.2: IPv4v6, the V2X local user plane and the delayed start.
func TestErlangUsesTheOptionsOfAnActivation(t *testing.T) {
	const (
		localM1Information = 3518
		commonTEID         = 3524
	)
	r := newNamespaceRig(t)
	r.set("diameter.peers", giveASIPv6(t, r.Lab))
	r.set("pfcp.policing", "false")
	check.OK(t, r.Gateway.AddAddr("mb2", netip.PrefixFrom(mb2uAddr6, 64)))
	r.MSFU.Set("mb2u.address6", mb2uAddr6.String())
	r.setList("targets", `{name: a, type: tunnel, address: "$TUNNEL", sais: [1]}`)
	lte := check.Must(r.AddLTE(", sais: [2, 3], delayed_start: true, local_user_plane: true"))
	lte.SetQuirks(standin.MBMSQuirks{DelaysStarts: true})
	r.start()
	r.awaitMetric(r.MSFC, sgmbUp, 1)
	as := r.startScenario("options")

	completeStart := func(nth int) netip.AddrPort {
		as.awaitStep("ongoing")
		check.Eventually(t, "the start has come", func() bool { return countStartsAndStops(lte.Requests()) == nth })
		lte.AnswerDelayedStarts()
		as.resume()
		return netip.MustParseAddrPort(as.awaitStep("activated"))
	}
	r.expectVoiceOnLTE(lte, completeStart(1))
	check.Equal(t, "Local-M1-Information without the feature", lte.Sessions()[0].Get(localM1Information), nil)
	as.resume()

	r.expectVoiceAtSiteA(netip.MustParseAddrPort(as.awaitStep("ipv4")))
	as.resume()
	expectVoiceOverIPv6(t, r.Lab, netip.MustParseAddrPort(as.awaitStep("ipv6")))
	as.resume()

	completeStart(2)
	check.Equal(t, "the common TEID", lte.Sessions()[1].Get(localM1Information, commonTEID).Number(), 9)
	r.awaitMetric(r.MSFU, "msfu_bearers", 2)
	as.resume()
	as.expectPassed()
	check.Equal(t, "the rules that the MBMS-GW saw broken", lte.Violations(), nil)
}
