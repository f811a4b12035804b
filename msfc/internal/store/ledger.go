package store

import (
	"maps"
	"slices"

	"github.com/msf-gateway/msf/internal/checksum"
)

// recordID is a record's place.
type recordID struct{ bucket, key string }

func (w write) id() recordID { return recordID{w.bucket, string(w.key)} }

// ledger commits changes with their seal. It keeps each record's checksum, so the digest
// follows a change without reading the store. It has one user at a time.
type ledger struct {
	backend backend
	sums    map[recordID]checksum.Sum
	records checksum.Set
	// deferred are writes that go with the next commit.
	deferred map[recordID]write
}

func newLedger(b backend, state *contents) *ledger {
	l := &ledger{backend: b, sums: make(map[recordID]checksum.Sum, len(state.records)), deferred: map[recordID]write{}}
	for _, w := range state.records {
		if !w.isSetting(sealKey) {
			l.sums[w.id()] = w.sum()
			l.records.Add(w.sum())
		}
	}
	for _, w := range sealSettings(state.term) {
		l.deferred[w.id()] = w
	}
	return l
}

// commit with no writes still stores what is deferred, and the seal.
func (l *ledger) commit(writes []write) error {
	writes = latest(append(slices.Collect(maps.Values(l.deferred)), writes...))
	records := l.after(writes)
	if err := l.backend.commit(writes, records); err != nil {
		return err
	}
	l.note(writes, records)
	clear(l.deferred)
	return nil
}

// after returns the set of records once some writes, to different keys, are stored.
func (l *ledger) after(writes []write) checksum.Set {
	records := l.records
	for _, w := range writes {
		if old, ok := l.sums[w.id()]; ok {
			records.Remove(old)
		}
		if w.value != nil {
			records.Add(w.sum())
		}
	}
	return records
}

func (l *ledger) note(writes []write, records checksum.Set) {
	l.records = records
	for _, w := range writes {
		if w.value == nil {
			delete(l.sums, w.id())
		} else {
			l.sums[w.id()] = w.sum()
		}
	}
}

// adds reports whether some write makes a new TMGI or bearer.
func (l *ledger) adds(writes []write) bool {
	return slices.ContainsFunc(writes, func(w write) bool {
		if w.value == nil || w.bucket != leases && w.bucket != bearers {
			return false
		}
		_, stored := l.sums[w.id()]
		_, deferred := l.deferred[w.id()]
		return !stored && !deferred
	})
}

// deleter is a backend that can delete when it has no room to write.
type deleter interface {
	// deleteInOrder deletes the seal, which it cannot keep true, and then some records, one by one.
	deleteInOrder(writes []write) error
}

// commitAsDeletes stores a stop by deleting the records that it would mark as ending. The
// marked records are written once there is room, unless they are gone by then.
func (l *ledger) commitAsDeletes(d deleter, writes []write) error {
	// The order of the buckets' names puts each bearer before its TMGI.
	writes = latest(writes)
	var deletes []write
	for _, w := range writes {
		_, stored := l.sums[w.id()]
		if stored && w.bucket != meta {
			deletes = append(deletes, write{w.bucket, w.key, nil})
		}
	}
	if len(deletes) > 0 {
		if err := d.deleteInOrder(deletes); err != nil {
			return err
		}
	}
	l.note(deletes, l.after(deletes))
	for _, w := range append(writes, setting(sealFormatKey, sealFormat)) {
		if w.value == nil {
			delete(l.deferred, w.id())
		} else {
			l.deferred[w.id()] = w
		}
	}
	return nil
}
