package mb2server

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxRunning = 1024
	maxWaiting = 8192
	maxIdle    = 128
	// maxHeld bounds the requests that run or wait, in octets.
	maxHeld = 64 << 20
	// maxWait is how long a request may wait. By then its sender has given up.
	maxWait = 10 * time.Second
)

// job is one request. Exactly one of run and shed is called.
type job struct {
	owner    model.Owner
	priority uint8
	size     int
	tmgis    []tmgimap.TMGI
	// run may call begun, to let the next jobs on its TMGIs start before it returns.
	run  func(ctx context.Context, begun func())
	shed func()

	// after counts the earlier jobs on its TMGIs, and before lists the next ones.
	after  int
	before []*job
	// expiry is set while it waits.
	expiry *time.Timer
}

type ownedTMGI struct {
	owner model.Owner
	tmgi  tmgimap.TMGI
}

// queue runs requests side by side, the most important first, and begins those of one AS
// for one TMGI in the order of their arrival. When it is full it sheds the least
// important.
type queue struct {
	ctx                  context.Context //nolint:containedctx // It is the lifetime of the jobs.
	cancel               context.CancelFunc
	maxRunning, maxWaits int
	workers              sync.WaitGroup

	mu      sync.Mutex
	closed  bool
	running int
	idle    []chan *job
	// waiting holds the jobs of each priority, oldest first, and ready those of them
	// that wait only for a worker.
	waiting, ready [diameter.LowestPriority + 1][]*job
	waits, held    int
	waitsOf        map[model.Owner]int
	last           map[ownedTMGI]*job
}

func newQueue(running, waiting int) *queue {
	q := &queue{maxRunning: running, maxWaits: waiting, waitsOf: map[model.Owner]int{}, last: map[ownedTMGI]*job{}}
	q.ctx, q.cancel = context.WithCancel(context.Background())
	return q
}

func (q *queue) add(j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for q.closed || q.waits >= q.maxWaits || q.held+j.size > maxHeld {
		victim := q.leastImportant()
		if q.closed || victim == nil || victim.priority < j.priority ||
			victim.priority == j.priority && q.waitsOf[victim.owner] <= q.waitsOf[j.owner]+1 {
			j.shed()
			return
		}
		q.drop(victim)
	}
	q.held += j.size
	for _, tmgi := range j.tmgis {
		key := ownedTMGI{j.owner, tmgi}
		if earlier := q.last[key]; earlier != nil && earlier != j {
			earlier.before, j.after = append(earlier.before, j), j.after+1
		}
		q.last[key] = j
	}
	if j.after == 0 && q.running < q.maxRunning {
		q.start(j)
		return
	}
	q.waiting[j.priority] = append(q.waiting[j.priority], j)
	q.waits, q.waitsOf[j.owner] = q.waits+1, q.waitsOf[j.owner]+1
	if j.after == 0 {
		q.ready[j.priority] = append(q.ready[j.priority], j)
	}
	j.expiry = time.AfterFunc(maxWait, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if j.expiry != nil {
			q.drop(j)
		}
	})
}

// leastImportant returns a waiting job of the lowest priority: the newest of the AS
// that has most waiting, so that a flood falls on its sender.
func (q *queue) leastImportant() *job {
	for _, jobs := range slices.Backward(q.waiting[:]) {
		var victim *job
		for _, j := range slices.Backward(jobs[max(len(jobs)-64, 0):]) {
			if victim == nil || q.waitsOf[j.owner] > q.waitsOf[victim.owner] {
				victim = j
			}
		}
		if victim != nil {
			return victim
		}
	}
	return nil
}

func without(jobs []*job, j *job) []*job {
	switch i := slices.Index(jobs, j); i {
	case -1:
		return jobs
	case 0:
		jobs[0] = nil
		return jobs[1:]
	default:
		return slices.Delete(jobs, i, i+1)
	}
}

func (q *queue) unqueue(j *job) {
	j.expiry.Stop()
	j.expiry = nil
	q.waiting[j.priority], q.ready[j.priority] = without(q.waiting[j.priority], j), without(q.ready[j.priority], j)
	q.waits, q.waitsOf[j.owner] = q.waits-1, q.waitsOf[j.owner]-1
}

// drop sheds a waiting job. It keeps its place between others on its TMGIs until
// those before it are done.
func (q *queue) drop(j *job) {
	q.unqueue(j)
	j.shed()
	q.held -= j.size
	if j.run, j.shed = nil, nil; j.after == 0 {
		q.pass(j)
		q.dispatch()
	}
}

// pass lets the jobs go on that waited for j. A second call does nothing.
func (q *queue) pass(j *job) {
	for _, tmgi := range j.tmgis {
		if key := (ownedTMGI{j.owner, tmgi}); q.last[key] == j {
			delete(q.last, key)
		}
	}
	for _, next := range j.before {
		if next.after--; next.after == 0 && next.run == nil {
			q.pass(next)
		} else if next.after == 0 {
			q.ready[next.priority] = append(q.ready[next.priority], next)
		}
	}
	j.tmgis, j.before = nil, nil
}

func (q *queue) dispatch() {
	for priority := range q.ready {
		for len(q.ready[priority]) > 0 && q.running < q.maxRunning && !q.closed {
			j := q.ready[priority][0]
			q.unqueue(j)
			q.start(j)
		}
	}
}

func (q *queue) start(j *job) {
	q.running++
	if n := len(q.idle); n > 0 {
		q.idle[n-1] <- j
		q.idle = q.idle[:n-1]
		return
	}
	jobs := make(chan *job, 1)
	jobs <- j
	q.workers.Go(func() { q.work(jobs) })
}

// work stays for another job, since a new goroutine would grow its stack again.
func (q *queue) work(jobs chan *job) {
	for j := range jobs {
		j.run(q.ctx, func() {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.pass(j)
			q.dispatch()
		})
		q.mu.Lock()
		if q.running, q.held = q.running-1, q.held-j.size; q.closed || len(q.idle) == maxIdle {
			close(jobs)
		} else {
			q.idle = append(q.idle, jobs)
		}
		q.pass(j)
		q.dispatch()
		q.mu.Unlock()
	}
}

// close sheds what waits, and waits for what runs, which is cancelled after patience.
func (q *queue) close(patience time.Duration) {
	q.mu.Lock()
	q.closed = true
	for _, jobs := range q.idle {
		close(jobs)
	}
	q.idle = nil
	for victim := q.leastImportant(); victim != nil; victim = q.leastImportant() {
		q.drop(victim)
	}
	q.mu.Unlock()
	defer time.AfterFunc(patience, q.cancel).Stop()
	q.workers.Wait()
	q.cancel()
}
