package sessions

import (
	"errors"
	"maps"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/msfu/internal/store"
)

// resume starts the stored sessions again, as retained ones. Those that cannot be are
// left to the controller.
func (t *Table) resume(saved store.Saved) error {
	if t.engine == nil {
		t.journal.Reset(t.addr, nil)
		return nil
	}

	var resumed []store.Session
	for _, port := range slices.Sorted(maps.Keys(saved.Sessions)) {
		s := saved.Sessions[port]
		if saved.Addr != t.addr || t.engine.Outdated(port, s.Revision) {
			continue
		}
		if err := t.resumeOne(s); err != nil {
			t.log.Warn("a stored session cannot be resumed", "port", port, "why", err)
			continue
		}
		resumed = append(resumed, s)
	}

	for _, port := range t.engine.Inherited() {
		t.orphans[port] = t.freePorts.take(port)
	}
	if len(saved.Sessions)+len(t.orphans) > 0 {
		t.log.Info("sessions resumed",
			"resumed", len(resumed), "stored", len(saved.Sessions), "only_in_xdp", len(t.orphans))
	}

	t.allBearersKnown = saved.Complete && len(t.orphans) == 0
	if t.allBearersKnown {
		if err := t.engine.TakeOver(); err != nil {
			return err
		}
	}
	t.journal.Reset(t.addr, resumed)
	return nil
}

func (t *Table) resumeOne(stored store.Session) error {
	c := t.clusterNamed(stored.Cluster)
	if c == nil {
		// The terms are gone, but the sessions still need an owner that can be found.
		c = newCluster(store.Cluster{Name: stored.Cluster})
		if t.clusterLastAt(stored.Controller) == nil {
			c.Addrs = []netip.Addr{stored.Controller}
		}
		t.clusters = append(t.clusters, c)
	}

	seidIsTaken := c.byControllerSEID[stored.SEID] != nil
	if seidIsTaken || !t.freePorts.take(stored.Port) {
		return errors.New("its SEID is another's, or its port is outside mb2u.ports")
	}
	if err := t.putBearer(stored.Port, stored.Rules); err != nil {
		t.freePorts.release(stored.Port)
		return err
	}
	t.engine.SetRevision(stored.Port, stored.Revision)
	s := t.add(c, stored)
	s.retained = true
	s.portDisclosed = true
	return nil
}

// removeOrphans ends the bearers that an earlier run forwarded and that no controller has restored,
// unless a cluster that may own them has yet to sweep.
func (t *Table) removeOrphans() error {
	if t.engine == nil {
		return nil
	}
	if len(t.orphans) > 0 {
		awaited := t.findCluster(func(c *cluster) bool { return c.mayOwnOrphans })
		if awaited != nil {
			t.log.Warn("bearers that only XDP knows go on, since a controller that has not come back may own them",
				"bearers", len(t.orphans), "cluster", awaited.Name, "controllers", awaited.Addrs,
				"if_it_is_gone_delete", t.terms.Path())
			return nil
		}
		t.log.Warn("bearers that only XDP knew are ended, since no controller has restored them",
			"bearers", len(t.orphans))
	}

	for port := range t.orphans {
		if err := t.engine.Remove(port); err != nil {
			return err
		}
		delete(t.orphans, port)
		t.freePorts.release(port)
	}
	err := t.engine.TakeOver()
	t.allBearersKnown = err == nil
	return err
}
