package store

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/internal/checksum"
)

// The keys, under the cluster's prefix.
const (
	leaderKey     = "leader"
	serialKey     = "serial"
	statePrefix   = "state/"
	journalPrefix = "journal/"
	// journalKey is there once the journal is complete. It sorts after the parts.
	journalKey = journalPrefix + "complete"
)

// These keep within etcd's default limits of 128 operations and 1.5 MiB.
const (
	maxOperations = 120
	maxOctets     = 512 << 10
	pageSize      = 2000
)

// readAttempts is how often the state is read when a compaction falls between its pages.
const readAttempts = 5

func binaryKeys(bucket string) bool {
	return bucket == leases || bucket == bearers || bucket == notices
}

// path is a record's name as text, such as tmgis/00010000f110.
func (w write) path() string {
	if binaryKeys(w.bucket) {
		return w.bucket + "/" + hex.EncodeToString(w.key)
	}
	return w.bucket + "/" + string(w.key)
}

func parsePath(path string, value []byte) (w write, err error) {
	bucket, key, _ := strings.Cut(path, "/")
	w = (write{bucket, []byte(key), value})
	if binaryKeys(bucket) {
		w.key, err = hex.DecodeString(key)
	}
	// Under another spelling, the record would outlive its deletion.
	if err != nil || len(w.key) == 0 || w.path() != path {
		return w, damaged("%q is not the name of a record", path)
	}
	return w, nil
}

func (c *Cluster) records(kvs []*mvccpb.KeyValue) (records image, err error) {
	records = make(image, len(kvs))
	for i, kv := range kvs {
		if records[i], err = parsePath(strings.TrimPrefix(string(kv.Key), c.o.Prefix+statePrefix), kv.Value); err != nil {
			return nil, err
		}
	}
	return records, nil
}

// timeOf returns what the leader's clock showed when it wrote a serial.
func timeOf(serial string) (time.Time, bool) {
	_, text, _ := strings.Cut(serial, "@")
	ms, err := strconv.ParseInt(text, 10, 64)
	return time.UnixMilli(ms), err == nil
}

// transact carries out operations exactly once, if this process still leads. Each
// transaction replaces the serial of the one before, so an attempt that was given up
// cannot land after a later one, and a repeat can tell that the first has.
func (t *tenure) transact(operations ...clientv3.Op) error {
	t.writing.Lock()
	defer t.writing.Unlock()
	t.count++
	leader := t.o.Prefix + leaderKey
	key := t.o.Prefix + serialKey
	serial := fmt.Sprintf("%d.%d", t.won, t.count)
	c := t.clock.Load()
	if c != nil {
		serial += "@" + strconv.FormatInt(c.now().UnixMilli(), 10)
	}
	operations = append(slices.Clip(operations), clientv3.OpPut(key, serial))
	attempts := 0
	landed := false
	err := t.members.insist(t.life, 2*t.patience(), func(ctx context.Context, client *clientv3.Client) error {
		attempts++
		answer, err := client.Txn(ctx).
			If(clientv3.Compare(clientv3.CreateRevision(leader), "=", t.won), clientv3.Compare(clientv3.Value(key), "=", t.serial)).
			Then(operations...).Else(clientv3.OpGet(key)).Commit()
		landed = err == nil && (answer.Succeeded || holds(answer.Responses[0].GetResponseRange().Kvs, serial))
		return err
	})
	if refused(err) {
		// etcd carries out the transaction that fills it, and says that it is full.
		kvs, _, unread := t.list(key, 0)
		landed = holds(kvs, serial)
		if !landed && unread == nil && attempts == 1 {
			return fmt.Errorf("etcd: %w", err)
		}
	}
	switch {
	case landed:
		for _, operation := range operations {
			t.room.written.Add(int64(len(operation.KeyBytes()) + len(operation.ValueBytes()) + recordOverhead))
		}
		t.serial = serial
		return nil
	case err == nil:
		t.end(fmt.Errorf("%w: etcd has refused its write, since the leader's key is not its own", ErrDeposed))
	default:
		t.end(fmt.Errorf("%w: the outcome of a write is unknown: %w", ErrDeposed, err))
	}
	return context.Cause(t.life)
}

func holds(kvs []*mvccpb.KeyValue, value string) bool {
	return len(kvs) == 1 && string(kvs[0].Value) == value
}

// list reads the keys with a prefix at one revision: the one given, or else the latest.
func (t *tenure) list(prefix string, revision int64) (kvs []*mvccpb.KeyValue, at int64, err error) {
	for from, end := prefix, clientv3.GetPrefixRangeEnd(prefix); ; {
		var page *clientv3.GetResponse
		if err := t.members.insist(t.life, t.o.Lease, func(ctx context.Context, client *clientv3.Client) (err error) {
			// etcd walks all the keys that are left for each page, so the pages grow.
			page, err = client.Get(ctx, from, clientv3.WithRange(end), clientv3.WithLimit(int64(max(pageSize, len(kvs)))), clientv3.WithRev(revision))
			return err
		}); err != nil {
			return nil, 0, err
		}
		kvs = append(kvs, page.Kvs...)
		if revision == 0 {
			revision = page.Header.Revision
		}
		if !page.More {
			return kvs, revision, nil
		}
		from = string(kvs[len(kvs)-1].Key) + "\x00"
	}
}

func (t *tenure) read() (records image, transaction uint64, err error) {
	for range readAttempts {
		records, err = t.readLatest()
		if !errors.Is(err, rpctypes.ErrCompacted) {
			break
		}
	}
	return records, 0, err
}

func (t *tenure) readLatest() (image, error) {
	kvs, revision, err := t.list(t.o.Prefix+statePrefix, 0)
	if err != nil {
		return nil, err
	}
	records, err := t.records(kvs)
	if err != nil {
		return nil, err
	}
	pending, err := t.readJournal(revision)
	if len(pending) > 0 {
		records = slices.DeleteFunc(latest(append(records, pending...)), func(w write) bool { return w.value == nil })
	}
	return records, err
}

// latest keeps the last write to each key, in the order of the keys.
func latest(writes []write) []write {
	writes = slices.Clone(writes)
	order := func(a, b write) int {
		if a.bucket != b.bucket {
			return strings.Compare(a.bucket, b.bucket)
		}
		return bytes.Compare(a.key, b.key)
	}
	slices.Reverse(writes)
	slices.SortStableFunc(writes, order)
	return slices.CompactFunc(writes, func(a, b write) bool { return order(a, b) == 0 })
}

// maxWrites leaves room for the seal.
func (t *tenure) maxWrites() int { return maxOperations - 2 }

func (t *tenure) commit(writes []write, records checksum.Set) error {
	// Both settings are written each time, since a former leader's deletion of them may land late.
	writes = latest(append(slices.Clip(writes), setting(sealFormatKey, sealFormat), seal{records: records}.record()))
	batches := t.batches(writes)
	if len(batches) == 1 {
		return t.transact(batches[0]...)
	}
	return t.commitByJournal(writes)
}

// batches returns the operations for writes to different keys, in as few transactions as will do.
func (t *tenure) batches(writes []write) [][]clientv3.Op {
	batches := [][]clientv3.Op{nil}
	octets := 0
	for _, w := range writes {
		key := t.o.Prefix + statePrefix + w.path()
		operation := clientv3.OpPut(key, string(w.value))
		size := len(key) + len(w.value)
		if w.value == nil {
			operation = clientv3.OpDelete(key)
		}
		n := len(batches[len(batches)-1])
		if n == maxOperations || n > 0 && octets+size > maxOctets {
			batches = append(batches, nil)
			octets = 0
		}
		batches[len(batches)-1], octets = append(batches[len(batches)-1], operation), octets+size
	}
	return batches
}

// applyAll is not one step.
func (t *tenure) applyAll(writes []write) error {
	for _, batch := range t.batches(writes) {
		if err := t.transact(batch...); err != nil {
			return err
		}
	}
	return nil
}

func (t *tenure) deleteAll(prefix string) clientv3.Op {
	return clientv3.OpDelete(t.o.Prefix+prefix, clientv3.WithPrefix())
}
