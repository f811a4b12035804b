package store

import (
	"bytes"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"
)

// commitByJournal makes a change atomic that is too large for one transaction. The change is stored
// whole in a journal before any of it is applied, and the next leader finishes what is left.
func (l *leaderLease) commitByJournal(writes []write) error {
	if err := l.writeJournal(writes); err != nil {
		return err
	}
	if err := l.applyJournal(writes); err != nil {
		return l.deposeWith(fmt.Errorf("a stored change could not be applied: %w", err))
	}
	return nil
}

func (l *leaderLease) writeJournal(writes []write) error {
	var stream bytes.Buffer
	if err := writeStream(&stream, writes); err != nil {
		return err
	}
	if err := l.transact(l.opDeletePrefix(journalPrefix)); err != nil {
		return err
	}

	parts := slices.Collect(slices.Chunk(stream.Bytes(), maxTxnBytes))
	for i, part := range parts {
		key := fmt.Sprintf("%s%06d", l.key(journalPrefix), i)
		operations := []clientv3.Op{clientv3.OpPut(key, string(part))}
		isLast := i == len(parts)-1
		if isLast {
			operations = append(operations, clientv3.OpPut(l.key(journalKey), ""))
		}
		if err := l.transact(operations...); err != nil {
			return err
		}
	}
	return nil
}

// applyJournal applies the writes of a complete journal, and then deletes the journal.
func (l *leaderLease) applyJournal(writes []write) error {
	if err := l.applyInBatches(writes); err != nil {
		return err
	}
	return l.transact(l.opDeletePrefix(journalPrefix))
}

// readJournal returns the change that was being applied at a revision, if there was one.
func (l *leaderLease) readJournal(revision int64) ([]write, error) {
	kvs, _, err := l.list(l.key(journalPrefix), revision)
	if err != nil {
		return nil, err
	}
	isComplete := len(kvs) > 0 && string(kvs[len(kvs)-1].Key) == l.key(journalKey)
	if !isComplete {
		return nil, nil
	}

	var stream bytes.Buffer
	for _, kv := range kvs {
		stream.Write(kv.Value)
	}
	writes, err := readStream(&stream)
	if err != nil {
		return nil, damaged("the journal: %v", err)
	}
	return writes, nil
}

// finishJournal applies the journal that the last leader has left, if there is a complete one.
func (l *leaderLease) finishJournal() error {
	writes, err := l.readJournal(latestRevision)
	if err != nil || len(writes) == 0 {
		return err
	}
	return l.applyJournal(writes)
}
