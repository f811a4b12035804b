package core

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func TestDeliveryStatus(t *testing.T) {
	for name, quirks := range map[string]standin.Quirks{"inline": {}, "separate": {NoInlineSubscription: true}} {
		t.Run(name, func(t *testing.T) {
			inEach(t, standin.Options{Quirks: quirks}, func(r *rig, _ style) {
				r.start().up(none, 1)
				r.told("activated")
				s := r.start().only()
				check.OK(r, r.Report(r.Context(), s, "STARTED"))
				check.OK(r, r.Report(r.Context(), s, "TERMINATED"))
				r.told("terminated target")
				r.agrees(0)
				check.Contains(r, fmt.Sprint(r.Report(r.Context(), s, "TERMINATED")), "status 404")
			}, issuing, issuingNEF, byTMGI)
		})
	}
}

func TestAStatusThatNeverComesIsVisible(t *testing.T) {
	r := newRig(t, issuing, standin.Options{Quirks: standin.Quirks{NoInlineSubscription: true, NoSubscription: true}}).start()
	r.up(none, 1)
	r.up(none, 1)
	check.Equal(t, "unconfirmed legs", r.Census().Legs[bearer.LegCount{Target: "core", State: model.Up}], 2)
	check.Equal(t, "tries to subscribe", r.Calls()["subscribe"], 1)
}

func TestAMovedTunnel(t *testing.T) {
	inEach(t, silent, func(r *rig, _ style) {
		b := r.start().up(none, 1)
		before := r.only()
		check.OK(r, r.MoveTunnel(r.Context(), before.Ref))
		r.agrees(1)
		check.Equal(r, "moved", r.exits(b)[0].Tunnel != before.Ingress, true)
		r.start().agrees(1)
		r.told()
	})
}

func TestExpiryInTheCore(t *testing.T) {
	inEach(t, silent, func(r *rig, s style) {
		r.start().up(none, 1)
		check.OK(r, r.Expire(r.Context(), r.only().TMGI))
		if s.ssm { // The AS's TMGI is not the one that expired.
			r.agrees(1)
			r.told()
			r.releaseAll()
		} else {
			r.told("terminated expiry", "expired")
		}
		r.empties()
	})
}

func TestANEFReportsATMGIWithoutASession(t *testing.T) {
	r := newRig(t, issuingNEF, silent).start()
	tmgi := r.lease()
	check.OK(t, r.start().Expire(t.Context(), inCore(tmgi)))
	r.told("expired")
}

func (r *rig) call(method, uri, body string) int {
	recorder := httptest.NewRecorder()
	r.cores.handler().ServeHTTP(recorder, httptest.NewRequestWithContext(r.Context(), method, uri, strings.NewReader(body)))
	return recorder.Code
}

func TestOnlyOurCallbacksAreTaken(t *testing.T) {
	r := newRig(t, issuingNEF, silent).start()
	b := r.up(none, 1)
	const stop = `{"eventList":{"eventReportList":[{"eventType":"BROADCAST_DELIVERY_STATUS","broadcastDelStatus":"TERMINATED"}]}}`
	expiry := `{"tmgis":[{"mbsServiceId":"` + inCore(b.TMGI).ServiceID + `",` + plmnJSON + `}]}`
	uri := r.only().Subscription.URI
	for _, c := range []struct {
		method, uri, body string
		want              int
	}{
		{"POST", uri + "X", stop, 404},
		{"POST", sessionsPath, stop, 404},
		{"POST", tmgisPath + "00000000000000000000000000000000", expiry, 404},
		{"POST", strings.Replace(uri, "sessions", "tmgis", 1), expiry, 404},
		{"PUT", uri, stop, 404},
		{"POST", uri, "{", 400},
		{"POST", uri, "{}", 400},
		{"POST", uri, stop + strings.Repeat(" ", 4<<20), 413},
		{"POST", uri, expiry, 204},
		{"POST", uri, `{"eventList":{"eventReportList":[{"eventType":"NEW"},{"eventType":"INGRESS_TUNNEL_ADD_CHANGE"}]}}`, 204},
	} {
		check.Equal(t, c.method+" "+c.uri, r.call(c.method, c.uri, c.body), c.want)
	}
	r.agrees(1)
	r.told()
	check.Equal(t, "the real one", r.call(http.MethodPost, uri, stop), 204)
	r.told("terminated target")
}
