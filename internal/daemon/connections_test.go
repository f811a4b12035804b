package daemon

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

// pipeListener is a listener in memory, with a backlog. Real sockets would not do, because a synctest
// bubble's clock advances only while every goroutine is blocked on something inside the bubble.
type pipeListener struct {
	backlog chan net.Conn
	closed  chan struct{}
	close   func()
}

func (p *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-p.backlog:
		return conn, nil
	case <-p.closed:
		return nil, net.ErrClosed
	}
}

func (p *pipeListener) Close() error {
	p.close()
	return nil
}

func (*pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

type pipeFrom struct {
	net.Conn
	from netip.Addr
}

func (p pipeFrom) RemoteAddr() net.Addr {
	return net.TCPAddrFromAddrPort(netip.AddrPortFrom(p.from, 1))
}

// floodRig is an admin server and its clients, in a synctest bubble.
type floodRig struct {
	*testing.T
	listener *pipeListener
	admin    *Admin
	conns    []net.Conn
}

var prober = netip.MustParseAddr("127.0.0.1")

const otherToken = "other-" + token

func withFloodRig(t *testing.T, settings AdminSettings, work func(*floodRig)) {
	synctest.Test(t, func(t *testing.T) {
		listener := &pipeListener{backlog: make(chan net.Conn, 4096), closed: make(chan struct{})}
		listener.close = sync.OnceFunc(func() { close(listener.closed) })
		c := &floodRig{T: t, listener: listener, admin: newAdmin(listener, settings)}
		c.admin.Handle("/short", Reader, func(http.ResponseWriter, *http.Request) {})
		c.admin.Handle("/large", Reader, func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(make([]byte, 16<<10))
		})
		c.admin.Handle("/stream", Reader, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
		c.admin.Serve(slog.New(slog.DiscardHandler), func() error { return nil })
		defer func() {
			for _, conn := range c.conns {
				_ = conn.Close()
			}
			_ = c.admin.Close()
			time.Sleep(time.Minute) // The server lingers on some connections.
		}()
		work(c)
	})
}

func (c *floodRig) dial(from netip.Addr) net.Conn {
	client, server := net.Pipe()
	c.conns = append(c.conns, client)
	c.listener.backlog <- pipeFrom{Conn: server, from: from}
	return client
}

// hold opens a connection that sends a text, and then nothing.
func (c *floodRig) hold(from netip.Addr, text string, reads bool) {
	conn := c.dial(from)
	go func() {
		_, _ = io.WriteString(conn, text)
		if reads {
			_, _ = io.Copy(io.Discard, conn)
		}
	}()
}

func requestFor(path, token string) string {
	return "GET " + path + " HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer " + token + "\r\n\r\n"
}

// status asks over a connection, and gives it as long as Kubernetes gives a probe.
func (c *floodRig) status(conn net.Conn, request string) string {
	_ = conn.SetDeadline(time.Now().Add(time.Second)) // If it is closed, the read says so.
	if c.admin.settings.Load().tls != nil {
		conn = tls.Client(conn, &tls.Config{InsecureSkipVerify: true})
	}
	_, _ = io.WriteString(conn, request)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err.Error()
	}
	defer response.Body.Close()
	return response.Status
}

func (s site) withUsers(more string) AdminSettings {
	check.OK(s, os.WriteFile(filepath.Join(s.dir, "other"), []byte(otherToken), 0o600))
	return check.Must(s.read(more + "users: [$READER, {name: chief, role: admin, token_file: other}]"))
}

func TestProbesAndUsersGetInDuringAnyFlood(t *testing.T) {
	s := newSite(t)
	open := check.Must(s.read(""))
	withUsers := s.withUsers("")
	const floodSize = maxConnections + 100
	slowBody := "POST /short HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nx"
	for name, held := range map[string]struct {
		settings AdminSettings
		text     string
		reads    bool
	}{
		"silent":                 {settings: open},
		"idle":                   {settings: open, text: requestFor("/short", ""), reads: true},
		"slow headers":           {settings: open, text: "GET /short HTTP/1.1\r\nHo"},
		"slow bodies":            {settings: open, text: slowBody},
		"slow readers":           {settings: open, text: requestFor("/large", "")},
		"bodies without a token": {settings: withUsers, text: slowBody},
		"unread probes":          {settings: withUsers, text: requestFor("/healthz", "")},
		"another user's streams": {settings: withUsers, text: requestFor("/stream", token), reads: true},
		"unfinished handshakes":  {settings: s.withUsers("$TLS, "), text: "\x16\x03\x01\x02\x00\x01"},
	} {
		for _, addresses := range []int{1, floodSize} {
			t.Run(fmt.Sprintf("%s from %d", name, addresses), func(t *testing.T) {
				withFloodRig(t, held.settings, func(c *floodRig) {
					for i := range floodSize {
						n := i % addresses
						from := netip.AddrFrom4([4]byte{127, 0, byte(n >> 8), byte(n + 1)})
						c.hold(from, held.text, held.reads)
					}
					for _, path := range []string{"/healthz", "/readyz"} {
						check.Equal(c, path, c.status(c.dial(prober), requestFor(path, "")), "200 OK")
					}
					time.Sleep(2 * minLifetime)
					check.Equal(c, "an operator", c.status(c.dial(prober), requestFor("/short", otherToken)), "200 OK")
					check.Equal(c, "within the limit", c.stillOpen() <= maxConnections, true)
				})
			})
		}
	}
}

// stillOpen counts the connections that the server has not closed.
func (c *floodRig) stillOpen() (open int) {
	synctest.Wait()
	for _, conn := range c.conns {
		if conn.SetDeadline(time.Time{}) == nil {
			open++
		}
	}
	return open
}

func TestAFloodClosesNeitherAStreamNorASlowOperator(t *testing.T) {
	withFloodRig(t, newSite(t).withUsers(""), func(c *floodRig) {
		c.hold(prober, requestFor("/stream", token), true)
		stream := c.conns[0]
		operator := c.dial(netip.MustParseAddr("127.0.0.2"))
		for range 4 * maxConnections {
			c.dial(prober)
			time.Sleep(time.Millisecond)
		}
		check.OK(c, stream.SetDeadline(time.Time{}))
		check.Equal(c, "after two seconds", c.status(operator, requestFor("/short", otherToken)), "200 OK")
	})
}

func TestAUserGetsHalfOfTheRequests(t *testing.T) {
	withFloodRig(t, newSite(t).withUsers(""), func(c *floodRig) {
		for range maxRequests/2 - 1 {
			c.hold(prober, requestFor("/stream", token), true)
		}
		synctest.Wait()
		check.Equal(c, "within the share", c.status(c.dial(prober), requestFor("/short", token)), "200 OK")
		c.hold(prober, requestFor("/stream", token), true)
		synctest.Wait()
		check.Equal(c, "beyond it", c.status(c.dial(prober), requestFor("/short", token)), "429 Too Many Requests")
		check.Equal(c, "a probe", c.status(c.dial(prober), requestFor("/healthz", token)), "200 OK")
	})
}

func TestALargeBodyIsRefused(t *testing.T) {
	a := newSite(t).serve("")
	body := strings.NewReader(strings.Repeat("x", maxBody+1))
	request := check.Must(http.NewRequestWithContext(t.Context(), http.MethodPost,
		"http://"+a.Addr().String()+"/change", body))
	response, err := new(http.Transport).RoundTrip(request)
	check.OK(t, err)
	defer response.Body.Close()
	check.Contains(t, response.Status+string(check.Must(io.ReadAll(response.Body))), "413", "limit of 64 KiB")
}
