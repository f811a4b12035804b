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

// associate serves an Association Setup Request, by which a controller claims its cluster's sessions.
func (t *Table) associate(from netip.AddrPort, request *pfcp.Message) (*pfcp.Message, error) {
	claim, err := t.validateClaim(from.Addr(), request)
	if err != nil {
		return nil, err
	}
	c := t.clusterNamed(claim.Cluster)
	if c == nil {
		c = newCluster(store.Cluster{Name: claim.Cluster})
	}
	predecessor := t.clusterLastAt(from.Addr())
	isNew := len(c.Addrs) == 0
	if err := t.register(c, claim.Term, from.Addr()); err != nil {
		return nil, err
	}

	// The claim is now accepted, so the old association ends even if a later step fails.
	if predecessor != nil && predecessor != c {
		err = t.displace(predecessor, c, isNew, from)
	}
	t.endAssociation(c, from)
	// The address may be on its way to a spare, and a late announcement would pull its packets back here.
	t.plane.StopAnnouncing()
	c.announceAfterSweep = claim.Assign
	if err == nil && claim.Assign {
		err = t.assignAddress(claim, from)
	}
	t.updateAdvertised(claim)
	c.retainAll()
	if err != nil {
		return nil, err
	}

	if !request.AsksRetention() {
		if err := t.sweep(c); err != nil {
			return nil, err
		}
	}
	c.associated = from
	t.logAssociation(c)
	hasSessions := c.sessionCount() > 0
	response := t.endpoint.Self().Associated(request, hasSessions, t.plane.AddressState())
	response.SetNodeState(t.nodeState())
	return response, nil
}

func (t *Table) logAssociation(c *cluster) {
	other := t.findCluster(func(other *cluster) bool { return other != c && !other.isIdle() })
	if other != nil {
		t.log.Warn("controllers with different states use this node; "+
			"if they are one gateway, compare their section state, and otherwise give each its own tmgi.service_ids",
			"controller", c.associated, "other", other.Addrs)
	}
	t.log.Info("controller associated",
		"controller", c.associated, "cluster", c.Name, "term", c.Term, "sessions", c.sessionCount())
}

// validateClaim returns a request's claim, or why it is refused. It changes nothing.
func (t *Table) validateClaim(from netip.Addr, request *pfcp.Message) (pfcp.Claim, error) {
	if _, err := request.Stamp(); err != nil {
		return pfcp.Claim{}, err
	}
	claim, err := request.Claimed(from)
	if err != nil {
		return claim, err
	}

	c := t.clusterNamed(claim.Cluster)
	if c != nil && claim.Term < c.Term {
		why := fmt.Sprintf("cluster %q has reached term %d, and this claim has %d; "+
			"if its state was put back on purpose, stop msfu, delete %s and start it again",
			c.Name, c.Term, claim.Term, t.terms.Path())
		return claim, pfcp.Fence(why)
	}

	canTake := t.plane.AddressState().CanTake
	if len(canTake) == 0 {
		claim.Assign = false // The node has a fixed address.
	}
	if claim.Assign && claim.Addr.IsValid() && !slices.Contains(canTake, claim.Addr) {
		why := fmt.Sprintf("%s is neither mb2u.address nor in mb2u.spare_for", claim.Addr)
		return claim, pfcp.Reject(ie.CauseRuleCreationModificationFailure, pfcp.ClaimElement, why)
	}
	return claim, nil
}

// register stores a cluster's term, and moves an address to it from any cluster that had it.
// After an error nothing has changed.
func (t *Table) register(c *cluster, term uint64, addr netip.Addr) error {
	others := without(t.clusters, c)
	if len(others) >= store.MaxClusters {
		oldestIdle := slices.IndexFunc(others, (*cluster).isIdle)
		if oldestIdle < 0 {
			return noResources(fmt.Sprintf("%d clusters have sessions already", store.MaxClusters))
		}
		others = slices.Delete(others, oldestIdle, oldestIdle+1)
	}

	var records []store.Cluster
	for _, other := range others {
		other.Addrs = without(other.Addrs, addr)
		records = append(records, other.Cluster)
	}

	addrs := append(without(c.Addrs, addr), addr)
	excess := max(0, len(addrs)-store.MaxAddrs)
	updated := store.Cluster{Name: c.Name, Term: term, Addrs: addrs[excess:]}
	if !reflect.DeepEqual(updated, c.Cluster) {
		// A term that cannot be stored holds all the same, until a restart. To refuse it would
		// make the controller give this node up, with all its calls.
		t.terms.Save(append(records, updated))
	}
	c.Cluster = updated
	t.clusters = slices.Concat(others, []*cluster{c})
	return nil
}

// without returns a copy of a list that lacks one value.
func without[T comparable](list []T, unwanted T) []T {
	return slices.DeleteFunc(slices.Clone(list), func(value T) bool { return value == unwanted })
}

// displace deals with the predecessor: the cluster that had the address from which successor associates.
//
// The successor takes over its sessions in two cases. A controller that has lost its state comes
// back under a new name, and nobody else would come for the sessions of a cluster that has no address left.
func (t *Table) displace(predecessor, successor *cluster, successorIsNew bool, from netip.AddrPort) error {
	isAbandoned := successorIsNew || len(predecessor.Addrs) == 0
	if !isAbandoned {
		if predecessor.associated.Addr() == from.Addr() {
			t.endAssociation(predecessor, from)
		}
		return nil
	}

	t.endAssociation(predecessor, from)
	if predecessor.mayOwnOrphans {
		successor.mayOwnOrphans = true
		predecessor.mayOwnOrphans = false
	}
	return t.moveSessions(predecessor, successor)
}

// endAssociation ends a cluster's association, as one from the address next begins.
func (t *Table) endAssociation(c *cluster, next netip.AddrPort) {
	if c.associated.IsValid() && c.associated != next {
		t.endpoint.Revoke(c.associated)
	}
	c.associated = netip.AddrPort{}
}

// moveSessions gives one cluster's sessions to another. It removes those whose SEID is in use there.
func (t *Table) moveSessions(from, to *cluster) error {
	if from.sessionCount() > 0 {
		t.log.Warn("a cluster takes over the sessions of the one that had its address",
			"cluster", to.Name, "from", from.Name, "sessions", from.sessionCount())
	}
	var errs []error
	for _, s := range from.byLocalSEID {
		if to.byControllerSEID[s.SEID] != nil {
			errs = append(errs, t.remove(s))
			continue
		}
		from.removeSession(s)
		to.addSession(s)
		t.journal.Put(s.Session)
	}
	return errors.Join(errs...)
}

// assignAddress serves an MB2-U address. If that ends the sessions, every other controller must associate again.
func (t *Table) assignAddress(claim pfcp.Claim, controller netip.AddrPort) error {
	err := t.plane.Serve(claim.Addr, claim.Addr6)

	// Even a failed call may have closed the engine.
	served, engine := t.plane.Serving()
	if served != t.addr || engine != t.engine {
		t.reset()
		t.journal.Reset(t.addr, nil)
		for _, c := range t.clusters {
			t.endAssociation(c, controller)
		}
	}
	return err
}

// updateAdvertised takes the public form of this node's own address from its configuration,
// and that of another node's address from the claim that assigns it.
func (t *Table) updateAdvertised(claim pfcp.Claim) {
	addressState := t.plane.AddressState()
	switch {
	case t.addr == addressState.Own:
		t.advertised = addressState.Advertise
	case claim.Assign && t.addr == claim.Addr:
		t.advertised = claim.Advertise
	}
}

// releaseAssociation ends a cluster's association, and all its sessions.
func (t *Table) releaseAssociation(c *cluster) error {
	c.retainAll()
	if err := t.sweep(c); err != nil {
		return err
	}
	c.associated = netip.AddrPort{}
	return nil
}

// sweep removes the sessions that a cluster has not established again since it associated.
// A controller asks for that once it has restored all the sessions that it wants.
func (t *Table) sweep(c *cluster) error {
	var errs []error
	for _, s := range c.byLocalSEID {
		if s.retained {
			errs = append(errs, t.remove(s))
		}
	}
	t.warnOfLostIngress6(c)
	if c.announceAfterSweep {
		c.announceAfterSweep = false
		t.plane.Announce()
	}
	c.mayOwnOrphans = false
	errs = append(errs, t.removeOrphans())
	return errors.Join(errs...)
}
