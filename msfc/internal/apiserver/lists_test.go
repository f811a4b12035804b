package apiserver

import (
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// activateMixedBearers makes these bearers, named by service ID and flow: 100/1 on both radios, 101/1 on
// 5G, 101/2 on LTE, 102/1 scheduled, and 103/1 without its LTE leg.
func (r *rig) activateMixedBearers() {
	r.activate(as1, voice(1))
	second := voice(3)
	second.TMGI = r.activate(as1, voice(2)).TMGI
	r.activate(as1, second)
	later := voice(1)
	later.Start = time.Now().Add(time.Minute)
	r.activate(as2, later)
	r.set(func() { r.lteErr = errBroken })
	r.activate(as2, voice(1))
}

func TestBearersAreFiltered(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	bearersByQuery := map[string]string{
		"":                                "100/1 101/1 101/2 102/1 103/1 ",
		"peer=AS2.Example.NET":            "102/1 103/1 ",
		"tmgi=00010100f110":               "101/1 101/2 ",
		"tmgi=ABCDEF-001-01":              "",
		"target=n6mb":                     "101/1 ",
		"user_plane=" + node:              "100/1 101/1 101/2 102/1 103/1 ",
		"user_plane=127.0.0.2":            "100/1 101/1 101/2 102/1 103/1 ",
		"user_plane=other":                "",
		"state=scheduled":                 "102/1 ",
		"health=degraded":                 "103/1 ",
		"health=idle":                     "102/1 ",
		"network=lte":                     "101/2 ",
		"network=both":                    "100/1 ",
		"network=5g&peer=" + as1:          "101/1 ",
		"search=232.0.1.1":                "101/1 101/2 ",
		"search=AS1+upf":                  "100/1 101/1 ",
		"search=:20002":                   "101/2 ",
		"sai=3":                           "101/2 ",
		"sai=1&peer=" + as2:               "102/1 103/1 ",
		"sai=2&tmgi=000101-001-01":        "101/1 ",
		"sai=4":                           "",
		"search=000101-001-01+/+2":        "101/2 ",
		"search=(10.0.241.16,+232.0.1.1)": "101/1 101/2 ",
		"search=[10.0.241.16,232.0.1.3]":  "103/1 ",
		"search=198.51.100.4:3868":        "100/1 101/2 102/1 103/1 ",
		"search=198.51.100.4:5000+as1":    "100/1 101/2 ",
		"search=.*":                       "",
		"search=&peer=":                   "100/1 101/1 101/2 102/1 103/1 ",
		"after=000101-001-01/1&limit=2":   "101/2 102/1 ",
	}

	for query, want := range bearersByQuery {
		check.Equal(t, query, r.bearerKeys(query), want)
	}

	page := fetch[api.Bearers](r, "/bearers?limit=1")
	check.Equal(t, "the total", page.Total, 5)
	check.Equal(t, "by health", page.Health,
		map[api.Health]int{api.Up: 3, api.Degraded: 1, api.Down: 0, api.Unknown: 0, api.Idle: 1})
	check.Equal(t, "by radio", page.Networks, map[api.Network]int{api.LTE: 1, api.Both: 1, api.FiveG: 2})
	check.Equal(t, "the counts", *fetch[api.Status](r, "/status").Counts, api.Counts{
		TMGIs:          4,
		Bearers:        4,
		Scheduled:      1,
		Peers:          2,
		PeersConnected: 2,
		UserPlanes:     1,
		UserPlanesUp:   1,
	})

	last := model.ID{TMGI: check.Must(tmgimap.Parse("000103-001-01")), Flow: 1}
	check.OK(t, r.service.Deactivate(t.Context(), as2, last))
	for _, query := range []string{"unused=true", "search=000103-001-01/1", "search=(10.0.241.16,232.0.1.3)"} {
		found := fetch[api.Page[api.TMGI]](r, "/tmgis?"+query).Items
		check.Equal(t, "the TMGIs for "+query, len(found), 1)
		check.Equal(t, "the TMGI for "+query, found[0].TMGI.ServiceID(), 0x103)
	}

	tmgis := fetch[api.Page[api.TMGI]](r, "/tmgis?peer="+as1+"&after=000100-001-01")
	check.Equal(t, "the peer's TMGIs", tmgis.Total, 2)
	check.Equal(t, "those on the page", len(tmgis.Items), 1)
	check.Equal(t, "the flows", tmgis.Items[0].Flows, []uint16{1, 2})
	check.Equal(t, "the channel", fmt.Sprint(tmgis.Items[0].IPv4), "{10.0.241.16 232.0.1.1}")
	check.Equal(t, "one TMGI", fetch[api.TMGI](r, "/tmgis/00010100F110").Flows, []uint16{1, 2})
}

func TestBearersAreSortedByPriorityAcrossPages(t *testing.T) {
	r := newRig(t)
	for _, level := range []uint8{5, 0, 1, 12, 5, 1} {
		a := voice(2)
		a.QoS.ARP.Level = level
		r.activate(as1, a)
	}
	for _, query := range []string{"sort=priority", "sort=priority&search=001-01"} {
		var keys, after string
		for range 3 {
			page := fmt.Sprint(query, "&limit=2&after=", after)
			keys += r.bearerKeys(page)
			after = fetch[api.Bearers](r, "/bearers?"+page).Next
		}
		check.Equal(t, query, keys, "102/1 105/1 100/1 104/1 103/1 101/1 ")
		check.Equal(t, "the page after the last", after, "")
	}
}

func TestBearersAreFoundByTheirDrops(t *testing.T) {
	r := newRig(t)
	r.activate(as1, voice(2))
	b := r.activate(as1, voice(2))
	r.set(func() { r.packets[b.ID] = 10 })
	check.Equal(t, "over their rate", r.bearerKeys("dropped=over_rate"), "101/1 ")
	check.Equal(t, "too big", r.bearerKeys("dropped=too_big"), "")
}

func TestCountersGoToTheLegsThatCarry(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	for _, b := range fetch[api.Bearers](r, "/bearers").Items {
		r.set(func() { r.packets[model.ID{TMGI: b.TMGI, Flow: b.Flow}] = 10 })
	}

	degraded := fetch[api.Bearer](r, "/bearers/000103-001-01/1")
	missing := degraded.Legs[0]
	check.Equal(t, "the missing leg", missing.Target, "lte")
	check.Equal(t, "its health", missing.Health, api.Down)
	check.Equal(t, "its reason", missing.Why, "it is broken")
	check.Equal(t, "its counters", missing.Sent, nil)
	// The fake user plane gives a leg's index among those that it has as the leg's bytes.
	working := degraded.Legs[1]
	check.Equal(t, "the working leg", working.Target, "upf")
	check.Equal(t, "its index at the user plane", working.Sent.Bytes, 0)
	check.Equal(t, "the drops", degraded.Counters.Dropped, map[string]uint64{"over_rate": 1})

	healthy := fetch[api.Bearer](r, "/bearers/000100-001-01/1")
	check.Equal(t, "received", healthy.Counters.Received, pfcp.Tally{Packets: 10, Bytes: 1000})
	check.Equal(t, "sent by both legs", healthy.Counters.Sent, pfcp.Tally{Packets: 18, Bytes: 1})
	check.Equal(t, "sent by the second", healthy.Legs[1].Sent, &pfcp.Tally{Packets: 9, Bytes: 1})

	r.set(func() { r.countersErr = errBroken })
	uncounted := fetch[api.Bearers](r, "/bearers").Items[0]
	check.Equal(t, "the counters from a silent user plane", uncounted.Counters, nil)
	check.Equal(t, "the reason", uncounted.NoCounters, "it is broken")
	userPlane := fetch[api.Page[api.UserPlane]](r, "/user-planes").Items[0]
	check.Equal(t, "the reason that it has no totals", userPlane.NoCounters, "it is broken")
	notAsked := fetch[api.Bearers](r, "/bearers?counters=false").Items[0]
	check.Equal(t, "the reason if no counters were asked for", notAsked.NoCounters, "")
}

func TestOnlyOneBearerListsItsCells(t *testing.T) {
	r := newRig(t)
	a := voice(1)
	a.Area.Cells = []area.Cell{{PLMN: check.Must(tmgimap.ParsePLMN("001-01")), ID: 0xA1}}
	r.activate(as1, a)

	listed := fetch[api.Bearers](r, "/bearers").Items[0]
	check.Equal(t, "the count in a list", listed.CellCount, 1)
	check.Equal(t, "the cells in a list", len(listed.Cells), 0)
	check.Equal(t, "alone", fetch[api.Bearer](r, "/bearers/000100-001-01/1").Cells, []string{"00000A1-001-01"})
}

func TestHealthFollowsLinksAndUserPlanes(t *testing.T) {
	r := newRig(t)
	targets := func() (text string) {
		for _, n := range fetch[api.Page[api.Target]](r, "/targets").Items {
			text += fmt.Sprintf("%s %s %s %d/%d %s; ", n.Name, n.Type, n.Health, n.LegsUp, n.Legs, n.Why)
		}
		return text
	}
	check.Equal(t, "without legs", targets(), "lte mbms-gw up 0/0 ; n6mb multicast idle 0/0 ; upf tunnel idle 0/0 ; ")

	r.activateMixedBearers()
	for range 300 {
		r.activate(as1, voice(2))
	}
	r.set(func() {
		r.linkDown = "interface n6 is down"
		r.usageQueries = 0
	})
	check.Eventually(t, "the link shows", func() bool {
		return fetch[api.Bearers](r, "/bearers?counters=false&limit=1").Health[api.Degraded] == 302
	})
	check.Equal(t, "targets", targets(),
		"lte mbms-gw degraded 2/3 it is broken; "+
			"n6mb multicast down 0/301 interface n6 is down; "+
			"upf tunnel up 303/303 ; ")
	check.Equal(t, "queries to the user plane", readLocked(r.fakes, &r.usageQueries), 0)
	check.Equal(t, "targets that are down", fetch[api.Page[api.Target]](r, "/targets?health=down").Total, 1)

	r.set(func() { r.node.State = health.NodeDown })
	page := fetch[api.Bearers](r, "/bearers?limit=1")
	check.Equal(t, "down without the user plane", page.Health[api.Down], 304)
	check.Equal(t, "by radio", page.Networks, map[api.Network]int{api.LTE: 0, api.Both: 0, api.FiveG: 0})
	check.Equal(t, "the reason", page.Items[0].Why, "its user plane is not associated")
	check.Equal(t, "its leg, which XDP may still serve", page.Items[0].Legs[0].Health, api.Unknown)
	check.Equal(t, "targets that are up", fetch[api.Page[api.Target]](r, "/targets?health=up").Total, 0)
}

func TestPeersArePagedAndARemovedOneShows(t *testing.T) {
	r := newRig(t)
	r.activateMixedBearers()
	first := fetch[api.Page[api.Peer]](r, "/peers?limit=1")
	check.Equal(t, "the total", first.Total, 2)
	check.Equal(t, "where the next page starts", first.Next, as1)
	peer := first.Items[0]
	check.Equal(t, "the first peer's TMGIs", peer.TMGIs, 2)
	check.Equal(t, "its bearers", peer.Bearers, 3)
	check.Equal(t, "its bit rate", peer.GuaranteedBitrate, 192_000)

	second := fetch[api.Page[api.Peer]](r, "/peers?limit=1&after="+first.Next)
	check.Equal(t, "the second", second.Items[0].Host, as2)
	check.Equal(t, "the page after it", second.Next, "")
	check.Equal(t, "by state", fetch[api.Page[api.Peer]](r, "/peers?state=via_agent&search=example").Total, 1)

	r.set(func() { r.peers = r.peers[1:] })
	removed := fetch[api.Page[api.Peer]](r, "/peers?state=disconnected").Items[0]
	check.Equal(t, "the kind of one that was removed", removed.Kind, kindRemoved)
}

func TestPagesLoseAndRepeatNothingWhileBearersComeAndGo(t *testing.T) {
	r := newRig(t)
	random := rand.New(rand.NewPCG(1, 2))
	var live []model.ID
	for range 200 {
		second := voice(3)
		second.TMGI = r.activate(as1, voice(2)).TMGI
		live = append(live, model.ID{TMGI: second.TMGI, Flow: 1}, r.activate(as1, second).ID)
	}

	seen := map[model.ID]int{}
	var after string
	for {
		limit := 1 + random.IntN(20)
		page := fetch[api.Bearers](r, fmt.Sprintf("/bearers?counters=false&limit=%d&after=%s", limit, after))
		for _, b := range page.Items {
			seen[model.ID{TMGI: b.TMGI, Flow: b.Flow}]++
		}
		after = page.Next
		if after == "" {
			break
		}
		// One of the two that go is the very one that the next page starts after.
		for _, id := range []model.ID{check.Must(parseBearerKey(after)).ID, live[random.IntN(len(live))]} {
			_ = r.service.Deactivate(t.Context(), as1, id) // They may be the same.
			live = slices.DeleteFunc(live, func(other model.ID) bool { return other == id })
		}
		r.activate(as2, voice(1))
	}

	for _, id := range live {
		check.Equal(t, fmt.Sprint("times that ", id, " was listed"), seen[id], 1)
	}
}

func TestBadRequestsAreExplained(t *testing.T) {
	r := newRig(t)
	errorByPath := map[string]string{
		"/bearers?limit=0":                             "limit: ",
		"/peers?limit=0":                               "limit: ",
		"/bearers?limit=1001":                          "1000",
		"/bearers?helth=down":                          `unknown parameter \"helth\"`,
		"/bearers?health=bad":                          "up, degraded, down, idle",
		"/bearers?peer=a&peer=b":                       "more than once",
		"/bearers?sort=priority&after=000100-001-01/1": "another order",
		"/bearers?sai=65536":                           "sai: ",
		"/bearers?after=7":                             "TMGI/FLOW",
		"/bearers?search=%zz":                          "invalid URL escape",
		"/bearers?search=" + strings.Repeat("x", 257):  "limit of 256",
		"/bearers/000100-001-01/65536":                 "flow: ",
		"/tmgis/123":                                   "tmgi: ",
		"/tmgis/00010000F110/diagnosis?window=1h":      "window: ",
	}

	for path, want := range errorByPath {
		check.Contains(t, r.call(http.StatusBadRequest, http.MethodGet, path), want)
	}

	check.Contains(t, r.call(http.StatusNotFound, http.MethodGet, "/tmgis/00010000F110"),
		"no AS holds TMGI 000100-001-01")
	check.Contains(t, r.call(http.StatusNotFound, http.MethodGet, "/bearers/00010000F110/1"), "no bearer with flow 1")
	check.Contains(t, r.call(http.StatusNotFound, http.MethodGet, "/nothing"), "no such route")
	check.Contains(t, r.call(http.StatusMethodNotAllowed, http.MethodGet, "/reload"), "takes POST")
}

func TestAStandbyNamesTheLeader(t *testing.T) {
	r := newRig(t)
	r.set(func() { r.standby = true })

	status := fetch[api.Status](r, "/status")
	check.Equal(t, "the role", status.Role, "standby")
	check.Equal(t, "the leader", status.Leader, "msfc-b.example.net")
	check.Equal(t, "the counts", status.Counts, nil)

	servedByStandby := []string{
		"/openapi.yaml", "/status", "/events", "/events/stream", "/reload", "/log-level", "/alarms", "/trace",
		"/records", "/report",
	}
	for _, route := range new(server).routes() {
		path := examplePath(route.path)
		if !slices.Contains(servedByStandby, path) {
			check.Contains(t, r.call(http.StatusServiceUnavailable, route.method, path),
				`"leader":"msfc-b.example.net"`, "ask the leader, msfc-b")
		}
	}
}

func FuzzQueries(f *testing.F) {
	r := newRig(f)
	r.activateMixedBearers()
	s := newServer(Options{Events: r.events, Term: r.term})
	f.Add("limit=2&after=000100-001-01/1&search=as1+upf&health=up")
	f.Add("recent=1&kind=leg&tmgi=00010300F110&peer=as2.example.net")
	handlers := []http.HandlerFunc{
		leaderJSON(s, s.listBearers), leaderJSON(s, s.listTMGIs), leaderJSON(s, s.listPeers), jsonHandler(s.listEvents),
	}
	f.Fuzz(func(t *testing.T, query string) {
		for _, handler := range handlers {
			w := httptest.NewRecorder()
			handler(w, &http.Request{URL: &url.URL{RawQuery: query}})
			if w.Code != http.StatusOK && w.Code != http.StatusBadRequest {
				t.Fatalf("status %d: %s", w.Code, w.Body)
			}
		}
	})
}
