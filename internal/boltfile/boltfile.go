// Package boltfile creates and opens bbolt files, and refuses those that are damaged.
//
// bbolt trusts its file: it takes an empty one for new, falls back to the transaction
// before the last without a warning, and panics on a page that is wrong. So the whole
// structure is checked before bbolt sees it. The check cannot tell a changed record, or
// a pointer to a page's outdated copy. For those, callers keep checksums and a digest.
//
// A file has one level of buckets. Errors leave it to the caller to name the file.
//
// Start with boltfile.go. check.go walks the tree, and meta.go and page.go decode bbolt's pages for it.
package boltfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"syscall"
	"time"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/internal/safefile"
)

var (
	// ErrDamaged is wrapped by the error for a file that is empty, cut short or wrongly built.
	ErrDamaged = errors.New("damaged")
	// ErrInUse means that another process has held the file's lock for a second.
	ErrInUse = errors.New("in use by another process")
)

const (
	lockTimeout  = time.Second
	lockInterval = 50 * time.Millisecond
)

// Open locks, checks and opens a file for writing. The file does not change before the
// first update. If there is none, the error is [fs.ErrNotExist].
func Open(path string) (*bbolt.DB, error) {
	return open(path, openChecked, false)
}

// OpenReadOnly is like [Open], but shares the file with other readers.
func OpenReadOnly(path string) (*bbolt.DB, error) {
	return open(path, openChecked, true)
}

func open(path string, openFile func(string, int, fs.FileMode) (*os.File, error), readOnly bool) (*bbolt.DB, error) {
	return bbolt.Open(path, 0o600, &bbolt.Options{
		OpenFile: openFile,
		ReadOnly: readOnly,
		// The free list is rebuilt at start, which saves a page of every commit.
		NoFreelistSync: true,
		FreelistType:   bbolt.FreelistMapType,
	})
}

// openChecked takes the lock that bbolt will ask for, so that nobody writes between the check and the use.
func openChecked(path string, flag int, _ fs.FileMode) (*os.File, error) {
	file, err := os.OpenFile(path, flag&^os.O_CREATE, 0)
	if err != nil {
		return nil, err
	}
	if err := lockAndCheck(file, flag); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func lockAndCheck(file *os.File, flag int) error {
	kind := syscall.LOCK_EX
	if flag == os.O_RDONLY {
		kind = syscall.LOCK_SH
	}
	if err := lock(file, kind); err != nil {
		return err
	}
	info, err := file.Stat()
	if err != nil {
		return err
	}
	return check(file, info.Size())
}

func lock(file *os.File, kind int) error {
	for range lockTimeout / lockInterval {
		err := syscall.Flock(int(file.Fd()), kind|syscall.LOCK_NB)
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return err
		}
		time.Sleep(lockInterval)
	}
	return ErrInUse
}

// Create makes a file, and its directory, with what fill stores. The file gets its name
// only when it is whole and durable, so no crash or full disk leaves an empty one. If
// the name is taken, the error is [fs.ErrExist].
func Create(path string, fill func(*bbolt.Tx) error) error {
	dir, err := lockDirectoryOf(path)
	if err != nil {
		return err
	}
	defer dir.Close()

	_, err = os.Lstat(path)
	if err == nil {
		return fs.ErrExist
	}
	if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return safefile.Write(path, func(draft *os.File) error { return fillDraft(draft.Name(), fill) })
}

// Replace is like [Create], but takes the name even from a file that has it. Just before it
// does, it calls prepare with the path of the finished draft.
func Replace(path string, fill func(*bbolt.Tx) error, prepare func(draft string) error) error {
	dir, err := lockDirectoryOf(path)
	if err != nil {
		return err
	}
	defer dir.Close()

	return safefile.Write(path, func(draft *os.File) error {
		if err := fillDraft(draft.Name(), fill); err != nil {
			return err
		}
		return prepare(draft.Name())
	})
}

// lockDirectoryOf makes and locks a file's directory, and removes the drafts that crashes have left there.
// The lock keeps two processes from both creating the file, and from removing each other's draft.
// Closing the result releases it.
func lockDirectoryOf(path string) (*os.File, error) {
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return nil, err
	}
	if err := lock(dir, syscall.LOCK_EX); err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	if err := safefile.RemoveDrafts(path); err != nil {
		return nil, errors.Join(err, dir.Close())
	}
	return dir, nil
}

// fillDraft opens the empty draft without the check, so that bbolt initializes it.
func fillDraft(path string, fill func(*bbolt.Tx) error) error {
	db, err := open(path, os.OpenFile, false)
	if err != nil {
		return err
	}
	updateErr := db.Update(fill)
	closeErr := db.Close()
	return errors.Join(updateErr, closeErr)
}

// View is [bbolt.DB.View], with an error where bbolt would panic on a page that is
// wrong, or fault on one that is cut off. That can still happen to a file that was
// damaged after it was opened.
func View(db *bbolt.DB, read func(*bbolt.Tx) error) (err error) {
	previous := debug.SetPanicOnFault(true)
	defer debug.SetPanicOnFault(previous)
	defer func() {
		// The panic's text is left out, because it would read like a crash of this program.
		if recover() != nil {
			err = damaged("a page is wrong, or the file is cut short")
		}
	}()
	return db.View(read)
}
