package socket

import (
	"slices"
	"time"
)

// timeSlice is how long a processor does one kind of work for one AS before it looks at the others.
const timeSlice = 500 * time.Microsecond

// share is how much one AS has had of one goroutine.
type share struct {
	used time.Duration
	// active means that the AS has work waiting, or is having its time slice.
	active bool
}

func (s *share) ownShare() *share { return s }

// workQueue is one AS's work for one goroutine. It embeds a share.
type workQueue interface {
	comparable
	ownShare() *share
}

// scheduler divides a goroutine's time equally among the servers that have work for it, by
// start-time fair queueing. A time slice is charged with the time that it really took, so no kind of
// packet or of processing is undercharged. An AS that uses less than its share waits for the time slice
// that is under way, and hardly longer.
type scheduler[Q workQueue] struct {
	active []Q
	// floor is the least that an AS counts as having used when it comes back, so that it cannot save up time.
	floor time.Duration
	// most is the most time that any AS has used.
	most time.Duration
}

// activate notes that a queue has work.
func (s *scheduler[Q]) activate(queue Q) {
	own := queue.ownShare()
	if own.active {
		return
	}
	own.active = true
	own.used = max(own.used, s.floor)
	s.active = append(s.active, queue)
}

// next returns the queue that runs next, if any has work. [scheduler.charge] ends the time slice.
func (s *scheduler[Q]) next() (queue Q, found bool) {
	if len(s.active) == 0 {
		return queue, false
	}
	queue = s.active[0]
	for _, other := range s.active[1:] {
		if other.ownShare().used < queue.ownShare().used {
			queue = other
		}
	}
	s.floor = queue.ownShare().used
	return queue, true
}

// charge ends a queue's time slice, and deactivates the queue unless it has more work.
func (s *scheduler[Q]) charge(queue Q, took time.Duration, hasMore bool) {
	own := queue.ownShare()
	own.used += took
	s.most = max(s.most, own.used)
	if hasMore {
		return
	}
	own.active = false
	i := slices.Index(s.active, queue)
	s.active = slices.Delete(s.active, i, i+1)
	if len(s.active) == 0 {
		// No AS is charged later for time that no other wanted.
		s.floor = s.most
	}
}
