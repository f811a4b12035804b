package apiserver

import (
	"cmp"
	"fmt"
	"net/http"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

func (s *server) listTMGIs(r *request, term *Term) (api.Page[api.TMGI], error) {
	list := longList{limit: r.limit(), key: func(p health.Position) string { return p.TMGI.String() }}
	list.after.TMGI = queryParam(r, "after", tmgimap.Parse, tmgimap.TMGI{})
	peer := r.peer()
	filter := health.TMGIFilter{Unused: queryParam(r, "unused", config.Bool, false)}
	words := r.search()
	if err := r.validate(); err != nil {
		return api.Page[api.TMGI]{}, err
	}

	exact, isExact := words.exactID(term.Mapping)
	if isExact {
		filter.TMGI = exact.TMGI
		words = nil
	}
	ofNames, ofNumbers := words.split()
	filter.Owners = func(owner model.Owner) bool {
		fields := func() []string { return []string{string(owner)} }
		return matchesFilter(peer, string(owner)) && ofNames.matches(fields)
	}
	if len(ofNumbers) > 0 {
		list.matches = func(id model.ID) bool {
			snapshot, found := term.Rules.Snapshot(id.TMGI)
			return found && ofNumbers.matches(func() []string { return term.tmgiSearchFields(snapshot) })
		}
	}
	list.read = func(after health.Position, limit int) health.Page { return term.Health.TMGIs(filter, after, limit) }
	page, next, err := s.readPage(r, list)

	items := []api.TMGI{}
	for _, match := range page.Matches {
		if snapshot, found := term.Rules.Snapshot(match.TMGI); found {
			items = append(items, term.describeTMGI(snapshot))
		}
	}
	return api.Page[api.TMGI]{Items: items, Total: page.Total, Next: next}, err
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
