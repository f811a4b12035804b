package record

import (
	"container/list"
	"context"
	"sync"

	"github.com/msf-gateway/msf/internal/wakeup"
)

const (
	// maxQueueBytes holds the records of about 100,000 bearers.
	maxQueueBytes = 64 << 20
	// The limit divided by queueReserveFraction is kept for records that are not of bearers.
	queueReserveFraction = 8
)

// queue holds the lines that wait for the disk or for etcd, with only the latest version of each record.
// It has one consumer.
type queue struct {
	limit int
	wake  wakeup.Signal

	mu    sync.Mutex
	lines list.List
	byID  map[ID]*list.Element
	bytes int
	added uint64
	// problem is why the consumer cannot go on, or nil.
	problem error
	// changed is closed and replaced when lines have gone, or problem is set.
	changed chan struct{}
	// loss is what has been refused since the last call of takeLoss, and lost counts all that has been.
	loss loss
	lost uint64
}

type queuedLine struct {
	line
	number uint64
}

// loss is some records that could not be kept.
type loss struct {
	records int
	period
}

func newQueue(limit int) *queue {
	return &queue{limit: limit, wake: wakeup.New(), byID: map[ID]*list.Element{}, changed: make(chan struct{})}
}

func lineIn(element *list.Element) *queuedLine {
	queued, _ := element.Value.(*queuedLine) // The list holds nothing else.
	return queued
}

// add never waits. If there is no room, it counts a closed record as lost. An open one will be saved again.
func (q *queue) add(l line) {
	q.mu.Lock()
	defer q.mu.Unlock()
	older := q.byID[l.id]
	switch {
	case older != nil && lineIn(older).version >= l.version:
		return
	case older != nil:
		q.remove(older)
	case !q.hasRoomFor(l):
		q.countLoss(l)
		return
	}
	q.added++
	q.byID[l.id] = q.lines.PushBack(&queuedLine{line: l, number: q.added})
	q.bytes += len(l.data)
	q.wake.Notify()
}

func (q *queue) hasRoomFor(l line) bool {
	limit := q.limit
	if seriesOf(l.kind()) == bearerSeries {
		limit -= q.limit / queueReserveFraction
	}
	return q.bytes+len(l.data) <= limit
}

func (q *queue) countLoss(l line) {
	if l.open {
		return
	}
	if q.loss.records == 0 {
		q.loss.period = period{since: l.id.start, until: l.end}
	}
	q.loss.since = min(q.loss.since, l.id.start)
	q.loss.until = max(q.loss.until, l.end)
	q.loss.records++
	q.lost++
}

func (q *queue) remove(element *list.Element) {
	q.bytes -= len(lineIn(element).data)
	delete(q.byID, lineIn(element).id)
	q.lines.Remove(element)
}

// peek returns the oldest lines, up to about some bytes. They stay in the queue until [queue.done].
func (q *queue) peek(maxBytes int) (lines []line) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for element := q.lines.Front(); element != nil && maxBytes > 0; element = element.Next() {
		lines = append(lines, lineIn(element).line)
		maxBytes -= len(lineIn(element).data)
	}
	return lines
}

// done removes lines, unless later versions have replaced them.
func (q *queue) done(lines []line) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, l := range lines {
		element := q.byID[l.id]
		if element != nil && lineIn(element).version == l.version {
			q.remove(element)
		}
	}
	q.announceChange()
}

func (q *queue) announceChange() {
	close(q.changed)
	q.changed = make(chan struct{})
}

func (q *queue) setProblem(problem error) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.problem = problem
	q.announceChange()
}

// await waits until the lines that are in the queue now have gone, the consumer has a problem, or ctx is done.
func (q *queue) await(ctx context.Context) {
	q.mu.Lock()
	defer q.mu.Unlock()
	last := q.added
	for ctx.Err() == nil && q.problem == nil && q.hasLineUpTo(last) {
		changed := q.changed
		q.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
		}
		q.mu.Lock()
	}
}

// hasLineUpTo needs q.mu.
func (q *queue) hasLineUpTo(number uint64) bool {
	return q.lines.Len() > 0 && lineIn(q.lines.Front()).number <= number
}

// takeLoss returns the loss that has not been reported yet, once there is room again.
func (q *queue) takeLoss() loss {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.bytes > q.limit/2 {
		return loss{}
	}
	taken := q.loss
	q.loss = loss{}
	return taken
}

// queueStatus is the state of a queue at one moment.
type queueStatus struct {
	waiting, bytes int
	lost           uint64
	problem        error
}

func (q *queue) status() queueStatus {
	q.mu.Lock()
	defer q.mu.Unlock()
	return queueStatus{waiting: q.lines.Len(), bytes: q.bytes, lost: q.lost, problem: q.problem}
}
