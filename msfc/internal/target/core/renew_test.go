package core

import (
	"net/http"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

func expiringWith(quirks standin.Quirks) standin.Options {
	return standin.Options{Silent: true, SubscriptionLifetime: time.Minute, Quirks: quirks}
}

// expectReportsLater checks that the core's reports still come after several lifetimes of a subscription.
func (r *rig) expectReportsLater() {
	r.Helper()
	time.Sleep(200 * time.Second)
	r.waitForBearers(1)
	check.OK(r, r.MoveTunnel(r.Context(), r.onlySession().Ref))
	r.waitForBearers(1)
	r.expectNotices()
}

// TS 29.571 clause 5.9.4.7, and TS 29.532 clause 5.3.2.6.3.
func TestASubscriptionIsRenewed(t *testing.T) {
	for name, quirks := range map[string]standin.Quirks{"inline": {}, "separate": {NoInlineSubscription: true}} {
		t.Run(name, func(t *testing.T) {
			inEachMode(t, expiringWith(quirks), func(r *rig, m mode) {
				r.start().activate(newTMGI, 1)
				before := r.Calls()["subscribe"]

				r.start().expectReportsLater()

				want := [2]int{6, 0}
				if m.nef {
					want = [2]int{0, 6}
				}
				got := [2]int{r.Calls()["renew"], r.Calls()["subscribe"] - before}
				check.Equal(r, "PATCHes and new subscriptions", got, want)
			}, issuing, issuingNEF, byTMGI)
		})
	}
}

func TestASubscriptionThatCannotBeExtendedIsMadeAgain(t *testing.T) {
	for _, status := range []int{http.StatusNotFound, http.StatusNotImplemented, http.StatusServiceUnavailable} {
		t.Run(http.StatusText(status), func(t *testing.T) {
			inEachMode(t, expiringWith(standin.Quirks{}), func(r *rig, _ mode) {
				r.start().activate(newTMGI, 1)
				r.injectFault(everyRequest, "renew", standin.Fault{Status: status})

				time.Sleep(200 * time.Second)
				r.Inject(nil)
				r.expectReportsLater()
				check.Equal(r, "the tries are spaced out", r.Calls()["renew"] < 100, true)
			}, issuing)
		})
	}
}

func TestASubscriptionThatCannotBeRenewedLeavesTheBearerUp(t *testing.T) {
	inEachMode(t, expiringWith(standin.Quirks{NoSubscription: true}), func(r *rig, _ mode) {
		r.start().activate(newTMGI, 1)

		time.Sleep(200 * time.Second)

		r.waitForBearers(1)
		check.Equal(r, "tries", r.Calls()["subscribe"], 1)
	}, issuingNEF)
}
