package sessions

import (
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/msfu/internal/store"
)

// cluster is a group of controllers that share one set of sessions. Only its leader is associated.
type cluster struct {
	store.Cluster
	// associated is the address of the controller that has the association, or zero.
	associated netip.AddrPort
	// announceAfterSweep is set by a claim that assigns an address. The address's former node may
	// still be forwarding, and should keep the packets until the sessions have been restored here.
	announceAfterSweep bool
	// mayOwnOrphans is set from the start until the cluster's first sweep, or until another
	// cluster has taken its place.
	mayOwnOrphans bool

	byControllerSEID map[uint64]*session
	byLocalSEID      map[uint64]*session
	feed             feed
	// captures goes by the IDs that the controller has chosen.
	captures map[uint64]*capture
}

func newCluster(stored store.Cluster) *cluster {
	return &cluster{
		Cluster:          stored,
		byControllerSEID: map[uint64]*session{},
		byLocalSEID:      map[uint64]*session{},
	}
}

func (c *cluster) sessionCount() int { return len(c.byLocalSEID) }

func (c *cluster) has(s *session) bool { return c.byLocalSEID[s.localSEID] == s }

// isIdle reports whether the cluster has neither an association nor a session.
func (c *cluster) isIdle() bool { return !c.associated.IsValid() && c.sessionCount() == 0 }

func (c *cluster) addSession(s *session) {
	s.cluster = c
	s.Cluster = c.Name
	s.isChanged = false
	c.byControllerSEID[s.SEID] = s
	c.byLocalSEID[s.localSEID] = s
}

func (c *cluster) removeSession(s *session) {
	delete(c.byControllerSEID, s.SEID)
	delete(c.byLocalSEID, s.localSEID)
}

// retainAll marks every session, so that the next sweep removes those that are not established again.
func (c *cluster) retainAll() {
	for _, s := range c.byLocalSEID {
		s.retained = true
	}
}

// findCluster returns the first cluster that matches, or nil.
func (t *Table) findCluster(matches func(*cluster) bool) *cluster {
	i := slices.IndexFunc(t.clusters, matches)
	if i < 0 {
		return nil
	}
	return t.clusters[i]
}

func (t *Table) clusterNamed(name string) *cluster {
	return t.findCluster(func(c *cluster) bool { return c.Name == name })
}

// clusterLastAt returns the cluster that was the last to associate from an address.
func (t *Table) clusterLastAt(addr netip.Addr) *cluster {
	return t.findCluster(func(c *cluster) bool { return slices.Contains(c.Addrs, addr) })
}

// portsReservedForOthers returns how many of the free ports c may not take. Half of all ports are
// divided evenly among the clusters that are associated, and the other half go to whoever asks first.
func (t *Table) portsReservedForOthers(c *cluster) int {
	var others []*cluster
	for _, other := range t.clusters {
		if other != c && other.associated.IsValid() {
			others = append(others, other)
		}
	}

	guaranteed := t.capacity() / (2 * (len(others) + 1))
	var reserved int
	for _, other := range others {
		reserved += max(0, guaranteed-other.sessionCount())
	}
	return reserved
}

func (t *Table) capacity() int { return int(t.options.Ports[1]-t.options.Ports[0]) + 1 }
