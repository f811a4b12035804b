package record

import (
	"maps"
	"slices"
	"strings"
	"unique"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

// item is what is kept in memory of a record: enough to filter it, and its place in a file.
type item struct {
	id      ID
	version uint64
	end     millis
	labels  unique.Handle[labels]
	sais    unique.Handle[area.Share]
	tmgi    tmgimap.TMGI
	open    bool
	place
}

// place is where a line is stored.
type place struct {
	file           *file
	offset, length uint32
}

// labels is what many records have in common.
type labels struct {
	kind              api.RecordKind
	peer, cause, user string
	// targets has a newline after each name.
	targets string
	// words is what else a search looks at.
	words string
}

func (i *item) kind() api.RecordKind { return i.labels.Value().kind }

func itemOf(e *entry) item {
	i := item{id: e.ID, version: e.Version, end: e.endOrNever(), open: e.Open}
	l := labels{kind: e.Kind}
	var sais area.Share
	switch {
	case e.Kind == api.RecordBearer:
		var targets []string
		sais, targets = e.Bearer.areaAndTargets()
		i.tmgi = e.Bearer.TMGI
		l.peer = string(e.Bearer.Peer)
		l.cause = e.Bearer.Cause
		l.targets = strings.Join(targets, "\n") + "\n"
		l.words = e.Bearer.Node + " " + strings.Join(e.Bearer.faults(), " ")
	case e.Alarm != nil:
		a := e.Alarm
		l.peer = a.Peer
		l.cause = a.Cause
		l.targets = a.Target + "\n"
		l.words = strings.Join([]string{a.Kind, string(a.Severity), a.Subject, a.UserPlane, a.Text}, " ")
	case e.Act != nil:
		i.tmgi = e.Act.TMGI
		l.peer = e.Act.Peer
		l.user = e.Act.User
		l.words = strings.Join([]string{e.Act.Action, e.Act.UserPlane, e.Act.host(), e.Act.Result}, " ")
	default:
		l.words = e.Text
	}
	i.labels = unique.Make(l)
	i.sais = unique.Make(sais)
	return i
}

// areaAndTargets returns every SAI and target that a bearer has had.
func (b *bearerData) areaAndTargets() (sais area.Share, targets []string) {
	if b.Earlier != nil {
		sais = b.Earlier.SAIs
		targets = slices.Collect(maps.Keys(b.Earlier.Legs))
	}
	for _, s := range b.Spans {
		sais = union(sais, s.SAIs)
		for _, leg := range s.Legs {
			targets = append(targets, leg.Target)
		}
	}
	slices.Sort(targets)
	return sais, slices.Compact(targets)
}

// faults returns the causes for which a bearer has not been up.
func (b *bearerData) faults() (causes []string) {
	if b.Earlier != nil {
		causes = slices.Collect(maps.Keys(b.Earlier.Faults))
	}
	for _, s := range b.Spans {
		if s.Cause != "" {
			causes = append(causes, string(s.Cause))
		}
	}
	slices.Sort(causes)
	return slices.Compact(causes)
}

// maxBlockItems is the size at which a block is split.
const maxBlockItems = 2048

// index holds the items in the order of their IDs. Each block sums up its items, so that a query can count
// or skip them all at once.
type index struct{ blocks []*block }

// block is never empty.
type block struct {
	items  []item
	counts []labelCount
	// firstStart, lastStart and lastEnd bound the times of the items.
	firstStart, lastStart, lastEnd millis
	// serviceIDs and sais may have more than the items have, but never less.
	serviceIDs, sais sortedSet
}

type labelCount struct {
	labels unique.Handle[labels]
	items  int
}

type sortedSet []uint32

func (s *sortedSet) add(number uint32) {
	position, found := slices.BinarySearch(*s, number)
	if !found {
		*s = slices.Insert(*s, position, number)
	}
}

func (s *sortedSet) has(number uint32) bool {
	_, found := slices.BinarySearch(*s, number)
	return found
}

func newBlock(items []item) *block {
	b := &block{items: slices.Clone(items)}
	for i := range items {
		b.summarize(&items[i])
	}
	return b
}

func (b *block) summarize(i *item) {
	b.count(i.labels, 1)
	b.firstStart = b.items[0].id.start
	b.lastStart = b.items[len(b.items)-1].id.start
	b.lastEnd = max(b.lastEnd, i.end)
	if i.tmgi.IsValid() {
		b.serviceIDs.add(i.tmgi.ServiceID())
	}
	for _, sai := range i.sais.Value().SAIs() {
		b.sais.add(uint32(sai))
	}
}

func (b *block) count(l unique.Handle[labels], change int) {
	position := slices.IndexFunc(b.counts, func(c labelCount) bool { return c.labels == l })
	if position < 0 {
		position = len(b.counts)
		b.counts = append(b.counts, labelCount{labels: l})
	}
	b.counts[position].items += change
	if b.counts[position].items == 0 {
		b.counts = slices.Delete(b.counts, position, position+1)
	}
}

// locate returns the block in which an ID is or belongs, and its position there. There must be a block.
func (x *index) locate(id ID) (blockIndex, position int, found bool) {
	byLast := func(b *block, id ID) int { return b.items[len(b.items)-1].id.compare(id) }
	blockIndex, _ = slices.BinarySearchFunc(x.blocks, id, byLast)
	blockIndex = min(blockIndex, len(x.blocks)-1)
	byID := func(i item, id ID) int { return i.id.compare(id) }
	position, found = slices.BinarySearchFunc(x.blocks[blockIndex].items, id, byID)
	return blockIndex, position, found
}

// find returns nil if there is no such item. The pointer is valid until the index changes.
func (x *index) find(id ID) *item {
	if len(x.blocks) == 0 {
		return nil
	}
	blockIndex, position, found := x.locate(id)
	if !found {
		return nil
	}
	return &x.blocks[blockIndex].items[position]
}

// isNews reports whether the index lacks this version of a record, and any later one.
func (x *index) isNews(i *item) bool {
	known := x.find(i.id)
	return known == nil || known.version < i.version
}

// put adds an item, or replaces the one with its ID.
func (x *index) put(i item) {
	if len(x.blocks) == 0 {
		x.blocks = append(x.blocks, newBlock([]item{i}))
		return
	}
	blockIndex, position, found := x.locate(i.id)
	b := x.blocks[blockIndex]
	if found {
		b.replace(position, i)
	} else {
		b.items = slices.Insert(b.items, position, i)
	}
	b.summarize(&i)

	if len(b.items) >= maxBlockItems {
		// Records mostly come in order, and then the earlier part will get few more.
		split := max(position*15/16, maxBlockItems/2)
		x.blocks[blockIndex] = newBlock(b.items[:split])
		x.blocks = slices.Insert(x.blocks, blockIndex+1, newBlock(b.items[split:]))
	}
}

// replace takes the old item out of the block's summary, and leaves it to the caller to add the new one.
func (b *block) replace(position int, i item) {
	old := b.items[position]
	b.items[position] = i
	b.count(old.labels, -1)
	if i.end >= old.end {
		return
	}
	b.lastEnd = 0
	for other := len(b.items) - 1; other >= 0 && b.lastEnd != never; other-- {
		b.lastEnd = max(b.lastEnd, b.items[other].end)
	}
}

// removeFile removes the items that are stored in a file.
func (x *index) removeFile(f *file) {
	isInFile := func(i item) bool { return i.file == f }
	var kept []*block
	for _, b := range x.blocks {
		if slices.ContainsFunc(b.items, isInFile) {
			b = newBlock(slices.DeleteFunc(b.items, isInFile))
		}
		if len(b.items) > 0 {
			kept = append(kept, b)
		}
	}
	x.blocks = kept
}

// collect returns the items of some kinds that touch a period, the oldest first.
func (x *index) collect(p period, kinds ...api.RecordKind) []item {
	var items []item
	for _, b := range x.blocks {
		if b.lastEnd < p.since || b.firstStart >= p.until {
			continue
		}
		for _, i := range b.items {
			if p.touches(i.id.start, i.end) && slices.Contains(kinds, i.kind()) {
				items = append(items, i)
			}
		}
	}
	return items
}
