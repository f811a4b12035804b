// Package sessions is PFCP's user-plane function: it keeps the clusters' associations
// and sessions, and gives each session a port and a bearer.
package sessions

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/store"
)

// Engine is the part of [dataplane.Engine] that sessions use.
type Engine interface {
	Put(port uint16, b dataplane.Bearer) error
	Down(port uint16) []string
	Remove(port uint16) error
	Usage(port uint16) (dataplane.Usage, bool)
	Stats() (dataplane.Stats, error)

	Inherited() []uint16
	SetRevision(port uint16, revision uint64)
	Outdated(port uint16, revision uint64) bool
	TakeOver() error
}

// Plane is the MB2-U address, and the engine that serves it.
type Plane interface {
	Holding() pfcp.Holding
	// Serving returns zero and nil while there is no address.
	Serving() (netip.Addr, Engine)
	// Serve raises a floating address, or none. Any other goes, with its engine and bearers.
	Serve(addr netip.Addr) error
	// Announce draws the address's packets here, for a few seconds or until Silence.
	Announce()
	Silence()
}

// Endpoint is the part of [pfcp.Endpoint] that sessions use.
type Endpoint interface {
	Self() pfcp.Node
	Revoke(from netip.AddrPort)
}

// Options configures a [Table].
type Options struct {
	// Ports are the first and the last to hand out.
	Ports [2]uint16
	// MulticastTTL and Burst go into each bearer's [dataplane.Treatment].
	MulticastTTL uint8
	Burst        time.Duration
	// Dir is the state directory.
	Dir string
}

// Table holds every session. It serves one request at a time.
type Table struct {
	plane    Plane
	endpoint Endpoint
	options  Options
	log      *slog.Logger
	terms    *store.Terms
	journal  *store.Journal

	// clusters has the one that associated longest ago first.
	clusters []*cluster
	lastSEID uint64

	addr netip.Addr
	// advertised is what servers know addr as, if it is behind NAT.
	advertised netip.Addr
	engine     Engine
	free       *ports
	byPort     map[uint16]*session
	// orphans are ports that the engine inherited, and for which no session was stored. Those
	// that are not established again end once every cluster that might own them has swept.
	orphans map[uint16]bool
	// known is set once every bearer that an earlier run forwarded is a session or has ended.
	known bool
}

type session struct {
	store.Session
	cluster *cluster
	ours    uint64
	// retained is set on a session that outlived an association, until the
	// controller establishes it again.
	retained bool
	// announced is set once the controller has been given the port.
	announced bool
}

// Open returns a table with no associations, which has resumed the sessions of the run before.
func Open(plane Plane, endpoint Endpoint, o Options, log *slog.Logger) (*Table, error) {
	t := &Table{plane: plane, endpoint: endpoint, options: o, log: log}
	var (
		clusters []store.Cluster
		saved    store.Saved
	)
	t.terms, clusters = store.OpenTerms(o.Dir, log)
	for _, c := range clusters {
		t.clusters = append(t.clusters, newCluster(c))
	}
	t.journal, saved = store.OpenJournal(o.Dir, log)
	t.startOver()
	if err := t.resume(saved); err != nil {
		t.journal.Close(false)
		return nil, err
	}
	for _, c := range t.clusters {
		c.mayOwnOrphans = len(c.Addrs) > 0
	}
	return t, nil
}

// Files returns the state files, which are safe for concurrent use.
func (t *Table) Files() (*store.Terms, *store.Journal) { return t.terms, t.journal }

// Close stores what is left to store. The sessions go on.
func (t *Table) Close() { t.journal.Close(t.known) }

// startOver forgets every session, and takes the plane as it is now.
func (t *Table) startOver() {
	t.addr, t.engine = t.plane.Serving()
	t.free = newPorts(t.options.Ports[0], t.options.Ports[1])
	t.byPort = map[uint16]*session{}
	t.orphans = map[uint16]bool{}
	for _, c := range t.clusters {
		clear(c.byTheirs)
		clear(c.byOurs)
	}
}
