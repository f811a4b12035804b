// Package etcd runs a real etcd for the lab, with client certificates.
package etcd

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"google.golang.org/grpc"

	"github.com/msf-gateway/msf/test/netlab"
	"github.com/msf-gateway/msf/test/pki"
)

// Member is one process. It takes clients on port 2379 of its address, and peers on 2380.
type Member struct {
	Host *netlab.Host
	Addr netip.Addr
	// Process is its latest run, or nil.
	Process *netlab.Process
	// Files are its certificate and key, and the authority of its clients. Each start reads them.
	Files pki.Files

	args    []string
	logFile string
}

// URL is where clients reach it.
func (m *Member) URL() string { return "https://" + netip.AddrPortFrom(m.Addr, 2379).String() }

func (m *Member) peerURL() string { return "http://" + netip.AddrPortFrom(m.Addr, 2380).String() }

// Cluster is the members, and a client's credentials.
type Cluster struct {
	Members []*Member
	Client  pki.Files
	// TLS returns a client's configuration.
	TLS func() *tls.Config
}

// Start runs members that have a Host and an Addr, with their data in dir, and waits until
// all are healthy. They keep etcd's own timers and limits, unless flags say otherwise.
func Start(ctx context.Context, dir string, members []*Member, flags ...string) (*Cluster, error) {
	if _, err := exec.LookPath("etcd"); err != nil {
		return nil, fmt.Errorf("etcd is needed, which Debian has as etcd-server: %w", err)
	}
	authority := pki.NewAuthority()
	c := &Cluster{
		Members: members,
		Client:  authority.Write(dir, "etcd-client"),
		TLS:     authority.Config("etcd-client").Clone,
	}
	var initialCluster []string
	for _, m := range members {
		initialCluster = append(initialCluster, m.Addr.String()+"="+m.peerURL())
	}

	for _, m := range members {
		name := m.Addr.String()
		m.Files = authority.Write(dir, name)
		dataDir := filepath.Join(dir, "etcd-"+name)
		m.logFile = dataDir + ".log"
		m.args = []string{
			"--name", name,
			"--data-dir", dataDir,
			"--initial-cluster", strings.Join(initialCluster, ","),
			"--listen-peer-urls", m.peerURL(),
			"--initial-advertise-peer-urls", m.peerURL(),
			"--listen-client-urls", m.URL(),
			"--advertise-client-urls", m.URL(),
			"--cert-file", m.Files.Cert,
			"--key-file", m.Files.Key,
			"--trusted-ca-file", m.Files.CA,
			"--client-cert-auth",
			"--pre-vote",
			"--auto-compaction-mode", "revision",
			"--auto-compaction-retention", "10000",
		}
		m.args = append(m.args, flags...)
		if err := m.Start(); err != nil {
			return nil, errors.Join(err, c.Close())
		}
	}
	if err := c.Await(ctx); err != nil {
		return nil, errors.Join(err, c.Close())
	}
	return c, nil
}

// Start runs the member, with the data that it has.
func (m *Member) Start() error {
	log, err := os.OpenFile(m.logFile, os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command("etcd", m.args...) //nolint:noctx // Kill ends it.
	cmd.Stderr = log
	// The environment is not inherited, since settings there would clash with the flags.
	cmd.Env = []string{"ETCD_UNSUPPORTED_ARCH=" + runtime.GOARCH}
	m.Process, err = m.Host.Start(cmd)
	return err
}

// Kill ends the member with SIGKILL, if it runs.
func (m *Member) Kill() error {
	process := m.Process
	m.Process = nil
	if process == nil {
		return nil
	}
	err := process.Kill()
	<-process.Done()
	if errors.Is(err, os.ErrProcessDone) {
		return nil
	}
	return err
}

// Await waits until every member is healthy.
func (c *Cluster) Await(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, time.Minute)
	defer cancel()
	for _, m := range c.Members {
		if !c.awaitHealthy(ctx, m) {
			log, _ := os.ReadFile(m.logFile) // It only adds to the error.
			return fmt.Errorf("etcd at %s is not healthy:\n%s", m.Addr, log[max(len(log)-2000, 0):])
		}
	}
	return nil
}

// awaitHealthy returns false if the member or the context ends first.
func (c *Cluster) awaitHealthy(ctx context.Context, m *Member) bool {
	for !c.healthy(ctx, m) {
		select {
		case <-time.After(20 * time.Millisecond):
		case <-m.Process.Done():
			return false
		case <-ctx.Done():
			return false
		}
	}
	return true
}

func (c *Cluster) healthy(ctx context.Context, m *Member) bool {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, m.URL()+"/health", nil)
	if err != nil {
		return false
	}
	transport := &http.Transport{DialContext: m.Host.Dial, TLSClientConfig: c.TLS(), DisableKeepAlives: true}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return false
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return err == nil && response.StatusCode == http.StatusOK
}

// Endpoints lists the members' URLs.
func (c *Cluster) Endpoints() (urls []string) {
	for _, m := range c.Members {
		urls = append(urls, m.URL())
	}
	return urls
}

// Connect returns a client of the first member.
func (c *Cluster) Connect() (*clientv3.Client, error) {
	m := c.Members[0]
	dial := func(ctx context.Context, address string) (net.Conn, error) { return m.Host.Dial(ctx, "tcp", address) }
	return clientv3.New(clientv3.Config{
		Endpoints:   []string{m.URL()},
		TLS:         c.TLS(),
		Logger:      zap.NewNop(),
		DialOptions: []grpc.DialOption{grpc.WithContextDialer(dial)},
	})
}

// YAML returns msfc's section state.etcd.
func (c *Cluster) YAML() string {
	return fmt.Sprintf(`{endpoints: ["%s"], tls: %s}`, strings.Join(c.Endpoints(), `", "`), c.Client.YAML())
}

// Close ends the members.
func (c *Cluster) Close() (err error) {
	for _, m := range c.Members {
		err = errors.Join(err, m.Kill())
	}
	return err
}

// OnLoopback returns n members at addresses that another test is very unlikely to have.
func OnLoopback(n int) (members []*Member) {
	a := byte(16 + rand.N(224))
	b := byte(rand.N(256))
	for i := range byte(n) {
		members = append(members, &Member{Addr: netip.AddrFrom4([4]byte{127, a, b, 101 + i})})
	}
	return members
}
