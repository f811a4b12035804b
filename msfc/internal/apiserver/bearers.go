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

// bearerEntry is a bearer together with the state of its TMGI.
type bearerEntry struct {
	model.Bearer
	snapshot bearer.TMGISnapshot
}

// allBearers yields every bearer, in the order of TMGI and flow.
func (t *Term) allBearers() iter.Seq[bearerEntry] {
	return t.bearersFrom(tmgimap.TMGI{}, model.ID{})
}

// bearersFrom yields bearers in order, starting at first unless that is zero. If only is a valid TMGI, it
// yields just the bearers of that TMGI.
func (t *Term) bearersFrom(only tmgimap.TMGI, first model.ID) iter.Seq[bearerEntry] {
	snapshots := t.Rules.SnapshotsFrom(first.TMGI)
	if only.IsValid() {
		snapshot, _ := t.Rules.Snapshot(only) // A free TMGI gives the zero value, which has no bearers.
		snapshots = slices.Values([]bearer.TMGISnapshot{snapshot})
	}
	compare := func(b model.Bearer, id model.ID) int { return compareIDs(b.ID, id) }
	return func(yield func(bearerEntry) bool) {
		for snapshot := range snapshots {
			start, _ := slices.BinarySearchFunc(snapshot.Bearers, first, compare)
			for _, b := range snapshot.Bearers[start:] {
				if !yield(bearerEntry{Bearer: b, snapshot: snapshot}) {
					return
				}
			}
		}
	}
}

// compareIDs orders a bearer's ID a against b. If b is zero, it comes before any bearer.
func compareIDs(a, b model.ID) int {
	if !b.TMGI.IsValid() {
		return +1
	}
	return cmp.Or(a.TMGI.Compare(b.TMGI), cmp.Compare(a.Flow, b.Flow))
}

// bearerFilter selects bearers. A field that is zero selects all.
type bearerFilter struct {
	tmgi    tmgimap.TMGI
	peer    string
	target  string
	node    string
	state   model.State
	health  api.Health
	network api.Network
	words   search
}

// matches applies all of the filter but its TMGI, which [Term.bearersFrom] has applied.
func (f bearerFilter) matches(v *view, b bearerEntry, report healthReport) bool {
	fieldsMatch := matchesFilter(f.peer, string(b.Owner)) &&
		matchesFilter(f.state, b.State) &&
		matchesFilter(f.health, report.health) &&
		matchesFilter(f.node, report.node) &&
		matchesFilter(f.network, report.runsOn())
	if !fieldsMatch {
		return false
	}
	leadsToTarget := func(leg model.Leg) bool { return leg.Target == f.target }
	if f.target != "" && !slices.ContainsFunc(b.Legs, leadsToTarget) {
		return false
	}
	return f.words.matches(func() []string {
		fields := append(v.tmgiSearchFields(b.snapshot), b.Ingress.String(), report.node)
		for _, leg := range b.Legs {
			fields = append(fields, leg.Target)
		}
		return fields
	})
}

func (s *server) listBearers(r *request, term *Term) (api.Bearers, error) {
	page := newPager[bearerEntry](r)
	after := queryParam(r, "after", parseBearerKey, model.ID{})
	tmgi := queryParam(r, "tmgi", tmgimap.Parse, tmgimap.TMGI{})
	withCounters := queryParam(r, "counters", config.Bool, true)
	filter := bearerFilter{
		tmgi:    tmgi,
		peer:    r.peer(),
		target:  queryParam(r, "target", config.Text, ""),
		node:    queryParam(r, "user_plane", term.resolveNodeName, ""),
		state:   queryParam(r, "state", config.OneOf(model.Scheduled, model.Active, model.Ending), ""),
		health:  r.health(),
		network: queryParam(r, "network", config.OneOf(api.LTE, api.FiveG, api.Both), ""),
		words:   r.search(),
	}
	if err := r.validate(); err != nil {
		return api.Bearers{}, err
	}

	v := s.view(r.Context(), term)
	if err := fillLongList(s, r, page, func() { v.fillPage(page, filter, after) }); err != nil {
		return api.Bearers{}, err
	}
	readings := make([]*reading, len(page.items))
	if withCounters {
		readings = s.readCounters(r.Context(), term, page.items, counterTimeout)
	}

	items := make([]api.Bearer, len(page.items))
	err := s.listing.do(r.Context(), func() {
		for i, b := range page.items {
			items[i] = v.describeBearer(b, readings[i])
		}
	})
	return api.Bearers{
		Page:     api.Page[api.Bearer]{Items: items, Total: page.total, Next: page.next},
		Health:   page.health,
		Networks: page.networks,
	}, err
}

// fillPage offers a page the bearers that match a filter, and counts them by health and by radio.
func (v *view) fillPage(page *pager[bearerEntry], filter bearerFilter, after model.ID) {
	first := after
	if page.counting {
		first = model.ID{}
		page.health = map[api.Health]int{api.Up: 0, api.Degraded: 0, api.Down: 0, api.Idle: 0}
		page.networks = map[api.Network]int{api.LTE: 0, api.FiveG: 0, api.Both: 0}
	}
	for b := range v.bearersFrom(filter.tmgi, first) {
		report := v.bearerHealth(b, nil)
		if !filter.matches(v, b, report) {
			continue
		}
		if page.counting {
			page.health[report.health]++
		}
		if page.counting && report.runsOn() != "" {
			page.networks[report.runsOn()]++
		}
		isPastStart := compareIDs(b.ID, after) > 0
		wantsMore := page.offer(isPastStart, func() (bearerEntry, string) { return b, fmt.Sprint(b.TMGI, "/", b.Flow) })
		if !wantsMore {
			return
		}
	}
}

// parseBearerKey reads the key after which a page of bearers starts.
func parseBearerKey(text string) (model.ID, error) {
	tmgiText, flowText, found := strings.Cut(text, "/")
	if !found {
		return model.ID{}, errors.New(`want TMGI/FLOW, as in the member "next" of the previous page`)
	}
	tmgi, err := tmgimap.Parse(tmgiText)
	if err != nil {
		return model.ID{}, err
	}
	flow, err := parseFlow(flowText)
	return model.ID{TMGI: tmgi, Flow: flow}, err
}

func (s *server) getBearer(r *request, term *Term) (api.Bearer, error) {
	id := r.bearerID()
	if err := r.validate(); err != nil {
		return api.Bearer{}, err
	}
	for b := range term.bearersFrom(id.TMGI, id) {
		if b.ID != id {
			continue
		}
		v := s.view(r.Context(), term)
		readings := s.readCounters(r.Context(), term, []bearerEntry{b}, counterTimeout)
		described := v.describeBearer(b, readings[0])
		for _, cell := range b.Area.Cells {
			described.Cells = append(described.Cells, cell.String())
		}
		return described, nil
	}
	return api.Bearer{}, errNoBearer(id)
}

func errNoBearer(id model.ID) error {
	return newHTTPError(http.StatusNotFound, fmt.Sprintf("TMGI %s has no bearer with flow %d", id.TMGI, id.Flow))
}

// describeBearer converts a bearer for the API. It includes the counters unless usage is nil.
func (v *view) describeBearer(b bearerEntry, usage *reading) api.Bearer {
	report := v.bearerHealth(b, usage)
	// The lists are never nil, so that JSON has [] and not null.
	described := api.Bearer{
		TMGI:      b.TMGI,
		Flow:      b.Flow,
		Peer:      string(b.Owner),
		State:     string(b.State),
		Health:    report.health,
		Why:       report.why,
		Networks:  append([]api.Network{}, report.networks...),
		QoS:       describeQoS(b.QoS),
		SAIs:      append([]uint16{}, b.Area.SAIs...),
		CellCount: len(b.Area.Cells),
		Start:     wallClock(b.Start),
		UserPlane: report.node,
		Address:   b.Ingress,
		Address6:  address6Of(b.Bearer),
		Local:     b.Local != nil,
		Senders:   append([]netip.Prefix{}, b.Senders...),
		Legs:      []api.Leg{},
	}
	if usage != nil && usage.err != nil {
		described.NoCounters = usage.err.Error()
	} else if usage != nil {
		described.Counters = newCounters(usage.at, usage.Received, usage.Dropped)
	}

	for _, leg := range b.Legs {
		if b.Local != nil {
			leg.Exit = model.Exit{} // No media leaves by it.
		}
		describedLeg := v.describeLeg(leg)
		describedLeg.Health, describedLeg.Why = v.legHealth(b, report.node, leg, usage)
		if legUsage, found := usage.leg(leg); found {
			describedLeg.Engine = legUsage.Path
			describedLeg.WhySockets = legUsage.WhySockets
			describedLeg.Sent = &legUsage.Sent
			described.Counters.Sent.Packets += legUsage.Sent.Packets
			described.Counters.Sent.Bytes += legUsage.Sent.Bytes
		}
		described.Legs = append(described.Legs, describedLeg)
	}
	return described
}

// address6Of returns the second address that a bearer's AS was given, or zero.
func address6Of(b model.Bearer) netip.AddrPort {
	if !b.Ingress6.IsValid() {
		return netip.AddrPort{}
	}
	return netip.AddrPortFrom(b.Ingress6, b.Ingress.Port())
}

func describeQoS(qos model.QoS) api.QoS {
	return api.QoS{
		QCI:        qos.QCI,
		Guaranteed: qos.Guaranteed,
		Maximum:    qos.Maximum,
		Priority:   qos.ARP.Level,
		MayPreempt: qos.ARP.MayPreempt,
		Protected:  qos.ARP.Protected,
	}
}

// describeLeg converts a leg for the API, without its health and its counters.
func (v *view) describeLeg(leg model.Leg) api.Leg {
	// The target may be gone from the configuration, and then its network is not known.
	network := cmp.Or(v.networks[leg.Target], api.FiveG)
	return api.Leg{
		Target:    leg.Target,
		Network:   network,
		State:     string(leg.State()),
		SAIRanges: string(leg.Share),
		Confirmed: leg.Confirmed,
		Tunnel:    leg.Exit.Tunnel,
		Tunnels:   leg.Exit.Tunnels(),
		Source:    leg.Exit.Source,
		Interface: leg.Exit.Interface,
		Mapped:    leg.Exit.Mapped,
		FEC:       leg.FEC,
		ROHC:      leg.ROHC,
		SYNC:      leg.Exit.SYNC != processing.SYNC{},
	}
}
