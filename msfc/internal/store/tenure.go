package store

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// doubtLimit is how long a leader waits for etcd after its lease may have run out. An
// election within etcd takes about as long as the lease, and then renews it.
const doubtLimit = 3 * time.Second

// tenure is a backend: etcd, for as long as this process holds the leader's key.
type tenure struct {
	*Cluster
	lease clientv3.LeaseID
	// won is the revision that made the key, and the fence of every write.
	won     int64
	life    context.Context //nolint:containedctx // It is the tenure's lifetime.
	end     context.CancelCauseFunc
	keeping sync.WaitGroup
	clock   atomic.Pointer[clock]

	// writing is held for each transaction, and guards the two counts.
	writing sync.Mutex
	serial  string
	count   uint64

	mu sync.Mutex
	// sure is until when the lease cannot have run out. renewed is closed and
	// replaced when that changes.
	sure    time.Time
	renewed chan struct{}
}

// campaign tries once for the leader's key. It returns nil if it has not got it.
func (c *Cluster) campaign(ctx context.Context) (*tenure, error) {
	self, err := json.Marshal(c.self)
	if err != nil {
		return nil, err
	}
	c.revokeStale(ctx)
	t := &tenure{Cluster: c, renewed: make(chan struct{})}
	key := c.o.Prefix + leaderKey
	var answer *clientv3.TxnResponse
	err = c.members.try(ctx, c.o.Lease, func(ctx context.Context, client *clientv3.Client) error {
		asked := time.Now()
		grant, err := client.Grant(ctx, int64(c.o.Lease/time.Second))
		if err != nil {
			return err
		}
		t.lease, t.sure, c.stale = grant.ID, asked.Add(time.Duration(grant.TTL)*time.Second), grant.ID
		answer, err = client.Txn(ctx).If(clientv3.Compare(clientv3.CreateRevision(key), "=", 0)).
			Then(clientv3.OpPut(key, string(self), clientv3.WithLease(grant.ID)), clientv3.OpPut(c.o.Prefix+serialKey, "")).Commit()
		return err
	})
	if errors.Is(err, rpctypes.ErrNoSpace) {
		c.maintain(ctx)
		return nil, fmt.Errorf("nobody can lead while etcd is at its quota (%w); %s", err, etcdRemedy)
	}
	if err != nil || !answer.Succeeded {
		return nil, err
	}
	t.won = answer.Header.Revision
	t.life, t.end = context.WithCancelCause(context.Background())
	t.keeping.Go(t.keep)
	return t, nil
}

// revokeStale spares everyone the wait for a lease that nobody renews.
func (c *Cluster) revokeStale(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, c.o.Lease)
	defer cancel()
	if c.stale == 0 {
		return
	}
	// If this fails, the lease runs out by itself.
	err := c.members.insist(ctx, c.patience(), func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Revoke(ctx, c.stale)
		return err
	})
	if err == nil || refused(err) {
		c.stale = 0
	}
}

// keep renews the lease. Its end is reckoned from before each request, on the monotonic
// clock, so a process that was paused knows at once that it is in doubt.
func (t *tenure) keep() {
	for pause := t.patience(); sleep(t.life, pause); {
		asked := time.Now()
		var answer *clientv3.LeaseKeepAliveResponse
		patience := t.patience()
		if sure, _ := t.certainty(); asked.After(sure) {
			patience *= 2
		}
		err := t.members.try(t.life, patience, func(ctx context.Context, client *clientv3.Client) (err error) {
			answer, err = client.KeepAliveOnce(ctx, t.lease)
			return err
		})
		sure, _ := t.certainty()
		pause = retryPause
		switch {
		case t.life.Err() != nil:
			return
		case err == nil:
			t.renew(asked.Add(time.Duration(answer.TTL) * time.Second))
			pause = t.patience()
		case errors.Is(err, rpctypes.ErrLeaseNotFound):
			t.end(fmt.Errorf("%w: its lease has run out", ErrDeposed))
			return
		case time.Since(sure) > doubtLimit:
			t.end(fmt.Errorf("%w: its lease could not be renewed: %w", ErrDeposed, err))
		}
		t.report(err)
	}
}

func (t *tenure) renew(sure time.Time) {
	t.mu.Lock()
	defer t.mu.Unlock()
	close(t.renewed)
	t.sure = sure
	t.renewed = make(chan struct{})
}

func (t *tenure) certainty() (sure time.Time, renewed <-chan struct{}) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sure, t.renewed
}

func (t *tenure) confirm(ctx context.Context) error {
	for t.life.Err() == nil {
		sure, renewed := t.certainty()
		if time.Now().Before(sure) {
			return nil
		}
		select {
		case <-renewed:
		case <-t.life.Done():
		case <-ctx.Done():
			return fmt.Errorf("waiting to hear from etcd: %w", ctx.Err())
		}
	}
	return context.Cause(t.life)
}

// beat writes when nothing else does. That shows standbys the time, and finds a
// leader's key that someone has deleted.
func (t *tenure) beat() {
	for sleep(t.life, t.o.Lease) {
		_ = t.transact() // What ends the tenure is reported by that.
	}
}

func (t *tenure) over() context.Context { return t.life }

func (t *tenure) close() error {
	t.end(fmt.Errorf("%w: it has resigned", ErrDeposed))
	t.keeping.Wait()
	t.revokeStale(context.Background())
	return nil
}
