package store

import (
	"bytes"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/test/check"
)

func theRecordJournal(t *testing.T, servers etcdServers) {
	const quota = 1 << 20
	a := servers.connect(t, "a")
	a.spaceState.measured.Store(&measurement{usage: usage{quota: quota}})
	first := a.RecordJournal()
	second := servers.connect(t, "b").RecordJournal()
	ctx := withTimeout(t)

	appended := []RecordBatch{
		check.Must(first.Append(ctx, []byte("one"))),
		check.Must(second.Append(ctx, []byte("two"))),
		check.Must(first.Append(ctx, []byte("three"))),
	}
	check.OK(t, first.SetHeartbeat(ctx, []byte("alive")))
	want := RecordPage{Batches: appended[1:], End: appended[2].Next, Heartbeat: []byte("alive")}
	check.Equal(t, "what follows the first batch", check.Must(second.Read(ctx, appended[0].Next)), want)

	for range 6 {
		check.Must(first.Append(ctx, bytes.Repeat([]byte("x"), quota/recordJournalFraction/3)))
	}
	check.Equal(t, "batches that are kept", len(check.Must(second.Read(ctx, 0)).Batches), 3)

	a.spaceState.measured.Store(&measurement{usage: usage{quota: quota, inUse: quota * 3 / 4}})
	_, err := first.Append(ctx, []byte("late"))
	check.Is(t, "with little space", err, errNoRoomForRecords)
	check.Equal(t, "batches that are left in the state's way", len(check.Must(second.Read(ctx, 0)).Batches), 0)

	doInEtcd(t, a, clientv3.OpDelete(a.key("records/"), clientv3.WithPrefix()))
	anew := check.Must(second.Append(ctx, []byte("anew")))
	check.Equal(t, "after a wipe", check.Must(first.Read(ctx, want.End)).Batches, []RecordBatch{anew})
}
