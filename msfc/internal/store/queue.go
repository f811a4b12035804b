package store

import (
	"slices"
	"sort"
	"sync"

	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// maxGroupBytes is the most bytes that several changes put into one transaction. It bounds how long the
	// next transaction waits.
	maxGroupBytes = 128 << 10
	// recordOverhead is the bytes that a record is taken to need beyond its key and value.
	recordOverhead = 128
)

// job is one change on its way to the backend.
type job struct {
	writes []write
	owner  model.Owner
	kind   changeKind
	// size is what the writes cost, in bytes.
	size int
	// cursorSteps are those of the cursor among its writes, if there is one.
	cursorSteps uint64
	// rank orders the queue: the job with the lowest is taken first.
	rank int64
	done chan error
}

func newJob(writes []write, owner model.Owner, kind changeKind) *job {
	return &job{writes: writes, owner: owner, kind: kind, size: sizeOf(writes), done: make(chan error, 1)}
}

// newEmptyJob returns a job that stores only the seal, and the writes that are deferred.
func newEmptyJob() *job { return newJob(nil, "", essentialChange) }

func sizeOf(writes []write) int {
	var size int
	for _, w := range writes {
		size += len(w.key) + len(w.value) + recordOverhead
	}
	return size
}

// queue gives each owner that has changes waiting an equal share of the bytes, by self-clocked fair
// queueing. Changes that wait together may be reordered, since each caller waits for its own.
type queue struct {
	// posted is notified while jobs wait.
	posted wakeup.Signal

	mu sync.Mutex
	// jobs are sorted by rank.
	jobs []*job
	// servedRank is the rank of the job that was taken last.
	servedRank int64
	// lastRank holds the rank of the newest job of each owner that has one waiting.
	lastRank map[model.Owner]int64
}

func newQueue() *queue {
	return &queue{posted: wakeup.New(), lastRank: map[model.Owner]int64{}}
}

func (q *queue) add(j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	j.rank = max(q.servedRank, q.lastRank[j.owner]) + int64(j.size)
	q.lastRank[j.owner] = j.rank
	index := sort.Search(len(q.jobs), func(i int) bool { return q.jobs[i].rank > j.rank })
	q.jobs = slices.Insert(q.jobs, index, j)
	q.posted.Notify()
}

// take returns the jobs of the next transaction, and whether more wait. A job that is
// beyond the limits goes alone.
func (q *queue) take(maxWrites int) (group []*job, more bool) {
	q.mu.Lock()
	defer q.mu.Unlock()

	var writes, size int
	for _, j := range q.jobs {
		writes += len(j.writes)
		size += j.size
		overLimit := writes > maxWrites || size > maxGroupBytes
		if overLimit && len(group) > 0 {
			break
		}
		group = append(group, j)
		q.servedRank = j.rank
		if q.lastRank[j.owner] == j.rank {
			delete(q.lastRank, j.owner)
		}
	}
	q.jobs = slices.Delete(q.jobs, 0, len(group))
	if len(q.jobs) > 0 {
		q.posted.Notify()
	}
	return group, len(q.jobs) > 0
}

// ownerOf returns the owner whose share a change counts against. Deletions of leases and bearers name no
// owner, and so all have one share together.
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
