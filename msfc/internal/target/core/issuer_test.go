package core

import (
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// inCore returns a TMGI as the stand-in core names it.
func inCore(t tmgimap.TMGI) standin.TMGI {
	return standin.TMGI{ServiceID: fmt.Sprintf("%06X", t.ServiceID()), PLMN: standin.PLMN{MCC: "001", MNC: "01"}}
}

func TestTMGIsComeInBatches(t *testing.T) {
	quirks := standin.Quirks{EmptyRefresh: true, CaseSensitive: true}
	inEachMode(t, standin.Options{Quirks: quirks}, func(r *rig, _ mode) {
		leases, err := r.start().Allocate(r.Context(), as, 600)
		check.OK(r, err)
		batchSize := regexp.MustCompile(`"tmgiNumber":\d+`)
		batches := batchSize.FindAllString(fmt.Sprint(r.sent("POST")), -1)
		check.Equal(r, "batches", batches, []string{`"tmgiNumber":255`, `"tmgiNumber":255`, `"tmgiNumber":90`})
		check.Equal(r, "the expiry", time.Until(leases[0].Expires).Round(time.Minute), 2*time.Hour)

		time.Sleep(time.Minute)
		for _, outcome := range r.Refresh(r.Context(), as, r.Held(as)) {
			check.OK(r, outcome.Err)
			check.Equal(r, "a later expiry", outcome.Expires.After(leases[0].Expires), true)
		}

		r.releaseAll()
		r.waitUntilEmpty()
	}, issuing, issuingNEF)
}

func TestPartialResults(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, standin.Options{Quirks: standin.Quirks{Pool: 20}})
		r.options.Endpoint.Off = true

		leases, err := r.start().Allocate(t.Context(), as, 30)
		r.expectRefusal("more than the pool", err, model.ErrResources)
		check.Equal(t, "granted", len(leases), 20)

		const expired = 7
		held := r.Held(as)
		check.OK(t, r.Expire(t.Context(), inCore(held[expired])))
		for i, outcome := range r.Refresh(t.Context(), as, held) {
			var want error
			if i == expired {
				want = model.ErrUnknownTMGI
			}
			check.Is(t, "a refresh", outcome.Err, want)
		}
		r.expectNotices("expired")

		check.OK(t, r.Release(t.Context(), as, held[:1])[0].Err)
		check.Eventually(t, "it is given back", func() bool { return len(r.sent("DELETE")) > 0 })
		list := `[{"mbsServiceId":"` + inCore(held[0]).ServiceID + `",` + plmnJSON + `}]`
		want := "DELETE /nmbsmf-tmgi/v1/tmgi?tmgi-list=" + url.QueryEscape(list) + " "
		check.Equal(t, "the release", r.sent("DELETE"), []string{want})
	})
}

func TestInvalidAnswersToAnAllocation(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, standin.Options{Quirks: standin.Quirks{SerialTMGIs: true}}).start()
		var serviceID int
		// answerWith has the next allocation answered with the core's next TMGI, and this expiry.
		answerWith := func(expires string) {
			const template = `{"tmgiList":[{"mbsServiceId":"%06X",%s}],"expirationTime":%q}`
			serviceID++
			r.injectFault(1, "allocate", standin.Fault{Body: fmt.Sprintf(template, serviceID, plmnJSON, expires)})
		}

		// A TMGI that comes with a useless expiry is given back.
		past := time.Now().AddDate(-1, 0, 0).UTC().Format(time.RFC3339)
		wantByExpiry := map[string]string{"tomorrow": "is not a time", past: "compare the clocks"}
		for expires, want := range wantByExpiry {
			answerWith(expires)
			_, err := r.Allocate(t.Context(), as, 1)
			check.Contains(t, fmt.Sprint(err), want)
			check.Eventually(t, "it is given back", func() bool { return len(r.TMGIs(false)) == 0 })
		}

		answerWith("2999-01-01T02:00:00.5+02:00")
		lease := check.Must(r.Allocate(t.Context(), as, 1))[0]
		check.Equal(t, "the longest life", time.Until(lease.Expires).Round(time.Hour), 19*24*time.Hour)

		listing := func(tmgis string) string {
			return `{"tmgiList":[` + tmgis + `],"expirationTime":"2999-01-01T00:00:00Z"}`
		}
		wantByBody := map[string]string{
			`[]`:        "unreadable",
			listing(``): "no new TMGI",
			listing(`{"mbsServiceId":"1","plmnId":{"mcc":"001","mnc":"1"}}`): "is not a TMGI",
		}

		for body, want := range wantByBody {
			r.injectFault(everyRequest, "allocate", standin.Fault{Body: body})
			_, err := r.Allocate(t.Context(), as, 1)
			r.expectRefusal(want, err, nil)
			check.Contains(t, err.Error(), want)
		}
	})
}

func TestTheLengthOfAnMNCIsKept(t *testing.T) {
	for _, text := range []string{"00000A-001-01", "00000A-001-001", "FFFFFF-310-410"} {
		encoded := tmgiToJSON(check.Must(tmgimap.Parse(text)))
		check.Equal(t, "on the wire", encoded.ServiceID+"-"+encoded.PLMN.MCC+"-"+encoded.PLMN.MNC, text)
		check.Equal(t, "and back", check.Must(encoded.parse()).String(), text)
	}
}

func TestATMGIThatRunsOut(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, issuing, standin.Options{Silent: true, Lifetime: 2 * time.Second}).start()
		r.activate(newTMGI, 1)
		r.expectNotices("terminated expiry", "expired")
		r.waitUntilEmpty()
	})
}

func TestAnAssignedTMGIIsKeptAlive(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, bySSM, standin.Options{Lifetime: time.Second}).start()
		r.activate(newTMGI, 1)
		check.Eventually(t, "it is refreshed again and again", func() bool { return r.Calls()["refresh"] >= 3 })
		check.Contains(t, r.sent("POST /nmbsmf-tmgi")[2], r.onlySession().TMGI.ServiceID)
	})
}

// TS 29.532 table 6.1.3.2.3.1-3.
func TestACoreThatTakesFewerTMGIsAtATime(t *testing.T) {
	inEachMode(t, silent, func(r *rig, _ mode) {
		r.injectFault(1, "allocate", standin.Fault{Status: http.StatusForbidden, Cause: "MANDATORY_IE_INCORRECT"})

		leases, err := r.start().Allocate(r.Context(), as, 10)

		check.OK(r, err)
		check.Equal(r, "TMGIs", len(leases), 10)
	}, issuing)
}
