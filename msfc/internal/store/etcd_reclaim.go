package store

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

const (
	// etcd's history is compacted once msfc has written its quota divided by historyFraction, or maxHistory.
	historyFraction = 8
	maxHistory      = 64 << 20
	// lowCompactionInterval is how often it is compacted while space is low, whoever has written.
	lowCompactionInterval = 5 * time.Second
	// The quota divided by reserveFraction is kept for stops and refreshes.
	reserveFraction = 10
	// A member answers nothing while it is defragmented, so the pause after that is many times as long.
	defragmentPauseFactor = 20
	reclaimTimeout        = time.Minute
)

const etcdRemedy = "run etcdctl compact, etcdctl defrag --cluster and etcdctl alarm disarm; " +
	"if that frees too little, delete other keys or raise --quota-backend-bytes"

// etcdSpace is what a cluster knows of the space in etcd.
type etcdSpace struct {
	// written counts the bytes that this process has written.
	written  atomic.Int64
	measured atomic.Pointer[measurement]
	// ofStandby is nil unless this msfc stands by.
	ofStandby atomic.Pointer[usage]

	// The rest belongs to the one caller of maintain: [Store.Watch] in a leader, or else campaign.
	writtenAtCompaction  int64
	compactedAt          time.Time
	defragmentedRevision int64
	nextDefragment       time.Time
}

// measurement is etcd's usage, with the count of written bytes at the time.
type measurement struct {
	usage
	written int64
}

// space counts what has been written since the last measurement as used.
func (c *Cluster) space() Space {
	last := c.spaceState.measured.Load()
	if last == nil {
		return Space{}
	}
	return last.space(c.spaceState.written.Load() - last.written)
}

func (u *usage) space(writtenSince int64) Space {
	used := u.inUse + writtenSince
	space := Space{Size: u.quota, Free: max(u.quota-used, 0), keepsHistory: true}
	switch {
	case u.alarmed:
		space.Free = 0
		space.full = fmt.Errorf("etcd is at its quota with %s, and takes no writes; %s",
			mebibytes(u.size), etcdRemedy)
	case space.Free < space.Size/reserveFraction:
		space.full = fmt.Errorf("etcd has only %s left of its quota of %s; %s",
			mebibytes(space.Free), mebibytes(space.Size), etcdRemedy)
	}
	return space
}

// measure asks etcd for its usage. If no member answers, the old figures are dropped, unless they show
// an alarm: silence does not mean that it is cleared.
func (c *Cluster) measure(ctx context.Context) usage {
	written := c.spaceState.written.Load()
	u := c.members.usage(ctx, c.options.Lease/2)
	last := c.spaceState.measured.Load()
	if len(u.answered) == 0 && last != nil && last.alarmed {
		return u
	}
	c.spaceState.measured.Store(&measurement{usage: u, written: written})
	return u
}

// maintain measures etcd, and reclaims space if it may.
func (c *Cluster) maintain(ctx context.Context) {
	u := c.measure(ctx)
	if u.alarmed {
		c.markOutage(ctx)
	}
	if !c.options.Reclaim || len(u.answered) == 0 {
		return
	}
	work, cancel := context.WithTimeout(ctx, reclaimTimeout)
	defer cancel()
	var err error
	switch {
	case u.alarmed:
		err = c.clearAlarm(work, u)
	case c.compactionIsDue(u):
		err = c.compact(work, u.revision)
	}
	if err != nil && ctx.Err() == nil {
		c.log.Warn("could not reclaim space in etcd", "why", err)
	}
}

func (c *Cluster) compactionIsDue(u usage) bool {
	limit := int64(maxHistory)
	if u.quota > 0 {
		limit = min(limit, u.quota/historyFraction)
	}
	writtenSinceCompaction := c.spaceState.written.Load() - c.spaceState.writtenAtCompaction
	if writtenSinceCompaction >= limit {
		return true
	}
	return c.space().Low() && time.Since(c.spaceState.compactedAt) >= lowCompactionInterval
}

// compact drops the old values of all keys in etcd, and not only of ours, since etcd offers no other way.
func (c *Cluster) compact(ctx context.Context, revision int64) error {
	c.spaceState.writtenAtCompaction = c.spaceState.written.Load()
	c.spaceState.compactedAt = time.Now()
	err := c.members.tryOnce(ctx, reclaimTimeout, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Compact(ctx, revision, clientv3.WithCompactPhysical())
		return err
	})
	if errors.Is(err, rpctypes.ErrCompacted) {
		return nil
	}
	return err
}

// clearAlarm does what etcd's manual prescribes at the quota: compact, defragment and disarm. etcd takes
// nobody's writes at that time, so this can stall only reads.
func (c *Cluster) clearAlarm(ctx context.Context, u usage) error {
	began := time.Now()
	if began.Before(c.spaceState.nextDefragment) {
		return nil
	}
	defer func() {
		pause := max(watchInterval, defragmentPauseFactor*time.Since(began))
		c.spaceState.nextDefragment = time.Now().Add(pause)
	}()
	// Only a deletion makes a new revision now, and without one there is nothing more to gain.
	mayShrink := u.revision != c.spaceState.defragmentedRevision
	if mayShrink {
		if err := c.defragment(ctx, u); err != nil {
			return err
		}
		u = c.measure(ctx)
	}

	fits := u.size < u.quota-u.quota/50    // With 2% to spare.
	worthATry := u.quota == 0 && mayShrink // The quota is not known.
	if !fits && !worthATry {
		return nil
	}
	if err := c.members.tryOnce(ctx, c.options.Lease, disarmNoSpace); err != nil {
		return err
	}
	c.log.Warn("etcd was at its quota, so its history has been dropped and its alarm cleared",
		"size", u.size, "quota", u.quota)
	c.measure(ctx)
	return nil
}

func (c *Cluster) defragment(ctx context.Context, u usage) error {
	if err := c.compact(ctx, u.revision); err != nil {
		return err
	}
	for _, i := range u.answered {
		if _, err := c.members.maintenance(i).Defragment(ctx, &etcdserverpb.DefragmentRequest{}); err != nil {
			return fmt.Errorf("defragment %s: %w", c.members.endpoints[i], err)
		}
	}
	c.spaceState.defragmentedRevision = u.revision
	return nil
}

// disarmNoSpace leaves other alarms, such as that for corruption, as they are.
func disarmNoSpace(ctx context.Context, client *clientv3.Client) error {
	list, err := client.AlarmList(ctx)
	if err != nil {
		return err
	}
	for _, alarm := range list.Alarms {
		if alarm.Alarm != etcdserverpb.AlarmType_NOSPACE {
			continue
		}
		if _, err := client.AlarmDisarm(ctx, (*clientv3.AlarmMember)(alarm)); err != nil {
			return err
		}
	}
	return nil
}

// deleteInOrder implements deleter.
func (l *leaderLease) deleteInOrder(writes []write) error {
	operations := []clientv3.Op{l.opDeletePrefix(statePrefix + metaBucket + "/" + sealKey)}
	for _, w := range writes {
		operations = append(operations, clientv3.OpDelete(l.recordKey(w)))
	}
	for _, operation := range operations {
		err := l.members.retry(l.lifetime, l.options.Lease, func(ctx context.Context, client *clientv3.Client) error {
			return l.deleteWhileLeading(ctx, client, operation)
		})
		if err != nil {
			return l.deposeWith(fmt.Errorf("a stop may be stored in part: %w", err))
		}
	}
	return nil
}

// deleteWhileLeading fences a deletion by a transaction. A full etcd 3.4 refuses even that, and then
// the only fence is our lease. Nobody else can be elected meanwhile, as a full etcd grants none.
func (l *leaderLease) deleteWhileLeading(ctx context.Context, client *clientv3.Client, deletion clientv3.Op) error {
	answer, err := client.Txn(ctx).If(l.stillLeads()).Then(deletion).Commit()
	if err == nil && !answer.Succeeded {
		return l.deposeWith(errors.New("etcd has refused its deletion, since the leader's key is not its own"))
	}
	if !errors.Is(err, rpctypes.ErrNoSpace) {
		return err
	}
	if err := l.confirm(ctx); err != nil {
		return err
	}
	_, err = client.Do(ctx, deletion)
	return err
}
