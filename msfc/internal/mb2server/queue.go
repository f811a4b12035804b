package mb2server

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxIdle is how many goroutines stay for the next jobs.
	maxIdle = 128
	// maxWait is how long a request may wait. By then its sender has given up.
	maxWait = 10 * time.Second
	// maxParallelCost bounds the operations of one request that are under way at once.
	maxParallelCost = 128
	// stallTime is far more than an operation takes on a busy machine. A request that takes longer
	// for each of its operations in a row is taken to be waiting for a network.
	stallTime = 100 * time.Millisecond
)

// job is one request. Exactly one of run and shed is called.
type job struct {
	summary
	owner    model.Owner
	priority uint8
	// run may call begun, to let the next jobs on its TMGIs start before it returns.
	run  func(ctx context.Context, begun func())
	shed func()

	share *share
	// after counts the earlier jobs on its TMGIs, and before lists the next ones.
	after  int
	before []*job
	// expiry is set while it waits, and stall while it holds the processor.
	expiry, stall *time.Timer
}

// processorTime is how long a job that waits for no network may take.
func (j *job) processorTime() time.Duration {
	return stallTime * time.Duration(j.cost) / time.Duration(j.parallel)
}

type ownedTMGI struct {
	owner model.Owner
	tmgi  tmgimap.TMGI
}

// queue runs requests side by side, and begins those of one AS for one TMGI in the order of their arrival.
//
// Each share has a part of each resource that no other can take. The common part goes to the most
// important request, and among equals to the share that holds least. When memory is short, the least
// important request is shed, and among equals that of the share that holds most.
type queue struct {
	ctx     context.Context //nolint:containedctx // It is the lifetime of the jobs.
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu     sync.Mutex
	closed bool
	idle   []chan *job
	ledger ledger
	shares map[shareKey]*share
	// backlogged lists the shares whose jobs wait, the one that was served last at the end.
	backlogged []*share
	last       map[ownedTMGI]*job
}

func newQueue(l limits) *queue {
	q := &queue{ledger: ledger{limits: l}, shares: map[shareKey]*share{}, last: map[ownedTMGI]*job{}}
	q.ctx, q.cancel = context.WithCancel(context.Background())
	return q
}

func (q *queue) add(j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	key := shareKey{j.owner, j.class}
	if q.shares[key] == nil {
		q.shares[key] = &share{}
	}
	j.share = q.shares[key]
	if q.closed || !q.makeRoom(j) {
		j.shed()
		return
	}
	q.ledger.add(j.share, memory, j.memory)
	q.follow(j)
	// Whatever else could start has started, so this job passes none.
	if j.after == 0 && q.mayStart(j.share) {
		q.start(j)
		return
	}
	q.enqueue(j)
}

// follow puts a job behind the earlier ones on its TMGIs.
func (q *queue) follow(j *job) {
	var previous *job
	for _, tmgi := range j.tmgis {
		key := ownedTMGI{j.owner, tmgi}
		earlier := q.last[key]
		if q.mayOvertake(j, earlier) {
			continue
		}
		q.last[key] = j
		if earlier != nil && earlier != j && earlier != previous {
			earlier.before = append(earlier.before, j)
			j.after++
			previous = earlier
		}
	}
}

// mayOvertake reports whether j is a stop or a refresh that would wait for a network by following an
// earlier job. That is so if the earlier one cannot start, since requests that hang have all its slots.
func (q *queue) mayOvertake(j, earlier *job) bool {
	if earlier == nil || earlier.expiry == nil {
		return false
	}
	stopsOrRefreshes := j.class == stopping || j.class == refreshing
	return stopsOrRefreshes && j.share != earlier.share && !q.ledger.allows(earlier.share, slots)
}

// makeRoom sheds the jobs that must give way to j, and reports whether there is memory for it then.
func (q *queue) makeRoom(j *job) bool {
	for !q.ledger.allows(j.share, memory) {
		victim := q.victimFor(j)
		if victim == nil {
			return false
		}
		q.drop(victim)
	}
	return true
}

// victimFor returns the waiting job that is to be shed before j, or nil if there is none.
func (q *queue) victimFor(j *job) *job {
	var victim *job
	priority := j.priority
	held := j.share.held[memory] + j.memory
	for _, s := range q.backlogged {
		last := s.waiting.last()
		inOwnPart := s.held[memory]-last.memory < q.ledger.limits[memory].own
		if inOwnPart && s != j.share {
			continue
		}
		if last.priority > priority || last.priority == priority && s.held[memory] > held {
			victim = last
			priority = last.priority
			held = s.held[memory]
		}
	}
	return victim
}

func (q *queue) enqueue(j *job) {
	if j.share.waiting.length == 0 {
		q.backlogged = append(q.backlogged, j.share)
	}
	j.share.waiting.add(j)
	if j.after == 0 {
		j.share.ready.add(j)
	}
	j.expiry = time.AfterFunc(maxWait, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if j.expiry != nil {
			q.drop(j)
		}
	})
}

// unqueue also moves the job's share behind the others.
func (q *queue) unqueue(j *job) {
	j.expiry.Stop()
	j.expiry = nil
	j.share.waiting.remove(j)
	j.share.ready.remove(j)
	q.backlogged = slices.DeleteFunc(q.backlogged, func(s *share) bool { return s == j.share })
	if j.share.waiting.length > 0 {
		q.backlogged = append(q.backlogged, j.share)
	}
}

// drop sheds a waiting job. It keeps its place between others on its TMGIs until
// those before it are done.
func (q *queue) drop(j *job) {
	q.unqueue(j)
	j.shed()
	j.run = nil
	j.shed = nil
	q.ledger.add(j.share, memory, -j.memory)
	if j.after == 0 {
		q.pass(j)
		q.dispatch()
	}
}

// pass lets the jobs go on that waited for j. A second call does nothing.
func (q *queue) pass(j *job) {
	for _, tmgi := range j.tmgis {
		key := ownedTMGI{j.owner, tmgi}
		if q.last[key] == j {
			delete(q.last, key)
		}
	}
	for _, next := range j.before {
		next.after--
		switch {
		case next.after > 0:
		case next.run == nil:
			q.pass(next)
		default:
			next.share.ready.add(next)
		}
	}
	j.tmgis = nil
	j.before = nil
}

func (q *queue) mayStart(s *share) bool {
	return q.ledger.allows(s, slots) && q.ledger.allows(s, processor)
}

// dispatch starts all the jobs that may start.
func (q *queue) dispatch() {
	for !q.closed {
		j := q.next()
		if j == nil {
			return
		}
		q.unqueue(j)
		q.start(j)
	}
}

// next returns the job that is to start first, or nil if none may.
func (q *queue) next() *job {
	var best *job
	for _, s := range q.backlogged {
		if s.ready.length == 0 || !q.mayStart(s) {
			continue
		}
		j := s.ready.first()
		if best == nil || j.startsBefore(best) {
			best = j
		}
	}
	return best
}

func (j *job) startsBefore(other *job) bool {
	if j.priority != other.priority {
		return j.priority < other.priority
	}
	return j.share.held[processor] < other.share.held[processor]
}

func (q *queue) start(j *job) {
	q.ledger.add(j.share, slots, 1)
	q.ledger.add(j.share, processor, j.parallel)
	j.stall = time.AfterFunc(j.processorTime(), func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.releaseProcessor(j)
		q.dispatch()
	})
	if len(q.idle) > 0 {
		last := len(q.idle) - 1
		q.idle[last] <- j
		q.idle = q.idle[:last]
		return
	}
	jobs := make(chan *job, 1)
	jobs <- j
	q.workers.Go(func() { q.work(jobs) })
}

// releaseProcessor does nothing the second time.
func (q *queue) releaseProcessor(j *job) {
	if j.stall != nil {
		j.stall.Stop()
		j.stall = nil
		q.ledger.add(j.share, processor, -j.parallel)
	}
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
		q.finish(j, jobs)
	}
}

func (q *queue) finish(j *job, worker chan *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.releaseProcessor(j)
	q.ledger.add(j.share, slots, -1)
	q.ledger.add(j.share, memory, -j.memory)
	if q.closed || len(q.idle) == maxIdle {
		close(worker)
	} else {
		q.idle = append(q.idle, worker)
	}
	q.pass(j)
	q.dispatch()
}

// close sheds what waits, and waits for what runs, which is cancelled after patience.
func (q *queue) close(patience time.Duration) {
	q.mu.Lock()
	q.closed = true
	for _, jobs := range q.idle {
		close(jobs)
	}
	q.idle = nil
	for len(q.backlogged) > 0 {
		q.drop(q.backlogged[0].waiting.first())
	}
	q.mu.Unlock()
	defer time.AfterFunc(patience, q.cancel).Stop()
	q.workers.Wait()
	q.cancel()
}
