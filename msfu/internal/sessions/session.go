package sessions

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"net/netip"
	"reflect"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/store"
)

// establish makes a session, or replaces the one with the same controller SEID.
func (t *Table) establish(c *cluster, request *pfcp.Message) (*pfcp.Message, uint64, error) {
	theirs, want, err := request.Establishment()
	if err != nil {
		return nil, theirs, err
	}
	if t.engine == nil {
		return nil, theirs, pfcp.Reject(ie.CauseNoResourcesAvailable, 0, "this node has not been given an MB2-U address")
	}
	s := c.byTheirs[theirs]
	if s != nil && !t.leadsTo(want.Ingress, s.Port) {
		// The controller has forgotten that session, and means a new one.
		if err := t.remove(s); err != nil {
			return nil, theirs, err
		}
		s = nil
	}
	if s != nil {
		err = t.change(s, want.Rules)
	} else {
		s, err = t.create(c, theirs, want)
	}
	if err != nil {
		return nil, theirs, fmt.Errorf("TMGI %s flow %d: %w", want.TMGI, want.Flow, err)
	}
	s.retained = false
	s.announced = true
	t.log.Debug("session established", "tmgi", want.TMGI, "flow", want.Flow, "port", s.Port, "legs", len(want.Legs))
	ingress := cmp.Or(want.Ingress, t.ingress(s.Port))
	return t.endpoint.Self().Established(request, theirs, s.ours, ingress), theirs, nil
}

// ingress returns where the server of a new bearer is told to send.
func (t *Table) ingress(port uint16) netip.AddrPort {
	return netip.AddrPortFrom(cmp.Or(t.advertised, t.addr), port)
}

// leadsTo reports whether what a server sends to ingress arrives on a port. A bearer that
// began before mb2u.advertise was set still has the address that is bound.
func (t *Table) leadsTo(ingress netip.AddrPort, port uint16) bool {
	return ingress == t.ingress(port) || ingress == netip.AddrPortFrom(t.addr, port)
}

func (t *Table) create(c *cluster, theirs uint64, want pfcp.Session) (*session, error) {
	restoring := want.Ingress.IsValid()
	port := want.Ingress.Port()
	var err error
	if restoring {
		err = t.reopen(c, want)
	} else {
		port, err = t.openAny(c, want.Rules)
	}
	if err != nil {
		return nil, err
	}
	s := t.add(c, store.Session{Port: port, Controller: c.holder.Addr(), SEID: theirs})
	// A bearer that was acknowledged once is worth keeping until a leg comes back.
	down := t.engine.Down(port)
	if !restoring && len(down) > 0 && len(down) == len(want.Legs) {
		return nil, errors.Join(pfcp.Reject(ie.CauseRuleCreationModificationFailure, ie.CreateFAR, "no leg can send: "+strings.Join(down, "; ")), t.remove(s))
	}
	t.record(s, want.Rules)
	return s, nil
}

func (t *Table) add(c *cluster, stored store.Session) *session {
	t.lastSEID++
	s := &session{Session: stored, ours: t.lastSEID}
	s.join(c)
	t.byPort[s.Port] = s
	return s
}

// record notes the rules that the engine has just been given.
func (t *Table) record(s *session, rules pfcp.Rules) {
	s.Rules, s.Revision = rules, 1+rand.Uint64N(math.MaxInt64)
	t.engine.SetRevision(s.Port, s.Revision)
	t.journal.Put(s.Session)
}

func (t *Table) change(s *session, rules pfcp.Rules) error {
	err := t.put(s.Port, rules)
	if err == nil && !reflect.DeepEqual(rules, s.Rules) {
		t.record(s, rules)
	}
	return err
}

// reopen starts a bearer at the address that its AS already knows.
func (t *Table) reopen(c *cluster, want pfcp.Session) error {
	port := want.Ingress.Port()
	lost := pfcp.Reject(ie.CauseRuleCreationModificationFailure, pfcp.LocalIngressTunnel,
		fmt.Sprintf("%s is not free, or does not fit mb2u.address, mb2u.advertise and mb2u.ports", want.Ingress))
	if !t.leadsTo(want.Ingress, port) {
		return lost
	}
	// A retained session on the port is one that the sweep would remove.
	s := t.byPort[port]
	if s != nil && (s.cluster != c || !s.retained || t.remove(s) != nil) {
		return lost
	}
	if !t.orphans[port] && !t.free.take(port) {
		return lost
	}
	err := t.put(port, want.Rules)
	if err == nil {
		delete(t.orphans, port)
	} else if !t.orphans[port] {
		t.free.free(port, true)
	}
	if errors.Is(err, dataplane.ErrPortTaken) {
		return lost
	}
	return err
}

// openAny starts a bearer on the first rested port that no other program holds.
func (t *Table) openAny(c *cluster, rules pfcp.Rules) (uint16, error) {
	free := len(t.free.places)
	if free > 0 && free <= t.portsKeptFrom(c) {
		return 0, pfcp.Reject(ie.CauseNoResourcesAvailable, 0, "the free ports in mb2u.ports are kept for the other gateways that use this node")
	}
	var tried []uint16
	defer func() {
		for _, port := range tried {
			t.free.free(port, false)
		}
	}()
	for port, found := t.free.takeRested(); found; port, found = t.free.takeRested() {
		err := t.put(port, rules)
		if err == nil {
			return port, nil
		}
		tried = append(tried, port)
		if !errors.Is(err, dataplane.ErrPortTaken) {
			return 0, err
		}
	}
	if len(t.free.places) > 0 {
		return 0, pfcp.Reject(ie.CausePFCPEntityInCongestion, 0, "every free port in mb2u.ports was in use a moment ago")
	}
	return 0, pfcp.Reject(ie.CauseNoResourcesAvailable, 0, "every port in mb2u.ports is in use")
}

func (t *Table) modify(s *session, request *pfcp.Message) error {
	ingress, rules, err := request.Modification()
	if err != nil {
		return err
	}
	if ingress.IsValid() && !t.leadsTo(ingress, s.Port) {
		return pfcp.Reject(ie.CauseRuleCreationModificationFailure, pfcp.LocalIngressTunnel, "a session cannot move")
	}
	return t.change(s, rules)
}

func (t *Table) put(port uint16, rules pfcp.Rules) error {
	b := dataplane.Bearer{Senders: rules.Senders, IPv4: dataplane.Channel(rules.IPv4), IPv6: dataplane.Channel(rules.IPv6), Processing: rules.Processing}
	b.Treatment = dataplane.Treatment{
		Marked: rules.Marked, DSCP: rules.DSCP, MulticastTTL: t.options.MulticastTTL, MaxBitrate: rules.MaxBitrate, Burst: t.options.Burst,
	}
	b.Owner = rules.Owner
	b.Legs = rules.Legs
	err := t.engine.Put(port, b)
	switch {
	case errors.Is(err, dataplane.ErrInvalid):
		return pfcp.Reject(ie.CauseRuleCreationModificationFailure, ie.CreateFAR, err.Error())
	case errors.Is(err, dataplane.ErrNoResources):
		return pfcp.Reject(ie.CauseNoResourcesAvailable, 0, err.Error())
	default:
		return err
	}
}

func (t *Table) remove(s *session) error {
	if err := t.engine.Remove(s.Port); err != nil {
		return err
	}
	s.leave()
	delete(t.byPort, s.Port)
	t.journal.Delete(s.Port)
	t.free.free(s.Port, s.announced)
	t.log.Debug("session deleted", "port", s.Port)
	return nil
}
