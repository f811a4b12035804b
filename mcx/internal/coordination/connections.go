package coordination

import (
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
)

const maxConnections = 1024

// connections keeps the API's connections within a limit, and never makes a new one wait. To make
// room it closes the oldest connection of the client that has the most.
type connections struct {
	limit int

	mu sync.Mutex
	// open has the oldest first.
	open []connection
}

type connection struct {
	conn   *tls.Conn
	client clientID
}

// clientID is the client's host until it has shown a certificate, and then the names in that.
type clientID struct {
	host  netip.Addr
	names string
}

// track is for [http.Server.ConnState].
func (all *connections) track(conn net.Conn, state http.ConnState) {
	secure, _ := conn.(*tls.Conn) // The server has no other kind.
	switch state {
	case http.StateNew:
		from, _ := netip.ParseAddrPort(conn.RemoteAddr().String()) // Whatever has no address is one client.
		all.add(connection{conn: secure, client: clientID{host: from.Addr()}})
	case http.StateActive:
		leaf := secure.ConnectionState().PeerCertificates[0]
		all.rename(secure, clientID{names: fmt.Sprint(leaf.DNSNames, leaf.IPAddresses)})
	case http.StateClosed:
		all.remove(secure)
	}
}

func (all *connections) add(c connection) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if len(all.open) >= all.limit {
		i := all.indexToEvict()
		_ = all.open[i].conn.NetConn().Close() // An orderly close could wait for the client.
		all.open = slices.Delete(all.open, i, i+1)
	}
	all.open = append(all.open, c)
}

// indexToEvict chooses the oldest connection of the client that has the most. Among clients with
// equally many, it prefers one without a certificate.
func (all *connections) indexToEvict() int {
	counts := map[clientID]int{}
	for _, c := range all.open {
		counts[c.client]++
	}
	var victim, highest int
	for i, c := range all.open {
		rank := 2 * counts[c.client]
		if c.client.names == "" {
			rank++
		}
		if rank > highest {
			victim = i
			highest = rank
		}
	}
	return victim
}

func (all *connections) rename(conn *tls.Conn, to clientID) {
	all.mu.Lock()
	defer all.mu.Unlock()
	i := slices.IndexFunc(all.open, func(c connection) bool { return c.conn == conn })
	if i >= 0 {
		all.open[i].client = to
	}
}

func (all *connections) remove(conn *tls.Conn) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.open = slices.DeleteFunc(all.open, func(c connection) bool { return c.conn == conn })
}
