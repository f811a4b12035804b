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

	"github.com/msf-gateway/msf/internal/backoff"
)

// renewGracePeriod is how long a leader waits for etcd after its lease may have run out. An
// election among etcd's members takes about as long as the lease, and renews the lease when it ends.
const renewGracePeriod = 3 * time.Second

// leaderLease is the etcd backend. It is valid for as long as this process holds the leader's key.
type leaderLease struct {
	*Cluster
	id clientv3.LeaseID
	// fenceRevision is the revision that created the leader's key. Every write is conditional on it.
	fenceRevision int64
	// lifetime is done once depose has been called, with the reason as its cause.
	lifetime   context.Context //nolint:containedctx // It is the lifetime of the leadership.
	depose     context.CancelCauseFunc
	goroutines sync.WaitGroup
	// leaderClock gives the time in each serial. It is nil until a term has begun.
	leaderClock atomic.Pointer[clock]

	// writeMu is held for each transaction. It guards the last serial that was stored, and the
	// count of transactions from which the next is made.
	writeMu      sync.Mutex
	lastSerial   string
	transactions uint64

	mu sync.Mutex
	// validUntil is the time until which the lease cannot have run out.
	validUntil time.Time
	// renewed is closed and replaced when validUntil changes.
	renewed chan struct{}
}

// campaign tries once to create the leader's key. It returns no lease and no error if another process has it.
func (c *Cluster) campaign(ctx context.Context) (*leaderLease, error) {
	self, err := json.Marshal(c.self)
	if err != nil {
		return nil, err
	}
	c.revokeOwnLease(ctx)

	l := &leaderLease{Cluster: c, renewed: make(chan struct{})}
	var answer *clientv3.TxnResponse
	err = c.members.tryOnce(ctx, c.options.Lease, func(ctx context.Context, client *clientv3.Client) (err error) {
		answer, err = l.createLeaderKey(ctx, client, string(self))
		return err
	})
	if errors.Is(err, rpctypes.ErrNoSpace) {
		c.maintain(ctx)
		return nil, fmt.Errorf("nobody can lead while etcd is at its quota (%w); %s", err, etcdRemedy)
	}
	if err != nil || !answer.Succeeded {
		return nil, err
	}

	l.fenceRevision = answer.Header.Revision
	l.lifetime, l.depose = context.WithCancelCause(context.Background())
	l.goroutines.Go(l.keepAlive)
	return l, nil
}

// createLeaderKey gets a lease from etcd, and creates the leader's key under it unless that exists.
func (l *leaderLease) createLeaderKey(
	ctx context.Context, client *clientv3.Client, self string,
) (*clientv3.TxnResponse, error) {
	askedAt := time.Now()
	grant, err := client.Grant(ctx, int64(l.options.Lease/time.Second))
	if err != nil {
		return nil, err
	}
	l.id = grant.ID
	l.ownLease = grant.ID
	l.validUntil = askedAt.Add(time.Duration(grant.TTL) * time.Second)

	nobodyLeads := clientv3.Compare(clientv3.CreateRevision(l.key(leaderKey)), "=", 0)
	putLeader := clientv3.OpPut(l.key(leaderKey), self, clientv3.WithLease(grant.ID))
	resetSerial := clientv3.OpPut(l.key(serialKey), "")
	return client.Txn(ctx).If(nobodyLeads).Then(putLeader, resetSerial).Commit()
}

// revokeOwnLease spares the other processes the wait for a lease that this one no longer renews.
func (c *Cluster) revokeOwnLease(ctx context.Context) {
	if c.ownLease == clientv3.NoLease {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, c.options.Lease)
	defer cancel()

	// If this fails, the lease runs out by itself.
	err := c.members.retry(ctx, c.requestTimeout(), func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Revoke(ctx, c.ownLease)
		return err
	})
	if err == nil || isPermanent(err) {
		c.ownLease = clientv3.NoLease
	}
}

// keepAlive renews the lease, and deposes this process if that fails for too long.
func (l *leaderLease) keepAlive() {
	pause := l.requestTimeout()
	for backoff.Sleep(l.lifetime, pause) {
		validUntil, err := l.requestRenewal()
		lastValid, _ := l.validity()
		pause = retryPause
		switch {
		case l.lifetime.Err() != nil:
			return
		case err == nil:
			l.extendValidity(validUntil)
			pause = l.requestTimeout()
		case errors.Is(err, rpctypes.ErrLeaseNotFound):
			l.depose(fmt.Errorf("%w: its lease has run out", ErrDeposed))
			return
		case time.Since(lastValid) > renewGracePeriod:
			l.depose(fmt.Errorf("%w: its lease could not be renewed: %w", ErrDeposed, err))
		}
		l.recordResult(err)
	}
}

// requestRenewal asks etcd once to renew the lease. The new end is counted from before the request, on the
// monotonic clock, so a process that was paused knows at once that its lease may have run out.
func (l *leaderLease) requestRenewal() (validUntil time.Time, err error) {
	askedAt := time.Now()
	timeout := l.requestTimeout()
	lastValid, _ := l.validity()
	if askedAt.After(lastValid) {
		timeout *= 2
	}

	var answer *clientv3.LeaseKeepAliveResponse
	err = l.members.tryOnce(l.lifetime, timeout, func(ctx context.Context, client *clientv3.Client) (err error) {
		answer, err = client.KeepAliveOnce(ctx, l.id)
		return err
	})
	if err != nil {
		return time.Time{}, err
	}
	return askedAt.Add(time.Duration(answer.TTL) * time.Second), nil
}

func (l *leaderLease) extendValidity(until time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	close(l.renewed)
	l.validUntil = until
	l.renewed = make(chan struct{})
}

func (l *leaderLease) validity() (until time.Time, renewed <-chan struct{}) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.validUntil, l.renewed
}

func (l *leaderLease) confirm(ctx context.Context) error {
	for l.lifetime.Err() == nil {
		validUntil, renewed := l.validity()
		if time.Now().Before(validUntil) {
			return nil
		}
		select {
		case <-renewed:
		case <-l.lifetime.Done():
		case <-ctx.Done():
			return fmt.Errorf("waiting to hear from etcd: %w", ctx.Err())
		}
	}
	return context.Cause(l.lifetime)
}

// heartbeat writes the serial even when nothing else is written. That shows the standbys the leader's
// time, and detects that someone has deleted the leader's key.
func (l *leaderLease) heartbeat() {
	for backoff.Sleep(l.lifetime, l.options.Lease) {
		_ = l.transact() // A failure that matters deposes this process, and is reported by that.
	}
}

// deposeWith ends the leadership, and returns why it has ended. That is an earlier cause if there was one.
func (l *leaderLease) deposeWith(reason error) error {
	l.depose(fmt.Errorf("%w: %w", ErrDeposed, reason))
	return context.Cause(l.lifetime)
}

func (l *leaderLease) leadership() context.Context { return l.lifetime }

func (l *leaderLease) close() error {
	l.depose(fmt.Errorf("%w: it has resigned", ErrDeposed))
	l.goroutines.Wait()
	l.revokeOwnLease(context.Background())
	return nil
}
