package apiserver

import (
	"cmp"
	"fmt"
	"net/http"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

func (s *server) listTMGIs(r *request, term *Term) (api.Page[api.TMGI], error) {
	page := newPager[api.TMGI](r)
	after := queryParam(r, "after", tmgimap.Parse, tmgimap.TMGI{})
	peer := r.peer()
	words := r.search()
	if err := r.validate(); err != nil {
		return api.Page[api.TMGI]{}, err
	}
	err := fillLongList(s, r, page, func() { term.fillTMGIPage(page, peer, words, after) })
	return page.page(), err
}

// fillTMGIPage offers a page the TMGIs that match a peer and a search.
func (t *Term) fillTMGIPage(page *pager[api.TMGI], peer string, words search, after tmgimap.TMGI) {
	first := after
	if page.counting {
		first = tmgimap.TMGI{}
	}
	for snapshot := range t.Rules.SnapshotsFrom(first) {
		fields := func() []string { return t.tmgiSearchFields(snapshot) }
		if !matchesFilter(peer, string(snapshot.Owner)) || !words.matches(fields) {
			continue
		}
		isPastStart := !after.IsValid() || snapshot.TMGI.Compare(after) > 0
		build := func() (api.TMGI, string) { return t.describeTMGI(snapshot), snapshot.TMGI.String() }
		wantsMore := page.offer(isPastStart, build)
		if !wantsMore {
			return
		}
	}
}

func (t *Term) tmgiSearchFields(snapshot bearer.TMGISnapshot) []string {
	return []string{
		snapshot.TMGI.String(),
		snapshot.TMGI.Hex(),
		string(snapshot.Owner),
		t.Mapping.IPv4(snapshot.TMGI).Group.String(),
		t.Mapping.IPv6(snapshot.TMGI).Group.String(),
	}
}

func (s *server) getTMGI(r *request, term *Term) (api.TMGI, error) {
	tmgi := r.tmgi()
	if err := r.validate(); err != nil {
		return api.TMGI{}, err
	}
	snapshot, found := term.Rules.Snapshot(tmgi)
	if !found {
		return api.TMGI{}, errNotAllocated(tmgi)
	}
	return term.describeTMGI(snapshot), nil
}

func errNotAllocated(tmgi tmgimap.TMGI) error {
	return newHTTPError(http.StatusNotFound, fmt.Sprintf("no AS holds TMGI %s", tmgi))
}

func (t *Term) describeTMGI(snapshot bearer.TMGISnapshot) api.TMGI {
	described := api.TMGI{
		TMGI:    snapshot.TMGI,
		Hex:     snapshot.TMGI.Hex(),
		Peer:    string(snapshot.Owner),
		State:   "held",
		Source:  cmp.Or(snapshot.Source, "local"),
		Expires: wallClock(snapshot.Expires),
		Flows:   []uint16{},
		IPv4:    api.Channel(t.Mapping.IPv4(snapshot.TMGI)),
		IPv6:    api.Channel(t.Mapping.IPv6(snapshot.TMGI)),
	}
	if snapshot.Ending {
		described.State = "ending"
	}
	for _, b := range snapshot.Bearers {
		if b.State != model.Ending {
			described.Flows = append(described.Flows, b.Flow)
		}
	}
	return described
}

// wallClock converts a time that has a monotonic reading to what the wall clock now makes of it. The two
// differ if the wall clock has been stepped since the time was taken.
func wallClock(t time.Time) time.Time {
	if t.IsZero() {
		return t
	}
	now := time.Now()
	return now.Add(t.Sub(now)).Round(time.Second).UTC()
}
