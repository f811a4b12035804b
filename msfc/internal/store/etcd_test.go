package store

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/pki"
)

// standBy returns the channel on which a cluster's store comes once it leads.
func standBy(t *testing.T, c *Cluster) <-chan *Store {
	ctx, cancel := context.WithCancel(t.Context())
	won := make(chan *Store, 1)
	go func() {
		defer close(won)
		if s, err := c.Lead(ctx); err == nil {
			won <- s
		}
	}()
	t.Cleanup(func() {
		cancel()
		for s := range won {
			check.OK(t, s.Close())
		}
	})
	return won
}

func awaitLeader(t *testing.T, c *Cluster, host string) {
	t.Helper()
	check.Eventually(t, "the standby sees "+host, func() bool {
		m, _ := c.Leader()
		return m.Host == host
	})
}

func doInEtcd(t *testing.T, c *Cluster, operation clientv3.Op) {
	t.Helper()
	err := c.members.retry(withTimeout(t), time.Second, func(ctx context.Context, client *clientv3.Client) error {
		_, err := client.Do(ctx, operation)
		return err
	})
	check.OK(t, err)
}

func oneLeads(t *testing.T, servers etcdServers) {
	a := lead(t, servers.connect(t, "a"))
	b := servers.connect(t, "b")
	won := standBy(t, b)
	awaitLeader(t, b, "a")
	check.OK(t, a.Commit(fullState()))
	check.Equal(t, "leaders beside a", len(won), 0)
	check.OK(t, a.Close())
	next := check.Close(t, <-won)
	check.Equal(t, "the state", loaded(next), fullState())
	check.Equal(t, "the term", next.Term(), a.Term()+1)
}

// The old leader still holds a lease, and does not know that it has lost the key.
func theFence(t *testing.T, servers etcdServers) {
	a := check.Close(t, lead(t, servers.connect(t, "a")))
	b := servers.connect(t, "b")
	old, _ := a.backend.(*leaderLease)
	old.writeMu.Lock()
	doInEtcd(t, b, clientv3.OpDelete(b.key(leaderKey)))
	next := check.Close(t, lead(t, b))
	old.writeMu.Unlock()
	check.Is(t, "the old leader is deposed", a.Commit(fullState()), ErrDeposed)
	check.Equal(t, "the state", loaded(next), model.Change{})
	check.OK(t, next.Commit(fullState()))
}

func aJournalIsFinished(t *testing.T, servers etcdServers) {
	c := servers.connect(t, "a")
	s := lead(t, c)
	want := fullState()
	var stream bytes.Buffer
	writes := check.Must(encode(want, s.clock))
	check.OK(t, s.Close())
	// The seal is that of the next term, in which the journal is completed.
	next := s.sealer.digestAfter(append(sealSettings(s.Term()+1), writes...))
	check.OK(t, writeStream(&stream, append(writes, seal{digest: next}.record())))
	doInEtcd(t, c, clientv3.OpPut(c.key(journalPrefix+"000000"), stream.String()))
	s = lead(t, c)
	check.Equal(t, "with a journal that is not complete", loaded(s), model.Change{})
	check.OK(t, s.submit(newJob(writes[:1], "", essentialChange)))
	check.OK(t, s.Close())

	doInEtcd(t, c, clientv3.OpPut(c.key(journalKey), ""))
	s = check.Close(t, lead(t, c))
	check.Equal(t, "with one that was half applied", loaded(s), want)
	check.OK(t, s.Commit(model.Change{GoneNotices: want.Notices}))
	want.Notices = nil
	check.Equal(t, "after the next change", loaded(s), want)
}

func aStandbysClock(t *testing.T, servers etcdServers) {
	a := lead(t, servers.connect(t, "a"))
	b := servers.connect(t, "b")
	b.wall = func() time.Time { return wallClock().Add(48 * time.Hour) }
	check.Eventually(t, "the standby has the leader's time", func() bool {
		check.OK(t, a.Commit(anHoursLease(0x100)))
		_, _ = b.poll(t.Context()) // It is tried again.
		return b.clock != nil
	})
	check.OK(t, a.Close())
	next := check.Close(t, lead(t, b))
	check.Equal(t, "minutes left", minutesLeft(next), []float64{60})
}

func migration(t *testing.T, servers etcdServers) {
	dir := writeFile(t, format1())
	c := servers.connect(t, "a")
	_, err := c.Join(withTimeout(t), dir)
	check.Contains(t, fmt.Sprint(err), "will not start an empty state", "run msfc migrate")

	// As if an earlier run had been interrupted.
	doInEtcd(t, c, clientv3.OpPut(c.key(statePrefix+"peers/half"), "{}"))
	_, err = c.Join(withTimeout(t), t.TempDir())
	check.Contains(t, fmt.Sprint(err), "holds part of one")

	check.Must(c.Migrate(withTimeout(t), dir))
	_, err = Open(dir)
	check.Contains(t, fmt.Sprint(err), "has moved", servers.Endpoints()[0])
	check.Equal(t, "the epoch", check.Must(c.Join(withTimeout(t), dir)), format1Epoch)

	s := lead(t, c)
	checkFormat1(t, s)
	check.Equal(t, "the term is above the file's", s.Term() > format1Term, true)
	check.OK(t, s.Commit(anHoursLease(0x101)))
	check.OK(t, s.Close())
	_, err = c.Migrate(withTimeout(t), writeFile(t, format1()))
	check.Is(t, "a second state is refused", err, ErrOccupied)
}

func aStateThatHasGone(t *testing.T, servers etcdServers) {
	c := servers.connect(t, "a")
	s := lead(t, c)
	var backup bytes.Buffer
	check.OK(t, s.Commit(fullState()))
	check.OK(t, s.Backup(&backup))
	doInEtcd(t, c, clientv3.OpDelete(c.options.Prefix, clientv3.WithPrefix()))
	<-s.Context().Done()
	check.OK(t, s.Close())
	won := standBy(t, c)
	check.Eventually(t, "the loss is noticed", func() bool {
		return strings.Contains(fmt.Sprint(c.LastError()), "the state has gone")
	})
	snapshot := check.Must(ReadBackup(&backup, someServiceIDs))
	check.OK(t, servers.location(t).restore(snapshot, false))
	next := check.Close(t, <-won)
	check.Equal(t, "the bearers", loaded(next).Bearers, fullState().Bearers)
}

func aNewerFormat(t *testing.T, servers etcdServers) {
	c := servers.connect(t, "a")
	check.OK(t, lead(t, c).Close())
	doInEtcd(t, c, clientv3.OpPut(c.key(statePrefix+"meta/format"), "2"))
	_, joining := c.Join(withTimeout(t), t.TempDir())
	_, leading := c.Lead(withTimeout(t))
	for _, err := range []error{joining, leading} {
		check.Contains(t, fmt.Sprint(err), c.options.Prefix, "has format 2")
	}
}

func anUnknownCertificate(t *testing.T, servers etcdServers) {
	options := Etcd{
		Endpoints: servers.Endpoints(),
		TLS:       pki.NewAuthority().Config("unknown").Clone,
		Prefix:    "/unknown/",
		Lease:     2 * time.Second,
	}
	c := check.Close(t, check.Must(Connect(options, Member{}, check.Log(t))))
	check.Eventually(t, "the cause is named", func() bool {
		_, err := c.poll(t.Context())
		return strings.Contains(fmt.Sprint(err), "certificate signed by unknown authority")
	})
}

// etcd carries out the write that fills it, and answers it with an error.
func TestAFullEtcd(t *testing.T) {
	t.Parallel()
	servers := startEtcd(t, 1, "--quota-backend-bytes", "300000")
	s := check.Close(t, lead(t, servers.connect(t, "a")))
	var stored []model.Peer
	for i := 0; ; i++ {
		peer := model.Peer{Owner: model.Owner(fmt.Sprintf("%05d", i)), Host: fmt.Sprintf("%5000d", i)}
		if err := s.Commit(model.Change{Peers: []model.Peer{peer}}); err != nil {
			check.Contains(t, err.Error(), "database space exceeded")
			break
		}
		stored = append(stored, peer)
	}
	check.OK(t, s.Confirm(t.Context()))
	check.Equal(t, "just what was acknowledged", loaded(s).Peers, stored)

	standby := servers.connect(t, "b")
	standBy(t, standby)
	check.Eventually(t, "a standby sees that it is full", func() bool {
		space, full := standby.StandbySpace()
		return space.Low() && full != nil
	})
}
