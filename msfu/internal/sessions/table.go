// Package sessions is PFCP's user-plane function. It keeps the associations and sessions of each
// cluster of controllers, and gives each session an MB2-U port and a bearer in the engine.
//
// Start with handle.go, which dispatches each request. association.go accepts or fences a
// controller, session.go accepts or refuses a session, and resume.go brings sessions back after a restart.
// feed.go tells a controller what has changed in their findings and counters.
package sessions

import (
	"log/slog"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/store"
)

// Engine is the part of [dataplane.Engine] that sessions use.
type Engine interface {
	Put(port uint16, b dataplane.Bearer) error
	Down(port uint16) []string
	ListensAtAddr6(port uint16) bool
	Remove(port uint16) error
	Usage(port uint16) (dataplane.Usage, bool)
	Summary() (dataplane.Summary, error)
	Capture(port uint16, lease time.Duration) (*dataplane.Capture, error)

	PacketSum(port uint16) uint64
	Findings(port uint16) (dataplane.Findings, bool)
	ChangedFindings() []uint16
	IngressFinding() evidence.Finding

	Inherited() []uint16
	SetRevision(port uint16, revision uint64)
	Outdated(port uint16, revision uint64) bool
	TakeOver() error
}

// DataPlane is the MB2-U address, and the engine that serves it.
type DataPlane interface {
	AddressState() pfcp.AddressState
	// Serving returns zero and nil while there is no address.
	Serving() (netip.Addr, Engine)
	// Addr6 returns the IPv6 address that is served beside an IPv4 one at this moment, or zero.
	Addr6() netip.Addr
	// Serve adds a floating address, unless addr is zero. Any other is removed, with its engine and bearers.
	// It adds addr6 too if it can. A change of that alone ends no bearer.
	Serve(addr, addr6 netip.Addr) error
	// Announce tells the neighbours that the address is here, for a few seconds or until StopAnnouncing.
	Announce()
	StopAnnouncing()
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
	plane    DataPlane
	endpoint Endpoint
	options  Options
	log      *slog.Logger
	terms    *store.Terms
	journal  *store.Journal

	// clusters has the one that associated longest ago first.
	clusters []*cluster
	lastSEID uint64
	// version grows with each message that has findings.
	version uint64

	addr netip.Addr
	// advertised is what servers know addr as, if it is behind NAT.
	advertised netip.Addr
	engine     Engine
	freePorts  *portPool
	byPort     map[uint16]*session
	// orphans are ports that the engine inherited, and for which no session was stored. Those
	// that are not established again end once every cluster that might own them has swept.
	orphans map[uint16]bool
	// allBearersKnown is set once every bearer that an earlier run forwarded is a session or has ended.
	allBearersKnown bool
}

type session struct {
	store.Session
	cluster   *cluster
	localSEID uint64
	// retained is set on a session that outlived an association, until the
	// controller establishes it again.
	retained bool
	// portDisclosed is set once the controller has been given the port.
	portDisclosed bool
	// hasLostIngress6 is set if its server has been given an IPv6 address that is not served.
	hasLostIngress6 bool
	// isChanged is set while it is among the changed sessions of its cluster's feed.
	isChanged bool
	// counters is nil until it has carried or dropped something.
	counters *counters
}

// Open returns a table with no associations, which has resumed the sessions of the run before.
func Open(plane DataPlane, endpoint Endpoint, options Options, log *slog.Logger) (*Table, error) {
	terms, clusters := store.OpenTerms(options.Dir, log)
	journal, saved := store.OpenJournal(options.Dir, log)
	t := &Table{plane: plane, endpoint: endpoint, options: options, log: log, terms: terms, journal: journal}
	for _, c := range clusters {
		t.clusters = append(t.clusters, newCluster(c))
	}

	t.reset()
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
func (t *Table) Close() { t.journal.Close(t.allBearersKnown) }

// reset forgets every session, and takes the address and the engine that the data plane has now.
func (t *Table) reset() {
	t.addr, t.engine = t.plane.Serving()
	t.freePorts = newPortPool(t.options.Ports[0], t.options.Ports[1])
	t.byPort = map[uint16]*session{}
	t.orphans = map[uint16]bool{}
	for _, c := range t.clusters {
		clear(c.byControllerSEID)
		clear(c.byLocalSEID)
	}
}
