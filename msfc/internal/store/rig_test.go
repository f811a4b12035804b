package store

import (
	"context"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/need"
)

// location is one state, which can be opened again and again.
type location struct {
	open    func(wall func() time.Time) *Store
	restore func(s *Snapshot, replace bool) error
}

func inFile(t *testing.T) location {
	dir := t.TempDir() + "/new/folder"
	return location{
		open: func(wall func() time.Time) *Store { return check.Must(openAt(dir, wall)) },
		restore: func(s *Snapshot, replace bool) error {
			_, err := s.RestoreToFile(dir, replace)
			return err
		},
	}
}

// etcdServers is an etcd of three. Each test has a prefix of its own there.
type etcdServers struct{ *etcd.Cluster }

func startEtcd(t *testing.T, members int, flags ...string) etcdServers {
	need.Program(t, "etcd")
	c, err := etcd.Start(t.Context(), t.TempDir(), etcd.OnLoopback(members), flags...)
	check.OK(t, err)
	return etcdServers{check.Close(t, c)}
}

func (e etcdServers) connect(t *testing.T, host string) *Cluster {
	options := Etcd{Endpoints: e.Endpoints(), TLS: e.TLS, Prefix: "/" + t.Name() + "/", Lease: 2 * time.Second}
	return check.Close(t, check.Must(Connect(options, Member{Host: host}, check.Log(t))))
}

func withTimeout(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*check.Patience)
	t.Cleanup(cancel)
	return ctx
}

func lead(t *testing.T, c *Cluster) *Store {
	t.Helper()
	_, err := c.Join(withTimeout(t), t.TempDir())
	check.OK(t, err)
	s, err := c.Lead(withTimeout(t))
	check.OK(t, err)
	return s
}

func (e etcdServers) location(t *testing.T) location {
	return location{
		open: func(wall func() time.Time) *Store {
			c := e.connect(t, "a")
			c.wall = wall
			return lead(t, c)
		},
		restore: func(s *Snapshot, replace bool) error {
			return e.connect(t, "").Restore(withTimeout(t), s, replace)
		},
	}
}
