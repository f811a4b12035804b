package apiserver

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// held is a bearer with its TMGI.
type held struct {
	model.Bearer
	holding bearer.Holding
}

// everyBearer yields them in order: those of one TMGI if it is valid, or else all.
func (t *Term) everyBearer(only tmgimap.TMGI) iter.Seq[held] { return t.bearersFrom(only, model.ID{}) }

// bearersFrom is everyBearer without those before first, if that is not zero.
func (t *Term) bearersFrom(only tmgimap.TMGI, first model.ID) iter.Seq[held] {
	holdings := t.Rules.HoldingsFrom(first.TMGI)
	if only.IsValid() {
		h, _ := t.Rules.Holding(only) // One that is free has no bearers.
		holdings = slices.Values([]bearer.Holding{h})
	}
	return func(yield func(held) bool) {
		for h := range holdings {
			start, _ := slices.BinarySearchFunc(h.Bearers, first, func(b model.Bearer, id model.ID) int { return compareIDs(b.ID, id) })
			for _, b := range h.Bearers[start:] {
				if !yield(held{b, h}) {
					return
				}
			}
		}
	}
}

// compareIDs puts the zero ID before any bearer's.
func compareIDs(a, b model.ID) int {
	if !b.TMGI.IsValid() {
		return +1
	}
	return cmp.Or(a.TMGI.Compare(b.TMGI), cmp.Compare(a.Flow, b.Flow))
}

type bearerFilter struct {
	tmgi               tmgimap.TMGI
	peer, target, node string
	state              model.State
	health             api.Health
	network            api.Network
	words              search
}

func (f bearerFilter) passes(v *view, b held, j judgement) bool {
	return passes(f.peer, string(b.Owner)) && passes(f.state, b.State) && passes(f.health, j.health) && passes(f.node, j.node) &&
		passes(f.network, j.runsOn()) &&
		(f.target == "" || slices.ContainsFunc(b.Legs, func(leg model.Leg) bool { return leg.Target == f.target })) &&
		f.words.finds(func() []string {
			fields := append(v.tmgiFields(b.holding), b.Ingress.String(), j.node)
			for _, leg := range b.Legs {
				fields = append(fields, leg.Target)
			}
			return fields
		})
}

func (s *server) bearers(r *request, t *Term) (api.Bearers, error) {
	page := newPager[held](r)
	after := parameter(r, "after", parseBearerKey, model.ID{})
	tmgi := parameter(r, "tmgi", tmgimap.Parse, tmgimap.TMGI{})
	counted := parameter(r, "counters", config.Bool, true)
	filter := bearerFilter{
		tmgi: tmgi, peer: r.peer(), target: parameter(r, "target", config.Text, ""), node: parameter(r, "user_plane", t.findNode, ""),
		state:  parameter(r, "state", config.OneOf(model.Scheduled, model.Active, model.Ending), ""),
		health: r.health(), network: parameter(r, "network", config.OneOf(api.LTE, api.FiveG, api.Both), ""), words: r.search(),
	}
	if err := r.mistake(); err != nil {
		return api.Bearers{}, err
	}
	v := s.view(r.Context(), t)
	if err := fillLong(s, r, page, func() { v.fill(page, filter, after) }); err != nil {
		return api.Bearers{}, err
	}
	readings := make([]*reading, len(page.items))
	if counted {
		readings = s.read(r.Context(), t, page.items, countingTime)
	}
	list := api.Bearers{Health: page.health, Networks: page.networks}
	list.Page = api.Page[api.Bearer]{Items: make([]api.Bearer, len(page.items)), Total: page.total, Next: page.next}
	err := s.listing.do(r.Context(), func() {
		for i, b := range page.items {
			list.Items[i] = v.bearer(b, readings[i])
		}
	})
	return list, err
}

// fill offers a page the bearers that pass a filter.
func (v *view) fill(page *pager[held], filter bearerFilter, after model.ID) {
	first := after
	if page.counting {
		first = model.ID{}
		page.health = map[api.Health]int{api.Up: 0, api.Degraded: 0, api.Down: 0, api.Idle: 0}
		page.networks = map[api.Network]int{api.LTE: 0, api.FiveG: 0, api.Both: 0}
	}
	for b := range v.bearersFrom(filter.tmgi, first) {
		j := v.judge(b, nil)
		if !filter.passes(v, b, j) {
			continue
		}
		if page.counting {
			page.health[j.health]++
		}
		if page.counting && j.runsOn() != "" {
			page.networks[j.runsOn()]++
		}
		wantsMore := page.offer(compareIDs(b.ID, after) > 0, func() (held, string) { return b, fmt.Sprint(b.TMGI, "/", b.Flow) })
		if !wantsMore {
			return
		}
	}
}

func parseBearerKey(text string) (id model.ID, err error) {
	tmgi, flow, found := strings.Cut(text, "/")
	if !found {
		return id, errors.New(`want TMGI/FLOW, as "next" has it`)
	}
	if id.TMGI, err = tmgimap.Parse(tmgi); err == nil {
		id.Flow, err = parseFlow(flow)
	}
	return id, err
}

func (s *server) bearer(r *request, t *Term) (api.Bearer, error) {
	id := r.bearerID()
	if err := r.mistake(); err != nil {
		return api.Bearer{}, err
	}
	for b := range t.bearersFrom(id.TMGI, id) {
		if b.ID == id {
			shown := s.view(r.Context(), t).bearer(b, s.read(r.Context(), t, []held{b}, countingTime)[0])
			for _, cell := range b.Area.Cells {
				shown.Cells = append(shown.Cells, cell.String())
			}
			return shown, nil
		}
	}
	return api.Bearer{}, noBearer(id)
}

func noBearer(id model.ID) error {
	return refuse(http.StatusNotFound, fmt.Sprintf("TMGI %s has no bearer with flow %d", id.TMGI, id.Flow))
}

// bearer words one, with its counters if there is a reading.
func (v *view) bearer(b held, r *reading) api.Bearer {
	j := v.judge(b, r)
	q := b.QoS
	shown := api.Bearer{
		TMGI: b.TMGI, Flow: b.Flow, Peer: string(b.Owner), State: string(b.State), Health: j.health, Why: j.why, Networks: append([]api.Network{}, j.networks...),
		QoS:  api.QoS{QCI: q.QCI, Guaranteed: q.Guaranteed, Maximum: q.Maximum, Priority: q.ARP.Level, MayPreempt: q.ARP.MayPreempt, Protected: q.ARP.Protected},
		SAIs: append([]uint16{}, b.Area.SAIs...), CellCount: len(b.Area.Cells), Start: onTheClock(b.Start),
		UserPlane: j.node, Address: b.Ingress, Senders: append([]netip.Prefix{}, b.Senders...), Legs: []api.Leg{},
	}
	if r != nil && r.err != nil {
		shown.NoCounters = r.err.Error()
	} else if r != nil {
		shown.Counters = counters(r.at, r.Received, r.Dropped)
	}
	for _, leg := range b.Legs {
		l := api.Leg{
			Target: leg.Target, Network: v.networks[leg.Target], State: string(leg.State()), SAIRanges: string(leg.Share), Confirmed: leg.Confirmed,
			Tunnel: leg.Exit.Tunnel, Source: leg.Exit.Source, Interface: leg.Exit.Interface,
			Mapped: leg.Exit.Mapped, FEC: leg.FEC, ROHC: leg.ROHC, SYNC: leg.Exit.SYNC != processing.SYNC{},
		}
		l.Network = cmp.Or(l.Network, api.FiveG) // The target may be gone from the configuration.
		l.Health, l.Why = v.judgeLeg(b, j.node, leg, r)
		if used, found := r.leg(leg.Target); found {
			l.Engine = used.Path
			l.WhySockets = used.WhySockets
			l.Sent = &used.Sent
			shown.Counters.Sent.Packets += used.Sent.Packets
			shown.Counters.Sent.Bytes += used.Sent.Bytes
		}
		shown.Legs = append(shown.Legs, l)
	}
	return shown
}
