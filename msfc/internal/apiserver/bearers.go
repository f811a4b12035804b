package apiserver

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// bearerEntry is a bearer together with the state of its TMGI.
type bearerEntry struct {
	model.Bearer
	snapshot bearer.TMGISnapshot
}

func (t *Term) findBearer(id model.ID) (bearerEntry, bool) {
	snapshot, _ := t.Rules.Snapshot(id.TMGI) // A free TMGI gives the zero value, which has no bearers.
	b, found := snapshot.Bearer(id.Flow)
	return bearerEntry{Bearer: b, snapshot: snapshot}, found
}

// The orders of the list of bearers.
const (
	sortByTMGI     = "tmgi"
	sortByPriority = "priority"
)

func (r *request) bearerFilter(term *Term) health.Filter {
	return health.Filter{
		TMGI:    queryParam(r, "tmgi", tmgimap.Parse, tmgimap.TMGI{}),
		Owner:   model.Owner(r.peer()),
		Target:  queryParam(r, "target", config.Text, ""),
		Node:    queryParam(r, "user_plane", term.resolveNodeName, ""),
		State:   queryParam(r, "state", config.OneOf(model.Scheduled, model.Active, model.Ending), ""),
		Health:  r.health(),
		Network: queryParam(r, "network", config.OneOf(api.LTE, api.FiveG, api.Both), ""),
		Dropped: queryParam(r, "dropped", config.Text, ""),
		SAI:     r.sai(),
	}
}

// bearerList reads the parameters that select and order bearers.
func (r *request) bearerList(term *Term) longList {
	list := longList{limit: r.limit(), key: bearerKey}
	list.after = queryParam(r, "after", parseBearerKey, health.Position{})
	byPriority := queryParam(r, "sort", config.OneOf(sortByTMGI, sortByPriority), sortByTMGI) == sortByPriority
	if list.after.TMGI.IsValid() && byPriority != (list.after.Rank != 0) {
		r.fail(errors.New("after: belongs to a list in another order"))
	}
	filter := r.bearerFilter(term)
	list.read = func(after health.Position, limit int) health.Page {
		return term.Health.Bearers(filter, byPriority, after, limit)
	}

	words := r.search()
	exact, isExact := words.exactID(term.Mapping)
	if isExact {
		filter.TMGI = cmp.Or(filter.TMGI, exact.TMGI)
		list.matches = func(id model.ID) bool { return id.TMGI == exact.TMGI && matchesFilter(exact.Flow, id.Flow) }
		return list
	}

	v := term.Health.View()
	ofNames, ofNumbers := words.split()
	if len(ofNames) > 0 {
		filter.Names = func(owner model.Owner, node string, targets []string) bool {
			return ofNames.matches(func() []string { return nameSearchFields(v, owner, node, targets) })
		}
	}
	if len(ofNumbers) > 0 {
		list.matches = func(id model.ID) bool {
			b, found := term.findBearer(id)
			return found && ofNumbers.matches(func() []string { return term.bearerSearchFields(v, b) })
		}
	}
	return list
}

func (s *server) listBearers(r *request, term *Term) (api.Bearers, error) {
	list := r.bearerList(term)
	withCounters := queryParam(r, "counters", config.Bool, true)
	if err := r.validate(); err != nil {
		return api.Bearers{}, err
	}
	page, next, err := s.readPage(r, list)
	if err != nil {
		return api.Bearers{}, err
	}

	var bearers []bearerEntry
	for _, match := range page.Matches {
		if b, found := term.findBearer(match.ID); found {
			bearers = append(bearers, b)
		}
	}
	readings := make([]*reading, len(bearers))
	if withCounters {
		readings = s.readCounters(r.Context(), term, bearers)
	}

	items := make([]api.Bearer, len(bearers))
	err = s.listing.do(r.Context(), func() {
		v := term.Health.View()
		for i, b := range bearers {
			items[i] = describeBearer(v, b, readings[i])
		}
	})
	return api.Bearers{
		Page:     api.Page[api.Bearer]{Items: items, Total: page.Total, Next: next},
		Health:   page.Health,
		Networks: page.Networks,
	}, err
}

// bearerKey formats a position as TMGI/FLOW, or as PRIORITY/TMGI/FLOW in a list that is sorted by priority.
func bearerKey(p health.Position) string {
	key := fmt.Sprint(p.TMGI, "/", p.Flow)
	if p.Rank != 0 {
		key = fmt.Sprint(p.Rank, "/", key)
	}
	return key
}

// parseBearerKey reads what [bearerKey] has written.
func parseBearerKey(text string) (p health.Position, err error) {
	parts := strings.Split(text, "/")
	if len(parts) == 3 {
		p.Rank, err = config.Number[uint8](1, 255)(parts[0])
		parts = parts[1:]
	}
	if err != nil || len(parts) != 2 {
		return p, errors.New(`want TMGI/FLOW, as in the member "next" of the previous page`)
	}
	p.TMGI, err = tmgimap.Parse(parts[0])
	if err != nil {
		return p, err
	}
	p.Flow, err = parseFlow(parts[1])
	return p, err
}

func (s *server) getBearer(r *request, term *Term) (api.Bearer, error) {
	id := r.bearerID()
	if err := r.validate(); err != nil {
		return api.Bearer{}, err
	}
	b, found := term.findBearer(id)
	if !found {
		return api.Bearer{}, errNoBearer(id)
	}
	readings := s.readCounters(r.Context(), term, []bearerEntry{b})
	described := describeBearer(term.Health.View(), b, readings[0])
	for _, cell := range b.Area.Cells {
		described.Cells = append(described.Cells, cell.String())
	}
	return described, nil
}

func errNoBearer(id model.ID) error {
	return newHTTPError(http.StatusNotFound, fmt.Sprintf("TMGI %s has no bearer with flow %d", id.TMGI, id.Flow))
}
