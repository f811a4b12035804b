package store

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/internal/checksum"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// ErrDeposed means that this process may no longer act on the state. A change that
// fails with it may have been stored all the same.
var ErrDeposed = errors.New("this msfc no longer leads")

// backend is where the records are kept: a file, or etcd.
type backend interface {
	fmt.Stringer
	// read returns every record, as of one moment and in the order of the keys, with the
	// transaction that a seal of that moment names.
	read() (records image, transaction uint64, err error)
	// commit makes some writes to different keys durable, together with a seal that holds the digest of the
	// records that they leave. If it fails it has stored none of them, unless the error is ErrDeposed.
	commit(writes []write, digest checksum.Set) error
	// maxWrites is how many writes are best committed together.
	maxWrites() int
	// maintain measures the room and reclaims what it may. space returns what it found.
	maintain(ctx context.Context)
	space() Space
	// clearOutageMark removes the mark of an outage. If that fails, its next call tries again.
	clearOutageMark()
	// confirm waits until it is certain that nobody else leads.
	confirm(ctx context.Context) error
	// leadership is done, with its cause, once nothing more can be committed.
	leadership() context.Context
	close() error
}

// Store is a [model.Store], for as long as this process leads.
type Store struct {
	backend  backend
	identity identity
	clock    *clock
	// initial is the state that was read at opening, until it is loaded or a commit makes it out of date.
	initial  atomic.Pointer[decodedState]
	nodes    []Node
	failures atomic.Uint64
	// lastFailure is nil if the last transaction was stored.
	lastFailure atomic.Pointer[error]
	queue       *queue
	// measureNow makes [Store.Watch] measure the space early, because much has been written.
	measureNow wakeup.Signal
	// closing asks the writer to stop, and stopped says that it has.
	closing, stopped chan struct{}

	// These belong to the writer.
	sealer       *sealer
	rateLimiters map[model.Owner]*rate.Limiter
	// unmeasuredBytes have been written since measureNow was last notified.
	unmeasuredBytes int
	// cursorSteps are those of the stored cursor.
	cursorSteps uint64
}

func newStore(sealer *sealer, state *decodedState, clock *clock) *Store {
	s := &Store{
		backend:      sealer.backend,
		identity:     state.identity,
		clock:        clock,
		nodes:        state.nodes,
		queue:        newQueue(),
		measureNow:   wakeup.New(),
		closing:      make(chan struct{}),
		stopped:      make(chan struct{}),
		sealer:       sealer,
		rateLimiters: map[model.Owner]*rate.Limiter{},
	}
	s.initial.Store(state)
	go s.runWriter(state.skew)
	return s
}

// load reads a whole state, and checks it.
func load(b backend) (*decodedState, error) {
	records, transaction, err := b.read()
	if err != nil {
		return nil, err
	}
	state, err := decode(records)
	if err != nil {
		return nil, err
	}
	state.sealed, err = records.checkSeal(transaction)
	if err == nil && !state.sealed {
		err = state.forgetStateIDs()
	}
	return state, err
}

// Epoch is when this state was started, in Unix seconds. It rises when the state is
// lost and not otherwise, which is what Diameter asks of a restart counter.
func (s *Store) Epoch() uint32 { return s.identity.epoch }

// IsNew reports whether [Open] has started this state.
func (s *Store) IsNew() bool { return s.identity.isNew }

// WarnOfNew logs that an empty state has been started, since a mistake in the configured place looks
// just like a first start.
func WarnOfNew(log *slog.Logger, place string) {
	log.Warn("no stored state was found, so an empty one is started. That is normal at the first start. "+
		"Otherwise every earlier bearer ends; check the key state in the configuration", "in", place)
}

// Seed is a random secret that lasts as long as the state.
func (s *Store) Seed() []byte { return s.identity.seed }

// Name identifies the state, wherever it is kept. It is no secret.
func (s *Store) Name() string {
	sum := sha256.Sum256(s.identity.seed)
	return hex.EncodeToString(sum[:8])
}

// Term is the election term. It is higher than that of every other process that has led on this state.
func (s *Store) Term() uint64 { return s.identity.term }

// Confirm returns nil once it is certain that nobody else leads now. It waits while
// that is uncertain. Call it before acting on anything that has no fence of its own.
func (s *Store) Confirm(ctx context.Context) error { return s.backend.confirm(ctx) }

// Context is done, with a cause that wraps [ErrDeposed], when the store is of no more use.
func (s *Store) Context() context.Context { return s.backend.leadership() }

// Failures counts the transactions that have failed.
func (s *Store) Failures() uint64 { return s.failures.Load() }

// Load returns the state as one change from nothing, with its notices in order.
func (s *Store) Load() (model.Change, error) {
	state := s.initial.Swap(nil)
	if state == nil {
		var err error
		state, err = load(s.backend)
		if err != nil {
			return model.Change{}, fmt.Errorf("%s: %w", s.backend, err)
		}
	}
	for i := range state.change.Leases {
		lease := &state.change.Leases[i]
		lease.Expires = s.clock.fromStored(lease.Expires)
	}
	return state.change, nil
}

// Commit implements [model.Store]. Changes that arrive while the disk is busy
// share the next transaction. While room is short, one that needs more of it fails
// with [model.ErrResources].
func (s *Store) Commit(c model.Change) error {
	writes, err := encode(c, s.clock)
	if err != nil {
		return err
	}
	j := newJob(writes, ownerOf(c), kindOf(c))
	j.cursorSteps = c.CursorSteps
	return s.submit(j)
}

// Nodes returns the user planes as they were stored at opening.
func (s *Store) Nodes() []Node { return s.nodes }

// PutNodes stores user planes, in one step.
func (s *Store) PutNodes(changed ...Node) error {
	var e encoder
	for _, node := range changed {
		e.put(nodeBucket, []byte(node.Name), &node)
	}
	if e.err != nil {
		return e.err
	}
	return s.submit(newJob(e.writes, "", essentialChange))
}

func (s *Store) submit(j *job) error {
	s.initial.Store(nil)
	return s.await(j)
}

func (s *Store) await(j *job) error {
	s.queue.add(j)
	select {
	case err := <-j.done:
		return err
	case <-s.stopped:
		return ErrDeposed
	}
}

// Close gives the state up. A Commit that is under way, or follows, fails.
func (s *Store) Close() error {
	close(s.closing)
	err := s.backend.close()
	<-s.stopped
	return err
}
