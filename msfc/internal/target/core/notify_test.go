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
	subscriptions := map[string]standin.Quirks{"inline": {}, "separate": {NoInlineSubscription: true}}

	for name, quirks := range subscriptions {
		t.Run(name, func(t *testing.T) {
			inEachMode(t, standin.Options{Quirks: quirks}, func(r *rig, _ mode) {
				r.start().activate(newTMGI, 1)
				r.expectNotices("activated")

				s := r.start().onlySession()
				check.OK(r, r.Report(r.Context(), s, "STARTED"))
				check.OK(r, r.Report(r.Context(), s, "TERMINATED"))
				r.expectNotices("terminated target")
				r.waitForBearers(0)

				check.Contains(r, fmt.Sprint(r.Report(r.Context(), s, "TERMINATED")), "status 404")
			}, issuing, issuingNEF, byTMGI)
		})
	}
}

func TestAStatusThatNeverComesIsVisible(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		quirks := standin.Quirks{NoInlineSubscription: true, NoSubscription: true}
		r := newRig(t, issuing, standin.Options{Quirks: quirks}).start()

		r.activate(newTMGI, 1)
		r.activate(newTMGI, 1)

		check.Equal(t, "unconfirmed legs", r.Counts().Legs[bearer.LegKey{Target: "core", State: model.Up}], 2)
		check.Equal(t, "tries to subscribe", r.Calls()["subscribe"], 1)
	})
}

func TestAMovedTunnel(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		b := r.start().activate(newTMGI, 1)
		before := r.onlySession()

		check.OK(r, r.MoveTunnel(r.Context(), before.Ref))
		r.waitForBearers(1)
		check.Equal(r, "moved", r.exits(b)[0].Tunnel != before.Ingress, true)

		r.start().waitForBearers(1)
		r.expectNotices()
	})
}

func TestExpiryInTheCore(t *testing.T) {
	inEachMode(t, silent, func(r *rig, m mode) {
		r.start().activate(newTMGI, 1)

		check.OK(r, r.Expire(r.Context(), r.onlySession().TMGI))

		if m.ssm { // The AS's TMGI is not the one that expired.
			r.waitForBearers(1)
			r.expectNotices()
			r.releaseAll()
		} else {
			r.expectNotices("terminated expiry", "expired")
		}
		r.waitUntilEmpty()
	})
}

func TestANEFReportsATMGIWithoutASession(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuingNEF, silent).start()
		tmgi := r.allocate()

		check.OK(t, r.start().Expire(t.Context(), inCore(tmgi)))
		r.expectNotices("expired")
	})
}

// notify makes a request to the notification endpoint, and returns the status of the answer.
func (r *rig) notify(method, uri, body string) int {
	recorder := httptest.NewRecorder()
	request := httptest.NewRequestWithContext(r.Context(), method, uri, strings.NewReader(body))
	r.driver.handler().ServeHTTP(recorder, request)
	return recorder.Code
}

func TestOnlyOurCallbacksAreTaken(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuingNEF, silent).start()
		b := r.activate(newTMGI, 1)
		events := func(reports string) string { return `{"eventList":{"eventReportList":[` + reports + `]}}` }
		stop := events(`{"eventType":"BROADCAST_DELIVERY_STATUS","broadcastDelStatus":"TERMINATED"}`)
		expiry := `{"tmgis":[{"mbsServiceId":"` + inCore(b.TMGI).ServiceID + `",` + plmnJSON + `}]}`
		uri := r.onlySession().Subscription.URI
		wrongKind := strings.Replace(uri, "sessions", "tmgis", 1)
		tooLong := stop + strings.Repeat(" ", 4<<20)
		useless := events(`{"eventType":"NEW"},{"eventType":"INGRESS_TUNNEL_ADD_CHANGE"}`)
		cases := []struct {
			method, uri, body string
			want              int
		}{
			{method: "POST", uri: uri + "X", body: stop, want: http.StatusNotFound},
			{method: "POST", uri: sessionsPath, body: stop, want: http.StatusNotFound},
			{method: "POST", uri: tmgisPath + strings.Repeat("0", 32), body: expiry, want: http.StatusNotFound},
			{method: "POST", uri: wrongKind, body: expiry, want: http.StatusNotFound},
			{method: "PUT", uri: uri, body: stop, want: http.StatusNotFound},
			{method: "POST", uri: uri, body: "{", want: http.StatusBadRequest},
			{method: "POST", uri: uri, body: "{}", want: http.StatusBadRequest},
			{method: "POST", uri: uri, body: tooLong, want: http.StatusRequestEntityTooLarge},
			{method: "POST", uri: uri, body: expiry, want: http.StatusNoContent},
			{method: "POST", uri: uri, body: useless, want: http.StatusNoContent},
		}

		for _, c := range cases {
			check.Equal(t, c.method+" "+c.uri, r.notify(c.method, c.uri, c.body), c.want)
		}
		r.waitForBearers(1)
		r.expectNotices()

		check.Equal(t, "the real one", r.notify(http.MethodPost, uri, stop), http.StatusNoContent)
		r.expectNotices("terminated target")
	})
}
