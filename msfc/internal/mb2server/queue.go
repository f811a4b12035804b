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
	// maxIdleWorkers is how many goroutines stay for the next jobs.
	maxIdleWorkers = 128
	// maxWait is how long a request may wait. By then its sender has given up.
	maxWait = 10 * time.Second
	// maxParallelCost bounds the operations of one request that are under way at once.
	maxParallelCost = 128
	// stallTime is far more than an operation takes on a busy machine. A request that takes longer
	// than that for each of the operations that it must do in a row is taken to be waiting for a network.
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
	// predecessors counts the earlier jobs on its TMGIs that it waits for, and successors lists those that wait for it.
	predecessors int
	successors   []*job
	// expiry is set while it waits, and stall while it holds the processor.
	expiry, stall *time.Timer
}

func (j *job) isWaiting() bool { return j.expiry != nil }

func (j *job) wasShed() bool { return j.run == nil }

// processorTime is how long a job that waits for no network may take.
func (j *job) processorTime() time.Duration {
	return stallTime * time.Duration(j.cost) / time.Duration(j.parallel)
}

type ownedTMGI struct {
	owner model.Owner
	tmgi  tmgimap.TMGI
}

// queue runs requests in parallel, and begins those of one AS for one TMGI in the order of their arrival.
//
// A share is the requests of one AS in one class.
// Each share has a part of each resource that no other can take. The common part goes to the most
// important request, and among equals to the share that holds least. When memory is short, the least
// important request is shed, and among equals that of the share that holds most.
type queue struct {
	ctx     context.Context //nolint:containedctx // It is the lifetime of the jobs.
	cancel  context.CancelFunc
	workers sync.WaitGroup

	mu     sync.Mutex
	closed bool
	// idleWorkers has the channel of each worker that waits for a job.
	idleWorkers []chan *job
	usage       usage
	shares      map[shareKey]*share
	// backlogged lists the shares whose jobs wait, the one that was served last at the end.
	backlogged []*share
	// lastOnTMGI has the job that the next one on a TMGI must wait for.
	lastOnTMGI map[ownedTMGI]*job
}

func newQueue(limits limits) *queue {
	q := &queue{usage: usage{limits: limits}, shares: map[shareKey]*share{}, lastOnTMGI: map[ownedTMGI]*job{}}
	q.ctx, q.cancel = context.WithCancel(context.Background())
	return q
}

// add starts a job, has it wait, or sheds it.
func (q *queue) add(j *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	key := shareKey{owner: j.owner, class: j.class}
	if q.shares[key] == nil {
		q.shares[key] = &share{}
	}
	j.share = q.shares[key]

	if q.closed || !q.makeRoom(j) {
		j.shed()
		return
	}
	q.usage.add(j.share, memory, j.memory)
	q.orderByTMGI(j)

	// Whatever else could start has started, so this job overtakes none.
	if j.predecessors == 0 && q.mayStart(j.share) {
		q.start(j)
		return
	}
	q.enqueue(j)
}

// orderByTMGI puts a job behind the earlier ones on its TMGIs.
func (q *queue) orderByTMGI(j *job) {
	var previous *job
	for _, tmgi := range j.tmgis {
		key := ownedTMGI{owner: j.owner, tmgi: tmgi}
		earlier := q.lastOnTMGI[key]
		if q.mayOvertake(j, earlier) {
			continue
		}
		q.lastOnTMGI[key] = j
		if earlier != nil && earlier != j && earlier != previous {
			earlier.successors = append(earlier.successors, j)
			j.predecessors++
			previous = earlier
		}
	}
}

// mayOvertake reports whether j is a stop or a refresh that would wait for a network by following an
// earlier job. That is so if the earlier one cannot start, since requests that hang have all its slots.
func (q *queue) mayOvertake(j, earlier *job) bool {
	if earlier == nil || !earlier.isWaiting() {
		return false
	}
	stopsOrRefreshes := j.class == stopping || j.class == refreshing
	return stopsOrRefreshes && j.share != earlier.share && !q.usage.allows(earlier.share, slots)
}

// makeRoom sheds the jobs that must give way to j, and reports whether there is memory for it then.
func (q *queue) makeRoom(j *job) bool {
	for !q.usage.allows(j.share, memory) {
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
		inOwnPart := s.held[memory]-last.memory < q.usage.limits[memory].own
		if inOwnPart && s != j.share {
			continue
		}
		// A greater DRMP is a lower priority.
		lessImportant := last.priority > priority
		holdsMore := last.priority == priority && s.held[memory] > held
		if lessImportant || holdsMore {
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
	if j.predecessors == 0 {
		j.share.ready.add(j)
	}
	j.expiry = time.AfterFunc(maxWait, func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		if j.isWaiting() {
			q.drop(j)
		}
	})
}

// dequeue also moves the job's share behind the others.
func (q *queue) dequeue(j *job) {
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
	q.dequeue(j)
	j.shed()
	j.run = nil
	j.shed = nil
	q.usage.add(j.share, memory, -j.memory)
	if j.predecessors == 0 {
		q.unblockSuccessors(j)
		q.dispatch()
	}
}

// unblockSuccessors lets the jobs go on that waited for j. A second call does nothing.
func (q *queue) unblockSuccessors(j *job) {
	for _, tmgi := range j.tmgis {
		key := ownedTMGI{owner: j.owner, tmgi: tmgi}
		if q.lastOnTMGI[key] == j {
			delete(q.lastOnTMGI, key)
		}
	}
	for _, next := range j.successors {
		next.predecessors--
		if next.predecessors > 0 {
			continue
		}
		if next.wasShed() {
			q.unblockSuccessors(next)
		} else {
			next.share.ready.add(next)
		}
	}
	j.tmgis = nil
	j.successors = nil
}

func (q *queue) mayStart(s *share) bool {
	return q.usage.allows(s, slots) && q.usage.allows(s, processor)
}

// dispatch starts all the jobs that may start.
func (q *queue) dispatch() {
	for !q.closed {
		j := q.nextToStart()
		if j == nil {
			return
		}
		q.dequeue(j)
		q.start(j)
	}
}

// nextToStart returns the job that is to start first, or nil if none may.
func (q *queue) nextToStart() *job {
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
	q.usage.add(j.share, slots, 1)
	q.usage.add(j.share, processor, j.parallel)
	j.stall = time.AfterFunc(j.processorTime(), func() {
		q.mu.Lock()
		defer q.mu.Unlock()
		q.releaseProcessor(j)
		q.dispatch()
	})

	if len(q.idleWorkers) > 0 {
		last := len(q.idleWorkers) - 1
		q.idleWorkers[last] <- j
		q.idleWorkers = q.idleWorkers[:last]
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
		q.usage.add(j.share, processor, -j.parallel)
	}
}

// work is a worker. It stays for another job, since a new goroutine would have to grow its stack again.
func (q *queue) work(jobs chan *job) {
	for j := range jobs {
		begun := func() {
			q.mu.Lock()
			defer q.mu.Unlock()
			q.unblockSuccessors(j)
			q.dispatch()
		}
		j.run(q.ctx, begun)
		q.finish(j, jobs)
	}
}

func (q *queue) finish(j *job, worker chan *job) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.releaseProcessor(j)
	q.usage.add(j.share, slots, -1)
	q.usage.add(j.share, memory, -j.memory)
	if q.closed || len(q.idleWorkers) == maxIdleWorkers {
		close(worker)
	} else {
		q.idleWorkers = append(q.idleWorkers, worker)
	}
	q.unblockSuccessors(j)
	q.dispatch()
}

// close sheds the jobs that wait, and waits for those that run. It cancels them after the timeout.
func (q *queue) close(timeout time.Duration) {
	q.mu.Lock()
	q.closed = true
	for _, jobs := range q.idleWorkers {
		close(jobs)
	}
	q.idleWorkers = nil
	for len(q.backlogged) > 0 {
		q.drop(q.backlogged[0].waiting.first())
	}
	q.mu.Unlock()

	deadline := time.AfterFunc(timeout, q.cancel)
	defer deadline.Stop()
	q.workers.Wait()
	q.cancel()
}
