package store

import (
	"slices"
	"sort"
	"sync"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// groupOctets is the most that changes put into one transaction together. It bounds how long the next one waits.
	groupOctets = 128 << 10
	// recordOverhead is what a record costs beyond its key and value.
	recordOverhead = 128
)

// job is one change on its way to the backend.
type job struct {
	writes []write
	owner  model.Owner
	kind   changeKind
	octets int
	// cursorSteps are those of the cursor among its writes, if there is one.
	cursorSteps uint64
	// rank is its place in the queue.
	rank int64
	done chan error
}

func newJob(writes []write, owner model.Owner, kind changeKind) *job {
	return &job{writes: writes, owner: owner, kind: kind, octets: cost(writes), done: make(chan error, 1)}
}

func cost(writes []write) (octets int) {
	for _, w := range writes {
		octets += len(w.key) + len(w.value) + recordOverhead
	}
	return octets
}

// queue gives each owner that has changes waiting an equal share of the octets, by self-clocked
// fair queueing. Each caller waits for its change, so those that wait together need no order.
type queue struct {
	// posted is signalled while jobs wait.
	posted chan struct{}

	mu   sync.Mutex
	jobs []*job
	// served is the rank of the job taken last, and lastRank that of each waiting owner's newest.
	served   int64
	lastRank map[model.Owner]int64
}

func newQueue() *queue {
	return &queue{posted: make(chan struct{}, 1), lastRank: map[model.Owner]int64{}}
}

func (q *queue) add(j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	j.rank = max(q.served, q.lastRank[j.owner]) + int64(j.octets)
	q.lastRank[j.owner] = j.rank
	place := sort.Search(len(q.jobs), func(i int) bool { return q.jobs[i].rank > j.rank })
	q.jobs = slices.Insert(q.jobs, place, j)
	signal(q.posted)
}

// take returns the jobs of the next transaction, and whether more wait. A job that is
// beyond the limits goes alone.
func (q *queue) take(maxWrites int) (group []*job, more bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	writes := 0
	octets := 0
	for _, j := range q.jobs {
		writes += len(j.writes)
		octets += j.octets
		if len(group) > 0 && (writes > maxWrites || octets > groupOctets) {
			break
		}
		group = append(group, j)
		q.served = j.rank
		if q.lastRank[j.owner] == j.rank {
			delete(q.lastRank, j.owner)
		}
	}
	q.jobs = slices.Delete(q.jobs, 0, len(group))
	if len(q.jobs) > 0 {
		signal(q.posted)
	}
	return group, len(q.jobs) > 0
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// ownerOf returns whom a change is charged to. Deletions name nobody, and share one part.
func ownerOf(c model.Change) model.Owner {
	switch {
	case len(c.Bearers) > 0:
		return c.Bearers[0].Owner
	case len(c.Leases) > 0:
		return c.Leases[0].Owner
	case len(c.Notices) > 0:
		return c.Notices[0].Owner
	case len(c.GoneNotices) > 0:
		return c.GoneNotices[0].Owner
	case len(c.Peers) > 0:
		return c.Peers[0].Owner
	}
	return ""
}
