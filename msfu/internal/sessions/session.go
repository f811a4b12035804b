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
	controllerSEID, want, err := request.Establishment()
	if err != nil {
		return nil, controllerSEID, err
	}
	if t.engine == nil {
		return nil, controllerSEID, noResources("this node has not been given an MB2-U address")
	}

	s := c.byControllerSEID[controllerSEID]
	if s != nil && !t.leadsTo(want.Ingress, s.Port) {
		// The controller has forgotten that session, and means a new one.
		if err := t.remove(s); err != nil {
			return nil, controllerSEID, err
		}
		s = nil
	}
	if s != nil {
		err = t.changeRules(s, want.Rules)
	} else {
		s, err = t.create(c, controllerSEID, want)
	}
	if err != nil {
		return nil, controllerSEID, fmt.Errorf("TMGI %s flow %d: %w", want.TMGI, want.Flow, err)
	}

	s.retained = false
	s.portDisclosed = true
	t.log.Debug("session established", "tmgi", want.TMGI, "flow", want.Flow, "port", s.Port, "legs", len(want.Legs))
	ingress := cmp.Or(want.Ingress, t.ingress(s.Port))
	response := t.endpoint.Self().Established(request, controllerSEID, s.localSEID, ingress)
	response.SetIngress6(t.ingress6(s, want))
	return t.withFindings(response, s), controllerSEID, nil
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

// create starts a bearer: at the address that its AS knows, if it is being restored, or else on any port.
func (t *Table) create(c *cluster, controllerSEID uint64, want pfcp.Session) (*session, error) {
	restoring := want.Ingress.IsValid()
	port := want.Ingress.Port()
	var err error
	if restoring {
		err = t.reopenPort(c, want)
	} else {
		port, err = t.openAnyPort(c, want.Rules)
	}
	if err != nil {
		return nil, err
	}
	s := t.add(c, store.Session{Port: port, Controller: c.associated.Addr(), SEID: controllerSEID})

	// Only a new bearer is refused for this. One that was acknowledged before is kept until a leg comes back.
	downReasons := t.engine.Down(port)
	allLegsDown := len(downReasons) > 0 && len(downReasons) == len(want.Legs)
	if allLegsDown && !restoring {
		refusal := badLegs("no leg can send: " + strings.Join(downReasons, "; "))
		return nil, errors.Join(refusal, t.remove(s))
	}
	t.recordRules(s, want.Rules)
	return s, nil
}

func (t *Table) add(c *cluster, stored store.Session) *session {
	t.lastSEID++
	s := &session{Session: stored, localSEID: t.lastSEID}
	c.addSession(s)
	t.byPort[s.Port] = s
	return s
}

// recordRules stores the rules that the engine has just been given, under a new revision.
func (t *Table) recordRules(s *session, rules pfcp.Rules) {
	s.Rules = rules
	s.Revision = 1 + rand.Uint64N(math.MaxInt64)
	t.engine.SetRevision(s.Port, s.Revision)
	t.journal.Put(s.Session)
}

func (t *Table) changeRules(s *session, rules pfcp.Rules) error {
	if err := t.replaceBearer(s, rules); err != nil {
		return err
	}
	if !reflect.DeepEqual(rules, s.Rules) {
		t.recordRules(s, rules)
	}
	return nil
}

// reopenPort starts a bearer at the address that its AS already knows.
func (t *Table) reopenPort(c *cluster, want pfcp.Session) error {
	port := want.Ingress.Port()
	unavailable := badIngress(
		fmt.Sprintf("%s is not free, or does not fit mb2u.address, mb2u.advertise and mb2u.ports", want.Ingress))
	if !t.leadsTo(want.Ingress, port) {
		return unavailable
	}

	if occupant, inUse := t.byPort[port]; inUse {
		sweepWouldRemove := occupant.cluster == c && occupant.retained
		if !sweepWouldRemove {
			return unavailable
		}
		if err := t.remove(occupant); err != nil {
			return unavailable
		}
	}
	isOrphan := t.orphans[port]
	if !isOrphan && !t.freePorts.take(port) {
		return unavailable
	}

	err := t.putBearer(port, want.Rules)
	if err == nil {
		delete(t.orphans, port)
		return nil
	}
	if !isOrphan {
		t.freePorts.release(port)
	}
	if errors.Is(err, dataplane.ErrPortTaken) {
		return unavailable
	}
	return err
}

// openAnyPort starts a bearer on the first available port that no other program holds.
func (t *Table) openAnyPort(c *cluster, rules pfcp.Rules) (uint16, error) {
	free := t.freePorts.count()
	if free > 0 && free <= t.portsReservedForOthers(c) {
		return 0, noResources("the free ports in mb2u.ports are kept for the other gateways that use this node")
	}

	// Ports that fail go back only at the end, so that each is tried once.
	var failed []uint16
	defer func() {
		for _, port := range failed {
			t.freePorts.releaseUnused(port)
		}
	}()
	for {
		port, found := t.freePorts.takeAvailable()
		if !found {
			break
		}
		err := t.putBearer(port, rules)
		if err == nil {
			return port, nil
		}
		failed = append(failed, port)
		if !errors.Is(err, dataplane.ErrPortTaken) {
			return 0, err
		}
	}

	if t.freePorts.count() > 0 {
		const why = "every free port in mb2u.ports was in use a moment ago"
		return 0, pfcp.Reject(ie.CausePFCPEntityInCongestion, 0, why)
	}
	return 0, noResources("every port in mb2u.ports is in use")
}

func (t *Table) modify(s *session, request *pfcp.Message) (*pfcp.Message, error) {
	ingress, rules, err := request.Modification()
	if err != nil {
		return nil, err
	}
	if ingress.IsValid() && !t.leadsTo(ingress, s.Port) {
		return nil, badIngress("a session cannot move")
	}
	if err := t.changeRules(s, rules); err != nil {
		return nil, err
	}
	return t.withFindings(t.endpoint.Self().Respond(request, s.SEID, nil), s), nil
}

// putBearer gives the engine a session's rules, and turns its refusals into PFCP causes.
func (t *Table) putBearer(port uint16, rules pfcp.Rules) error {
	err := t.engine.Put(port, dataplane.Bearer{
		Owner:      rules.Owner,
		Senders:    rules.Senders,
		Legs:       rules.Legs,
		IPv4:       dataplane.Channel(rules.IPv4),
		IPv6:       dataplane.Channel(rules.IPv6),
		Processing: rules.Processing,
		Treatment: dataplane.Treatment{
			Marked:       rules.Marked,
			DSCP:         rules.DSCP,
			MulticastTTL: t.options.MulticastTTL,
			MaxBitrate:   rules.MaxBitrate,
			Burst:        t.options.Burst,
		},
	})
	switch {
	case errors.Is(err, dataplane.ErrInvalid):
		return badLegs(err.Error())
	case errors.Is(err, dataplane.ErrNoResources):
		return noResources(err.Error())
	default:
		return err
	}
}

func (t *Table) remove(s *session) error {
	if err := t.engine.Remove(s.Port); err != nil {
		return err
	}
	s.cluster.removeSession(s)
	delete(t.byPort, s.Port)
	t.journal.Delete(s.Port)
	if s.portDisclosed {
		t.freePorts.release(s.Port)
	} else {
		t.freePorts.releaseUnused(s.Port)
	}
	t.log.Debug("session deleted", "port", s.Port)
	return nil
}
