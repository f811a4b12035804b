// Package outbox keeps the notices that an AS has yet to acknowledge.
package outbox

import (
	"cmp"
	"fmt"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// maxNotices is the most notices that may wait for one owner. Beyond that, the oldest are dropped.
const maxNotices = 500_000

// Outbox is a [model.Store] that passes each change on, and keeps its notices. So a notice is
// stored in the same transaction as its cause.
type Outbox struct {
	store model.Store

	mu     sync.Mutex
	serial uint64
	queues map[model.Owner]*queue
}

// queue is what waits for one owner.
type queue struct {
	// notices are in the order of their serial numbers.
	notices []model.Notice
	perTMGI map[tmgimap.TMGI]int
	// posted is notified whenever a notice is added.
	posted wakeup.Signal
}

// New returns an outbox with the notices that are stored.
func New(store model.Store, stored []model.Notice) *Outbox {
	o := &Outbox{store: store, queues: map[model.Owner]*queue{}}
	o.apply(model.Change{Notices: stored})
	return o
}

// queue returns an owner's queue, and creates it if need be. It needs o.mu.
func (o *Outbox) queue(owner model.Owner) *queue {
	if o.queues[owner] == nil {
		o.queues[owner] = &queue{perTMGI: map[tmgimap.TMGI]int{}, posted: wakeup.New()}
	}
	return o.queues[owner]
}

// Commit implements [model.Store]. The change's new notices must have one owner.
func (o *Outbox) Commit(c model.Change) error {
	o.prepare(&c)
	if err := o.store.Commit(c); err != nil {
		return fmt.Errorf("store: %w", err)
	}
	o.apply(c)
	return nil
}

// prepare gives the notices of a change their serial numbers. If the owner's queue would overflow,
// it adds the deletion of the oldest notices to the change.
func (o *Outbox) prepare(c *model.Change) {
	if len(c.Notices) == 0 {
		return
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	for i := range c.Notices {
		o.serial++
		c.Notices[i].Serial = o.serial
	}
	waiting := o.queue(c.Notices[0].Owner).notices
	excess := len(waiting) + len(c.Notices) - maxNotices
	if excess > 0 {
		c.GoneNotices = append(c.GoneNotices, waiting[:excess]...)
	}
}

// apply updates the queues with a change that is stored.
func (o *Outbox) apply(c model.Change) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, n := range c.Notices {
		o.serial = max(o.serial, n.Serial)
		o.queue(n.Owner).add(n)
	}
	for _, n := range c.GoneNotices {
		o.queue(n.Owner).remove(n)
	}
}

func (q *queue) find(n model.Notice) (int, bool) {
	bySerial := func(a, b model.Notice) int { return cmp.Compare(a.Serial, b.Serial) }
	return slices.BinarySearchFunc(q.notices, n, bySerial)
}

func (q *queue) add(n model.Notice) {
	i, _ := q.find(n)
	q.notices = slices.Insert(q.notices, i, n)
	q.perTMGI[n.TMGI]++
	q.posted.Notify()
}

func (q *queue) remove(n model.Notice) {
	i, found := q.find(n)
	if !found {
		return
	}
	// The notice is at or near the front, so it is cheaper to move those before it than those after it.
	copy(q.notices[1:], q.notices[:i])
	q.notices = q.notices[1:]
	q.perTMGI[n.TMGI]--
	if q.perTMGI[n.TMGI] == 0 {
		delete(q.perTMGI, n.TMGI)
	}
}

// Posted returns a channel that is signalled when owner gets a notice.
func (o *Outbox) Posted(owner model.Owner) <-chan struct{} {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.queue(owner).posted
}

// Notices returns an owner's oldest notices. It exceeds limit only to keep the notices about the
// bearers of an expired TMGI together with the notice about the TMGI itself.
func (o *Outbox) Notices(owner model.Owner, limit int) []model.Notice {
	o.mu.Lock()
	defer o.mu.Unlock()
	waiting := o.queue(owner).notices
	n := min(limit, len(waiting))
	for n > 0 && n < len(waiting) && waiting[n-1].Cause == model.ByExpiry {
		n++
	}
	return slices.Clone(waiting[:n])
}

// Delivered deletes notices that their owner has acknowledged.
func (o *Outbox) Delivered(notices []model.Notice) error {
	if len(notices) == 0 {
		return nil
	}
	return o.Commit(model.Change{GoneNotices: notices})
}

// Concerns reports whether a notice about a TMGI waits for owner.
func (o *Outbox) Concerns(owner model.Owner, tmgi tmgimap.TMGI) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.queue(owner).perTMGI[tmgi] > 0
}

// Pending counts the notices of each owner that has any.
func (o *Outbox) Pending() map[model.Owner]int {
	o.mu.Lock()
	defer o.mu.Unlock()
	pending := map[model.Owner]int{}
	for owner, q := range o.queues {
		if len(q.notices) > 0 {
			pending[owner] = len(q.notices)
		}
	}
	return pending
}
