package apiserver

import (
	"net/http"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/test/check"
)

func TestAlarmsArePagedFilteredAndCountedOnAStandbyToo(t *testing.T) {
	r := newRig(t)
	r.alarms.Set("test", []alarm.Condition{
		{Kind: alarm.RefusedMedia, Subject: as1, Severity: api.SeverityMinor, Text: "from 192.0.2.99", Peer: as1},
		{Kind: alarm.Target, Subject: "upf", Severity: api.SeverityCritical, Text: "is dead", Target: "upf"},
		{Kind: alarm.Target, Subject: "lte", Severity: api.SeverityMajor},
	})
	r.set(func() { r.standby = true })

	subjects := func(query string) string {
		var all []string
		page := api.Page[api.Alarm]{Next: "0"}
		for page.Next != "" {
			page = fetch[api.Page[api.Alarm]](r, "/alarms?limit=1&after="+page.Next+"&"+query)
			for _, a := range page.Items {
				all = append(all, a.Subject)
			}
		}
		check.Equal(t, "the total of "+query, page.Total, len(all))
		return strings.Join(all, " ")
	}
	queries := map[string]string{
		"":                  "upf lte " + as1,
		"severity=major":    "lte",
		"kind=target":       "upf lte",
		"peer=" + as1:       as1,
		"search=192.0.2.99": as1,
		"kind=clock":        "",
	}
	for query, want := range queries {
		check.Equal(t, query, subjects(query), want)
	}
	check.Contains(t, r.call(http.StatusBadRequest, http.MethodGet, "/alarms?severity=dire"), "critical, major")
	check.Contains(t, r.call(http.StatusBadRequest, http.MethodGet, "/alarms?kind=targets"), "target, user_plane")

	counts := fetch[api.Status](r, "/status").Alarms
	check.Equal(t, "counts", counts, map[api.Severity]int{"critical": 1, "major": 1, "minor": 1, "warning": 0})

	var events []api.Event
	check.Eventually(t, "each raise is an event", func() bool {
		events = fetch[api.Page[api.Event]](r, "/events?kind=alarm").Items
		return len(events) == 3
	})
	check.Equal(t, "the event", []string{events[0].Kind, events[0].Target}, []string{"alarm_raised", "upf"})
	check.Contains(t, events[0].Text, "alarm raised: is dead (severity critical")
}
