package store

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// suite is what a store must do, wherever it is.
func suite(t *testing.T, newLocation func(*testing.T) location) {
	tests := map[string]func(*testing.T, location){
		"commits survive":            commitsSurvive,
		"the last write wins":        theLastWriteWins,
		"a large change":             aLargeChange,
		"a clock step":               aClockStep,
		"backup and restore":         backupAndRestore,
		"after closing":              afterClosing,
		"the cursor never goes back": theCursorNeverGoesBack,
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, newLocation(t))
		})
	}
}

func TestInAFile(t *testing.T) { suite(t, inFile) }

func TestInEtcd(t *testing.T) {
	t.Parallel()
	servers := startEtcd(t, 3)
	suite(t, servers.location)
	tests := map[string]func(*testing.T, etcdServers){
		"one leads":              oneLeads,
		"the fence":              theFence,
		"the journal of records": theRecordJournal,
		"a journal is finished":  aJournalIsFinished,
		"a standby's clock":      aStandbysClock,
		"migration":              migration,
		"a state that has gone":  aStateThatHasGone,
		"a newer format":         aNewerFormat,
		"an unknown certificate": anUnknownCertificate,
		"damage":                 damageInEtcd,
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(t, servers)
		})
	}
}

func commitsSurvive(t *testing.T, where location) {
	s := where.open(wallClock)
	want := fullState()
	check.OK(t, s.Commit(want))
	check.OK(t, s.PutNodes(someNode))
	var group sync.WaitGroup
	for serial := range uint64(500) {
		notice := model.Notice{ID: model.ID{TMGI: tmgi}, Serial: 10 + serial}
		want.Notices = append(want.Notices, notice)
		group.Go(func() {
			if err := s.Commit(model.Change{Notices: []model.Notice{notice}}); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	check.OK(t, s.Close())
	again := check.Close(t, where.open(wallClock))
	check.Equal(t, "the state", loaded(again), want)
	check.Equal(t, "the user planes", again.Nodes(), []Node{someNode})
	check.Equal(t, "the epoch", again.Epoch(), s.Epoch())
	check.Equal(t, "the seed", again.Seed(), s.Seed())
	check.Equal(t, "the name", again.Name(), s.Name())
}

// etcd refuses a transaction that names a key twice.
func theLastWriteWins(t *testing.T, where location) {
	s := check.Close(t, where.open(wallClock))
	gone := model.Notice{ID: model.ID{TMGI: tmgi}, Serial: 1}
	check.OK(t, s.Commit(model.Change{
		Peers:       []model.Peer{{Owner: "as", Restarts: 1}, {Owner: "as", Restarts: 2}},
		Notices:     []model.Notice{gone},
		GoneNotices: []model.Notice{gone},
	}))
	check.Equal(t, "the state", loaded(s), model.Change{Peers: []model.Peer{{Owner: "as", Restarts: 2}}})
}

// The cursor has gone round its range, so the latest is not the highest.
func theCursorNeverGoesBack(t *testing.T, where location) {
	s := check.Close(t, where.open(wallClock))
	cursorAfter := func(steps uint64) model.Change {
		return model.Change{Cursor: 0x100 + uint32(steps%300), CursorSteps: steps}
	}
	var group sync.WaitGroup
	random := rand.New(rand.NewPCG(1, 0))
	for _, i := range random.Perm(400) {
		group.Go(func() {
			if err := s.Commit(cursorAfter(uint64(i + 1))); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	check.Equal(t, "after commits side by side", loaded(s).Cursor, cursorAfter(400).Cursor)
	check.OK(t, s.Commit(cursorAfter(299)))
	check.Equal(t, "after a late one", loaded(s).Cursor, cursorAfter(400).Cursor)
}

// manyLeases is beyond etcd's limits for a transaction, in operations and in octets.
func manyLeases() (c model.Change) {
	for i := range uint32(2500) {
		lease := fullState().Leases[0]
		lease.TMGI = check.Must(tmgimap.New(0x100+i, tmgi.PLMN()))
		lease.Source = fmt.Sprintf("%600d", i)
		c.Leases = append(c.Leases, lease)
	}
	return c
}

func aLargeChange(t *testing.T, where location) {
	s := where.open(wallClock)
	want := manyLeases()
	check.OK(t, s.Commit(want))
	check.OK(t, s.Close())
	s = check.Close(t, where.open(wallClock))
	check.Equal(t, "the state", loaded(s), want)

	var all model.Change
	for _, lease := range want.Leases {
		all.GoneLeases = append(all.GoneLeases, lease.TMGI)
	}
	check.OK(t, s.Commit(all))
	check.Equal(t, "what is left", loaded(s), model.Change{})
}

func minutesLeft(s *Store) (left []float64) {
	for _, lease := range check.Must(s.Load()).Leases {
		left = append(left, time.Until(lease.Expires).Round(10*time.Minute).Minutes())
	}
	return left
}

func anHoursLease(serviceID uint32) model.Change {
	lease := model.Lease{TMGI: check.Must(tmgimap.New(serviceID, tmgi.PLMN())), Expires: time.Now().Add(time.Hour)}
	return model.Change{Leases: []model.Lease{lease}}
}

func aClockStep(t *testing.T, where location) {
	var step atomic.Int64
	wall := func() time.Time { return wallClock().Add(time.Duration(step.Load())) }
	s := where.open(wall)
	check.OK(t, s.Commit(anHoursLease(0x100)))
	for _, by := range []time.Duration{400 * 24 * time.Hour, -3 * time.Hour} {
		step.Store(int64(by))
		check.Eventually(t, "the step is stored", func() bool {
			stored := check.Must(load(s.backend))
			return (stored.skew + by).Abs() < time.Minute
		})
		check.OK(t, s.Commit(anHoursLease(0x101)))
		check.OK(t, s.Close())
		s = where.open(wall)
		check.Equal(t, "minutes left after a restart", minutesLeft(s), []float64{60, 60})
	}
	check.OK(t, s.Close())
	// Time that passes while nothing runs does count.
	step.Add(int64(20 * time.Minute))
	s = check.Close(t, where.open(wall))
	check.Equal(t, "minutes left after an outage", minutesLeft(s), []float64{40, 40})
}

func backupAndRestore(t *testing.T, where location) {
	s := where.open(wallClock)
	var backup bytes.Buffer
	check.OK(t, s.Commit(fullState()))
	check.OK(t, s.Backup(&backup))
	check.OK(t, s.Commit(anHoursLease(0x101)))
	snapshot := check.Must(ReadBackup(&backup, someServiceIDs))
	if where.restore(snapshot, true) == nil {
		t.Fatal("restored under a running msfc")
	}
	check.OK(t, s.Close())
	check.Is(t, "without replace, it is refused", where.restore(snapshot, false), ErrOccupied)
	check.OK(t, where.restore(snapshot, true))

	again := check.Close(t, where.open(wallClock))
	want := fullState()
	got := loaded(again)
	want.Cursor = got.Cursor
	want.Leases[0].LastFlow = got.Leases[0].LastFlow
	check.Equal(t, "the state", got, want)

	// A quarter to three quarters of someServiceIDs are skipped.
	check.Equal(t, "service IDs are skipped", got.Cursor >= 0x140 && got.Cursor <= 0x1C0, true)
	check.Equal(t, "flow identifiers are skipped", got.Leases[0].LastFlow >= 2+flowGap, true)
	check.Equal(t, "the epoch", again.Epoch(), s.Epoch())
	check.Equal(t, "the name", again.Name(), s.Name())
	check.Equal(t, "the term is a later one", again.Term() > s.Term(), true)
}

func afterClosing(t *testing.T, where location) {
	s := where.open(wallClock)
	check.OK(t, s.Confirm(t.Context()))
	check.OK(t, s.Close())
	for _, err := range []error{s.Commit(fullState()), s.Confirm(t.Context())} {
		check.Is(t, "deposed", err, ErrDeposed)
	}
}

func TestAFileHasOneUser(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	openUntilCleanup(t, dir)
	_, err := Open(dir)
	check.Contains(t, fmt.Sprint(err), "in use by a running msfc")
}
