package apiserver

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// limit reads the size of a page.
func (r *request) limit() int {
	return queryParam(r, "limit", config.Number(1, api.MaxLimit), api.DefaultLimit)
}

// pageByName is [pageByKey] for items whose first field is their key.
func pageByName[T any](r *request, items []T, fields func(T) []string, wanted func(T) bool) (api.Page[T], error) {
	name := func(item T) string { return fields(item)[0] }
	return pageByKey(r, items, name, fields, wanted)
}

// pageByKey returns a page of a short list, in the order of a key. A search looks at the fields of an item.
func pageByKey[T any](
	r *request, items []T, keyOf func(T) string, fields func(T) []string, wanted func(T) bool,
) (api.Page[T], error) {
	limit := r.limit()
	after := queryParam(r, "after", config.Text, "")
	words := r.search()
	if err := r.validate(); err != nil {
		return api.Page[T]{}, err
	}

	type match struct {
		key  string
		item *T
	}
	var matches []match
	for i, item := range items {
		if wanted(item) && words.matches(func() []string { return fields(item) }) {
			matches = append(matches, match{key: keyOf(item), item: &items[i]})
		}
	}
	slices.SortFunc(matches, func(a, b match) int { return cmp.Compare(a.key, b.key) })

	page := api.Page[T]{Items: []T{}, Total: len(matches)}
	matches = slices.DeleteFunc(matches, func(m match) bool { return m.key <= after })
	if len(matches) > limit {
		matches = matches[:limit]
		page.Next = matches[limit-1].key
	}
	for _, m := range matches {
		page.Items = append(page.Items, *m.item)
	}
	return page, nil
}

// longList is a list of bearers or TMGIs. A page of it starts after a position, and so stays in place while
// items come and go.
type longList struct {
	after health.Position
	limit int
	// read returns a page of the items that pass the filters.
	read func(after health.Position, limit int) health.Page
	// matches, unless it is nil, is a search that must look at each of those items.
	matches func(model.ID) bool
	// key formats a position, as the parameter "after" takes it.
	key func(health.Position) string
}

// A search reads searchBatch items at a time while it counts, and at least minSearchBatch while it fills a page.
const (
	searchBatch    = 256
	minSearchBatch = 16
)

// readPage returns a page of a long list, and the key of the next page if there is one.
func (s *server) readPage(r *request, list longList) (page health.Page, next string, err error) {
	// One item more than the limit shows that another page follows.
	read := func() { page = list.read(list.after, list.limit+1) }
	earlier, isContinued := s.bookmarks.take(r)
	countedAt := time.Now()
	switch {
	case list.matches == nil:
	case isContinued:
		// To count the matches of a search means to look at every item, so its later pages keep the first counts.
		countedAt = earlier.countedAt
		read = func() { page = health.Page{Matches: list.searchPage(), Counts: earlier.Counts} }
	default:
		read = func() { page = list.searchAll() }
	}
	if err := s.listing.do(r.Context(), read); err != nil {
		return health.Page{}, "", err
	}
	if len(page.Matches) <= list.limit {
		return page, "", nil
	}

	page.Matches = page.Matches[:list.limit]
	next = list.key(page.Matches[list.limit-1].Position)
	if list.matches != nil {
		s.bookmarks.put(r, next, totals{Counts: page.Counts, countedAt: countedAt})
	}
	return page, next, nil
}

// found yields the items after a position that the search finds.
func (l longList) found(after health.Position, batchSize int) iter.Seq[health.Match] {
	return func(yield func(health.Match) bool) {
		for {
			batch := l.read(after, batchSize).Matches
			for _, match := range batch {
				if l.matches(match.ID) && !yield(match) {
					return
				}
			}
			if len(batch) < batchSize {
				return
			}
			after = batch[len(batch)-1].Position
		}
	}
}

// searchPage returns the first matches after the list's position, one more than its limit.
func (l longList) searchPage() []health.Match {
	var matches []health.Match
	for match := range l.found(l.after, max(l.limit+1, minSearchBatch)) {
		matches = append(matches, match)
		if len(matches) > l.limit {
			break
		}
	}
	return matches
}

// searchAll is [longList.searchPage], and also counts all the matches.
func (l longList) searchAll() health.Page {
	page := health.Page{Counts: health.NewCounts()}
	for match := range l.found(health.Position{}, searchBatch) {
		page.Add(match, 1)
		isPastStart := !l.after.TMGI.IsValid() || match.Compare(l.after) > 0
		if isPastStart && len(page.Matches) <= l.limit {
			page.Matches = append(page.Matches, match)
		}
	}
	return page
}
