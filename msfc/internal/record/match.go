package record

import (
	"iter"
	"slices"
	"strconv"
	"strings"
	"unique"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxCompared is about how many items are counted one by one, before a query gives up its total.
const maxCompared = 10_000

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
		v = m.matchLabels(handle.Value())
		m.verdicts[handle] = v
	}
	return v
}

func (m *matcher) matchLabels(l labels) verdict {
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

// hasTMGI reports whether a TMGI passes the filter and, if it must, is what the search names.
func (m *matcher) hasTMGI(tmgi tmgimap.TMGI, mustBeNamed bool) bool {
	if mustBeNamed {
		for _, word := range m.tmgiWords {
			if !word.names(tmgi) {
				return false
			}
		}
	}
	return m.TMGI == tmgi || !m.TMGI.IsValid()
}

// candidates yields the items of a block that pass the cheap tests, the latest first.
func (m *matcher) candidates(b *block, e estimate) iter.Seq[*item] {
	return func(yield func(*item) bool) {
		for position := len(b.items) - 1; position >= 0; position-- {
			i := &b.items[position]
			if m.hasTMGI(i.tmgi, e.accepted == 0) && m.period.touches(i.id.start, i.end) && !yield(i) {
				return
			}
		}
	}
}

// matches makes the other tests on a candidate.
func (m *matcher) matches(i *item) bool {
	v := m.verdictOf(i.labels)
	isAccepted := v == accepted || (v == needsTMGI && m.hasTMGI(i.tmgi, true))
	return isAccepted && m.coversSAI(i.sais)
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

// estimate is what a block's summary says of a query.
type estimate struct {
	// accepted counts the items whose labels match.
	accepted int
	// isExact means that those are the matches.
	isExact bool
}

func (e estimate) isEmpty() bool { return e.isExact && e.accepted == 0 }

func (m *matcher) estimate(b *block) estimate {
	if b.lastEnd < m.period.since || b.firstStart >= m.period.until || m.lacksTMGIOrSAI(b) {
		return estimate{isExact: true}
	}
	var e estimate
	var dependsOnTMGI bool
	for _, count := range b.counts {
		v := m.verdictOf(count.labels)
		if v == accepted {
			e.accepted += count.items
		}
		dependsOnTMGI = dependsOnTMGI || v == needsTMGI
	}
	if dependsOnTMGI && b.serviceIDs.has(m.tmgiWords[0].serviceID) {
		return e
	}
	isWithinPeriod := b.firstStart >= m.period.since && b.lastStart < m.period.until
	e.isExact = e.accepted == 0 || (isWithinPeriod && !m.TMGI.IsValid() && m.SAI == nil)
	return e
}

func (m *matcher) lacksTMGIOrSAI(b *block) bool {
	if m.TMGI.IsValid() && !b.serviceIDs.has(m.TMGI.ServiceID()) {
		return true
	}
	return m.SAI != nil && !b.sais.has(uint32(*m.SAI)) && !b.sais.has(area.Everywhere)
}

// result is the items of a page, and the count of the matches on all pages.
type result struct {
	items []item
	total int
	// compared counts the items that were counted one by one.
	compared       int
	totalIsMinimum bool
}

// run returns the matches that come after m.After, going back in time, and one more than the page holds.
func (m *matcher) run() result {
	var r result
	for _, b := range slices.Backward(m.index.blocks) {
		isFull := len(r.items) > m.Limit
		if isFull && r.totalIsMinimum {
			break
		}
		e := m.estimate(b)
		if e.isEmpty() {
			continue
		}
		m.count(b, e, &r)
		if !isFull && m.isPastStart(&b.items[0]) {
			m.fill(b, e, &r)
		}
	}
	return r
}

func (m *matcher) isPastStart(i *item) bool { return m.After == nil || i.id.compare(*m.After) < 0 }

func (m *matcher) fill(b *block, e estimate, r *result) {
	for i := range m.candidates(b, e) {
		if m.isPastStart(i) && m.matches(i) {
			r.items = append(r.items, *i)
		}
		if len(r.items) > m.Limit {
			return
		}
	}
}

func (m *matcher) count(b *block, e estimate, r *result) {
	switch {
	case e.isExact:
		r.total += e.accepted
	case r.compared >= maxCompared:
		r.totalIsMinimum = true
	default:
		for i := range m.candidates(b, e) {
			r.compared++
			if m.matches(i) {
				r.total++
			}
		}
	}
}
