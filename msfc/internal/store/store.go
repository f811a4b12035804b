// Package store keeps the rules' state in a bbolt file. docs/architecture.md gives
// its format.
package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"time"

	"go.etcd.io/bbolt"
	bolterrors "go.etcd.io/bbolt/errors"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
)

const (
	// FileName is the state file's name in its directory.
	FileName = "state.db"
	// groupInterval is the least time between transactions while changes come side
	// by side. A fast disk would otherwise spend a processor on small groups.
	groupInterval = time.Millisecond
)

// Store is a [bearer.Store].
type Store struct {
	db      *bbolt.DB
	epoch   uint32
	seed    []byte
	waiting chan job
	writer  sync.WaitGroup
}

type job struct {
	writes []write
	done   chan error
}

// Open opens the state in dir, or starts one. It never changes a file that it
// cannot read.
func Open(dir string) (*Store, error) {
	path := filepath.Join(dir, FileName)
	s, err := open(path)
	if errors.Is(err, bolterrors.ErrTimeout) {
		err = errors.New("in use by a running msfc")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	s.writer.Go(s.write)
	return s, nil
}

func open(path string) (*Store, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	if info, err := os.Stat(path); err == nil && info.Size() > 0 {
		if err := inspect(path); err != nil {
			return nil, err
		}
	}
	// The free list is rebuilt at start, which saves a page of every commit.
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, NoFreelistSync: true, FreelistType: bbolt.FreelistMapType})
	if err != nil {
		return nil, err
	}
	s := &Store{db: db, waiting: make(chan job, 4096)}
	if err = db.Update(s.prepare); err == nil {
		err = syncDir(filepath.Dir(path))
	}
	if err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return s, nil
}

// inspect reads all of a file without the right to write to it.
func inspect(path string) (err error) {
	db, err := bbolt.Open(path, 0o600, &bbolt.Options{Timeout: time.Second, ReadOnly: true})
	if err != nil {
		return err
	}
	// bbolt panics on a page that is wrong, and faults on one that is cut off.
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if fault := recover(); fault != nil {
			err = fmt.Errorf("damaged: %v", fault)
		}
		err = errors.Join(err, db.Close())
	}()
	return db.View(func(tx *bbolt.Tx) error {
		if isEmpty(tx) {
			return nil
		}
		if err := checkFormat(tx); err != nil {
			return err
		}
		return read(tx, new(bearer.Change))
	})
}

// syncDir makes the name of a new file durable.
func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// Epoch is when this state was started, in Unix seconds. It rises when state is
// lost and not otherwise, which is what Diameter's restart counters ask.
func (s *Store) Epoch() uint32 { return s.epoch }

// Seed is a random secret that lasts as long as the state.
func (s *Store) Seed() []byte { return s.seed }

// Load implements [bearer.Store].
func (s *Store) Load() (state bearer.Change, err error) {
	if err = s.db.View(func(tx *bbolt.Tx) error { return read(tx, &state) }); err != nil {
		err = fmt.Errorf("%s: %w", s.db.Path(), err)
	}
	return state, err
}

// Commit implements [bearer.Store]. Changes that arrive while the disk is busy
// share the next transaction.
func (s *Store) Commit(c bearer.Change) error {
	writes, err := encode(c)
	if err != nil {
		return err
	}
	j := job{writes, make(chan error, 1)}
	s.waiting <- j
	return <-j.done
}

func (s *Store) write() {
	var next time.Time
	for first := range s.waiting {
		time.Sleep(time.Until(next))
		group := []job{first}
		for range len(s.waiting) {
			group = append(group, <-s.waiting)
		}
		if len(group) > 1 {
			next = time.Now().Add(groupInterval)
		}
		err := s.db.Update(func(tx *bbolt.Tx) error {
			for _, j := range group {
				if err := apply(tx, j.writes); err != nil {
					return err
				}
			}
			return nil
		})
		for _, j := range group {
			j.done <- err
		}
	}
}

// Close closes the file. No Commit may be under way, or follow.
func (s *Store) Close() error {
	close(s.waiting)
	s.writer.Wait()
	return s.db.Close()
}
