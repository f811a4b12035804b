package apiserver

import (
	"cmp"
	"crypto/sha256"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

// pager fills a page from matches that come in the order of their keys. A page starts
// after a key, and so stays in place while items come and go.
type pager[T any] struct {
	items []T
	next  string
	totals
	// counting means that the pager must be offered every match. Otherwise it has the
	// totals of an earlier page, and needs only the matches that follow that page.
	counting bool
	limit    int
	lastKey  string
}

// totals counts the matches on all pages.
type totals struct {
	total int
	// health and networks are for bearers.
	health    map[api.Health]int
	networks  map[api.Network]int
	countedAt time.Time
}

func newPager[T any](r *request) *pager[T] {
	limit := queryParam(r, "limit", config.Number(1, api.MaxLimit), api.DefaultLimit)
	return &pager[T]{items: []T{}, totals: totals{countedAt: time.Now()}, counting: true, limit: limit}
}

// offer counts a match, and adds it to the page if it is past the page's start and there is room. It
// reports whether the pager needs more matches. It calls build only for an item that it adds.
func (p *pager[T]) offer(isPastStart bool, build func() (item T, key string)) bool {
	if p.counting {
		p.total++
	}
	if !isPastStart {
		return true
	}
	if len(p.items) == p.limit {
		p.next = p.lastKey
		return p.counting
	}
	item, key := build()
	p.items = append(p.items, item)
	p.lastKey = key
	return true
}

func (p *pager[T]) page() api.Page[T] {
	return api.Page[T]{Items: p.items, Total: p.total, Next: p.next}
}

// fillLongList calls scan to fill a page of a list that may be long. Counting the matches means scanning
// the whole list, so a page that continues another takes over the totals of that page.
func fillLongList[T any](s *server, r *request, p *pager[T], scan func()) error {
	if earlier, found := s.bookmarks.take(r); found {
		p.totals = earlier
		p.counting = false
	}
	if err := s.listing.do(r.Context(), scan); err != nil {
		return err
	}
	if p.next != "" {
		s.bookmarks.put(r, p.next, p.totals)
	}
	return nil
}

// pageByName returns a page of a short list. The fields of an item are what a search looks at, and the
// first of them is the name by which the list is sorted.
func pageByName[T any](r *request, items []T, fields func(T) []string, wanted func(T) bool) (api.Page[T], error) {
	page := newPager[T](r)
	after := queryParam(r, "after", config.Text, "")
	words := r.search()

	type match struct {
		name string
		item *T
	}
	var matches []match
	for i, item := range items {
		texts := fields(item)
		if wanted(item) && words.matches(func() []string { return texts }) {
			matches = append(matches, match{name: texts[0], item: &items[i]})
		}
	}
	slices.SortFunc(matches, func(a, b match) int { return cmp.Compare(a.name, b.name) })

	for _, m := range matches {
		page.offer(m.name > after, func() (T, string) { return *m.item, m.name })
	}
	return page.page(), r.validate()
}

const (
	// maxBookmarks is how many lists one user can be paging through without a count for each page.
	maxBookmarks = 64
	maxTotalsAge = time.Minute
)

// bookmarks keeps the totals of each user's latest pages for the pages that follow them. Each is
// used once, so a client that asks for one page again and again sees the present totals.
type bookmarks struct {
	mu     sync.Mutex
	byUser map[string][]bookmark
}

type bookmark struct {
	// key is a digest of the route, the filters and the item that the next page starts after.
	key [sha256.Size]byte
	totals
}

func bookmarkKey(r *request, after string) [sha256.Size]byte {
	query := maps.Clone(r.query)
	query.Del("limit")
	query.Del("counters")
	query.Set("after", after)
	return sha256.Sum256([]byte(r.URL.Path + "?" + query.Encode()))
}

func (b *bookmarks) put(r *request, next string, t totals) {
	user := daemon.CallerOf(r.Context()).Name
	key := bookmarkKey(r, next)

	b.mu.Lock()
	defer b.mu.Unlock()
	userBookmarks := slices.DeleteFunc(b.byUser[user], func(m bookmark) bool { return m.key == key })
	if len(userBookmarks) == maxBookmarks {
		userBookmarks = slices.Delete(userBookmarks, 0, 1)
	}
	b.byUser[user] = append(userBookmarks, bookmark{key: key, totals: t})
}

func (b *bookmarks) take(r *request) (t totals, found bool) {
	user := daemon.CallerOf(r.Context()).Name
	key := bookmarkKey(r, r.query.Get("after"))

	b.mu.Lock()
	defer b.mu.Unlock()
	userBookmarks := b.byUser[user]
	i := slices.IndexFunc(userBookmarks, func(m bookmark) bool { return m.key == key })
	if i < 0 {
		return totals{}, false
	}
	t = userBookmarks[i].totals
	b.byUser[user] = slices.Delete(userBookmarks, i, i+1)
	return t, time.Since(t.countedAt) < maxTotalsAge
}
