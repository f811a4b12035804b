package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/internal/checksum"
)

// FileName is the state file's name in its directory.
const FileName = "state.db"

var errInUse = errors.New("in use by a running msfc")

// file is the bbolt backend. The lock on the file makes its one user the leader.
type file struct {
	db   *bbolt.DB
	path string
	// lifetime is done once depose has been called, with the reason as its cause.
	lifetime context.Context //nolint:containedctx // It is the file's lifetime.
	depose   context.CancelCauseFunc

	// used is the offset at which the last page ends.
	used atomic.Int64
	// measuring is held while the disk is measured, and measured is the last result.
	measuring sync.Mutex
	measured  atomic.Pointer[Space]
}

// Open opens the state in dir, or starts one. It never changes a file that it
// cannot read.
func Open(dir string) (*Store, error) { return openAt(dir, wallClock) }

func openAt(dir string, wall func() time.Time) (*Store, error) {
	path := filepath.Join(dir, FileName)
	isNew, err := createIfFirst(path, wall())
	if err != nil {
		return nil, explainUnusable(path, err)
	}
	f, state, err := openState(path, boltfile.Open)
	if err != nil {
		return nil, explainUnusable(path, err)
	}
	state.isNew = isNew
	state.hadOutage = f.hasOutageMark()
	f.maintain(f.lifetime)

	clock := clockAt(wall().Add(state.skew), wall)
	s := newStore(newSealer(f, state), state, clock)
	if !state.sealed {
		// An empty change writes the seal. If that fails, the store is not writable, and its next commit does it.
		_ = s.await(newEmptyJob())
	}
	return s, nil
}

// explainUnusable names a file that cannot be used, and the way out.
func explainUnusable(path string, err error) error {
	if errors.Is(err, errDamaged) {
		return fmt.Errorf("%s: %w. Media goes on. Run msfc restore --replace with a backup; "+
			"or move the file away to begin afresh, which ends every bearer", path, err)
	}
	return fmt.Errorf("%s: %w", path, err)
}

// createIfFirst starts an empty state, unless there is one.
func createIfFirst(path string, now time.Time) (created bool, err error) {
	_, err = os.Lstat(path)
	if !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}

	err = boltfile.Create(path, storeAll(emptyState(now)))
	if errors.Is(err, fs.ErrExist) { // Another process has been quicker.
		return false, nil
	}
	return err == nil, err
}

// storeAll returns the transaction that fills a new file with records.
func storeAll(records image) func(*bbolt.Tx) error {
	return func(tx *bbolt.Tx) error { return apply(tx, records, records.digest()) }
}

// openState opens a file by boltfile.Open or boltfile.OpenReadOnly, and checks all that it holds.
func openState(path string, open func(string) (*bbolt.DB, error)) (*file, *decodedState, error) {
	db, err := open(path)
	if errors.Is(err, boltfile.ErrInUse) {
		return nil, nil, errInUse
	}
	if err != nil {
		return nil, nil, err
	}
	f := &file{db: db, path: path}
	f.lifetime, f.depose = context.WithCancelCause(context.Background())
	state, err := load(f)
	if err != nil {
		return nil, nil, errors.Join(err, f.close())
	}
	return f, state, nil
}

// inspect opens a file read-only, and checks it. It reports false only if there is no such file.
func inspect(path string) (exists bool, err error) {
	f, _, err := openState(path, boltfile.OpenReadOnly)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return true, err
	}
	return true, f.close()
}

func (f *file) String() string { return f.path }

func (f *file) read() (records image, transaction uint64, err error) {
	err = boltfile.View(f.db, func(tx *bbolt.Tx) error {
		transaction = uint64(tx.ID())
		f.used.CompareAndSwap(0, tx.Size())
		return tx.ForEach(func(name []byte, bucket *bbolt.Bucket) error {
			bucketName := string(name)
			return bucket.ForEach(func(key, value []byte) error {
				records = append(records, write{bucket: bucketName, key: bytes.Clone(key), value: bytes.Clone(value)})
				return nil
			})
		})
	})
	return records, transaction, err
}

func (f *file) commit(writes []write, digest checksum.Set) error {
	var transaction int
	commitErr := f.db.Update(func(tx *bbolt.Tx) error {
		transaction = tx.ID()
		return apply(tx, writes, digest)
	})
	if commitErr != nil {
		f.markOutage()
	}

	var isVisible bool
	var used int64
	viewErr := f.db.View(func(tx *bbolt.Tx) error {
		isVisible = tx.ID() == transaction
		used = tx.Size()
		return nil
	})
	// If it was the last sync that failed, the file now shows a change that the caller is about
	// to undo. Only opening the file again makes the two agree.
	mayBeStored := isVisible || viewErr != nil
	if commitErr != nil && mayBeStored {
		f.depose(fmt.Errorf("%w: %s may or may not hold its last change: %w", ErrDeposed, f, commitErr))
		return context.Cause(f.lifetime)
	}

	if viewErr == nil {
		usedBefore := f.used.Swap(used)
		if used != usedBefore {
			f.maintain(f.lifetime)
		}
	}
	return commitErr
}

// apply makes some writes, and adds the seal with the digest of the records that they leave.
func apply(tx *bbolt.Tx, writes []write, digest checksum.Set) error {
	for _, w := range writes {
		if err := applyOne(tx, w); err != nil {
			return err
		}
	}
	newSeal := seal{transaction: uint64(tx.ID()), digest: digest}
	return applyOne(tx, newSeal.record())
}

func applyOne(tx *bbolt.Tx, w write) error {
	bucket := tx.Bucket([]byte(w.bucket))
	if bucket == nil {
		created, err := tx.CreateBucket([]byte(w.bucket))
		if err != nil {
			return err
		}
		bucket = created
	}
	if w.isDeletion() {
		return bucket.Delete(w.key)
	}
	return bucket.Put(w.key, w.value)
}

func (f *file) maxWrites() int { return math.MaxInt }

func (f *file) confirm(context.Context) error { return context.Cause(f.lifetime) }

func (f *file) leadership() context.Context { return f.lifetime }

func (f *file) close() error {
	f.depose(ErrDeposed)
	return f.db.Close()
}
