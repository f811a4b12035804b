package e2e

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/url"
	"os"
	"os/exec"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/net/http/httpproxy"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/openssl"
	"github.com/msf-gateway/msf/test/pki"
)

// countingProxy listens on the loopback of a node, and closes each connection that it gets.
func countingProxy(t *testing.T, node lab.Node) (proxyURL string, connections *atomic.Int32) {
	var listener net.Listener
	check.OK(t, node.Do(func() (err error) {
		listener, err = new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
		return err
	}))
	connections = &atomic.Int32{}
	var accepting sync.WaitGroup
	t.Cleanup(accepting.Wait)
	check.Close(t, listener)
	accepting.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			connections.Add(1)
			check.OK(t, conn.Close())
		}
	})
	return "http://" + listener.Addr().String(), connections
}

func TestNoProxyIsTakenFromTheEnvironment(t *testing.T) {
	c := newClusterRig(t, oneOfEach)
	check.Must(c.AddCore(acceptsLocalTMGIs))
	msfc := c.Controls[0]
	proxy, connections := countingProxy(t, msfc.Node)
	// Go takes no proxy to a loopback address, so on some networks this test could not fail.
	chooseProxy := (&httpproxy.Config{HTTPSProxy: proxy}).ProxyFunc()
	chosen := check.Must(chooseProxy(check.Must(url.Parse(c.Etcd.Endpoints()[0]))))
	check.Equal(t, "Go's proxy for etcd", fmt.Sprint(chosen), proxy)

	check.OK(t, msfc.Save())
	cmd := exec.CommandContext(t.Context(), c.Binaries.MSFC, "--config", msfc.ConfigFile())
	cmd.Cancel = nil // The lab stops it.
	cmd.Env = []string{"HTTPS_PROXY=" + proxy, "HTTP_PROXY=" + proxy, "ALL_PROXY=" + proxy}
	cmd.Stderr = t.Output()
	msfc.Process = check.Must(msfc.Node.Start(cmd))
	check.OK(t, c.Users[0].Start(t.Context()))
	poll(t, "msfc is ready, or has called the proxy", func() bool {
		_, err := msfc.Get(t.Context(), "/readyz")
		return err == nil || connections.Load() > 0
	})
	check.Equal(t, "connections to the proxy at the start", connections.Load(), 0)

	c.start()
	c.activate(1)
	check.OK(t, msfc.AwaitMetric(t.Context(), confirmedCoreLegs, 1))
	check.Equal(t, "connections to the proxy", connections.Load(), 0)
}

// copyFiles replaces a host's files in place, as a renewal does.
func copyFiles(t *testing.T, from, to pki.Files) {
	for source, target := range map[string]string{from.Cert: to.Cert, from.Key: to.Key, from.CA: to.CA} {
		check.OK(t, os.WriteFile(target, check.Must(os.ReadFile(source)), 0o600))
	}
}

// expectExpiry checks that a metric has the end of the certificate in some files.
func expectExpiry(t *testing.T, daemon *lab.Daemon, program, key string, files pki.Files) {
	t.Helper()
	expiry := check.Must(tls.LoadX509KeyPair(files.Cert, files.Key)).Leaf.NotAfter
	series := fmt.Sprintf("%s_certificate_expiry_timestamp_seconds{key=%q}", program, key)
	check.Equal(t, series, metric(t, daemon, series), int(expiry.Unix()))
}

// After its restart, etcd has another authority, and a certificate that names no address.
func TestTheFilesForEtcdAreRenewedByReload(t *testing.T) {
	c := newClusterRig(t, oneOfEach)
	next := openssl.NewFolder(t)
	msfc := c.start()
	bearer := c.activate(1)

	renewed := next.Issue("msfc", "-days 90")
	copyFiles(t, renewed, c.Etcd.Client)
	msfc.Set("state.etcd.tls.server_name", strconv.Quote("etcd.example.net"))
	log := check.Must(msfc.Reload(t.Context()))
	check.Contains(t, log,
		"state.etcd.tls.ca: changed", "state.etcd.tls.cert: changed", "state.etcd.tls.server_name: added")
	expectExpiry(t, msfc.Daemon, "msfc", "state.etcd.tls.cert", renewed)
	c.activate(1) // The connections that are open go on.

	check.OK(t, os.WriteFile(c.Etcd.Client.Key, []byte(next.Read("ca.key")), 0o600))
	_, err := msfc.Reload(t.Context())
	check.Contains(t, fmt.Sprint(err), "cannot be used with the key")

	check.OK(t, c.Etcd.Close())
	awaitLog(t, msfc.Daemon, "standing by")
	awaitConditions(t, msfc.Daemon, "store state.etcd unreachable")
	memberFiles := next.Issue("etcd.example.net", "-days 5")
	for _, member := range c.Etcd.Members {
		copyFiles(t, memberFiles, member.Files)
		check.OK(t, member.Start())
	}
	c.awaitLeader(c.Users...)
	c.activate(1)
	c.expectVoiceAtSiteA(bearer.Address)
	var ending []string
	for _, endpoint := range c.Etcd.Endpoints() {
		ending = append(ending, "certificate "+endpoint+" expiring")
	}
	awaitConditions(t, msfc.Daemon, ending...)
}
