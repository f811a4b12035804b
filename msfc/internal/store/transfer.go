package store

import (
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

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Backup writes the whole state, as of one moment. It holds the seed. A state that has been
// damaged since it was opened is refused, and not copied.
func (s *Store) Backup(to io.Writer) error {
	state, err := load(s.backend)
	if err != nil {
		return fmt.Errorf("%s: %w", s.backend, err)
	}
	return writeStream(to, state.records.portable())
}

// Snapshot is a checked state on its way to another place.
type Snapshot struct {
	records image
	state   *contents
}

// Counts says how much it holds.
func (s *Snapshot) Counts() (tmgis, bearers int) {
	return len(s.state.rules.Leases), len(s.state.rules.Bearers)
}

// A restore leaves out flowGap to eight times as many flow identifiers of a TMGI.
const flowGap = 4096

// ReadBackup reads what [Store.Backup] wrote. Identifiers may have been given out since,
// so the snapshot goes on about half way round serviceIDs, the local range. The exact
// place is random, since the same backup may have been restored before.
func ReadBackup(from io.Reader, serviceIDs [2]uint32) (*Snapshot, error) {
	records, err := readStream(from)
	if err != nil {
		return nil, err
	}
	state, err := decode(records)
	if err != nil {
		return nil, err
	}
	first := serviceIDs[0]
	size := serviceIDs[1] - serviceIDs[0] + 1
	skip := model.Change{Cursor: first + (max(state.rules.Cursor, first)-first+size/4+rand.N(size/2+1))%size, Leases: state.rules.Leases}
	for i := range skip.Leases {
		skip.Leases[i].LastFlow += flowGap + rand.N[uint16](7*flowGap)
	}
	now := wallClock()
	writes, err := encode(skip, &clock{base: now, origin: now.UTC()})
	return &Snapshot{append(records, writes...), state}, err
}

// settled returns the records with a term above any that the user planes have seen. An
// election adds one to the term, so no run of them overtakes the clock.
func (s *Snapshot) settled() image {
	term := max(s.state.term+1, uint64(time.Now().UnixMilli()))
	return latest(append(s.records.portable(), sealSettings(term)...))
}

// ErrOccupied means that a state would be replaced.
var ErrOccupied = errors.New("holds a state already")

// Into makes the snapshot the state in dir. With replace, a file that is there is kept
// under the name that Into returns.
func (s *Snapshot) Into(dir string, replace bool) (kept string, err error) {
	path := filepath.Join(dir, FileName)
	exists, err := inspect(path)
	if errors.Is(err, errInUse) {
		return "", fmt.Errorf("%s: %w", path, err)
	} else if exists {
		kept = path + time.Now().UTC().Format(".replaced-20060102T150405.000Z")
		if !replace {
			return "", fmt.Errorf("%s %w", path, ErrOccupied)
		}
	}
	draft := path + ".new"
	if err := os.Remove(draft); err != nil && !errors.Is(err, os.ErrNotExist) {
		return "", err
	}
	if err := create(draft, s.settled()); err != nil {
		return "", err
	}
	err = inheritOwner(draft, dir)
	if err == nil && kept != "" {
		err = os.Link(path, kept)
	}
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		return "", errors.Join(err, os.Remove(draft))
	}
	return kept, boltfile.SyncDir(dir)
}

// Restore makes a snapshot the cluster's state. No msfc may be leading.
func (c *Cluster) Restore(ctx context.Context, s *Snapshot, replace bool) error {
	return c.asLeader(ctx, func(t *tenure) error {
		old, _, err := t.read()
		if err != nil && !errors.Is(err, errDamaged) {
			return err
		}
		occupied := err != nil || sighting{meta: old}.hasState()
		if occupied && !replace {
			return fmt.Errorf("%s %w", c, ErrOccupied)
		}
		return t.fill(s)
	})
}

// Migrate moves the state in dir to the cluster, and marks the file so that no msfc
// runs on it again. If it is interrupted, it can be run again.
func (c *Cluster) Migrate(ctx context.Context, dir string) (*Snapshot, error) {
	path := filepath.Join(dir, FileName)
	f, state, err := openState(path, boltfile.Open)
	switch {
	case errors.Is(err, errMoved):
		return nil, fmt.Errorf("%s: its state has been moved already, so there is nothing to do", path)
	case errors.Is(err, os.ErrNotExist):
		return nil, fmt.Errorf("%s: there is no state to move", path)
	case err != nil:
		return nil, refusal(path, err)
	}
	s := &Snapshot{state.records, state}
	err = c.asLeader(ctx, func(t *tenure) error {
		old, _, err := t.read()
		if err != nil {
			return c.refusal(err)
		}
		if (sighting{meta: old}).hasState() && !sameButForTerm(old, s.records) {
			return fmt.Errorf("%s %w", c, ErrOccupied)
		}
		if err := t.fill(s); err != nil {
			return err
		}
		return newLedger(f, state).commit([]write{{meta, []byte("moved"), []byte(c.String())}})
	})
	return s, errors.Join(err, f.close())
}

func sameButForTerm(a, b image) bool {
	plain := func(records image) image { return latest(append(records.portable(), setting("term", 0))) }
	return slices.EqualFunc(plain(a), plain(b), func(a, b write) bool { return a.path() == b.path() && string(a.value) == string(b.value) })
}

// asLeader does some work on the state, behind the same fence as any leader. It waits
// for the lease of an msfc that has just been killed.
func (c *Cluster) asLeader(ctx context.Context, work func(t *tenure) error) error {
	for deadline := time.Now().Add(2*c.o.Lease + time.Second); ; {
		t, err := c.campaign(ctx)
		if t != nil {
			defer context.AfterFunc(ctx, func() { t.end(fmt.Errorf("%w: it was interrupted", ErrDeposed)) })()
			return errors.Join(work(t), t.close())
		}
		if err == nil {
			err = errors.New("an msfc is leading; stop every msfc first")
		}
		if time.Now().After(deadline) || !sleep(ctx, pollInterval) {
			return fmt.Errorf("%s: %w", c, err)
		}
	}
}

// fill replaces the state. The format goes in last, since it says that there is one.
func (t *tenure) fill(s *Snapshot) error {
	records := s.settled()
	set := records.set()
	isFormat := func(w write) bool { return w.isSetting("format") }
	err := t.transact(t.deleteAll(statePrefix), t.deleteAll(journalPrefix), t.deleteAll(outagePrefix))
	if err == nil {
		err = t.applyAll(slices.DeleteFunc(records, isFormat))
	}
	if err == nil {
		err = t.commit([]write{setting("format", formatVersion)}, set)
	}
	return err
}

// inheritOwner lets the service's account open what root has restored for it.
func inheritOwner(path, dir string) error {
	info, err := os.Stat(dir)
	if err != nil || os.Geteuid() != 0 {
		return err
	}
	if stat, ok := info.Sys().(*syscall.Stat_t); ok {
		return os.Chown(path, int(stat.Uid), int(stat.Gid))
	}
	return nil
}
