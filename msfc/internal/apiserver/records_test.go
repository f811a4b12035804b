package apiserver

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
)

func TestRecordsAndTheReportAreServedInAnyRole(t *testing.T) {
	r := newRig(t, reader, administrator)
	ended := r.activate(as1, voice(1))
	r.activate(as2, voice(2))
	r.token = administrator
	r.call(http.StatusOK, http.MethodDelete, fmt.Sprint("/bearers/", ended.TMGI, "/1"))
	r.token = reader
	r.set(func() { r.standby = true })

	act := fetch[api.Records](r, "/records?user="+administrator).Items[0]
	check.Equal(t, "the act", act.Text+" for "+act.Peer, "end bearer by chief: done for "+as1)
	check.Contains(t, act.From, "127.0.0.1:")

	totals := map[string]int{
		"":                               3,
		"kind=bearer,outage":             2,
		"kind=bearer&live_bearers=false": 1,
		"peer=AS1.example.net":           2,
		"tmgi=" + ended.TMGI.Hex():       2,
		"target=n6mb&sai=2":              1,
		"cause=operator":                 1,
		"search=END+chief":               1,
		"until=2001-01-01T00:00:00Z":     0,
	}
	for query, want := range totals {
		check.Equal(t, "records with "+query, fetch[api.Records](r, "/records?"+query).Total, want)
	}
	first := fetch[api.Records](r, "/records?limit=2")
	check.Equal(t, "the second page", len(fetch[api.Records](r, "/records?after="+first.Next).Items), 1)

	report := fetch[api.Report](r, "/report?by=as")
	check.Equal(t, "rows", len(report.Items), 2)
	check.Equal(t, "a whole day is covered", report.Complete, false)

	mistakes := map[string]string{
		"/records?kind=call":                                            "kind:",
		"/records?after=1":                                              "not the ID of a record",
		"/records?since=yesterday":                                      "not a time such as",
		"/report?since=0000-01-01T00:00:00Z":                            "not in the years",
		"/records?until=0001-01-01T00:00:00Z":                           "not in the years",
		"/report?by=zone":                                               "by:",
		"/report?since=2999-01-01T00:00:00Z":                            "in the future",
		"/report?since=2020-01-02T00:00:00Z&until=2020-01-01T00:00:00Z": "must be later",
	}
	for path, want := range mistakes {
		check.Contains(t, r.call(http.StatusBadRequest, http.MethodGet, path), want)
	}
}
