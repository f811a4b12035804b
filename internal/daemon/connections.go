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
	// maxRequests is shared by the users. Each user may have one request beyond it, and even then some
	// connections remain that can be closed.
	maxRequests = 256
	// minLifetime is how long a new connection is left open in any case. It is also how long a user's
	// request must have waited for its client before another request of that user may replace it.
	minLifetime = 100 * time.Millisecond
)

// limitListener limits the open connections, but never stays full. To make room it closes a connection that
// is waiting for its client, whether for a handshake, a request, a body, or room to write. Only a
// connection on which a user's request is being processed is safe from that, and the users share a limit on
// those.
type limitListener struct {
	net.Listener

	mu   sync.Mutex
	open map[*connection]struct{}
	// requests counts the requests in progress, and byUser those of each user.
	requests int
	byUser   map[string]int
}

// connection is one that a [limitListener] has accepted. The listener's lock guards its fields.
type connection struct {
	net.Conn
	listener *limitListener
	accepted time.Time
	// client is the user of its latest request, or else the network that it comes from.
	client string
	// inRequest is set while it counts toward the requests of that user.
	inRequest bool
	// waitingSince is when it began to wait for its client. It is zero while we work for a user.
	waitingSince time.Time
}

func newLimitListener(listener net.Listener) *limitListener {
	return &limitListener{Listener: listener, open: map[*connection]struct{}{}, byUser: map[string]int{}}
}

// Accept waits only while all the connections that could be closed are very new.
func (l *limitListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	for {
		wait := l.makeRoom()
		if wait == 0 {
			break
		}
		time.Sleep(wait)
	}

	now := time.Now()
	c := &connection{Conn: conn, listener: l, accepted: now, waitingSince: now, client: networkOf(conn.RemoteAddr())}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.open[c] = struct{}{}
	return c, nil
}

// networkOf names the client of a connection that has no user yet: an IPv4 address, or an IPv6 /64, since
// one host may have all of that. The name has a slash, so it cannot be a user's.
func networkOf(remote net.Addr) string {
	from, _ := netip.ParseAddrPort(remote.String()) // All connections without an address count as one client.
	addr := from.Addr().Unmap()
	network, _ := addr.Prefix(min(addr.BitLen(), 64)) // That length fits.
	return network.String()
}

// makeRoom returns 0 if there is room now, or else how long to wait before the next try.
func (l *limitListener) makeRoom() time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.open) < maxConnections {
		return 0
	}
	victim := l.chooseVictim()
	if victim == nil {
		return minLifetime
	}
	remaining := minLifetime - time.Since(victim.accepted)
	if remaining > 0 {
		return remaining
	}
	victim.evict()
	return 0
}

// chooseVictim returns the connection to close. It multiplies the time that each has waited by the number
// of its client's connections that are waiting. So a client with few connections has plenty of time to send
// its request, even while another opens thousands a second.
func (l *limitListener) chooseVictim() (victim *connection) {
	waiting := map[string]int{}
	for c := range l.open {
		if !c.waitingSince.IsZero() {
			waiting[c.client]++
		}
	}

	now := time.Now()
	highestScore := time.Duration(-1)
	for c := range l.open {
		if c.waitingSince.IsZero() {
			continue
		}
		score := now.Sub(c.waitingSince) * time.Duration(waiting[c.client])
		if score > highestScore {
			victim = c
			highestScore = score
		}
	}
	return victim
}

// longestStalled returns the user's request that has waited longest for its client, if that is long enough.
func (l *limitListener) longestStalled(user string) (victim *connection) {
	since := time.Now().Add(-minLifetime)
	for c := range l.open {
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
	l := c.listener
	l.mu.Lock()
	defer l.mu.Unlock()
	if _, open := l.open[c]; !open {
		return net.ErrClosed
	}
	c.client = user
	if !MayTakeShare(l.byUser[user], maxRequests-l.requests) {
		victim := l.longestStalled(user)
		if victim == nil {
			return fmt.Errorf("user %s has %d requests in progress, which is their share; wait for some to end", user,
				l.byUser[user])
		}
		victim.evict()
	}

	l.requests++
	l.byUser[user]++
	c.inRequest = true
	c.waitingSince = time.Time{}
	return nil
}

func (c *connection) endRequest() {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.endRequestLocked()
}

func (c *connection) endRequestLocked() {
	if !c.inRequest {
		return
	}
	c.inRequest = false
	c.waitingSince = time.Now()
	c.listener.requests--
	c.listener.byUser[c.client]--
	if c.listener.byUser[c.client] == 0 {
		delete(c.listener.byUser, c.client)
	}
}

// evict closes a connection. The caller holds the listener's lock. If the connection is in a request, that
// is blocked in a write, which then fails at once.
func (c *connection) evict() {
	c.endRequestLocked()
	delete(c.listener.open, c)
	_ = c.Conn.Close() // The server closes it again.
}

// Write counts as waiting for the client.
func (c *connection) Write(p []byte) (int, error) {
	c.setWaitingInRequest(time.Now())
	defer c.setWaitingInRequest(time.Time{})
	return c.Conn.Write(p)
}

func (c *connection) setWaitingInRequest(since time.Time) {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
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
	c.listener.mu.Lock()
	delete(c.listener.open, c)
	c.listener.mu.Unlock()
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
