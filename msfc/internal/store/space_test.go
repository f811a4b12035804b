package store

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/internal/checksum"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/tmgimap"
)

// watchedStore is a store with its watch running.
type watchedStore struct {
	*Store
	// Close stops the watch first, and may be called again.
	Close func() error

	mu  sync.Mutex
	log bytes.Buffer
}

func watch(t *testing.T, s *Store) *watchedStore {
	w := &watchedStore{Store: s}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { s.Watch(ctx, slog.New(slog.NewTextHandler(w, nil))) })
	w.Close = sync.OnceValue(func() error {
		cancel()
		running.Wait()
		return s.Close()
	})
	t.Cleanup(func() { check.OK(t, w.Close()) })
	return w
}

func (w *watchedStore) Write(b []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.log.Write(b)
}

func (w *watchedStore) awaitLog(t *testing.T, text string) {
	t.Helper()
	check.Eventually(t, "the log has "+text, func() bool {
		w.mu.Lock()
		defer w.mu.Unlock()
		return strings.Contains(w.log.String(), text)
	})
}

func refresh(n int) model.Change {
	c := model.Change{Leases: activation("as", n).Leases}
	c.Leases[0].Expires = c.Leases[0].Expires.Add(time.Hour)
	return c
}

// release is the first of the two changes that end a call.
func release(n int) model.Change {
	c := activation("as", n)
	c.Leases[0].Ending = true
	c.Bearers[0].State = model.Ending
	c.Cursor = 0
	return c
}

// deletion is the second of the two changes that end a call.
func deletion(n int) model.Change {
	id := activation("as", n).Bearers[0].ID
	return model.Change{GoneLeases: []tmgimap.TMGI{id.TMGI}, GoneBearers: []model.ID{id}}
}

func TestAFullDisk(t *testing.T) {
	t.Parallel()
	dir := need.SmallDisk(t, "8m")
	filler := filepath.Join(dir, "filler")
	s := watch(t, check.Must(Open(dir)))
	storeCalls(t, s.Store, 300)

	check.OK(t, os.WriteFile(filler, make([]byte, 6<<20), 0o600))
	s.awaitLog(t, "nearly full")
	check.OK(t, s.Writable())
	check.OK(t, s.Commit(activation("as", 300)))

	check.Is(t, "filling the disk", os.WriteFile(filler+"2", make([]byte, 2<<20), 0o600), unix.ENOSPC)

	s.awaitLog(t, "the disk is full")
	check.Is(t, "an activation", s.Commit(activation("as", 301)), model.ErrResources)

	// One transaction that touches every TMGI needs more pages than the file has free.
	var all model.Change
	for n := range 300 {
		all.Leases = append(all.Leases, refresh(n).Leases...)
	}
	check.OK(t, s.Commit(all))
	check.OK(t, s.Commit(release(0)))
	check.OK(t, s.Commit(deletion(0)))
	check.OK(t, s.Close())

	s = watch(t, check.Must(Open(dir)))
	check.Contains(t, fmt.Sprint(s.Writable()), FileName, "the disk is full")
	check.OK(t, s.Commit(refresh(1)))
	s.awaitLog(t, "cannot take every change")
	check.OK(t, os.Remove(filler))
	s.awaitLog(t, "takes changes again")
	check.OK(t, s.Writable())
	check.OK(t, s.Commit(activation("as", 301)))
	check.Equal(t, "bearers", len(loaded(s.Store).Bearers), 301)
}

// gatedBackend is a backend whose commits ask a test first.
type gatedBackend struct {
	backend
	before func(writes []write) error
}

func (g gatedBackend) commit(writes []write, records checksum.Set) error {
	if err := g.before(writes); err != nil {
		return err
	}
	return g.backend.commit(writes, records)
}

func openGated(t *testing.T, before func([]write) error) *Store {
	s := check.Must(Open(t.TempDir()))
	s.sealer.backend = gatedBackend{backend: s.backend, before: before}
	return s
}

func TestAStoreThatFailedIsTriedAgain(t *testing.T) {
	t.Parallel()
	failures := make(chan error, 1)
	failures <- unix.EIO
	close(failures)
	s := openGated(t, func([]write) error { return <-failures })
	check.Is(t, "the commit", s.Commit(fullState()), unix.EIO)
	check.Is(t, "why it is not writable", s.Writable(), unix.EIO)

	watch(t, s).awaitLog(t, "takes changes again")
	check.Equal(t, "the state", loaded(s), model.Change{})
}

// largeModification is a modification that gives a bearer 4,096 cells, which differ in each round.
func largeModification(n, round int) model.Change {
	b := activation("greedy", n).Bearers[0]
	b.Area.Cells = make([]area.Cell, 4096)
	for i := range b.Area.Cells {
		b.Area.Cells[i] = area.Cell{PLMN: tmgi.PLMN(), ID: uint32(round<<12 + i)}
	}
	return model.Change{Bearers: []model.Bearer{b}}
}

func TestASmallChangePassesANeighboursLargeOnes(t *testing.T) {
	const large = 20
	commits := make(chan []write, large+1)
	proceed := make(chan struct{})
	s := check.Close(t, openGated(t, func(writes []write) error {
		commits <- writes
		<-proceed
		return nil
	}))
	var waiting sync.WaitGroup
	defer waiting.Wait()
	defer close(proceed)
	commit := func(c model.Change, queued int) {
		waiting.Go(func() { check.Equal(t, "the commit", s.Commit(c), nil) })
		check.Eventually(t, "it is queued", func() bool {
			s.queue.mu.Lock()
			defer s.queue.mu.Unlock()
			return len(s.queue.jobs) == queued && len(commits) == 1
		})
	}
	for n := range large {
		commit(largeModification(n, 0), n)
	}
	commit(activation("modest", large), large)
	<-commits
	proceed <- struct{}{}
	next := <-commits
	isModest := func(w write) bool { return bytes.Contains(w.value, []byte("modest")) }
	check.Equal(t, "the modest change is in the next transaction", slices.ContainsFunc(next, isModest), true)
	check.Equal(t, "that is of bounded size", sizeOf(next) < 2*maxGroupBytes, true)
}

// smallEtcd has a quota of 8 MiB, and a leader with the calls 0 to 2.
func smallEtcd(t *testing.T, reclaim bool) (*Cluster, *watchedStore) {
	t.Parallel()
	c := startEtcd(t, 1, "--quota-backend-bytes", "8388608").connect(t, "a")
	c.options.Reclaim = reclaim
	s := watch(t, lead(t, c))
	check.OK(t, s.Commit(activation("greedy", 0)))
	check.OK(t, s.Commit(activation("as", 1)))
	check.OK(t, s.Commit(activation("as", 2)))
	check.Eventually(t, "the quota is known", func() bool { return s.Space().Size == 8<<20 })
	return c, s
}

func TestALateDeletionOfTheSealIsNotTakenForDamage(t *testing.T) {
	c, s := smallEtcd(t, false)
	doInEtcd(t, c, clientv3.OpDelete(c.key(statePrefix+metaBucket+"/"+sealKey), clientv3.WithPrefix()))
	check.OK(t, s.Commit(refresh(1)))
	_, err := s.Load()
	check.OK(t, err)
}

// The modifications add up to three times the quota.
func TestModificationsDoNotFillEtcd(t *testing.T) {
	_, s := smallEtcd(t, true)
	for round := range 220 {
		// On a busy machine, compaction may fall behind for a moment.
		check.Eventually(t, "the modification is stored", func() bool {
			err := s.Commit(largeModification(0, round))
			check.Equal(t, fmt.Sprint("a fault: ", err), err == nil || errors.Is(err, model.ErrResources), true)
			return err == nil
		})
		check.OK(t, s.Commit(refresh(1)))
	}
	check.OK(t, s.Commit(activation("as", 3)))
	check.Equal(t, "failed transactions", s.Failures(), 0)
}

func TestWithoutCompactionOnlyTheGreedyAreRefused(t *testing.T) {
	_, s := smallEtcd(t, false)
	var refused int
	for round := 0; refused < 30 && round < 220; round++ {
		if err := s.Commit(largeModification(0, round)); err != nil {
			check.Is(t, "the refusal", err, model.ErrResources)
			refused++
		}
	}
	check.Equal(t, "refusals", refused, 30)

	s.awaitLog(t, "nearly full")
	check.OK(t, s.Writable())
	check.OK(t, s.Commit(activation("as", 3)))
	check.OK(t, s.Commit(refresh(1)))
	check.OK(t, s.Commit(release(0)))
}

// fillEtcd has another user of etcd write until it raises its alarm.
func fillEtcd(t *testing.T, c *Cluster) {
	for {
		_, err := c.members.clients[0].Put(withTimeout(t), "/other/key", strings.Repeat("x", 256<<10))
		if err != nil {
			check.Is(t, "the other user's write", err, rpctypes.ErrNoSpace)
			return
		}
	}
}

func TestCallsCanBeStoppedAtTheQuota(t *testing.T) {
	c, s := smallEtcd(t, false)
	fillEtcd(t, c)
	check.Eventually(t, "the alarm is seen", func() bool {
		return strings.Contains(fmt.Sprint(s.Writable()), "etcd is at its quota")
	})
	check.Is(t, "an activation", s.Commit(activation("as", 3)), model.ErrResources)
	check.Is(t, "a refresh", s.Commit(refresh(0)), rpctypes.ErrNoSpace)

	expiry := release(0)
	expiry.Notices = []model.Notice{{ID: expiry.Bearers[0].ID, Owner: "as", Event: model.Expired}}
	check.Is(t, "an expiry", s.Commit(expiry), rpctypes.ErrNoSpace)
	check.OK(t, s.Commit(release(1)))
	check.OK(t, s.Commit(release(2)))
	check.OK(t, s.Commit(release(2)))
	check.OK(t, s.Commit(deletion(2)))
	check.Equal(t, "what a restart would find", loaded(s.Store).Bearers, activation("greedy", 0).Bearers)

	// The operator does what the message says.
	client := c.members.clients[0]
	ctx := withTimeout(t)
	revision := check.Must(client.Get(ctx, "/other/none")).Header.Revision
	check.Must(client.Compact(ctx, revision, clientv3.WithCompactPhysical()))
	check.Must(c.members.maintenance(0).Defragment(ctx, &etcdserverpb.DefragmentRequest{}))
	check.OK(t, disarmNoSpace(ctx, client))
	check.Eventually(t, "it recovers", func() bool { return s.Writable() == nil })
	check.OK(t, s.Close())
	next := check.Close(t, lead(t, c))
	check.Equal(t, "sealed again", next.identity.sealed, true)
	want := slices.Concat(activation("greedy", 0).Bearers, release(1).Bearers)
	check.Equal(t, "the bearers, with the one that was still closing", loaded(next).Bearers, want)
}

func TestARestartAtTheQuota(t *testing.T) {
	c, s := smallEtcd(t, false)
	check.OK(t, s.Close())
	fillEtcd(t, c)
	check.Must(c.Join(withTimeout(t), t.TempDir()))
	t.Run("without reclaim it says what to run", func(t *testing.T) {
		standBy(t, c)
		check.Eventually(t, "the advice", func() bool {
			return strings.Contains(fmt.Sprint(c.LastError()), "etcdctl alarm disarm")
		})
	})
	c.options.Reclaim = true
	next := check.Close(t, lead(t, c))
	check.OK(t, next.Commit(activation("as", 3)))
	check.Equal(t, "bearers", len(loaded(next).Bearers), 4)
}

func TestALeaderClearsTheAlarm(t *testing.T) {
	t.Parallel()
	c := startEtcd(t, 1, "--quota-backend-bytes", "8388608").connect(t, "a")
	c.options.Reclaim = true
	s := lead(t, c)
	fillEtcd(t, c)
	check.Is(t, "an activation", s.Commit(activation("as", 0)), rpctypes.ErrNoSpace)

	watch(t, s).awaitLog(t, "takes changes again")
	check.OK(t, s.Commit(activation("as", 0)))
}
