package delivery

import (
	"context"
	"sync"
)

// Priority says whether somebody waits for a piece of work.
type Priority uint8

// The priorities. The zero value stands for no work.
const (
	Background Priority = iota + 1
	Urgent
)

// Queue runs a function for keys, on a bounded number of goroutines that its tenants share. A key
// waits in it at most once and never runs twice at a time, so the function must do whatever is
// due for the key by then.
type Queue[K comparable] struct {
	work    func(context.Context, K, Priority)
	workers *Workers

	mu sync.Mutex
	// waiting holds the class of each key that waits. When a key is promoted to another class, its old
	// entry stays in a pool, and is skipped because it no longer agrees with this map.
	waiting map[K]class
	running map[K]class
	// Each priority has workers of its own, so that neither can starve the other.
	pools [Urgent + 1]pool[K]
}

// class is the priority and the tenant under which a key waits or runs.
type class struct {
	priority Priority
	tenant   Tenant
}

func (c class) outranks(other class) bool {
	if c.priority != other.priority {
		return c.priority > other.priority
	}
	return c.tenant.Emergency && !other.tenant.Emergency
}

// NewQueue returns a queue whose goroutines belong to workers. See [Queue.SetLimits].
func NewQueue[K comparable](
	workers *Workers, background, urgent int, work func(context.Context, K, Priority),
) *Queue[K] {
	q := &Queue[K]{work: work, workers: workers, waiting: map[K]class{}, running: map[K]class{}}
	for p := range q.pools {
		q.pools[p].tenants = map[Tenant]*backlog[K]{}
	}
	q.SetLimits(background, urgent)
	return q
}

// Add is [Queue.AddFor] for work that is no tenant's.
func (q *Queue[K]) Add(key K, p Priority) { q.AddFor(Tenant{}, key, p) }

// AddFor queues a key. If the key is running, it runs again afterwards.
func (q *Queue[K]) AddFor(tenant Tenant, key K, priority Priority) {
	q.mu.Lock()
	defer q.mu.Unlock()

	requested := class{priority: priority, tenant: tenant}
	if !requested.outranks(q.waiting[key]) {
		return
	}
	q.waiting[key] = requested
	if _, running := q.running[key]; !running {
		q.pools[priority].push(key, tenant)
		q.startWorkers()
	}
}

// SetLimits says how many keys of each priority may run at once. Beyond that, each tenant may still
// use its reserved workers.
func (q *Queue[K]) SetLimits(background, urgent int) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.pools[Background].limit = background
	q.pools[Urgent].limit = urgent
	q.startWorkers()
}

// startWorkers starts a goroutine for each key that may run now. It needs q.mu.
func (q *Queue[K]) startWorkers() {
	for {
		key, priority, ok := q.take()
		if !ok {
			return
		}
		q.workers.Go(func(ctx context.Context) { q.runWorker(ctx, key, priority) })
	}
}

// runWorker runs a key, and then further keys for as long as one may start.
func (q *Queue[K]) runWorker(ctx context.Context, key K, priority Priority) {
	for {
		q.work(ctx, key, priority)
		var more bool
		key, priority, more = q.finishAndTake(key)
		if !more {
			return
		}
	}
}

// take marks the next key as running, if one may start. It needs q.mu.
func (q *Queue[K]) take() (key K, priority Priority, ok bool) {
	for _, priority := range []Priority{Urgent, Background} {
		if key, ok := q.takeFrom(priority); ok {
			return key, priority, true
		}
	}
	return key, 0, false
}

func (q *Queue[K]) takeFrom(priority Priority) (K, bool) {
	for !q.workers.Stopping() {
		key, tenant, ok := q.pools[priority].pop()
		if !ok {
			break
		}
		popped := class{priority: priority, tenant: tenant}
		_, running := q.running[key]
		obsolete := running || q.waiting[key] != popped
		if obsolete {
			continue
		}

		delete(q.waiting, key)
		q.running[key] = popped
		q.pools[priority].addBusy(tenant, 1)
		return key, true
	}
	var none K
	return none, false
}

// finishAndTake ends a key's run, and returns the next key for the same goroutine.
func (q *Queue[K]) finishAndTake(done K) (K, Priority, bool) {
	q.mu.Lock()
	defer q.mu.Unlock()

	ran := q.running[done]
	delete(q.running, done)
	q.pools[ran.priority].addBusy(ran.tenant, -1)
	if again, ok := q.waiting[done]; ok {
		q.pools[again.priority].push(done, again.tenant)
	}

	next, priority, ok := q.take()
	q.startWorkers()
	return next, priority, ok
}
