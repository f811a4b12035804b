package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// This file backs a state up, restores it, and migrates it from a file to etcd.

// ErrOccupied means that a state would be replaced.
var ErrOccupied = errors.New("holds a state already")

// A restore skips from flowGap to eight times as many flow identifiers of each TMGI.
const flowGap = 4096

// Backup writes the whole state, as of one moment. That includes the secret seed. A state that has been
// damaged since it was opened is refused, and not copied.
func (s *Store) Backup(to io.Writer) error {
	state, err := load(s.backend)
	if err != nil {
		return fmt.Errorf("%s: %w", s.backend, err)
	}
	return writeStream(to, state.records.portable())
}

// Snapshot is a checked state that is to be stored in another place.
type Snapshot struct {
	records image
	state   *decodedState
}

// Counts says how many TMGIs and bearers the snapshot holds.
func (s *Snapshot) Counts() (tmgis, bearers int) {
	return len(s.state.change.Leases), len(s.state.change.Bearers)
}

// ReadBackup reads what [Store.Backup] wrote. Service IDs and flow identifiers may have been given out
// since the backup was made, so the snapshot skips many of both. How many is random, since the same
// backup may have been restored before. serviceIDs is the local range.
func ReadBackup(from io.Reader, serviceIDs [2]uint32) (*Snapshot, error) {
	records, err := readStream(from)
	if err != nil {
		return nil, err
	}
	state, err := decode(records)
	if err != nil {
		return nil, err
	}

	skipped := model.Change{Cursor: skipServiceIDs(state.change.Cursor, serviceIDs), Leases: state.change.Leases}
	for i := range skipped.Leases {
		skipped.Leases[i].LastFlow += flowGap + rand.N[uint16](7*flowGap)
	}

	// The expiries are in stored time already, so they are encoded by a clock that changes nothing.
	now := wallClock()
	writes, err := encode(skipped, &clock{base: now, origin: now.UTC()})
	return &Snapshot{records: append(records, writes...), state: state}, err
}

// skipServiceIDs moves a cursor on by a quarter to three quarters of the way round a range.
func skipServiceIDs(cursor uint32, serviceIDs [2]uint32) uint32 {
	first := serviceIDs[0]
	size := serviceIDs[1] - first + 1
	offset := max(cursor, first) - first
	skip := size/4 + rand.N(size/2+1)
	return first + (offset+skip)%size
}

// withNewTerm returns the records with a term above any that the user planes have seen. It takes the time
// in milliseconds: an election adds only one to the term, so no series of them overtakes the clock.
func (s *Snapshot) withNewTerm() image {
	term := max(s.state.term+1, uint64(time.Now().UnixMilli()))
	records := append(s.records.portable(), sealSettings(term)...)
	return lastPerKey(records)
}

// RestoreToFile makes the snapshot the state in dir. If there is a state already it needs replace, and
// then keeps the old file under the name that it returns.
func (s *Snapshot) RestoreToFile(dir string, replace bool) (keptAs string, err error) {
	path := filepath.Join(dir, FileName)
	exists, err := inspect(path)
	if errors.Is(err, errInUse) {
		return "", fmt.Errorf("%s: %w", path, err)
	}
	if exists && !replace {
		return "", fmt.Errorf("%s %w", path, ErrOccupied)
	}
	if exists {
		keptAs = path + time.Now().UTC().Format(".replaced-20060102T150405.000Z")
	}

	err = boltfile.Replace(path, storeAll(s.withNewTerm()), func(draft string) error {
		if err := inheritOwner(draft, dir); err != nil {
			return err
		}
		if !exists {
			return nil
		}
		return os.Link(path, keptAs)
	})
	if err != nil {
		return "", err
	}
	return keptAs, nil
}

// inheritOwner gives a file the owner of its directory, so that the service's user can open what root
// has restored for it.
func inheritOwner(path, dir string) error {
	info, err := os.Stat(dir)
	if err != nil {
		return err
	}
	stat, hasOwner := info.Sys().(*syscall.Stat_t)
	if !hasOwner || os.Geteuid() != 0 {
		return nil
	}
	return os.Chown(path, int(stat.Uid), int(stat.Gid))
}

// Restore makes a snapshot the cluster's state. No msfc may be leading.
func (c *Cluster) Restore(ctx context.Context, snapshot *Snapshot, replace bool) error {
	return c.asLeader(ctx, func(lease *leaderLease) error {
		existing, _, err := lease.read()
		isDamaged := errors.Is(err, errDamaged)
		if err != nil && !isDamaged {
			return err
		}
		occupied := isDamaged || existing.hasState()
		if occupied && !replace {
			return fmt.Errorf("%s %w", c, ErrOccupied)
		}
		return lease.replaceState(snapshot)
	})
}

// Migrate moves the state in dir to the cluster, and marks the file so that no msfc
// runs on it again. If it is interrupted, it can be run again.
func (c *Cluster) Migrate(ctx context.Context, dir string) (*Snapshot, error) {
	path := filepath.Join(dir, FileName)
	source, state, err := openState(path, boltfile.Open)
	switch {
	case errors.Is(err, errMoved):
		return nil, fmt.Errorf("%s: its state has been moved already, so there is nothing to do", path)
	case errors.Is(err, os.ErrNotExist):
		return nil, fmt.Errorf("%s: there is no state to move", path)
	case err != nil:
		return nil, explainUnusable(path, err)
	}

	snapshot := &Snapshot{records: state.records, state: state}
	err = c.asLeader(ctx, func(lease *leaderLease) error {
		existing, _, err := lease.read()
		if err != nil {
			return c.explainUnusable(err)
		}
		// The same state is there if an earlier run was interrupted before it marked the file.
		if existing.hasState() && !sameButForTerm(existing, snapshot.records) {
			return fmt.Errorf("%s %w", c, ErrOccupied)
		}
		if err := lease.replaceState(snapshot); err != nil {
			return err
		}
		moved := textSetting(movedKey, c.String())
		return newSealer(source, state).commit([]write{moved})
	})
	return snapshot, errors.Join(err, source.close())
}

func sameButForTerm(a, b image) bool {
	withZeroTerm := func(records image) image {
		records = append(records.portable(), setting(termKey, 0))
		return lastPerKey(records)
	}
	sameRecord := func(a, b write) bool { return a.path() == b.path() && bytes.Equal(a.value, b.value) }
	return slices.EqualFunc(withZeroTerm(a), withZeroTerm(b), sameRecord)
}

// asLeader does some work on the state, behind the same fence as any leader.
func (c *Cluster) asLeader(ctx context.Context, work func(*leaderLease) error) error {
	lease, err := c.awaitLeadership(ctx)
	if err != nil {
		return err
	}
	stopWatching := context.AfterFunc(ctx, func() { lease.depose(fmt.Errorf("%w: it was interrupted", ErrDeposed)) })
	defer stopWatching()

	err = work(lease)
	return errors.Join(err, lease.close())
}

// awaitLeadership campaigns for long enough that the lease of an msfc which has just been killed runs out.
func (c *Cluster) awaitLeadership(ctx context.Context) (*leaderLease, error) {
	deadline := time.Now().Add(2*c.options.Lease + time.Second)
	for {
		lease, err := c.campaign(ctx)
		if lease != nil {
			return lease, nil
		}
		if err == nil {
			err = errors.New("an msfc is leading; stop every msfc first")
		}
		if time.Now().After(deadline) || !backoff.Sleep(ctx, pollInterval) {
			return nil, fmt.Errorf("%s: %w", c, err)
		}
	}
}

// replaceState deletes the state in etcd and writes a snapshot. The format is written last, since it
// says that there is a state.
func (l *leaderLease) replaceState(snapshot *Snapshot) error {
	records := snapshot.withNewTerm()
	digest := records.digest()

	err := l.transact(l.opDeletePrefix(statePrefix), l.opDeletePrefix(journalPrefix), l.opDeletePrefix(outagePrefix))
	if err != nil {
		return err
	}
	allButFormat := slices.DeleteFunc(records, func(w write) bool { return w.isSetting(formatKey) })
	if err := l.applyInBatches(allButFormat); err != nil {
		return err
	}
	return l.commit([]write{setting(formatKey, formatVersion)}, digest)
}
