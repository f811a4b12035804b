package record

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"
	"unique"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// freshnessTimeout is how long a query waits for the latest records to reach the disk.
	freshnessTimeout = time.Second
	// indexTimeout is how long it waits for the files to be read after a start.
	indexTimeout = 15 * time.Second
	// maxCountedBlocks bounds the blocks whose items are counted one by one.
	maxCountedBlocks = 40
)

// Query selects a page of records. A member that is zero selects all.
type Query struct {
	Kinds []api.RecordKind
	// WithoutLive leaves out the bearers that have not ended.
	WithoutLive bool
	// Since and Until select the records that touch this period.
	Since, Until              time.Time
	Peer, Target, Cause, User string
	TMGI                      tmgimap.TMGI
	SAI                       *uint16
	// Words are in lower case. A record must have them all.
	Words []string
	// After is the last record of the previous page.
	After *ID
	Limit int
}

// List returns a page of records, the latest start first.
func (r *Recorder) List(ctx context.Context, query Query) (api.Records, error) {
	f, err := r.freshFolder(ctx)
	if err != nil {
		return api.Records{}, err
	}
	now := r.clock.now()
	page := api.Records{Page: api.Page[api.Record]{Items: []api.Record{}}}
	var items []item
	var term *entry
	release, err := f.view(func() {
		m := newMatcher(&f.index, query, f.expiry(now, *r.writer.limits.Load()))
		items = m.find(query.After, query.Limit+1)
		page.Total, page.TotalIsMinimum = m.count()
		term = f.term
	})
	if err != nil {
		return api.Records{}, err
	}
	defer release()

	if len(items) > query.Limit {
		items = items[:query.Limit]
		page.Next = items[len(items)-1].id.String()
	}
	page.Total = max(page.Total, len(items))
	at := r.present(term, now)
	_, err = readEach(ctx, items, func(e *entry) { page.Items = append(page.Items, describe(e, at)) })
	return page, err
}

// freshFolder returns the folder with what has happened up to now, unless the disk is slow.
func (r *Recorder) freshFolder(ctx context.Context) (*folder, error) {
	indexing, cancel := context.WithTimeout(ctx, indexTimeout)
	defer cancel()
	f, err := r.writer.awaitFolder(indexing, r.writer.indexed)
	if err != nil {
		return nil, err
	}
	writing, cancel := context.WithTimeout(ctx, freshnessTimeout)
	defer cancel()
	r.awaitResume(writing)
	r.flush()
	r.writer.queue.await(writing)
	return f, nil
}

// readEach skips the records that have been damaged since they were indexed, and returns their items.
func readEach(ctx context.Context, items []item, visit func(*entry)) (damaged []item, err error) {
	for _, i := range items {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		e, err := i.read()
		switch {
		case errors.Is(err, errDamaged):
			damaged = append(damaged, i)
		case err != nil:
			return nil, err
		default:
			visit(e)
		}
	}
	return damaged, nil
}

// matcher runs a query on the index.
type matcher struct {
	Query
	index  *index
	period period
	// A word of the search that names a TMGI or a service ID is also compared with a record's TMGI.
	textWords []string
	tmgiWords []tmgiWord
	// verdicts and hasSAI remember what has been found for values that many items share.
	verdicts map[unique.Handle[labels]]verdict
	hasSAI   map[unique.Handle[area.Share]]bool
}

type tmgiWord struct {
	text      string
	serviceID uint32
	// tmgi is not valid if the word is only a service ID.
	tmgi tmgimap.TMGI
}

// verdict is how some labels compare with a query.
type verdict uint8

const (
	rejected verdict = iota + 1
	// needsTMGI means that the labels lack a word of the search, which the record's TMGI may be.
	needsTMGI
	accepted
)

func newMatcher(x *index, query Query, expiry millis) *matcher {
	m := &matcher{
		Query:    query,
		index:    x,
		period:   period{since: expiry, until: never},
		verdicts: map[unique.Handle[labels]]verdict{},
		hasSAI:   map[unique.Handle[area.Share]]bool{},
	}
	if len(query.Kinds) == 0 {
		m.Kinds = api.RecordKinds()
	}
	if !query.Since.IsZero() {
		m.period.since = max(expiry, millisOf(query.Since))
	}
	if !query.Until.IsZero() {
		m.period.until = millisOf(query.Until)
	}
	for _, word := range query.Words {
		if parsed, ok := parseTMGIWord(word); ok {
			m.tmgiWords = append(m.tmgiWords, parsed)
		} else {
			m.textWords = append(m.textWords, word)
		}
	}
	return m
}

func parseTMGIWord(word string) (tmgiWord, bool) {
	withoutFlow, _, _ := strings.Cut(word, "/")
	if tmgi, err := tmgimap.Parse(withoutFlow); err == nil {
		return tmgiWord{text: word, serviceID: tmgi.ServiceID(), tmgi: tmgi}, true
	}
	const serviceIDDigits = 6
	serviceID, err := strconv.ParseUint(word, 16, 24)
	return tmgiWord{text: word, serviceID: uint32(serviceID)}, err == nil && len(word) == serviceIDDigits
}

func (w tmgiWord) names(tmgi tmgimap.TMGI) bool {
	if w.tmgi.IsValid() {
		return w.tmgi == tmgi
	}
	return tmgi.IsValid() && tmgi.ServiceID() == w.serviceID
}

func (m *matcher) verdictOf(handle unique.Handle[labels]) verdict {
	v := m.verdicts[handle]
	if v == 0 {
		v = m.judge(handle.Value())
		m.verdicts[handle] = v
	}
	return v
}

func (m *matcher) judge(l labels) verdict {
	allows := func(filter, value string) bool { return filter == "" || filter == value }
	isLive := l.kind == api.RecordBearer && l.cause == ""
	hasKind := slices.Contains(m.Kinds, l.kind) && (!isLive || !m.WithoutLive)
	hasTarget := m.Target == "" || strings.Contains("\n"+l.targets, "\n"+m.Target+"\n")
	hasNames := allows(m.Peer, l.peer) && allows(m.Cause, l.cause) && allows(m.User, l.user)
	if !hasKind || !hasTarget || !hasNames {
		return rejected
	}
	if len(m.Words) == 0 {
		return accepted
	}

	text := strings.ToLower(strings.Join([]string{string(l.kind), l.peer, l.cause, l.user, l.targets, l.words}, " "))
	if slices.ContainsFunc(m.textWords, func(word string) bool { return !strings.Contains(text, word) }) {
		return rejected
	}
	if slices.ContainsFunc(m.tmgiWords, func(word tmgiWord) bool { return !strings.Contains(text, word.text) }) {
		return needsTMGI
	}
	return accepted
}

func (m *matcher) matches(i *item) bool {
	if !m.period.touches(i.id.start, i.end) || (m.TMGI.IsValid() && m.TMGI != i.tmgi) {
		return false
	}
	v := m.verdictOf(i.labels)
	if v == needsTMGI && !slices.ContainsFunc(m.tmgiWords, func(w tmgiWord) bool { return !w.names(i.tmgi) }) {
		v = accepted
	}
	return v == accepted && m.coversSAI(i.sais)
}

func (m *matcher) coversSAI(sais unique.Handle[area.Share]) bool {
	if m.SAI == nil {
		return true
	}
	covers, isKnown := m.hasSAI[sais]
	if !isKnown {
		covers = sais.Value() == area.Whole || slices.Contains(sais.Value().SAIs(), *m.SAI)
		m.hasSAI[sais] = covers
	}
	return covers
}

// estimate returns how many items of a block can match at most, and whether that is how many do.
func (m *matcher) estimate(b *block) (count int, isExact bool) {
	first := b.items[0].id.start
	last := b.items[len(b.items)-1].id.start
	if b.lastEnd < m.period.since || first >= m.period.until || m.lacksTMGIOrSAI(b) {
		return 0, true
	}

	mayHaveTMGI := len(m.tmgiWords) > 0 && b.serviceIDs.mayHave(m.index.seed, m.tmgiWords[0].serviceID)
	isExact = first >= m.period.since && last < m.period.until && !m.TMGI.IsValid() && m.SAI == nil
	for handle, items := range b.counts {
		v := m.verdictOf(handle)
		if v == accepted {
			count += items
		} else if v == needsTMGI && mayHaveTMGI {
			count += items
			isExact = false
		}
	}
	return count, isExact || count == 0
}

func (m *matcher) lacksTMGIOrSAI(b *block) bool {
	seed := m.index.seed
	if m.TMGI.IsValid() && !b.serviceIDs.mayHave(seed, m.TMGI.ServiceID()) {
		return true
	}
	return m.SAI != nil && !b.sais.mayHave(seed, uint32(*m.SAI)) && !b.sais.mayHave(seed, area.Everywhere)
}

// find returns the matches that come after an ID, which may be nil, going back in time.
func (m *matcher) find(after *ID, limit int) (found []item) {
	isPastStart := func(i *item) bool { return after == nil || i.id.compare(*after) < 0 }
	for _, b := range slices.Backward(m.index.blocks) {
		if !isPastStart(&b.items[0]) {
			continue
		}
		count, _ := m.estimate(b)
		for position := len(b.items) - 1; count > 0 && position >= 0 && len(found) < limit; position-- {
			i := &b.items[position]
			if isPastStart(i) && m.matches(i) {
				found = append(found, *i)
			}
		}
		if len(found) == limit {
			break
		}
	}
	return found
}

// count returns the number of matches. It leaves out the older ones if that would take long.
func (m *matcher) count() (total int, isMinimum bool) {
	var countedBlocks int
	for _, b := range slices.Backward(m.index.blocks) {
		count, isExact := m.estimate(b)
		if isExact {
			total += count
			continue
		}
		if countedBlocks == maxCountedBlocks {
			return total, true
		}
		countedBlocks++
		for position := range b.items {
			if m.matches(&b.items[position]) {
				total++
			}
		}
	}
	return total, false
}
