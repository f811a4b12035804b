package daemon

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"sync"
	"time"
)

const (
	maxConnections = 512
	// maxRequests is shared by the users. Even with one more for each, it leaves connections that can be closed.
	maxRequests = 256
	// minLifetime is how long a connection is left open in any case, and how long a user's
	// request must have waited for its client to lose its place to another.
	minLifetime = 100 * time.Millisecond
)

// connections is a listener that never stays full. To make room it closes a connection that waits
// for its client, whatever for: a handshake, a request, a body, or room to write. Only the
// work for a user's request is safe from that, and the users share a limit on those.
type connections struct {
	net.Listener

	mu   sync.Mutex
	open map[*connection]struct{}
	// requests counts those under way, and byUser those of each user.
	requests int
	byUser   map[string]int
}

// connection is one of [connections], whose lock guards its fields.
type connection struct {
	net.Conn
	all      *connections
	accepted time.Time
	// client is the last user who was known on it, or else its network.
	client string
	// inRequest is set while it has a place among the requests of the user in client.
	inRequest bool
	// waitingSince is when it began to wait for its client. It is zero while we work for a user.
	waitingSince time.Time
}

func newConnections(listener net.Listener) *connections {
	return &connections{Listener: listener, open: map[*connection]struct{}{}, byUser: map[string]int{}}
}

// Accept waits only while all the connections that could be closed are very new.
func (all *connections) Accept() (net.Conn, error) {
	conn, err := all.Listener.Accept()
	if err != nil {
		return nil, err
	}
	for wait := all.makeRoom(); wait > 0; wait = all.makeRoom() {
		time.Sleep(wait)
	}
	now := time.Now()
	c := &connection{Conn: conn, all: all, accepted: now, waitingSince: now, client: networkOf(conn.RemoteAddr())}
	all.mu.Lock()
	defer all.mu.Unlock()
	all.open[c] = struct{}{}
	return c, nil
}

// networkOf takes a /64 of IPv6 for one host. No user can have such a name.
func networkOf(remote net.Addr) string {
	from, _ := netip.ParseAddrPort(remote.String()) // Whatever has no address is one client.
	addr := from.Addr().Unmap()
	network, _ := addr.Prefix(min(addr.BitLen(), 64)) // That length fits.
	return network.String()
}

// makeRoom returns 0 if there is room now, or else how long to wait before the next try.
func (all *connections) makeRoom() time.Duration {
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.open) < maxConnections {
		return 0
	}
	victim := all.mostWasteful()
	if victim == nil {
		return minLifetime
	}
	rest := minLifetime - time.Since(victim.accepted)
	if rest > 0 {
		return rest
	}
	victim.evict()
	return 0
}

// mostWasteful weighs the time that each connection has waited by the number of its client's that
// wait. So a client with few has long to speak, even while another opens thousands a second.
func (all *connections) mostWasteful() (victim *connection) {
	waiting := map[string]time.Duration{}
	for c := range all.open {
		if !c.waitingSince.IsZero() {
			waiting[c.client]++
		}
	}
	now := time.Now()
	most := time.Duration(-1)
	for c := range all.open {
		if c.waitingSince.IsZero() {
			continue
		}
		waste := now.Sub(c.waitingSince) * waiting[c.client]
		if waste > most {
			victim = c
			most = waste
		}
	}
	return victim
}

// longestStalled returns the user's request that has waited longest for its client, if that is long enough.
func (all *connections) longestStalled(user string) (victim *connection) {
	since := time.Now().Add(-minLifetime)
	for c := range all.open {
		stalled := c.inRequest && c.client == user && !c.waitingSince.IsZero()
		if stalled && c.waitingSince.Before(since) {
			victim = c
			since = c.waitingSince
		}
	}
	return victim
}

// MayTakeShare is the rule by which users share a pool: each may have one, and another as long as
// they have fewer than are free. So one user gets half at most, and the next half of the rest.
func MayTakeShare(held, free int) bool { return held == 0 || held < free }

// beginRequest keeps the connection open until [connection.endRequest], unless its client stalls.
func (c *connection) beginRequest(user string) error {
	all := c.all
	all.mu.Lock()
	defer all.mu.Unlock()
	if _, open := all.open[c]; !open {
		return net.ErrClosed
	}
	c.client = user
	if !MayTakeShare(all.byUser[user], maxRequests-all.requests) {
		victim := all.longestStalled(user)
		if victim == nil {
			return fmt.Errorf("user %s has %d requests under way, which is their share; wait for some to end", user, all.byUser[user])
		}
		victim.evict()
	}
	all.requests++
	all.byUser[user]++
	c.inRequest = true
	c.waitingSince = time.Time{}
	return nil
}

func (c *connection) endRequest() {
	c.all.mu.Lock()
	defer c.all.mu.Unlock()
	c.leaveRequest()
}

func (c *connection) leaveRequest() {
	if !c.inRequest {
		return
	}
	c.inRequest = false
	c.waitingSince = time.Now()
	c.all.requests--
	c.all.byUser[c.client]--
	if c.all.byUser[c.client] == 0 {
		delete(c.all.byUser, c.client)
	}
}

// evict needs the lock. A request that it ends is in a write, which fails at once.
func (c *connection) evict() {
	c.leaveRequest()
	delete(c.all.open, c)
	_ = c.Conn.Close() // The server closes it again.
}

// Write counts as waiting for the client.
func (c *connection) Write(p []byte) (int, error) {
	c.setWaitingInRequest(time.Now())
	defer c.setWaitingInRequest(time.Time{})
	return c.Conn.Write(p)
}

func (c *connection) setWaitingInRequest(since time.Time) {
	c.all.mu.Lock()
	defer c.all.mu.Unlock()
	if c.inRequest {
		c.waitingSince = since
	}
}

// CloseWrite lets the server end a connection without destroying its last answer.
func (c *connection) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

func (c *connection) Close() error {
	c.all.mu.Lock()
	delete(c.all.open, c)
	c.all.mu.Unlock()
	return c.Conn.Close()
}

type connectionKey struct{}

// withConnection is for [http.Server.ConnContext].
func withConnection(ctx context.Context, conn net.Conn) context.Context {
	if secure, ok := conn.(*tls.Conn); ok {
		conn = secure.NetConn()
	}
	return context.WithValue(ctx, connectionKey{}, conn)
}

func connectionOf(r *http.Request) *connection {
	return r.Context().Value(connectionKey{}).(*connection)
}
