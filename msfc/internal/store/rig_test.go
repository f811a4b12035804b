package store

import (
	"context"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/etcd"
	"github.com/msf-gateway/msf/test/need"
)

// someServiceIDs is a local range for ReadBackup.
var someServiceIDs = [2]uint32{0x100, 0x1FF}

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

// openUntilCleanup opens a state file, and closes it at the end of the test.
func openUntilCleanup(t *testing.T, dir string) *Store {
	return check.Close(t, check.Must(Open(dir)))
}

// etcdServers is a running etcd. Each test has a prefix of its own there.
type etcdServers struct{ *etcd.Cluster }

func startEtcd(t *testing.T, members int, flags ...string) etcdServers {
	need.Program(t, "etcd")
	c, err := etcd.Start(t.Context(), t.TempDir(), etcd.OnLoopback(members), flags...)
	check.OK(t, err)
	return etcdServers{Cluster: check.Close(t, c)}
}

func (servers etcdServers) connect(t *testing.T, host string) *Cluster {
	prefix := "/" + t.Name() + "/"
	options := Etcd{Endpoints: servers.Endpoints(), TLS: servers.TLS, Prefix: prefix, Lease: 2 * time.Second}
	return check.Close(t, check.Must(Connect(options, Member{Host: host}, check.Log(t))))
}

func withTimeout(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 3*check.Timeout)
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

func (servers etcdServers) location(t *testing.T) location {
	return location{
		open: func(wall func() time.Time) *Store {
			c := servers.connect(t, "a")
			c.wall = wall
			return lead(t, c)
		},
		restore: func(s *Snapshot, replace bool) error {
			return servers.connect(t, "").Restore(withTimeout(t), s, replace)
		},
	}
}
