package sessions

import (
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/store"
)

// cluster is the controllers that take turns at one set of sessions. Those are found by either end's SEID.
type cluster struct {
	store.Cluster
	// holder is the one that is associated, or zero.
	holder netip.AddrPort
	// announces is set from a claim that assigns until its sweep. The address's former node
	// may still be forwarding, and keeps the packets until the sessions are here.
	announces bool
	// mayOwnOrphans is set from the start until its first sweep, or until another cluster has taken its place.
	mayOwnOrphans    bool
	byTheirs, byOurs map[uint64]*session
}

func newCluster(c store.Cluster) *cluster {
	return &cluster{Cluster: c, byTheirs: map[uint64]*session{}, byOurs: map[uint64]*session{}}
}

func (t *Table) find(suits func(*cluster) bool) *cluster {
	i := slices.IndexFunc(t.clusters, suits)
	if i >= 0 {
		return t.clusters[i]
	}
	return nil
}

func (t *Table) named(name string) *cluster {
	return t.find(func(c *cluster) bool { return c.Name == name })
}

// lastAt returns the cluster that associated from an address last.
func (t *Table) lastAt(addr netip.Addr) *cluster {
	return t.find(func(c *cluster) bool { return slices.Contains(c.Addrs, addr) })
}

// portsKeptFrom returns how many of the free ports are for other clusters alone. Half of all
// are divided evenly among those that are associated, and the other half go to whoever asks first.
func (t *Table) portsKeptFrom(c *cluster) (kept int) {
	var others []*cluster
	for _, other := range t.clusters {
		if other != c && other.holder.IsValid() {
			others = append(others, other)
		}
	}
	part := t.capacity() / (2 * (len(others) + 1))
	for _, other := range others {
		kept += max(0, part-len(other.byOurs))
	}
	return kept
}

func (t *Table) capacity() int { return int(t.options.Ports[1]-t.options.Ports[0]) + 1 }

func (t *Table) associate(from netip.AddrPort, request *pfcp.Message) (*pfcp.Message, error) {
	claim, err := t.judge(from.Addr(), request)
	if err != nil {
		return nil, err
	}
	c := t.named(claim.Cluster)
	if c == nil {
		c = newCluster(store.Cluster{Name: claim.Cluster})
	}
	before := t.lastAt(from.Addr())
	stranger := len(c.Addrs) == 0
	if err := t.enrol(c, claim.Term, from.Addr()); err != nil {
		return nil, err
	}
	if before != nil && before != c {
		// A controller that has lost its state comes back under a new name. And nobody else
		// would come for the sessions of a cluster that has no address left.
		abandoned := stranger || len(before.Addrs) == 0
		if abandoned {
			t.dismiss(before, from)
			c.mayOwnOrphans = c.mayOwnOrphans || before.mayOwnOrphans
			before.mayOwnOrphans = false
			err = t.inherit(c, before)
		} else if before.holder.Addr() == from.Addr() {
			t.dismiss(before, from)
		}
	}
	t.dismiss(c, from)
	// The address may be on its way to a spare, from which a late announcement would draw it back.
	t.plane.Silence()
	c.announces = claim.Assign
	if err == nil && claim.Assign {
		err = t.assign(claim.Addr, from)
	}
	t.noteAdvertised(claim)
	c.retainAll()
	if err == nil && !request.AsksRetention() {
		err = t.sweep(c)
	}
	if err != nil {
		return nil, err
	}
	c.holder = from
	other := t.find(func(other *cluster) bool { return other != c && (other.holder.IsValid() || len(other.byOurs) > 0) })
	if other != nil {
		t.log.Warn("controllers with different states use this node; if they are one gateway, compare their section state, and otherwise give each its own tmgi.service_ids",
			"controller", from, "other", other.Addrs)
	}
	t.log.Info("controller associated", "controller", from, "cluster", c.Name, "term", c.Term, "sessions", len(c.byOurs))
	return t.endpoint.Self().Associated(request, len(c.byOurs) > 0, t.plane.Holding()), nil
}

// judge returns a request's claim, or why it is refused with nothing changed.
func (t *Table) judge(from netip.Addr, request *pfcp.Message) (pfcp.Claim, error) {
	if _, err := request.Stamp(); err != nil {
		return pfcp.Claim{}, err
	}
	claim, err := request.Claimed(from)
	if err != nil {
		return claim, err
	}
	c := t.named(claim.Cluster)
	if c != nil && claim.Term < c.Term {
		return claim, pfcp.Fence(fmt.Sprintf("cluster %q has reached term %d, and this claim has %d; if its state was put back on purpose, stop msfu, delete %s and start it again",
			c.Name, c.Term, claim.Term, t.terms.Path()))
	}
	canTake := t.plane.Holding().CanTake
	claim.Assign = claim.Assign && len(canTake) > 0
	if claim.Assign && claim.Addr.IsValid() && !slices.Contains(canTake, claim.Addr) {
		return claim, pfcp.Reject(ie.CauseRuleCreationModificationFailure, pfcp.ClaimElement, fmt.Sprintf("%s is neither mb2u.address nor in mb2u.spare_for", claim.Addr))
	}
	return claim, nil
}

// enrol gives a cluster a term and an address, and stores that. After an error nothing has changed.
func (t *Table) enrol(c *cluster, term uint64, addr netip.Addr) error {
	order := append(slices.DeleteFunc(slices.Clone(t.clusters), func(other *cluster) bool { return other == c }), c)
	if len(order) > store.MaxClusters {
		idle := slices.IndexFunc(order, func(other *cluster) bool { return other != c && len(other.byOurs) == 0 && !other.holder.IsValid() })
		if idle < 0 {
			return pfcp.Reject(ie.CauseNoResourcesAvailable, 0, fmt.Sprintf("%d clusters have sessions already", store.MaxClusters))
		}
		order = slices.Delete(order, idle, idle+1)
	}
	records := make([]store.Cluster, len(order))
	for i, other := range order {
		records[i] = other.Cluster
		records[i].Addrs = slices.DeleteFunc(slices.Clone(other.Addrs), func(a netip.Addr) bool { return a == addr })
	}
	own := &records[len(records)-1]
	own.Term = term
	own.Addrs = append(own.Addrs[max(0, len(own.Addrs)+1-store.MaxAddrs):], addr)
	if !reflect.DeepEqual(*own, c.Cluster) {
		// A term that cannot be stored holds all the same, until a restart. To refuse it would
		// make the controller give this node up, with all its calls.
		t.terms.Save(records)
	}
	for i, other := range order {
		other.Cluster = records[i]
	}
	t.clusters = order
	return nil
}

// dismiss ends a cluster's association, as one from next begins.
func (t *Table) dismiss(c *cluster, next netip.AddrPort) {
	if c.holder.IsValid() && c.holder != next {
		t.endpoint.Revoke(c.holder)
	}
	c.holder = netip.AddrPort{}
}

func (t *Table) inherit(heir, from *cluster) (err error) {
	if len(from.byOurs) > 0 {
		t.log.Warn("a cluster takes over the sessions of the one that had its address", "cluster", heir.Name, "from", from.Name, "sessions", len(from.byOurs))
	}
	for _, s := range from.byOurs {
		if heir.byTheirs[s.SEID] != nil {
			err = errors.Join(err, t.remove(s))
			continue
		}
		s.leave()
		s.join(heir)
		t.journal.Put(s.Session)
	}
	return err
}

func (s *session) join(c *cluster) {
	s.cluster, s.Cluster, c.byTheirs[s.SEID], c.byOurs[s.ours] = c, c.Name, s, s
}

func (s *session) leave() {
	delete(s.cluster.byTheirs, s.SEID)
	delete(s.cluster.byOurs, s.ours)
}

// assign serves an address. If that ends the sessions, every other controller must associate again.
func (t *Table) assign(addr netip.Addr, by netip.AddrPort) error {
	err := t.plane.Serve(addr)
	now, engine := t.plane.Serving()
	if now != t.addr || engine != t.engine {
		t.startOver()
		t.journal.Reset(t.addr, nil)
		for _, c := range t.clusters {
			t.dismiss(c, by)
		}
	}
	return err
}

// noteAdvertised takes the public form of this node's own address from its configuration,
// and that of another node's address from the claim that assigns it.
func (t *Table) noteAdvertised(claim pfcp.Claim) {
	holding := t.plane.Holding()
	switch {
	case t.addr == holding.Own:
		t.advertised = holding.Advertise
	case claim.Assign && t.addr == claim.Addr:
		t.advertised = claim.Advertise
	}
}

func (c *cluster) retainAll() {
	for _, s := range c.byOurs {
		s.retained = true
	}
}

func (t *Table) sweep(c *cluster) (err error) {
	for _, s := range c.byOurs {
		if s.retained {
			err = errors.Join(err, t.remove(s))
		}
	}
	if c.announces {
		c.announces = false
		t.plane.Announce()
	}
	c.mayOwnOrphans = false
	return errors.Join(err, t.settle())
}
