package coordination

import (
	"cmp"
	"context"
	"crypto/rand"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxEnded is how many ended reservations of each peer are remembered, to say why they ended.
	maxEnded = 4 * maxReservations
	// storeRetry is how often a file that could not be written is tried again.
	storeRetry = time.Second
)

// Peer is a server that may borrow.
type Peer struct {
	// Name is a DNS name or an IP address in its certificate.
	Name string
	// AnnounceTo holds the SIP hops to which we announce for it.
	AnnounceTo []netip.Prefix
	// MaxBandwidth bounds the sum of its reservations, in bit/s, unless it is 0.
	MaxBandwidth uint64
}

// Share is the part of a bearer that is lent.
type Share struct {
	Radio
	// Bandwidth is in bit/s, and at most the bearer's guaranteed rate.
	Bandwidth uint64
	// Address and Ports are where subchannels may be, inside the bearer.
	Address netip.Addr
	Ports   []uint16
	// To takes the bearer's MB2-U datagrams.
	To       netip.AddrPort
	Doubtful bool
}

// ControllerOptions configures a [Controller].
type ControllerOptions struct {
	Dir   string
	Peers []Peer
	// Lease is how long a reservation outlasts its last renewal.
	Lease time.Duration
	// Media is where requesters send the datagrams for [Controller.Relay].
	Media netip.AddrPort
	// Identity is the public service identity under which we announce, in network Home.
	Identity string
	Home     tmgimap.PLMN
	Send     func(context.Context, sipnode.Outgoing) error
	Write    func(datagram []byte, to netip.AddrPort) error
	Log      *slog.Logger
}

// Controller has the bearer control role. It is safe for concurrent use.
type Controller struct {
	o       ControllerOptions
	epoch   string
	store   *store
	metrics metrics

	connections        connections
	forDeciding, forMu peerQueues

	// deciding is held from a check for room until its result is stored and applied.
	deciding fifoLock
	// reporting keeps all reports but one from waiting for mu.
	reporting sync.Mutex
	// mu is never held while the disk works, so media does not wait for it.
	mu sync.Mutex
	// Changes to these three, and to a lease's record, need both locks.
	shares map[string]Share
	leases map[string]*lease
	routes map[netip.AddrPort]*lease

	// ended is by the peer's name.
	ended map[string][]ending
}

type lease struct {
	record
	expires time.Time
	bucket  bucket
	// revision counts what the holder should hear of, and changed is closed at the next.
	revision uint64
	changed  chan struct{}
	audience
}

type ending struct {
	id  string
	why *problem
}

func (l *lease) touch() {
	close(l.changed)
	l.revision = l.revision + 1
	l.changed = make(chan struct{})
}

// OpenController takes up the stored reservations. Each waits for its bearer.
func OpenController(o ControllerOptions) (*Controller, error) {
	s, records, err := openStore(o.Dir, o.Log)
	if err != nil {
		return nil, err
	}
	c := &Controller{
		o: o, epoch: rand.Text(), store: s, metrics: newMetrics(),
		shares: map[string]Share{}, leases: map[string]*lease{}, routes: map[netip.AddrPort]*lease{},
		connections: connections{limit: maxConnections}, deciding: newFIFOLock(), ended: map[string][]ending{},
	}
	for _, r := range records {
		c.apply(r)
	}
	return c, nil
}

// Close leaves the reservations stored, for the next start.
func (c *Controller) Close() error { return c.store.db.Close() }

// Err returns why reservations cannot be stored, or nil.
func (c *Controller) Err() error { return c.store.err() }

// apply starts or changes a lease, and renews it.
func (c *Controller) apply(r record) *lease {
	l := c.leases[r.key()]
	if l == nil {
		l = &lease{changed: make(chan struct{}), audience: audience{guests: map[string]*guest{}}}
		c.leases[r.key()] = l
		for _, port := range r.Ports {
			c.routes[netip.AddrPortFrom(r.Address, port)] = l
		}
	}
	now := time.Now()
	l.record, l.expires = r, now.Add(c.o.Lease)
	l.bucket.setRate(r.Bandwidth, now)
	l.touch()
	return l
}

// Offer shares a bearer that is up, or changes the share of that name. Reservations that
// no longer fit are ended.
func (c *Controller) Offer(name string, s Share) {
	room := s.Bandwidth
	c.end(refuse(causeBearerEnded, "the bearer has changed, and has no place for it"), func() { c.shares[name] = s }, func(l *lease) bool {
		if l.Bearer != name {
			return false
		}
		if l.Bandwidth > room || l.Address != s.Address || len(without(l.Ports, s.Ports)) > 0 {
			return true
		}
		room -= l.Bandwidth
		l.touch()
		return false
	})
}

// Withdraw ends the reservations of a bearer that has ended.
func (c *Controller) Withdraw(name string) {
	c.end(refuse(causeBearerEnded, "the bearer has ended"), func() { delete(c.shares, name) }, func(l *lease) bool { return l.Bearer == name })
}

// Run ends the reservations that are not renewed, and retries a failed store, until ctx is done.
func (c *Controller) Run(ctx context.Context) {
	ticker := time.NewTicker(c.o.Lease / 10)
	defer ticker.Stop()
	retry := time.NewTicker(storeRetry)
	defer retry.Stop()
	for {
		select {
		case <-retry.C:
			c.deciding.Lock()
			c.store.retry()
			c.deciding.Unlock()
		case now := <-ticker.C:
			c.end(refuse(causeLapsed, "it was not renewed in time"), func() {}, func(l *lease) bool { return now.After(l.expires) })
		case <-ctx.Done():
			return
		}
	}
}

func (c *Controller) sortedLeases() []*lease {
	return slices.SortedFunc(maps.Values(c.leases), func(a, b *lease) int { return cmp.Compare(a.key(), b.key()) })
}

// end makes a change and ends the chosen leases, in one step.
func (c *Controller) end(why *problem, change func(), chosen func(*lease) bool) {
	c.deciding.Lock()
	defer c.deciding.Unlock()
	c.endDeciding(why, change, chosen)
}

// endDeciding is [Controller.end] for a caller that holds deciding.
func (c *Controller) endDeciding(why *problem, change func(), chosen func(*lease) bool) {
	c.mu.Lock()
	change()
	gone := slices.DeleteFunc(c.sortedLeases(), func(l *lease) bool { return !chosen(l) })
	for _, l := range gone {
		delete(c.leases, l.key())
		for _, port := range l.Ports {
			delete(c.routes, netip.AddrPortFrom(l.Address, port))
		}
		ended := c.ended[l.Peer]
		if len(ended) == maxEnded {
			ended = ended[1:]
		}
		c.ended[l.Peer] = append(ended, ending{l.ID, why})
		l.touch()
	}
	c.mu.Unlock()
	if len(gone) == 0 {
		return
	}
	for _, l := range gone {
		c.o.Log.Info("reservation ended", "peer", l.Peer, "reservation", l.ID, "bearer", l.Bearer, "why", why.Cause)
	}
	c.store.remove(gone)
}

// find returns a lease whose bearer is up, or why there is none.
func (c *Controller) find(r request) (*lease, *problem) {
	l := c.leases[r.key()]
	if l == nil {
		for _, e := range c.ended[r.peer.Name] {
			if e.id == r.id {
				return nil, e.why
			}
		}
		return nil, refuse(causeUnknown, "there is no such reservation")
	}
	if _, up := c.shares[l.Bearer]; !up {
		return nil, refuse(causeUnavailable, "the bearer is not up again yet")
	}
	return l, nil
}

func (c *Controller) available(bearer string) uint64 {
	room := c.shares[bearer].Bandwidth
	for _, l := range c.leases {
		if l.Bearer == bearer {
			room -= l.Bandwidth
		}
	}
	return room
}

// isOf accepts the TMGI that was asked for, and the one that its bearer has now.
func (c *Controller) isOf(l *lease, tmgi tmgimap.TMGI) bool {
	return tmgi == l.TMGI || tmgi == c.shares[l.Bearer].TMGI
}
