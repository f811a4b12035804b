package store

import (
	"context"
	"crypto/tls"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// pollInterval is how often a standby looks at the leader's key. A watch would be told
// sooner, but hangs unnoticed on a member that is cut off.
const pollInterval = 100 * time.Millisecond

// Etcd says where a cluster keeps its state.
type Etcd struct {
	Endpoints []string
	TLS       *tls.Config
	// Prefix begins every key, and ends in a slash.
	Prefix string
	// Lease is how long a leader that has fallen silent stays one.
	Lease time.Duration
	// Reclaim lets msfc compact etcd's history, and defragment it and clear its alarm at the quota.
	Reclaim bool
}

// Member is what the others know of the leader. Its JSON names are the stored format.
type Member struct {
	Host string `json:"host"`
	// URIs lead to its Diameter listeners.
	URIs []string `json:"uris,omitempty"`
}

// Cluster is the state in etcd, and the election among those who share it.
type Cluster struct {
	o       Etcd
	self    Member
	log     *slog.Logger
	members *members
	wall    func() time.Time
	leader  atomic.Pointer[Member]
	trouble atomic.Pointer[string]
	room    etcdSpace

	// These belong to the one caller of Join and Lead.
	// clock is the leader's, once it has been seen to go.
	clock  *clock
	serial string
	seenAt time.Time
	// stale is a lease of ours that may still hold the leader's key.
	stale clientv3.LeaseID
}

// Connect returns a cluster that has not been reached yet.
func Connect(o Etcd, self Member, log *slog.Logger) (*Cluster, error) {
	m, err := dial(o.Endpoints, o.TLS)
	if err != nil {
		return nil, err
	}
	c := &Cluster{o: o, self: self, log: log, members: m, wall: wallClock}
	c.trouble.Store(new("no answer yet"))
	return c, nil
}

// Close closes the connections. No store of the cluster may be open.
func (c *Cluster) Close() error { return c.members.close() }

func (c *Cluster) String() string {
	return "etcd " + strings.Join(c.o.Endpoints, ",") + " at " + c.o.Prefix
}

// Leader returns the other msfc that was leading a moment ago, if there was one.
func (c *Cluster) Leader() (Member, bool) {
	m := c.leader.Load()
	if m != nil {
		return *m, true
	}
	return Member{}, false
}

// Trouble says what is wrong with etcd, or returns nil.
func (c *Cluster) Trouble() error {
	text := c.trouble.Load()
	if text != nil {
		return errors.New("etcd: " + *text)
	}
	return nil
}

// report logs the first of a series of failures, and their end.
func (c *Cluster) report(err error) {
	if err == nil {
		if c.trouble.Swap(nil) != nil {
			c.log.Info("etcd answers")
		}
	} else if was := c.trouble.Swap(new(err.Error())); was == nil || *was == "no answer yet" {
		c.log.Warn("trouble with etcd", "why", err)
	}
}

// patience is that of one attempt at a small request.
func (c *Cluster) patience() time.Duration { return c.o.Lease / 4 }

// sighting is the keys that a standby looks at.
type sighting struct {
	leader *mvccpb.KeyValue
	meta   image
}

func (s sighting) hasState() bool {
	return slices.ContainsFunc(s.meta, func(w write) bool { return string(w.key) == "format" })
}

// getAll reads at one moment, unless etcd is full. Then 3.4 refuses even a transaction that only reads.
func getAll(ctx context.Context, client *clientv3.Client, gets ...clientv3.Op) (found [][]*mvccpb.KeyValue, err error) {
	answer, err := client.Txn(ctx).Then(gets...).Commit()
	if err == nil {
		for _, response := range answer.Responses {
			found = append(found, response.GetResponseRange().Kvs)
		}
		return found, nil
	}
	if !errors.Is(err, rpctypes.ErrNoSpace) {
		return nil, err
	}
	for _, get := range gets {
		response, err := client.Do(ctx, get)
		if err != nil {
			return nil, err
		}
		found = append(found, response.Get().Kvs)
	}
	return found, nil
}

func (c *Cluster) look(ctx context.Context) (s sighting, err error) {
	var found [][]*mvccpb.KeyValue
	asked := time.Now()
	err = c.members.try(ctx, 2*c.patience(), func(ctx context.Context, client *clientv3.Client) (err error) {
		found, err = getAll(ctx, client, clientv3.OpGet(c.o.Prefix+leaderKey), clientv3.OpGet(c.o.Prefix+serialKey),
			clientv3.OpGet(c.o.Prefix+statePrefix+meta+"/", clientv3.WithPrefix()))
		return err
	})
	var other *Member
	defer func() { c.leader.Store(other) }()
	if err != nil {
		return s, err
	}
	for _, s.leader = range found[0] {
		m := new(Member)
		if s.leader.Lease != int64(c.stale) && json.Unmarshal(s.leader.Value, m) == nil {
			other = m
		}
	}
	for _, kv := range found[1] {
		c.follow(string(kv.Value), asked)
	}
	s.meta, err = c.records(found[2])
	return s, err
}

// follow sets our clock by the leader's, when a serial is seen to be new. Otherwise a
// standby whose wall clock is ahead would expire everything as it took over.
func (c *Cluster) follow(serial string, asked time.Time) {
	at, ok := timeOf(serial)
	if ok && serial != c.serial && time.Since(c.seenAt) < time.Second {
		c.clock = clockAt(at, c.wall)
	}
	c.serial = serial
	c.seenAt = asked
}

// Join waits until etcd answers, and returns the epoch of the state. It starts one if
// there is none, unless dir has one that should be moved first.
func (c *Cluster) Join(ctx context.Context, dir string) (epoch uint32, err error) {
	for {
		s, err := c.look(ctx)
		if errors.Is(err, errDamaged) {
			return 0, c.refusal(err)
		}
		if err == nil && s.hasState() {
			c.report(nil)
			var state contents
			if err := state.readMeta(s.meta); err != nil {
				return 0, c.refusal(err)
			}
			return state.epoch, nil
		}
		if err == nil && s.leader == nil {
			err = c.found(ctx, filepath.Join(dir, FileName))
			if errors.Is(err, errNotFresh) {
				return 0, err
			}
		}
		c.report(err)
		if !sleep(ctx, pollInterval) {
			return 0, ctx.Err()
		}
	}
}

var errNotFresh = errors.New("will not start an empty state, which would end every bearer")

// found starts a state.
func (c *Cluster) found(ctx context.Context, path string) error {
	exists, err := inspect(path)
	if errors.Is(err, errMoved) {
		return fmt.Errorf("%w: %s says that its state was moved, and %s has none; check state.etcd, or delete that file", errNotFresh, path, c)
	} else if exists {
		return fmt.Errorf("%w: %s has a state, and %s has none; run msfc migrate, or delete that file", errNotFresh, path, c)
	}
	t, err := c.campaign(ctx)
	if t == nil {
		return err
	}
	records, _, err := t.read()
	if err == nil && len(records) == 0 {
		records = fresh(c.wall())
		err = t.commit(records, records.set())
		if err == nil {
			WarnOfNew(c.log, c.String())
		}
	} else if errors.Is(err, errDamaged) || err == nil && !(sighting{meta: records}).hasState() {
		err = fmt.Errorf("%w: %s holds part of one, or a damaged one; run msfc migrate or msfc restore again", errNotFresh, c)
	}
	return errors.Join(err, t.close())
}

// refusal names a state that cannot be used, and the way out.
func (c *Cluster) refusal(err error) error {
	if errors.Is(err, errDamaged) {
		return fmt.Errorf("%s: %w. Media goes on. Run msfc restore --replace with a backup; or delete the keys under %s to begin afresh, which ends every bearer",
			c, err, c.o.Prefix)
	}
	return fmt.Errorf("%s: %w", c, err)
}

// Lead stands by until this process is the leader, and returns its store. It fails only
// when ctx is done, or for a state that it cannot read.
func (c *Cluster) Lead(ctx context.Context) (*Store, error) {
	for {
		s, err := c.look(ctx)
		switch {
		case err != nil:
		case !s.hasState():
			// Media goes on meanwhile, which a new state would sweep away.
			err = errors.New("the state has gone; run msfc restore, or restart msfc to begin afresh")
		case s.leader == nil || s.leader.Lease == int64(c.stale):
			var store *Store
			var unreadable error
			store, unreadable, err = c.takeOver(ctx)
			if store != nil || unreadable != nil {
				c.report(nil)
				return store, unreadable
			}
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		c.report(err)
		sleep(ctx, pollInterval)
	}
}

// takeOver returns nothing if another was first, and err if it is worth trying again.
func (c *Cluster) takeOver(ctx context.Context) (s *Store, unreadable, err error) {
	t, err := c.campaign(ctx)
	if t == nil {
		return nil, nil, err
	}
	defer context.AfterFunc(ctx, func() { t.end(fmt.Errorf("%w: it is stopping", ErrDeposed)) })()
	state, err := load(t)
	if errors.Is(err, errDamaged) || errors.Is(err, errNewerFormat) || errors.Is(err, errMoved) {
		return nil, errors.Join(c.refusal(err), t.close()), nil
	} else if err != nil {
		return nil, nil, errors.Join(err, t.close())
	}
	state.hadOutage, err = t.hasOutage()
	if err != nil {
		return nil, nil, errors.Join(err, t.close())
	}
	if c.clock == nil {
		c.clock = clockAt(c.wall().Add(state.skew), c.wall)
	}
	state.term++
	t.clock.Store(c.clock)
	l := newLedger(t, state)
	err = t.finishJournal()
	if err == nil {
		err = l.commit(nil) // It stores the term.
	}
	if err != nil {
		return nil, nil, errors.Join(err, t.close())
	}
	t.keeping.Go(t.beat)
	return newStore(l, state, c.clock), nil, nil
}
