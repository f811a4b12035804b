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
	// storeRetryInterval is how often a file that could not be written is tried again.
	storeRetryInterval = time.Second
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
	To netip.AddrPort
	// Unconfirmed means that the BM-SC is out of reach, so the bearer may be gone.
	Unconfirmed bool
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
	options ControllerOptions
	epoch   string
	store   *store
	metrics metrics

	connections connections
	// A peer's requests wait in these for decisionLock and for mu. See fairness.go.
	decisionQueues, muQueues peerQueues

	// decisionLock is held from a check for room until its result is stored and applied.
	decisionLock fifoLock
	// reportLock keeps all reports but one from waiting for mu.
	reportLock sync.Mutex
	// mu is never held while the disk works, so media does not wait for it.
	mu sync.Mutex

	// A change to these three maps, or to a lease's record, needs both decisionLock and mu.
	// shares are by the bearer's name, leases by their key, and routes by a subchannel's address.
	shares map[string]Share
	leases map[string]*lease
	routes map[netip.AddrPort]*lease

	// ended is by the peer's name.
	ended map[string][]endedLease
}

// lease is a reservation as the controller holds it in memory.
type lease struct {
	record
	remoteUsers
	expires time.Time
	bucket  tokenBucket
	// revision counts the changes that the holder must learn of. changed is closed at the next one.
	revision uint64
	changed  chan struct{}
}

type endedLease struct {
	id  string
	why *problem
}

// notifyChange wakes the renewals that wait for a change.
func (l *lease) notifyChange() {
	close(l.changed)
	l.revision++
	l.changed = make(chan struct{})
}

// OpenController loads the stored reservations. Each is unavailable until its bearer is offered.
func OpenController(options ControllerOptions) (*Controller, error) {
	s, records, err := openStore(options.Dir, options.Log)
	if err != nil {
		return nil, err
	}
	c := &Controller{
		options:      options,
		epoch:        rand.Text(),
		store:        s,
		metrics:      newMetrics(),
		connections:  connections{limit: maxConnections},
		decisionLock: newFIFOLock(),
		shares:       map[string]Share{},
		leases:       map[string]*lease{},
		routes:       map[netip.AddrPort]*lease{},
		ended:        map[string][]endedLease{},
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
		l = &lease{changed: make(chan struct{}), remoteUsers: remoteUsers{users: map[string]*remoteUser{}}}
		c.leases[r.key()] = l
		for _, port := range r.Ports {
			c.routes[netip.AddrPortFrom(r.Address, port)] = l
		}
	}

	now := time.Now()
	l.record = r
	l.expires = now.Add(c.options.Lease)
	l.bucket.setRate(r.Bandwidth, now)
	l.notifyChange()
	return l
}

// Offer shares a bearer that is up, or changes the share of that name. Reservations that
// no longer fit are ended.
func (c *Controller) Offer(name string, share Share) {
	room := share.Bandwidth
	// The leases are asked in the order of their keys, and each that stays takes its room.
	noLongerFits := func(l *lease) bool {
		if l.Bearer != name {
			return false
		}
		hasSubchannels := l.Address == share.Address && len(subtract(l.Ports, share.Ports)) == 0
		if l.Bandwidth > room || !hasSubchannels {
			return true
		}
		room -= l.Bandwidth
		l.notifyChange()
		return false
	}
	why := refuse(causeBearerEnded, "the bearer has changed, and has no place for it")
	c.endLeases(why, func() { c.shares[name] = share }, noLongerFits)
}

// Withdraw ends the reservations of a bearer that has ended.
func (c *Controller) Withdraw(name string) {
	why := refuse(causeBearerEnded, "the bearer has ended")
	isOnBearer := func(l *lease) bool { return l.Bearer == name }
	c.endLeases(why, func() { delete(c.shares, name) }, isOnBearer)
}

// Run ends the reservations that are not renewed, and retries a failed store, until ctx is done.
func (c *Controller) Run(ctx context.Context) {
	ticker := time.NewTicker(c.options.Lease / 10)
	defer ticker.Stop()
	retry := time.NewTicker(storeRetryInterval)
	defer retry.Stop()
	for {
		select {
		case <-retry.C:
			c.decisionLock.Lock()
			c.store.retry()
			c.decisionLock.Unlock()
		case now := <-ticker.C:
			hasExpired := func(l *lease) bool { return now.After(l.expires) }
			c.endLeases(refuse(causeLapsed, "it was not renewed in time"), nil, hasExpired)
		case <-ctx.Done():
			return
		}
	}
}

func (c *Controller) sortedLeases() []*lease {
	return slices.SortedFunc(maps.Values(c.leases), func(a, b *lease) int { return cmp.Compare(a.key(), b.key()) })
}

// endLeases changes the shares, unless change is nil, and ends the chosen leases, in one step.
func (c *Controller) endLeases(why *problem, change func(), chosen func(*lease) bool) {
	c.decisionLock.Lock()
	defer c.decisionLock.Unlock()
	c.endLeasesLocked(why, change, chosen)
}

// endLeasesLocked is [Controller.endLeases] for a caller that holds decisionLock.
func (c *Controller) endLeasesLocked(why *problem, change func(), chosen func(*lease) bool) {
	c.mu.Lock()
	if change != nil {
		change()
	}
	var ended []*lease
	for _, l := range c.sortedLeases() {
		if chosen(l) {
			c.removeLease(l, why)
			ended = append(ended, l)
		}
	}
	c.mu.Unlock()
	if len(ended) == 0 {
		return
	}

	for _, l := range ended {
		c.options.Log.Info("reservation ended",
			"peer", l.Peer, "reservation", l.ID, "bearer", l.Bearer, "why", why.Cause)
	}
	c.store.remove(ended)
}

// removeLease removes a lease from memory, and remembers why for its holder's next request.
func (c *Controller) removeLease(l *lease, why *problem) {
	delete(c.leases, l.key())
	for _, port := range l.Ports {
		delete(c.routes, netip.AddrPortFrom(l.Address, port))
	}

	ended := c.ended[l.Peer]
	if len(ended) == maxEnded {
		ended = ended[1:]
	}
	c.ended[l.Peer] = append(ended, endedLease{id: l.ID, why: why})
	l.notifyChange()
}

// find returns a lease whose bearer is up, or why there is none.
func (c *Controller) find(r peerRequest) (*lease, *problem) {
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

// available returns the bandwidth of a share that no peer has reserved.
func (c *Controller) available(bearer string) uint64 {
	room := c.shares[bearer].Bandwidth
	for _, l := range c.leases {
		if l.Bearer == bearer {
			room -= l.Bandwidth
		}
	}
	return room
}

// hasTMGI accepts the TMGI that was asked for, and the one that its bearer has now.
func (c *Controller) hasTMGI(l *lease, tmgi tmgimap.TMGI) bool {
	return tmgi == l.TMGI || tmgi == c.shares[l.Bearer].TMGI
}
