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
		r := &floodRig{T: t, listener: listener, admin: newAdmin(listener, settings)}
		r.admin.Handle("/short", Reader, func(http.ResponseWriter, *http.Request) {})
		r.admin.Handle("/large", Reader, func(w http.ResponseWriter, _ *http.Request) {
			_, _ = w.Write(make([]byte, 16<<10))
		})
		r.admin.Handle("/stream", Reader, func(_ http.ResponseWriter, r *http.Request) { <-r.Context().Done() })
		r.admin.Serve(slog.New(slog.DiscardHandler), func() error { return nil })

		defer func() {
			for _, conn := range r.conns {
				_ = conn.Close()
			}
			_ = r.admin.Close()
			time.Sleep(time.Minute) // The server lingers on some connections.
		}()
		work(r)
	})
}

func (r *floodRig) dial(from netip.Addr) net.Conn {
	client, server := net.Pipe()
	r.conns = append(r.conns, client)
	r.listener.backlog <- pipeFrom{Conn: server, from: from}
	return client
}

// sendAndStall opens a connection that sends a text, and then nothing.
func (r *floodRig) sendAndStall(from netip.Addr, text string, reads bool) {
	conn := r.dial(from)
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

// get sends a request on a new connection from the prober's address, and returns the status.
func (r *floodRig) get(path, token string) string {
	return r.status(r.dial(prober), requestFor(path, token))
}

// status sends a request, and waits for the response as long as Kubernetes waits for a probe.
func (r *floodRig) status(conn net.Conn, request string) string {
	_ = conn.SetDeadline(time.Now().Add(time.Second)) // If it is closed, the read says so.
	if r.admin.settings.Load().tls != nil {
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

func (s configDir) withUsers(more string) AdminSettings {
	check.OK(s, os.WriteFile(filepath.Join(s.dir, "other"), []byte(otherToken), 0o600))
	return check.Must(s.read(more + "users: [$READER, {name: chief, role: admin, token_file: other}]"))
}

func TestProbesAndUsersGetInDuringAnyFlood(t *testing.T) {
	s := newConfigDir(t)
	withoutUsers := check.Must(s.read(""))
	withUsers := s.withUsers("")
	const floodSize = maxConnections + 100
	const partialClientHello = "\x16\x03\x01\x02\x00\x01"
	slowBody := "POST /short HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\nx"
	floods := map[string]struct {
		settings AdminSettings
		text     string
		reads    bool
	}{
		"silent":                 {settings: withoutUsers},
		"idle":                   {settings: withoutUsers, text: requestFor("/short", ""), reads: true},
		"slow headers":           {settings: withoutUsers, text: "GET /short HTTP/1.1\r\nHo"},
		"slow bodies":            {settings: withoutUsers, text: slowBody},
		"slow readers":           {settings: withoutUsers, text: requestFor("/large", "")},
		"bodies without a token": {settings: withUsers, text: slowBody},
		"unread probes":          {settings: withUsers, text: requestFor("/healthz", "")},
		"another user's streams": {settings: withUsers, text: requestFor("/stream", token), reads: true},
		"unfinished handshakes":  {settings: s.withUsers("$TLS, "), text: partialClientHello},
	}

	for name, flood := range floods {
		for _, addresses := range []int{1, floodSize} {
			t.Run(fmt.Sprintf("%s from %d", name, addresses), func(t *testing.T) {
				withFloodRig(t, flood.settings, func(r *floodRig) {
					for i := range floodSize {
						n := i % addresses
						from := netip.AddrFrom4([4]byte{127, 0, byte(n >> 8), byte(n + 1)})
						r.sendAndStall(from, flood.text, flood.reads)
					}

					for _, path := range []string{"/healthz", "/readyz"} {
						check.Equal(r, path, r.get(path, ""), "200 OK")
					}
					time.Sleep(2 * minLifetime)
					check.Equal(r, "an operator", r.get("/short", otherToken), "200 OK")
					check.Equal(r, "within the limit", r.stillOpen() <= maxConnections, true)
				})
			})
		}
	}
}

// stillOpen counts the connections that the server has not closed.
func (r *floodRig) stillOpen() (open int) {
	synctest.Wait()
	for _, conn := range r.conns {
		if conn.SetDeadline(time.Time{}) == nil {
			open++
		}
	}
	return open
}

func TestAFloodClosesNeitherAStreamNorASlowOperator(t *testing.T) {
	withFloodRig(t, newConfigDir(t).withUsers(""), func(r *floodRig) {
		r.sendAndStall(prober, requestFor("/stream", token), true)
		stream := r.conns[0]
		operator := r.dial(netip.MustParseAddr("127.0.0.2"))

		for range 4 * maxConnections {
			r.dial(prober)
			time.Sleep(time.Millisecond)
		}

		check.OK(r, stream.SetDeadline(time.Time{}))
		check.Equal(r, "after two seconds", r.status(operator, requestFor("/short", otherToken)), "200 OK")
	})
}

func TestAUserGetsHalfOfTheRequests(t *testing.T) {
	withFloodRig(t, newConfigDir(t).withUsers(""), func(r *floodRig) {
		for range maxRequests/2 - 1 {
			r.sendAndStall(prober, requestFor("/stream", token), true)
		}
		synctest.Wait()
		check.Equal(r, "within the share", r.get("/short", token), "200 OK")

		r.sendAndStall(prober, requestFor("/stream", token), true)
		synctest.Wait()
		check.Equal(r, "beyond it", r.get("/short", token), "429 Too Many Requests")
		check.Equal(r, "a probe", r.get("/healthz", token), "200 OK")
	})
}

func TestALargeBodyIsRefused(t *testing.T) {
	a := newConfigDir(t).serve("")
	body := strings.NewReader(strings.Repeat("x", maxBody+1))
	url := "http://" + a.Addr().String() + "/change"
	request := check.Must(http.NewRequestWithContext(t.Context(), http.MethodPost, url, body))

	response, err := new(http.Transport).RoundTrip(request)
	check.OK(t, err)
	defer response.Body.Close()

	check.Equal(t, "the status", response.StatusCode, http.StatusRequestEntityTooLarge)
	reason := check.Must(io.ReadAll(response.Body))
	check.Contains(t, string(reason), "limit of 64 KiB")
}
