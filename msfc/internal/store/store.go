// Package store keeps the rules' state, in a bbolt file or in etcd.
// docs/architecture.md gives its format.
package store

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// groupInterval is the least time between transactions while changes come side by
// side. A fast disk would otherwise spend a processor on small groups.
const groupInterval = time.Millisecond

// ErrDeposed means that this process may no longer act on the state. A change that
// fails with it may have been stored all the same.
var ErrDeposed = errors.New("this msfc no longer leads")

// backend is where the records are.
type backend interface {
	fmt.Stringer
	// read returns every record, as of one moment and in the order of the keys.
	read() (image, error)
	// commit makes all of the writes durable, or none, unless it fails with ErrDeposed.
	commit(writes []write) error
	// room is how many writes are best committed together.
	room() int
	// confirm waits until it is certain that nobody else leads.
	confirm(ctx context.Context) error
	// over is done, with its cause, once nothing more can be committed.
	over() context.Context
	close() error
}

// Store is a [model.Store], for as long as this process leads.
type Store struct {
	backend  backend
	identity identity
	clock    *clock
	// first is the state that was read at opening, until it is loaded or outdated.
	first    atomic.Pointer[contents]
	nodes    []Node
	failures atomic.Uint64
	waiting  chan job
	// closing asks the writer to stop, and stopped says that it has.
	closing, stopped chan struct{}
}

type job struct {
	writes []write
	done   chan error
}

func newStore(b backend, state *contents, c *clock) *Store {
	s := &Store{backend: b, identity: state.identity, clock: c, nodes: state.nodes, waiting: make(chan job, 4096)}
	s.closing, s.stopped = make(chan struct{}), make(chan struct{})
	s.first.Store(state)
	go s.write(state.skew)
	return s
}

// Epoch is when this state was started, in Unix seconds. It rises when state is
// lost and not otherwise, which is what Diameter's restart counters ask.
func (s *Store) Epoch() uint32 { return s.identity.epoch }

// IsNew reports whether [Open] has started this state.
func (s *Store) IsNew() bool { return s.identity.isNew }

// WarnOfNew says that a state has been started, since a slip in its place looks like a first start.
func WarnOfNew(log *slog.Logger, place string) {
	log.Warn("there was no state, so an empty one is started, and bearers of an earlier one end; if this is not the first start, check the section state", "in", place)
}

// Seed is a random secret that lasts as long as the state.
func (s *Store) Seed() []byte { return s.identity.seed }

// Name identifies the state, wherever it is kept. It is no secret.
func (s *Store) Name() string {
	sum := sha256.Sum256(s.identity.seed)
	return hex.EncodeToString(sum[:8])
}

// Term is higher than that of everyone who has led on this state elsewhere.
func (s *Store) Term() uint64 { return s.identity.term }

// Confirm returns nil once it is certain that nobody else leads now. It waits while
// that is in doubt. Call it before acting on anything that has no fence of its own.
func (s *Store) Confirm(ctx context.Context) error { return s.backend.confirm(ctx) }

// Context is done, with a cause that wraps [ErrDeposed], when the store is of no more use.
func (s *Store) Context() context.Context { return s.backend.over() }

// Failures counts the transactions that have failed.
func (s *Store) Failures() uint64 { return s.failures.Load() }

// Load returns the state as one change from nothing, with its notices in order.
func (s *Store) Load() (model.Change, error) {
	state := s.first.Swap(nil)
	if state == nil {
		records, err := s.backend.read()
		if err == nil {
			state, err = decode(records)
		}
		if err != nil {
			return model.Change{}, fmt.Errorf("%s: %w", s.backend, err)
		}
	}
	for i := range state.rules.Leases {
		lease := &state.rules.Leases[i]
		lease.Expires = s.clock.fromStored(lease.Expires)
	}
	return state.rules, nil
}

// Commit implements [model.Store]. Changes that arrive while the disk is busy
// share the next transaction.
func (s *Store) Commit(c model.Change) error {
	writes, err := encode(c, s.clock)
	if err != nil {
		return err
	}
	return s.submit(writes)
}

// Nodes returns the user planes as they were stored at opening.
func (s *Store) Nodes() []Node { return s.nodes }

// PutNodes stores user planes, in one step.
func (s *Store) PutNodes(changed ...Node) error {
	var writes []write
	if err := put(&writes, nodes, changed, func(n Node) []byte { return []byte(n.Name) }); err != nil {
		return err
	}
	return s.submit(writes)
}

func (s *Store) submit(writes []write) error {
	s.first.Store(nil)
	j := job{writes, make(chan error, 1)}
	select {
	case s.waiting <- j:
	case <-s.stopped:
	}
	select {
	case err := <-j.done:
		return err
	case <-s.stopped:
		return ErrDeposed
	}
}

// write commits what waits, and keeps the stored skew true to the wall clock.
func (s *Store) write(skew time.Duration) {
	defer close(s.stopped)
	ticker := time.NewTicker(clockInterval)
	defer ticker.Stop()
	var next time.Time
	for {
		if now := s.clock.skew(); (now-skew).Abs() >= leastStep && s.commit([]write{skewSetting(now)}) == nil {
			skew = now
		}
		select {
		case <-ticker.C:
		case <-s.closing:
			return
		case first := <-s.waiting:
			time.Sleep(time.Until(next))
			group := []job{first}
			for range len(s.waiting) {
				group = append(group, <-s.waiting)
			}
			if len(group) > 1 {
				next = time.Now().Add(groupInterval)
			}
			s.commitAll(group)
		}
	}
}

func (s *Store) commitAll(group []job) {
	for len(group) > 0 {
		writes, n := group[0].writes, 1
		for ; n < len(group) && len(writes)+len(group[n].writes) <= s.backend.room(); n++ {
			writes = append(writes, group[n].writes...)
		}
		err := s.commit(writes)
		for _, j := range group[:n] {
			j.done <- err
		}
		group = group[n:]
	}
}

func (s *Store) commit(writes []write) error {
	err := context.Cause(s.backend.over())
	if err == nil {
		err = s.backend.commit(writes)
	}
	if err != nil {
		s.failures.Add(1)
	}
	return err
}

// Close gives the state up. A Commit that is under way, or follows, fails.
func (s *Store) Close() error {
	close(s.closing)
	defer func() { <-s.stopped }()
	return s.backend.close()
}
