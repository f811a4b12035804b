package store

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/internal/certs"
)

// pollInterval is how often a standby reads the leader's key. A watch would report a change
// sooner, but it hangs unnoticed on a member of etcd that is cut off.
const pollInterval = 100 * time.Millisecond

// notAnsweredYet is the last error of a cluster that has not been asked anything.
const notAnsweredYet = "no answer yet"

// Etcd says where a cluster keeps its state.
type Etcd struct {
	Endpoints []string
	// TLS is asked for each new connection. It returns nil always or never.
	TLS func() *tls.Config
	// Certificates, if set, is told of the certificates of the members.
	Certificates *certs.Seen
	// Prefix begins every key, and ends in a slash.
	Prefix string
	// Lease is how long a leader that has fallen silent stays the leader.
	Lease time.Duration
	// Reclaim lets msfc compact etcd's history and, at the quota, defragment etcd and clear its alarm.
	Reclaim bool
}

// Member is what the standbys know of the leader. Its JSON names are the stored format.
type Member struct {
	Host string `json:"host"`
	// URIs lead to its Diameter listeners.
	URIs []string `json:"uris,omitempty"`
}

// Cluster is the state in etcd, and the election among the processes that share it.
type Cluster struct {
	options    Etcd
	self       Member
	log        *slog.Logger
	members    *members
	wall       func() time.Time
	leader     atomic.Pointer[Member]
	lastError  atomic.Pointer[string]
	spaceState etcdSpace

	// The rest belongs to the one caller of Join and Lead.

	// clock is the leader's clock, once its serial has been seen to change.
	clock *clock
	// seenSerial is the value of the serial key at the last poll, which began at seenAt.
	seenSerial string
	seenAt     time.Time
	// ownLease is the last lease that this process was granted, until that is revoked. It may still
	// hold the leader's key.
	ownLease clientv3.LeaseID
}

// Connect returns a cluster without waiting for etcd to answer.
func Connect(options Etcd, self Member, log *slog.Logger) (*Cluster, error) {
	members, err := dial(options)
	if err != nil {
		return nil, err
	}
	c := &Cluster{options: options, self: self, log: log, members: members, wall: wallClock}
	c.lastError.Store(new(notAnsweredYet))
	return c, nil
}

// Close closes the connections. No store of the cluster may be open.
func (c *Cluster) Close() error { return c.members.close() }

func (c *Cluster) String() string {
	return "etcd " + strings.Join(c.options.Endpoints, ",") + " at " + c.options.Prefix
}

// key returns the full name of one of the cluster's keys.
func (c *Cluster) key(name string) string { return c.options.Prefix + name }

// Leader returns the other msfc that was leading a moment ago, if there was one.
func (c *Cluster) Leader() (Member, bool) {
	leader := c.leader.Load()
	if leader == nil {
		return Member{}, false
	}
	return *leader, true
}

// LastError says what is wrong with etcd, or returns nil if the last request succeeded.
func (c *Cluster) LastError() error {
	text := c.lastError.Load()
	if text == nil {
		return nil
	}
	return errors.New("etcd: " + *text)
}

// recordResult keeps the result of a request. It logs the first of a series of failures, and their end.
func (c *Cluster) recordResult(err error) {
	if err == nil {
		previous := c.lastError.Swap(nil)
		if previous != nil {
			c.log.Info("etcd answers")
		}
		return
	}
	previous := c.lastError.Swap(new(err.Error()))
	if previous == nil || *previous == notAnsweredYet {
		c.log.Warn("trouble with etcd", "why", err)
	}
}

// requestTimeout is the timeout of one attempt at a small request.
func (c *Cluster) requestTimeout() time.Duration { return c.options.Lease / 4 }

// pollResult is the keys that a standby reads.
type pollResult struct {
	// leader is nil if nobody leads.
	leader   *mvccpb.KeyValue
	settings image
}

// poll reads the leader's key, the serial and the settings. It updates what [Cluster.Leader] returns.
func (c *Cluster) poll(ctx context.Context) (pollResult, error) {
	began := time.Now()
	var found [][]*mvccpb.KeyValue
	err := c.members.tryOnce(ctx, 2*c.requestTimeout(), func(ctx context.Context, client *clientv3.Client) (err error) {
		found, err = getAll(ctx, client,
			clientv3.OpGet(c.key(leaderKey)),
			clientv3.OpGet(c.key(serialKey)),
			clientv3.OpGet(c.key(statePrefix+metaBucket+"/"), clientv3.WithPrefix()),
		)
		return err
	})
	if err != nil {
		c.leader.Store(nil)
		return pollResult{}, err
	}
	leaders := found[0]
	serials := found[1]
	settings := found[2]

	var result pollResult
	if len(leaders) > 0 {
		result.leader = leaders[0]
	}
	c.leader.Store(c.otherLeader(result.leader))
	if len(serials) > 0 {
		c.syncClock(string(serials[0].Value), began)
	}
	result.settings, err = c.parseRecords(settings)
	return result, err
}

// heldByOther reports whether the leader's key exists, and is not left over from this process.
func (c *Cluster) heldByOther(leader *mvccpb.KeyValue) bool {
	return leader != nil && leader.Lease != int64(c.ownLease)
}

// otherLeader returns the other msfc that the leader's key names, or nil.
func (c *Cluster) otherLeader(leader *mvccpb.KeyValue) *Member {
	if !c.heldByOther(leader) {
		return nil
	}
	var member Member
	if err := json.Unmarshal(leader.Value, &member); err != nil {
		return nil
	}
	return &member
}

// syncClock sets our clock by the leader's, if the serial has just changed. Otherwise a
// standby whose wall clock is ahead would expire everything as it took over.
func (c *Cluster) syncClock(serial string, polledAt time.Time) {
	leaderTime, hasTime := timeOfSerial(serial)
	justChanged := serial != c.seenSerial && time.Since(c.seenAt) < time.Second
	if hasTime && justChanged {
		c.clock = clockAt(leaderTime, c.wall)
	}
	c.seenSerial = serial
	c.seenAt = polledAt
}

// explainUnusable names a state that cannot be used, and the way out.
func (c *Cluster) explainUnusable(err error) error {
	if errors.Is(err, errDamaged) {
		return fmt.Errorf("%s: %w. Media goes on. Run msfc restore --replace with a backup; "+
			"or delete the keys under %s to begin afresh, which ends every bearer", c, err, c.options.Prefix)
	}
	return fmt.Errorf("%s: %w", c, err)
}
