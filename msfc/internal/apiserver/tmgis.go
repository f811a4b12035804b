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

func (s *server) tmgis(r *request, t *Term) (api.Page[api.TMGI], error) {
	page := newPager[api.TMGI](r)
	after := parameter(r, "after", tmgimap.Parse, tmgimap.TMGI{})
	peer := r.peer()
	words := r.search()
	if err := r.mistake(); err != nil {
		return api.Page[api.TMGI]{}, err
	}
	err := fillLong(s, r, page, func() {
		first := after
		if page.counting {
			first = tmgimap.TMGI{}
		}
		for h := range t.Rules.HoldingsFrom(first) {
			if !passes(peer, string(h.Owner)) || !words.finds(func() []string { return t.tmgiFields(h) }) {
				continue
			}
			past := !after.IsValid() || h.TMGI.Compare(after) > 0
			wantsMore := page.offer(past, func() (api.TMGI, string) { return t.tmgi(h), h.TMGI.String() })
			if !wantsMore {
				return
			}
		}
	})
	return page.page(), err
}

func (t *Term) tmgiFields(h bearer.Holding) []string {
	return []string{h.TMGI.String(), h.TMGI.Hex(), string(h.Owner), t.Mapping.IPv4(h.TMGI).Group.String(), t.Mapping.IPv6(h.TMGI).Group.String()}
}

func (s *server) tmgi(r *request, t *Term) (api.TMGI, error) {
	tmgi := r.tmgi()
	h, held := t.Rules.Holding(tmgi)
	err := r.mistake()
	if err != nil || !held {
		return api.TMGI{}, cmp.Or(err, notHeld(tmgi))
	}
	return t.tmgi(h), nil
}

func notHeld(tmgi tmgimap.TMGI) error {
	return refuse(http.StatusNotFound, fmt.Sprintf("no AS holds TMGI %s", tmgi))
}

func (t *Term) tmgi(h bearer.Holding) api.TMGI {
	v := api.TMGI{
		TMGI: h.TMGI, Hex: h.TMGI.Hex(), Peer: string(h.Owner), State: "held", Source: cmp.Or(h.Source, "local"), Expires: onTheClock(h.Expires),
		Flows: []uint16{}, IPv4: api.Channel(t.Mapping.IPv4(h.TMGI)), IPv6: api.Channel(t.Mapping.IPv6(h.TMGI)),
	}
	if h.Ending {
		v.State = "ending"
	}
	for _, b := range h.Bearers {
		if b.State != model.Ending {
			v.Flows = append(v.Flows, b.Flow)
		}
	}
	return v
}

// onTheClock returns a time as the wall clock now has it, which may have been stepped since.
func onTheClock(t time.Time) time.Time {
	if t.IsZero() {
		return t
	}
	now := time.Now()
	return now.Add(t.Sub(now)).Round(time.Second).UTC()
}
