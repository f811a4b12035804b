package store

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/safefile"
)

// An outage is a time in which the store takes no writes. Refreshes are then kept in memory alone,
// so whoever opens the state next must know that its expiries may be too early. The mark that says
// so is made in a way that needs no room.
const (
	// outageFile is the mark beside a state file. It is empty.
	outageFile = "write-failed"

	// A full etcd takes only deletions. So there the mark is that trackedKey exists and noOutageKey does not.
	outagePrefix = "outage/"
	noOutageKey  = outagePrefix + "none"
	trackedKey   = outagePrefix + "tracked"

	// outageClearDelay is how long no commit must have failed before the mark is cleared. Package bearer
	// retries each unsaved refresh within half of that.
	outageClearDelay = time.Minute
)

// HadOutage reports whether the state could not be written shortly before it was opened, so that it
// may lack refreshes.
func (s *Store) HadOutage() bool { return s.identity.hadOutage }

// clearOutagesWhenHealthy clears the mark whenever no commit has failed for outageClearDelay, until ctx is done.
func (s *Store) clearOutagesWhenHealthy(ctx context.Context) {
	if !s.HadOutage() {
		s.backend.clearOutageMark() // In etcd this writes the key whose deletion is the mark.
	}
	for {
		failures := s.Failures()
		if !backoff.Sleep(ctx, outageClearDelay) {
			return
		}
		if s.Failures() == failures {
			s.backend.clearOutageMark()
		}
	}
}

func (f *file) outagePath() string { return filepath.Join(filepath.Dir(f.path), outageFile) }

// markOutage ignores its errors, since it is called again with the next commit that fails.
func (f *file) markOutage() {
	mark, err := os.OpenFile(f.outagePath(), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return
	}
	_ = mark.Close()
	_ = safefile.SyncDir(filepath.Dir(f.path))
}

func (f *file) hasOutageMark() bool {
	_, err := os.Lstat(f.outagePath())
	return !errors.Is(err, fs.ErrNotExist)
}

func (f *file) clearOutageMark() { _ = os.Remove(f.outagePath()) }

// markOutage needs no fence, since a needless mark only lets TMGIs last longer. It ignores its errors,
// since it is repeated while etcd is full.
func (c *Cluster) markOutage(ctx context.Context) {
	_ = c.members.tryOnce(ctx, c.options.Lease, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Delete(ctx, c.key(noOutageKey))
		return err
	})
}

func (l *leaderLease) hasOutageMark() (bool, error) {
	keys, _, err := l.list(l.key(outagePrefix), latestRevision)
	onlyTracked := len(keys) == 1 && string(keys[0].Key) == l.key(trackedKey)
	return onlyTracked, err
}

func (l *leaderLease) clearOutageMark() {
	_ = l.transact(clientv3.OpPut(l.key(noOutageKey), ""), clientv3.OpPut(l.key(trackedKey), ""))
}
