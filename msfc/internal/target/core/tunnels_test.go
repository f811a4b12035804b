package core

import (
	"fmt"
	"net/http"
	"net/netip"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func withUPFs(n int) standin.Options {
	return standin.Options{Silent: true, MoreUPFs: make([]*standin.UPF, n-1)}
}

func tunnelChange(entries string) string {
	return `{"eventList":{"eventReportList":[{"eventType":"INGRESS_TUNNEL_ADD_CHANGE",` +
		`"ingressTunAddrInfo":{"ingressTunAddr":[` + entries + `]}}]}}`
}

// TS 29.571 clause 5.9.4.6, note 2, and clause 5.9.4.14.
func TestEveryMBUPFGetsACopy(t *testing.T) {
	inEachMode(t, withUPFs(3), func(r *rig, _ mode) {
		r.start().activate(newTMGI, 1)
		r.waitForBearers(1)
		r.start().waitForBearers(1)

		check.OK(r, r.MoveTunnel(r.Context(), r.onlySession().Ref))
		r.waitForBearers(1)

		// An entry with two addresses is one MB-UPF.
		change := tunnelChange(`{"ipv4Addr":"192.0.2.1","ipv6Addr":"2001:db8::1","portNumber":1},` +
			`{"ipv6Addr":"2001:db8::2","portNumber":2},{"ipv4Addr":"192.0.2.1","portNumber":1}`)
		check.Equal(r, "the answer", r.notify("POST", r.onlySession().Subscription.URI, change), http.StatusNoContent)
		want := []netip.AddrPort{netip.MustParseAddrPort("192.0.2.1:1"), netip.MustParseAddrPort("[2001:db8::2]:2")}
		check.Equal(r, "the tunnels", r.userPlaneTunnels(), want)
	}, issuing, bySSMNEF)
}

func TestTooManyTunnelsInAnAnswer(t *testing.T) {
	inEachMode(t, withUPFs(model.MaxTunnels+1), func(r *rig, _ mode) {
		_, err := r.start().tryActivate(newTMGI, 1)

		check.Contains(r, fmt.Sprint(err), "the core gave 17 ingress tunnels: the limit is 16")
		r.waitUntilEmpty()
	}, issuing)
}

func TestTooManyTunnelsInANotification(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		r.start().activate(newTMGI, 1)
		var entries []string
		for port := range model.MaxTunnels + 1 {
			entries = append(entries, fmt.Sprintf(`{"ipv4Addr":"192.0.2.1","portNumber":%d}`, port+1))
		}

		r.notify("POST", r.onlySession().Subscription.URI, tunnelChange(strings.Join(entries, ",")))

		r.expectNotices("terminated target")
	}, issuing)
}
