package apiserver

import (
	"crypto/sha256"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/health"
)

const (
	// maxBookmarks is how many searches one user can be paging through without a count for each page.
	maxBookmarks = 64
	maxTotalsAge = time.Minute
)

// totals counts the matches on all pages of a search.
type totals struct {
	health.Counts
	countedAt time.Time
}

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
