package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/mvccpb"
	clientv3 "go.etcd.io/etcd/client/v3"
)

// The keys of the records' journal, under the cluster's prefix. Nothing that reads the state looks at them.
const (
	// recordBatchPrefix is followed by the offset of a batch, which counts the bytes of all batches before it.
	recordBatchPrefix = "records/batch/"
	// recordEndKey holds the offset of the next batch.
	recordEndKey       = "records/end"
	recordHeartbeatKey = "records/heartbeat"
)

const (
	// The journal keeps etcd's quota divided by recordJournalFraction, or at most maxRecordJournal.
	recordJournalFraction = 64
	maxRecordJournal      = 32 << 20
	recordBatchesPerPage  = 64
	recordRequestTimeout  = 5 * time.Second
	// appendAttempts is how often a batch is offered while other members append theirs.
	appendAttempts = 5
)

var errNoRoomForRecords = errors.New("etcd is low on space, which is left for the state")

// RecordJournal is a short log in etcd, through which the members of a cluster copy each other's records.
// Any member may append, and its writes wait for none of the state's. It has one caller at a time.
type RecordJournal struct {
	cluster *Cluster
	// end is the value of the end key as it was last seen, or 0 if there was none.
	end uint64
	// emptied means that the batches have been deleted since etcd became low on space.
	emptied bool
}

// RecordBatch is one part of the journal.
type RecordBatch struct {
	// Next is the Offset of the batch that follows.
	Offset, Next uint64
	Data         []byte
}

// RecordPage is some batches, with the state of the journal just before they were read.
type RecordPage struct {
	Batches []RecordBatch
	// More means that further batches follow.
	More      bool
	End       uint64
	Heartbeat []byte
}

// RecordJournal returns the cluster's journal of records.
func (c *Cluster) RecordJournal() *RecordJournal { return &RecordJournal{cluster: c} }

func (j *RecordJournal) batchKey(offset uint64) string {
	return j.cluster.key(fmt.Sprintf("%s%016x", recordBatchPrefix, offset))
}

func newRecordBatch(offset uint64, data []byte) RecordBatch {
	return RecordBatch{Offset: offset, Next: offset + uint64(len(data)+recordOverhead), Data: data}
}

func (j *RecordJournal) do(ctx context.Context, operation clientv3.Op) (answer clientv3.OpResponse, err error) {
	send := func(ctx context.Context, client *clientv3.Client) error {
		answer, err = client.Do(ctx, operation)
		return err
	}
	err = j.cluster.members.tryOnce(ctx, recordRequestTimeout, send)
	return answer, err
}

// makeWay refuses a write while etcd is low on space, and gives the journal's room back to the state.
func (j *RecordJournal) makeWay(ctx context.Context) error {
	space := j.cluster.space()
	// Only a leader measures the space, so the figures of a standby are old.
	_, standsBy := j.cluster.Leader()
	if standsBy || (space.full == nil && !space.Low()) {
		j.emptied = false
		return nil
	}
	if !j.emptied {
		_, err := j.do(ctx, j.cluster.opDeletePrefix(recordBatchPrefix))
		j.emptied = err == nil
	}
	return errNoRoomForRecords
}

// Append adds a batch, and deletes the oldest ones that exceed the journal's size.
func (j *RecordJournal) Append(ctx context.Context, data []byte) (RecordBatch, error) {
	if err := j.makeWay(ctx); err != nil {
		return RecordBatch{}, err
	}
	for range appendAttempts {
		batch := newRecordBatch(j.end, data)
		answer, err := j.do(ctx, j.opAppend(batch))
		if err != nil {
			return RecordBatch{}, err
		}
		if answer.Txn().Succeeded {
			j.end = batch.Next
			j.cluster.spaceState.written.Add(int64(len(data) + 2*recordOverhead))
			return batch, nil
		}
		if err := j.noteEnd(answer.Txn().Responses[0].GetResponseRange().Kvs); err != nil {
			return RecordBatch{}, err
		}
	}
	return RecordBatch{}, errors.New("other members keep appending to the journal of records")
}

func (j *RecordJournal) opAppend(batch RecordBatch) clientv3.Op {
	endKey := j.cluster.key(recordEndKey)
	isAtEnd := clientv3.Compare(clientv3.Value(endKey), "=", strconv.FormatUint(batch.Offset, 10))
	if batch.Offset == 0 {
		isAtEnd = clientv3.Compare(clientv3.CreateRevision(endKey), "=", 0)
	}
	writes := []clientv3.Op{
		clientv3.OpPut(j.batchKey(batch.Offset), string(batch.Data)),
		clientv3.OpPut(endKey, strconv.FormatUint(batch.Next, 10)),
	}

	size := uint64(maxRecordJournal)
	quota := j.cluster.space().Size
	if quota > 0 {
		size = min(size, uint64(quota/recordJournalFraction))
	}
	if batch.Offset > size {
		writes = append(writes, clientv3.OpDelete(j.batchKey(0), clientv3.WithRange(j.batchKey(batch.Offset-size))))
	}
	return clientv3.OpTxn([]clientv3.Cmp{isAtEnd}, writes, []clientv3.Op{clientv3.OpGet(endKey)})
}

func (j *RecordJournal) noteEnd(kvs []*mvccpb.KeyValue) (err error) {
	j.end = 0
	if len(kvs) == 0 {
		return nil
	}
	j.end, err = strconv.ParseUint(string(kvs[0].Value), 10, 63)
	if err != nil {
		j.end = 0
		return fmt.Errorf("%s is damaged; delete the keys under %s", kvs[0].Key, j.cluster.key("records/"))
	}
	return nil
}

// SetHeartbeat replaces the one value that is not part of any batch.
func (j *RecordJournal) SetHeartbeat(ctx context.Context, heartbeat []byte) error {
	if err := j.makeWay(ctx); err != nil {
		return err
	}
	_, err := j.do(ctx, clientv3.OpPut(j.cluster.key(recordHeartbeatKey), string(heartbeat)))
	j.cluster.spaceState.written.Add(int64(len(heartbeat) + recordOverhead))
	return err
}

// Read returns the batches from an offset on. If the first has another offset, some have been deleted, or the
// journal has begun anew.
func (j *RecordJournal) Read(ctx context.Context, offset uint64) (RecordPage, error) {
	var found [][]*mvccpb.KeyValue
	c := j.cluster
	err := c.members.tryOnce(ctx, recordRequestTimeout, func(ctx context.Context, client *clientv3.Client) (err error) {
		found, err = getAll(ctx, client, clientv3.OpGet(c.key(recordHeartbeatKey)), clientv3.OpGet(c.key(recordEndKey)))
		return err
	})
	if err != nil {
		return RecordPage{}, err
	}
	if err := j.noteEnd(found[1]); err != nil {
		return RecordPage{}, err
	}
	page := RecordPage{End: j.end}
	if len(found[0]) > 0 {
		page.Heartbeat = found[0][0].Value
	}
	if offset == j.end || j.end == 0 {
		return page, nil
	}
	if offset > j.end {
		offset = 0
	}

	untilEnd := clientv3.WithRange(j.batchKey(j.end))
	answer, err := j.do(ctx, clientv3.OpGet(j.batchKey(offset), untilEnd, clientv3.WithLimit(recordBatchesPerPage)))
	if err != nil {
		return RecordPage{}, err
	}
	for _, kv := range answer.Get().Kvs {
		digits := strings.TrimPrefix(string(kv.Key), c.key(recordBatchPrefix))
		if batchOffset, err := strconv.ParseUint(digits, 16, 63); err == nil {
			page.Batches = append(page.Batches, newRecordBatch(batchOffset, kv.Value))
		}
	}
	page.More = answer.Get().More && len(page.Batches) > 0
	return page, nil
}
