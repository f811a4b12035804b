package record

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/test/check"
)

// sharedJournal is a journal in memory, whose offsets count batches.
type sharedJournal struct {
	mu        sync.Mutex
	batches   []store.RecordBatch
	end       uint64
	heartbeat []byte
}

// journalClient is one member's connection to it.
type journalClient struct {
	*sharedJournal
	cut atomic.Bool
}

var errCut = errors.New("no connection")

func (j *journalClient) Append(_ context.Context, data []byte) (store.RecordBatch, error) {
	if j.cut.Load() {
		return store.RecordBatch{}, errCut
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	batch := store.RecordBatch{Offset: j.end, Next: j.end + 1, Data: data}
	j.batches = append(j.batches, batch)
	j.end++
	return batch, nil
}

func (j *journalClient) SetHeartbeat(_ context.Context, heartbeat []byte) error {
	if j.cut.Load() {
		return errCut
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.heartbeat = heartbeat
	return nil
}

func (j *journalClient) Read(_ context.Context, offset uint64) (store.RecordPage, error) {
	if j.cut.Load() {
		return store.RecordPage{}, errCut
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	page := store.RecordPage{End: j.end, Heartbeat: j.heartbeat}
	for _, batch := range j.batches {
		if batch.Offset >= offset {
			page.Batches = append(page.Batches, batch)
		}
	}
	return page, nil
}

func (j *sharedJournal) connect() *journalClient { return &journalClient{sharedJournal: j} }

func TestMembersAgreeAfterATakeover(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		journal := &sharedJournal{}
		connection := journal.connect()
		a := start(t, setup{name: "a", journal: connection}).lead()
		b := start(t, setup{name: "b", journal: journal.connect()})
		survivor := a.activate(newBearer(1))
		a.AddUsage(survivor.ID, usage(survivor, 7))
		a.end(a.activate(newBearer(2)), "")
		a.alarms.Set(alarm.HealthSource, deadTarget())
		a.act("drain")
		b.act("reload")
		pass(5200 * time.Millisecond)
		check.Equal(t, "records of the standby", len(b.list()), 5)
		check.Equal(t, "unknown time on a standby", b.report(time.Time{}, time.Time{}, api.ByAS).Items[0].Unknown, 0)

		// The old leader goes on for a moment, and does not know that it is deposed.
		connection.cut.Store(true)
		pass(3 * time.Second)
		b.lead(survivor)
		b.setHealth(survivor, api.Up, "")
		b.AddUsage(survivor.ID, usage(survivor, 4))
		a.setHealth(survivor, api.Down, "link")
		pass(time.Second)
		a.StandDown()
		a.alarms.StandDown()
		connection.cut.Store(false)
		pass(2 * time.Second)
		check.Equal(t, "adopted alarms", b.alarmCauses(), []string{"neighbour"})
		b.end(survivor, "")
		pass(2 * time.Second)

		records := b.list()
		check.Equal(t, "the records of the old leader", a.list(), records)
		check.Equal(t, "records", len(records), 6)
		continued := b.list(api.RecordBearer)[1]
		check.Equal(t, "packets", continued.Packets, 11)
		check.Equal(t, "time down", continued.Down, 0)

		late := start(t, setup{name: "c", journal: journal.connect()})
		pass(2 * time.Second)
		check.Equal(t, "the records of a new member", late.list(), records)
	})
}

func TestAMemberThatHasMissedRecordsSaysSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		journal := &sharedJournal{}
		a := start(t, setup{name: "a", journal: journal.connect()}).lead()
		b := start(t, setup{name: "b", journal: journal.connect()})
		ended := a.activate(newBearer(1))
		pass(2 * time.Second)
		dir := b.kill()

		a.end(ended, "")
		live := a.activate(newBearer(2))
		pass(2 * time.Second)
		journal.mu.Lock()
		journal.batches = nil
		journal.mu.Unlock()
		b = start(t, setup{name: "b", dir: dir, journal: journal.connect()})
		pass(2 * time.Second)
		check.Contains(t, b.report(began, time.Time{}).Uncovered[0].Why, "etcd no longer had")

		a.saveMu.Lock()
		a.resaved = began.Add(-resaveInterval)
		a.saveMu.Unlock()
		pass(4 * time.Second)
		bearers := b.list(api.RecordBearer)
		check.Equal(t, "the bearer that it has missed", bearers[0].TMGI, live.TMGI)
		check.Equal(t, "the bearer whose end it has missed", bearers[1].Cause, "unknown")
	})
}
