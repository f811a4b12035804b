package health

import (
	"cmp"
	"container/heap"
	"slices"

	"github.com/tidwall/btree"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// Filter selects bearers. A field that is zero selects all.
type Filter struct {
	TMGI    tmgimap.TMGI
	Owner   model.Owner
	Target  string
	Node    string
	State   model.State
	Health  api.Health
	Network api.Network
	// Dropped is a reason for which the bearer has had drops.
	Dropped string
	// SAI is a service area that the bearer covers, if it is not nil.
	SAI *uint16
	// Names, unless it is nil, selects by the names of the owner, the user plane and the targets.
	Names func(owner model.Owner, node string, targets []string) bool
}

// selects reports whether a filter is not set, or has this value.
func selects[T comparable](filter, value T) bool {
	var unset T
	return filter == unset || filter == value
}

func (f Filter) selectsClass(c *class) bool {
	_, hasTarget := c.leg(f.Target)
	return selects(f.Owner, c.owner) &&
		selects(f.Node, c.node) &&
		selects(f.State, c.state) &&
		selects(f.Health, c.health) &&
		selects(f.Network, c.runsOn) &&
		(f.Target == "" || hasTarget) &&
		(f.Dropped == "" || slices.Contains(c.dropReasons, f.Dropped)) &&
		f.selectsNames(c)
}

func (f Filter) selectsNames(c *class) bool {
	if f.Names == nil {
		return true
	}
	targets := make([]string, len(c.legs))
	for i, leg := range c.legs {
		targets[i] = leg.target
	}
	return f.Names(c.owner, c.node, targets)
}

// Position is a place in a list. The zero position is before the first item.
type Position struct {
	// Rank is the priority level in a list that is sorted by it, and 0 in any other.
	Rank uint8
	model.ID
}

// unranked is the rank of a bearer whose AS gave no priority. It follows the 15 levels.
const unranked = 16

// Compare orders two positions.
func (p Position) Compare(other Position) int {
	return cmp.Or(cmp.Compare(p.Rank, other.Rank), p.ID.Compare(other.ID))
}

// Match is an item of a list. Health and RunsOn are empty for a TMGI.
type Match struct {
	Position
	Health api.Health
	RunsOn api.Network
}

// Counts counts the items of a list. Health and Networks count bearers.
type Counts struct {
	Total    int
	Health   map[api.Health]int
	Networks map[api.Network]int
}

// NewCounts returns the counts of an empty list.
func NewCounts() Counts {
	counts := Counts{
		Health:   map[api.Health]int{},
		Networks: map[api.Network]int{api.LTE: 0, api.FiveG: 0, api.Both: 0},
	}
	for _, health := range api.Healths() {
		counts.Health[health] = 0
	}
	return counts
}

// Add counts a number of items that are like one match.
func (c *Counts) Add(like Match, number int) {
	c.Total += number
	if like.Health != "" {
		c.Health[like.Health] += number
	}
	if like.RunsOn != "" {
		c.Networks[like.RunsOn] += number
	}
}

// Page is the matches that follow a position, with the counts of the whole list.
type Page struct {
	Matches []Match
	Counts
}

// part is a set of items that differ in nothing but their IDs.
type part struct {
	ids  idSet
	like Match
}

// Bearers returns up to limit bearers that follow a position, in the order of their IDs or of their priorities.
// Its cost grows with the limit and the classes, and with a filter by SAI also with the number of different areas.
func (m *Monitor) Bearers(filter Filter, byPriority bool, after Position, limit int) Page {
	m.lockUpToDate()
	defer m.mu.Unlock()

	var parts []part
	add := func(c *class, ids idSet) {
		like := Match{Health: c.health, RunsOn: c.runsOn}
		if byPriority {
			like.Rank = cmp.Or(c.priority, unranked)
		}
		parts = append(parts, part{ids: ids, like: like})
	}
	if filter.TMGI.IsValid() {
		m.index.selectOfTMGI(filter, add)
	} else {
		m.index.selectOfAll(filter, add)
	}
	return pageOf(parts, after, limit)
}

func (x *index) selectOfTMGI(filter Filter, add func(*class, idSet)) {
	for _, b := range x.tmgis[filter.TMGI].bearers {
		isInArea := filter.SAI == nil || b.area.Value().Covers(*filter.SAI)
		if isInArea && filter.selectsClass(b.class) {
			add(b.class, setOfOne(model.ID{TMGI: filter.TMGI, Flow: b.flow}))
		}
	}
}

func (x *index) selectOfAll(filter Filter, add func(*class, idSet)) {
	for _, c := range x.classes {
		if !filter.selectsClass(c) {
			continue
		}
		if filter.SAI == nil {
			add(c, c.members)
			continue
		}
		for share, ids := range c.byArea {
			if share.Covers(*filter.SAI) {
				add(c, ids)
			}
		}
	}
}

func setOfOne(id model.ID) idSet {
	ids := newIDSet()
	ids.Set(id)
	return ids
}

// TMGIFilter selects TMGIs. A TMGI that is zero selects all.
type TMGIFilter struct {
	TMGI tmgimap.TMGI
	// Owners selects by the owner. It must not be nil.
	Owners func(model.Owner) bool
	// Unused selects those without a live bearer.
	Unused bool
}

// TMGIs is [Monitor.Bearers] for TMGIs.
func (m *Monitor) TMGIs(filter TMGIFilter, after Position, limit int) Page {
	m.lockUpToDate()
	defer m.mu.Unlock()

	var parts []part
	for c, ids := range m.index.tmgiClasses {
		switch {
		case !filter.Owners(c.owner), filter.Unused && c.hasLiveBearer:
		case !filter.TMGI.IsValid():
			parts = append(parts, part{ids: ids})
		case m.index.tmgis[filter.TMGI].tmgiClass == c:
			parts = append(parts, part{ids: setOfOne(model.ID{TMGI: filter.TMGI})})
		}
	}
	return pageOf(parts, after, limit)
}

// pageOf merges the parts, each of which is sorted.
func pageOf(parts []part, after Position, limit int) Page {
	page := Page{Counts: NewCounts()}
	var next cursors
	for _, p := range parts {
		page.Add(p.like, p.ids.Len())
		c := &cursor{iterator: p.ids.Iter(), match: p.like}
		if c.seekPast(after) {
			next = append(next, c)
		}
	}

	heap.Init(&next)
	for len(next) > 0 && len(page.Matches) < limit {
		first := next[0]
		page.Matches = append(page.Matches, first.match)
		if first.iterator.Next() {
			first.match.ID = first.iterator.Item()
			heap.Fix(&next, 0)
		} else {
			heap.Pop(&next)
		}
	}
	return page
}

// cursor stands on the next item of a part.
type cursor struct {
	iterator btree.IterG[model.ID]
	match    Match
}

// seekPast moves to the first item after a position, and reports whether there is one.
func (c *cursor) seekPast(after Position) bool {
	var found bool
	switch {
	case c.match.Rank < after.Rank:
	case c.match.Rank > after.Rank || !after.TMGI.IsValid():
		found = c.iterator.First()
	default:
		found = c.iterator.Seek(after.ID)
		if found && c.iterator.Item() == after.ID {
			found = c.iterator.Next()
		}
	}
	if found {
		c.match.ID = c.iterator.Item()
	}
	return found
}

// cursors is a [heap.Interface] with the earliest cursor first.
type cursors []*cursor

func (c cursors) Len() int           { return len(c) }
func (c cursors) Less(i, j int) bool { return c[i].match.Compare(c[j].match.Position) < 0 }
func (c cursors) Swap(i, j int)      { c[i], c[j] = c[j], c[i] }
func (c *cursors) Push(item any)     { *c = append(*c, item.(*cursor)) }

func (c *cursors) Pop() any {
	last := (*c)[len(*c)-1]
	*c = (*c)[:len(*c)-1]
	return last
}
