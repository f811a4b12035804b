package store

import (
	"maps"
	"slices"

	"github.com/msf-gateway/msf/internal/checksum"
)

// sealer commits changes together with their seal. It keeps each record's checksum, so it can update
// the digest for a change without reading the store. It has one user at a time.
type sealer struct {
	backend backend
	sums    map[recordID]checksum.Sum
	digest  checksum.Set
	// deferred holds writes that go with the next commit.
	deferred map[recordID]write
}

func newSealer(b backend, state *decodedState) *sealer {
	s := &sealer{
		backend:  b,
		sums:     make(map[recordID]checksum.Sum, len(state.records)),
		deferred: map[recordID]write{},
	}
	for _, w := range state.records {
		if !w.isSetting(sealKey) {
			s.sums[w.id()] = w.sum()
			s.digest.Add(w.sum())
		}
	}
	for _, w := range append(sealSettings(state.term), state.corrections...) {
		s.deferred[w.id()] = w
	}
	return s
}

// commit stores some writes, the deferred ones, and the seal. It does so even if there are no new writes.
func (s *sealer) commit(writes []write) error {
	deferred := slices.Collect(maps.Values(s.deferred))
	writes = lastPerKey(append(deferred, writes...))
	digest := s.digestAfter(writes)
	if err := s.backend.commit(writes, digest); err != nil {
		return err
	}
	s.recordStored(writes, digest)
	clear(s.deferred)
	return nil
}

// digestAfter returns the digest of the records once some writes, to different keys, are stored.
func (s *sealer) digestAfter(writes []write) checksum.Set {
	digest := s.digest
	for _, w := range writes {
		if old, ok := s.sums[w.id()]; ok {
			digest.Remove(old)
		}
		if !w.isDeletion() {
			digest.Add(w.sum())
		}
	}
	return digest
}

func (s *sealer) recordStored(writes []write, digest checksum.Set) {
	s.digest = digest
	for _, w := range writes {
		if w.isDeletion() {
			delete(s.sums, w.id())
		} else {
			s.sums[w.id()] = w.sum()
		}
	}
}

// addsTMGIOrBearer reports whether some write makes a new TMGI or bearer.
func (s *sealer) addsTMGIOrBearer(writes []write) bool {
	return slices.ContainsFunc(writes, func(w write) bool {
		isTMGIOrBearer := w.bucket == leaseBucket || w.bucket == bearerBucket
		if w.isDeletion() || !isTMGIOrBearer {
			return false
		}
		_, stored := s.sums[w.id()]
		_, deferred := s.deferred[w.id()]
		return !stored && !deferred
	})
}

// deleter is a backend that can still delete when it has no room to write.
type deleter interface {
	// deleteInOrder deletes the seal, which it cannot update, and then some records, one by one.
	deleteInOrder(writes []write) error
}

// commitAsDeletes stores a stop by deleting the records that it would mark as ending. The
// marked records are written once there is room, unless they are gone by then.
func (s *sealer) commitAsDeletes(backend deleter, writes []write) error {
	// This also sorts by the names of the buckets, which puts each bearer before its TMGI.
	writes = lastPerKey(writes)
	var deletes []write
	for _, w := range writes {
		_, stored := s.sums[w.id()]
		if stored && w.bucket != metaBucket {
			deletes = append(deletes, write{bucket: w.bucket, key: w.key})
		}
	}
	if len(deletes) > 0 {
		if err := backend.deleteInOrder(deletes); err != nil {
			return err
		}
	}
	s.recordStored(deletes, s.digestAfter(deletes))

	writes = append(writes, setting(sealFormatKey, sealFormat))
	for _, w := range writes {
		if w.isDeletion() {
			delete(s.deferred, w.id())
		} else {
			s.deferred[w.id()] = w
		}
	}
	return nil
}
