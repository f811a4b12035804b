package coordination

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net/netip"
	"path/filepath"
	"slices"
	"sync/atomic"

	"go.etcd.io/bbolt"

	"github.com/msf-gateway/msf/internal/boltfile"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	fileName = "reservations.db"
	// probeSize is more than a reservation needs.
	probeSize = 64 << 10
)

// record is a reservation as it is stored. It has no expiry: a restart gives each a
// whole lease, so renewals cost no write and no wall clock is trusted.
type record struct {
	Peer string `json:"peer"`
	ID   string `json:"id"`
	// Bearer is a name, since a restart may give the bearer another TMGI than the one asked for.
	Bearer        string       `json:"bearer"`
	TMGI          tmgimap.TMGI `json:"tmgi"`
	Bandwidth     uint64       `json:"bandwidth"`
	SeparateFloor bool         `json:"separate_floor_control"`
	SDP           string       `json:"sdp"`
	MediaFrom     netip.Addr   `json:"media_from"`
	Address       netip.Addr   `json:"address"`
	// Ports are the general purpose subchannel's, then those for voice, then those for floor control.
	Ports []uint16 `json:"ports"`
	Calls int      `json:"calls"`
}

func keyOf(peer, id string) string { return peer + "/" + id }
func (r *record) key() string      { return keyOf(r.Peer, r.ID) }

// store keeps the records in memory, and updates the file from them. After a failed write, the
// next one includes what was lost. Only [store.err] is safe for concurrent use.
type store struct {
	db   *bbolt.DB
	path string
	log  *slog.Logger
	contents
	// changed has the keys whose values the file may not have.
	changed map[string]bool
	// writeErr is set from a failed write until [store.retry] succeeds.
	writeErr atomic.Pointer[error]
}

// openStore never changes a file that it cannot read. If the file exists, it needs no free disk space.
func openStore(dir string, log *slog.Logger) (*store, []record, error) {
	s := &store{path: filepath.Join(dir, fileName), log: log, changed: map[string]bool{}}
	records, err := s.open()
	switch {
	case errors.Is(err, boltfile.ErrInUse):
		return nil, nil, fmt.Errorf("%s: in use by a running msfmcx", s.path)
	case errors.Is(err, boltfile.ErrDamaged):
		const advice = "move it away and start again, and the other servers will borrow anew"
		return nil, nil, fmt.Errorf("%s: %w; %s", s.path, err, advice)
	case err != nil:
		return nil, nil, fmt.Errorf("%s: %w", s.path, err)
	}
	if !s.hasChecksums {
		log.Warn("a state file was last written without checksums, and gets them now",
			"file", s.path, "reservations", len(records))
		_ = s.flush() // It is logged, and tried again.
	}
	return s, records, nil
}

func (s *store) open() (records []record, err error) {
	s.db, err = s.openOrCreate()
	if err != nil {
		return nil, err
	}
	records, err = s.load()
	if err != nil {
		return nil, errors.Join(err, s.db.Close())
	}
	return records, nil
}

func (s *store) openOrCreate() (*bbolt.DB, error) {
	db, err := boltfile.Open(s.path)
	if !errors.Is(err, fs.ErrNotExist) {
		return db, err
	}

	s.log.Warn("there is no state file, so it starts with no reservations", "file", s.path)
	writeEmpty := func(tx *bbolt.Tx) error { return contents{}.write(tx, nil) }
	if err := boltfile.Create(s.path, writeEmpty); err != nil {
		return nil, err
	}
	return boltfile.Open(s.path)
}

func (s *store) load() ([]record, error) {
	err := boltfile.View(s.db, func(tx *bbolt.Tx) (err error) {
		s.contents, err = readContents(tx)
		return err
	})
	if err != nil {
		return nil, err
	}
	return s.records()
}

// grant stores a record. If that fails, the store keeps what it had before.
func (s *store) grant(r record) error {
	before, existed := s.values[r.key()]
	s.set(r)
	err := s.flush()
	switch {
	case err != nil && existed:
		s.values[r.key()] = before
	case err != nil:
		delete(s.values, r.key())
	}
	return err
}

// shrink stores a record with less bandwidth, now or when it can. Until then the file
// only promises too much, and no grant of that room is stored without this change.
func (s *store) shrink(r record) {
	s.set(r)
	_ = s.flush() // It is logged, and tried again.
}

// remove deletes records, now or when it can. A record that stays in the file holds its room for
// one lease after a restart, and no longer.
func (s *store) remove(leases []*lease) {
	for _, l := range leases {
		delete(s.values, l.key())
		s.changed[l.key()] = true
	}
	_ = s.flush() // It is logged, and tried again.
}

func (s *store) set(r record) {
	value, _ := json.Marshal(r) // None of its members can fail.
	s.values[r.key()] = newStoredValue(r.key(), value)
	s.changed[r.key()] = true
}

// flush writes what has changed. It logs only the first failure in a row.
func (s *store) flush() error {
	err := s.update(func(*bbolt.Tx) error { return nil })
	if err == nil {
		return nil
	}
	previous := s.writeErr.Swap(&err)
	if previous == nil {
		s.log.Error("reservations cannot be stored; those that exist go on", "file", s.path, "why", err)
	}
	return err
}

// update writes what has changed, and then calls more in the same transaction.
func (s *store) update(more func(*bbolt.Tx) error) error {
	keys := slices.Sorted(maps.Keys(s.changed))
	err := s.db.Update(func(tx *bbolt.Tx) error {
		writeErr := s.write(tx, keys)
		moreErr := more(tx)
		return errors.Join(writeErr, moreErr)
	})
	if err != nil {
		return err
	}
	s.hasChecksums = true
	clear(s.changed)
	return nil
}

// retry clears the write error once the disk has room again. It tests that with a large probe,
// since a small write may fit in the pages that the file has already.
func (s *store) retry() {
	if s.err() == nil {
		return
	}
	if err := s.update(writeProbe); err != nil {
		return
	}
	if err := s.flush(); err != nil {
		return
	}
	s.writeErr.Store(nil)
	s.log.Info("reservations are being stored again", "file", s.path)
}

// writeProbe takes room, which the next write gives back.
func writeProbe(tx *bbolt.Tx) error {
	bucket, err := tx.CreateBucket([]byte(probeBucket))
	if err != nil {
		return err
	}
	return bucket.Put([]byte(probeBucket), make([]byte, probeSize))
}

func (s *store) err() error {
	writeErr := s.writeErr.Load()
	if writeErr == nil {
		return nil
	}
	return fmt.Errorf("%s cannot be written, so nothing more is lent; check the disk: %w", s.path, *writeErr)
}
