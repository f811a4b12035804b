package core

import (
	"fmt"
	"net/url"
	"regexp"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

func inCore(t tmgimap.TMGI) standin.TMGI {
	return standin.TMGI{ServiceID: fmt.Sprintf("%06X", t.ServiceID()), PLMN: standin.PLMN{MCC: "001", MNC: "01"}}
}

func TestTMGIsComeInBatches(t *testing.T) {
	inEach(t, standin.Options{Quirks: standin.Quirks{EmptyRefresh: true, CaseSensitive: true}}, func(r *rig, _ style) {
		leases, err := r.start().Allocate(r.Context(), as, 600)
		check.OK(r, err)
		check.Equal(r, "batches", regexp.MustCompile(`"tmgiNumber":\d+`).FindAllString(fmt.Sprint(r.sent("POST")), -1), []string{`"tmgiNumber":255`, `"tmgiNumber":255`, `"tmgiNumber":90`})
		check.Equal(r, "the expiry", time.Until(leases[0].Expires).Round(time.Minute), 2*time.Hour)
		for _, o := range r.Refresh(r.Context(), as, r.Held(as)) {
			check.OK(r, o.Err)
			check.Equal(r, "a later expiry", o.Expires.After(leases[0].Expires), true)
		}
		r.releaseAll()
		r.empties()
	}, issuing, issuingNEF)
}

func TestPartialResults(t *testing.T) {
	r := newRig(t, issuing, standin.Options{Quirks: standin.Quirks{Pool: 20}})
	r.options.Endpoint.Off = true
	leases, err := r.start().Allocate(t.Context(), as, 30)
	r.refused("more than the pool", err, model.ErrResources)
	check.Equal(t, "granted", len(leases), 20)
	held := r.Held(as)
	check.OK(t, r.Expire(t.Context(), inCore(held[7])))
	for i, o := range r.Refresh(t.Context(), as, held) {
		check.Is(t, "a refresh", o.Err, map[bool]error{true: model.ErrUnknownTMGI}[i == 7])
	}
	r.told("expired")
	check.OK(t, r.Release(t.Context(), as, held[:1])[0].Err)
	check.Eventually(t, "it is given back", func() bool { return len(r.sent("DELETE")) > 0 })
	check.Equal(t, "the release", r.sent("DELETE"), []string{
		"DELETE /nmbsmf-tmgi/v1/tmgi?tmgi-list=" + url.QueryEscape(`[{"mbsServiceId":"`+inCore(held[0]).ServiceID+`",`+plmnJSON+`}]`) + " ",
	})
}

func TestNonsenseForTMGIs(t *testing.T) {
	r := newRig(t, issuing, standin.Options{Quirks: standin.Quirks{SerialTMGIs: true}}).start()
	next := 0
	list := func(expires string) string {
		return fmt.Sprintf(`{"tmgiList":[{"mbsServiceId":"%06X",%s}],"expirationTime":%q}`, next, plmnJSON, expires)
	}
	// A TMGI that comes with a useless expiry is given back.
	for _, c := range [][2]string{{"tomorrow", "is not a time"}, {"2001-01-01T00:00:00Z", "compare the clocks"}} {
		next++
		r.failing(1, "allocate", standin.Fault{Body: list(c[0])})
		_, err := r.Allocate(t.Context(), as, 1)
		check.Contains(t, fmt.Sprint(err), c[1])
		check.Eventually(t, "it is given back", func() bool { return len(r.TMGIs(false)) == 0 })
	}
	next++
	r.failing(1, "allocate", standin.Fault{Body: list("2999-01-01T02:00:00.5+02:00")})
	check.Equal(t, "the longest life", time.Until(check.Must(r.Allocate(t.Context(), as, 1))[0].Expires).Round(time.Hour), 19*24*time.Hour)
	for body, want := range map[string]string{
		`[]`: "unreadable", `{"tmgiList":[],"expirationTime":"2999-01-01T00:00:00Z"}`: "no new TMGI",
		`{"tmgiList":[{"mbsServiceId":"1","plmnId":{"mcc":"001","mnc":"1"}}],"expirationTime":"2999-01-01T00:00:00Z"}`: "is not a TMGI",
	} {
		r.failing(-1, "allocate", standin.Fault{Body: body})
		_, err := r.Allocate(t.Context(), as, 1)
		r.refused(want, err, nil)
		check.Contains(t, err.Error(), want)
	}
}

func TestTheLengthOfAnMNCIsKept(t *testing.T) {
	for _, text := range []string{"00000A-001-01", "00000A-001-001", "FFFFFF-310-410"} {
		j := tmgiToJSON(check.Must(tmgimap.Parse(text)))
		check.Equal(t, "on the wire", j.ServiceID+"-"+j.PLMN.MCC+"-"+j.PLMN.MNC, text)
		check.Equal(t, "and back", check.Must(j.parse()).String(), text)
	}
}

func TestATMGIThatRunsOut(t *testing.T) {
	r := newRig(t, issuing, standin.Options{Silent: true, Lifetime: 2 * time.Second}).start()
	r.up(none, 1)
	r.told("terminated expiry", "expired")
	r.empties()
}

func TestASideTMGIIsKeptAlive(t *testing.T) {
	r := newRig(t, bySSM, standin.Options{Lifetime: time.Second}).start()
	r.up(none, 1)
	check.Eventually(t, "it is refreshed again and again", func() bool { return r.Calls()["refresh"] >= 3 })
	check.Contains(t, r.sent("POST /nmbsmf-tmgi")[2], r.only().TMGI.ServiceID)
}
