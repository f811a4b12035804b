package store

import (
	"context"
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
	// leaderKey holds the leader's [Member], under its lease.
	leaderKey = "leader"
	// serialKey identifies the leader's last transaction, and holds the time of its clock.
	serialKey     = "serial"
	statePrefix   = "state/"
	journalPrefix = "journal/"
	// journalKey exists once the journal is complete. It sorts after the journal's parts.
	journalKey = journalPrefix + "complete"
)

// These keep a request within etcd's default limits of 128 operations and 1.5 MiB.
const (
	maxOperations = 120
	maxTxnBytes   = 512 << 10
	pageSize      = 2000
)

// readAttempts is how often the state is read when a compaction falls between its pages.
const readAttempts = 5

// recordKey returns the key of a record in etcd.
func (c *Cluster) recordKey(w write) string { return c.key(statePrefix + w.path()) }

func (c *Cluster) parseRecords(kvs []*mvccpb.KeyValue) (image, error) {
	records := make(image, len(kvs))
	for i, kv := range kvs {
		path := strings.TrimPrefix(string(kv.Key), c.key(statePrefix))
		record, err := parsePath(path, kv.Value)
		if err != nil {
			return nil, err
		}
		records[i] = record
	}
	return records, nil
}

// nextSerial returns the serial of a new transaction, as in "12.345@1798761600000". It needs l.writeMu.
func (l *leaderLease) nextSerial() string {
	l.transactions++
	serial := fmt.Sprintf("%d.%d", l.fenceRevision, l.transactions)
	clock := l.leaderClock.Load()
	if clock != nil {
		serial += "@" + strconv.FormatInt(clock.now().UnixMilli(), 10)
	}
	return serial
}

// timeOfSerial returns what the leader's clock showed when it wrote a serial.
func timeOfSerial(serial string) (time.Time, bool) {
	_, text, _ := strings.Cut(serial, "@")
	milliseconds, err := strconv.ParseInt(text, 10, 64)
	return time.UnixMilli(milliseconds), err == nil
}

// stillLeads is the fence: the condition that the leader's key is the one that this process created.
func (l *leaderLease) stillLeads() clientv3.Cmp {
	return clientv3.Compare(clientv3.CreateRevision(l.key(leaderKey)), "=", l.fenceRevision)
}

// transact applies operations exactly once, if this process still leads. Each transaction replaces
// the serial of the one before. So an attempt that timed out cannot be applied after a later
// transaction, and a retry can tell that the first attempt was applied.
func (l *leaderLease) transact(operations ...clientv3.Op) error {
	l.writeMu.Lock()
	defer l.writeMu.Unlock()
	serial := l.nextSerial()
	operations = append(slices.Clip(operations), clientv3.OpPut(l.key(serialKey), serial))

	var attempts int
	var applied bool
	send := func(ctx context.Context, client *clientv3.Client) (err error) {
		attempts++
		applied, err = l.sendTransaction(ctx, client, operations, serial)
		return err
	}
	err := l.members.retry(l.lifetime, 2*l.requestTimeout(), send)
	if isPermanent(err) {
		// etcd applies the transaction that fills it, but answers that it is full. The serial tells.
		kvs, _, listErr := l.list(l.key(serialKey), latestRevision)
		applied = hasValue(kvs, serial)
		surelyNotApplied := !applied && listErr == nil && attempts == 1
		if surelyNotApplied {
			return fmt.Errorf("etcd: %w", err)
		}
	}

	switch {
	case applied:
		l.countWritten(operations)
		l.lastSerial = serial
		return nil
	case err == nil:
		return l.deposeWith(errors.New("etcd has refused its write, since the leader's key is not its own"))
	}
	return l.deposeWith(fmt.Errorf("the outcome of a write is unknown: %w", err))
}

// sendTransaction makes one attempt, and reports whether this or an earlier attempt has been applied.
func (l *leaderLease) sendTransaction(
	ctx context.Context, client *clientv3.Client, operations []clientv3.Op, serial string,
) (applied bool, err error) {
	followsLast := clientv3.Compare(clientv3.Value(l.key(serialKey)), "=", l.lastSerial)
	answer, err := client.Txn(ctx).
		If(l.stillLeads(), followsLast).
		Then(operations...).
		Else(clientv3.OpGet(l.key(serialKey))).
		Commit()
	if err != nil {
		return false, err
	}
	if answer.Succeeded {
		return true, nil
	}
	storedSerial := answer.Responses[0].GetResponseRange().Kvs
	return hasValue(storedSerial, serial), nil
}

func (l *leaderLease) countWritten(operations []clientv3.Op) {
	for _, operation := range operations {
		size := len(operation.KeyBytes()) + len(operation.ValueBytes()) + recordOverhead
		l.spaceState.written.Add(int64(size))
	}
}

func hasValue(kvs []*mvccpb.KeyValue, value string) bool {
	return len(kvs) == 1 && string(kvs[0].Value) == value
}

// latestRevision asks etcd for whichever revision is the latest.
const latestRevision = 0

// list reads the keys with a prefix at one revision, page by page. It returns the revision that it has read.
func (l *leaderLease) list(prefix string, revision int64) ([]*mvccpb.KeyValue, int64, error) {
	var kvs []*mvccpb.KeyValue
	from := prefix
	end := clientv3.GetPrefixRangeEnd(prefix)
	for {
		// For each page etcd walks all the keys that are left, so the pages grow to keep their number small.
		limit := int64(max(pageSize, len(kvs)))
		page, err := l.get(from, clientv3.WithRange(end), clientv3.WithLimit(limit), clientv3.WithRev(revision))
		if err != nil {
			return nil, 0, err
		}
		kvs = append(kvs, page.Kvs...)
		if revision == latestRevision {
			revision = page.Header.Revision
		}
		if !page.More {
			return kvs, revision, nil
		}
		lastKey := string(kvs[len(kvs)-1].Key)
		from = lastKey + "\x00"
	}
}

func (l *leaderLease) get(key string, options ...clientv3.OpOption) (*clientv3.GetResponse, error) {
	var response *clientv3.GetResponse
	err := l.members.retry(l.lifetime, l.options.Lease, func(ctx context.Context, client *clientv3.Client) (err error) {
		response, err = client.Get(ctx, key, options...)
		return err
	})
	return response, err
}

func (l *leaderLease) read() (records image, transaction uint64, err error) {
	for range readAttempts {
		records, err = l.readLatest()
		if !errors.Is(err, rpctypes.ErrCompacted) {
			break
		}
	}
	return records, 0, err
}

// readLatest returns the records as they are once the journal, if there is one, has been applied.
func (l *leaderLease) readLatest() (image, error) {
	kvs, revision, err := l.list(l.key(statePrefix), latestRevision)
	if err != nil {
		return nil, err
	}
	records, err := l.parseRecords(kvs)
	if err != nil {
		return nil, err
	}

	pending, err := l.readJournal(revision)
	if len(pending) == 0 {
		return records, err
	}
	records = lastPerKey(append(records, pending...))
	return slices.DeleteFunc(records, write.isDeletion), nil
}

// maxWrites leaves room for the two records of the seal.
func (l *leaderLease) maxWrites() int { return maxOperations - 2 }

func (l *leaderLease) commit(writes []write, digest checksum.Set) error {
	// Both records of the seal are written each time, since a former leader's deletion of them may be
	// applied late.
	writes = append(slices.Clip(writes), setting(sealFormatKey, sealFormat), seal{digest: digest}.record())
	writes = lastPerKey(writes)
	batches := l.batches(writes)
	if len(batches) == 1 {
		return l.transact(batches[0]...)
	}
	return l.commitByJournal(writes)
}

// batches returns the operations for writes to different keys, in as few transactions as will do.
func (l *leaderLease) batches(writes []write) [][]clientv3.Op {
	var batches [][]clientv3.Op
	var batch []clientv3.Op
	var batchSize int
	for _, w := range writes {
		key := l.recordKey(w)
		size := len(key) + len(w.value)
		tooLarge := len(batch) > 0 && batchSize+size > maxTxnBytes
		if len(batch) == maxOperations || tooLarge {
			batches = append(batches, batch)
			batch = nil
			batchSize = 0
		}

		if w.isDeletion() {
			batch = append(batch, clientv3.OpDelete(key))
		} else {
			batch = append(batch, clientv3.OpPut(key, string(w.value)))
		}
		batchSize += size
	}
	return append(batches, batch)
}

// applyInBatches applies writes in several transactions, and so is not atomic.
func (l *leaderLease) applyInBatches(writes []write) error {
	for _, batch := range l.batches(writes) {
		if err := l.transact(batch...); err != nil {
			return err
		}
	}
	return nil
}

// opDeletePrefix returns the operation that deletes the cluster's keys with a prefix.
func (c *Cluster) opDeletePrefix(prefix string) clientv3.Op {
	return clientv3.OpDelete(c.key(prefix), clientv3.WithPrefix())
}
