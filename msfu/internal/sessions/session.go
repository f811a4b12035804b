package sessions

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/pfcp"
)

// establish makes a session, or replaces the one with the same controller SEID.
func (t *Table) establish(c *controller, request *pfcp.Message) (*pfcp.Message, uint64, error) {
	theirs, want, err := request.Establishment()
	if err != nil {
		return nil, theirs, err
	}
	s := c.byTheirs[theirs]
	if s != nil && want.Ingress != t.ingress(s.port) {
		// The controller has forgotten that session, and means a new one.
		if err := t.remove(c, s); err != nil {
			return nil, theirs, err
		}
		s = nil
	}
	if s != nil {
		err = t.put(s.port, want.Rules)
	} else {
		s, err = t.create(c, theirs, want)
	}
	if err != nil {
		return nil, theirs, fmt.Errorf("TMGI %s flow %d: %w", want.TMGI, want.Flow, err)
	}
	s.retained, s.announced = false, true
	t.log.Debug("session established", "tmgi", want.TMGI, "flow", want.Flow, "port", s.port, "legs", len(want.Legs))
	return t.node.Established(request, theirs, s.ours, t.ingress(s.port)), theirs, nil
}

func (t *Table) ingress(port uint16) netip.AddrPort { return netip.AddrPortFrom(t.options.Addr, port) }

func (t *Table) create(c *controller, theirs uint64, want pfcp.Session) (*session, error) {
	restoring := want.Ingress.IsValid()
	port := want.Ingress.Port()
	var err error
	if restoring {
		err = t.reopen(c, want)
	} else {
		port, err = t.openAny(want.Rules)
	}
	if err != nil {
		return nil, err
	}
	t.lastSEID++
	s := &session{theirs: theirs, ours: t.lastSEID, port: port}
	c.byTheirs[s.theirs], c.byOurs[s.ours] = s, s
	// A bearer that was acknowledged once is worth keeping until a leg comes back.
	if down := t.engine.Down(port); !restoring && len(down) > 0 && len(down) == len(want.Legs) {
		return nil, errors.Join(pfcp.Reject(ie.CauseRuleCreationModificationFailure, ie.CreateFAR, "no leg can send: "+strings.Join(down, "; ")), t.remove(c, s))
	}
	return s, nil
}

// reopen starts a bearer at the address that its AS already knows.
func (t *Table) reopen(c *controller, want pfcp.Session) error {
	port := want.Ingress.Port()
	lost := pfcp.Reject(ie.CauseRuleCreationModificationFailure, pfcp.LocalIngressTunnel, fmt.Sprintf("%s is not ours, or not free", want.Ingress))
	if want.Ingress != t.ingress(port) {
		return lost
	}
	if !t.free.take(port) {
		// A retained session on the port is one that the sweep would remove.
		for _, s := range c.byOurs {
			if s.port == port && s.retained && t.remove(c, s) == nil {
				return t.reopen(c, want)
			}
		}
		return lost
	}
	err := t.put(port, want.Rules)
	if err != nil {
		t.free.free(port, true)
	}
	if errors.Is(err, dataplane.ErrPortTaken) {
		return lost
	}
	return err
}

// openAny starts a bearer on the first rested port that no other program holds.
func (t *Table) openAny(rules pfcp.Rules) (uint16, error) {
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
		if tried = append(tried, port); !errors.Is(err, dataplane.ErrPortTaken) {
			return 0, err
		}
	}
	if len(t.free) > 0 {
		return 0, pfcp.Reject(ie.CausePFCPEntityInCongestion, 0, "every free port in mb2u.ports was in use a moment ago")
	}
	return 0, pfcp.Reject(ie.CauseNoResourcesAvailable, 0, "every port in mb2u.ports is in use")
}

func (t *Table) modify(s *session, request *pfcp.Message) error {
	ingress, rules, err := request.Modification()
	if err != nil {
		return err
	}
	if ingress.IsValid() && ingress != t.ingress(s.port) {
		return pfcp.Reject(ie.CauseRuleCreationModificationFailure, pfcp.LocalIngressTunnel, "a session cannot move")
	}
	return t.put(s.port, rules)
}

func (t *Table) put(port uint16, rules pfcp.Rules) error {
	b := dataplane.Bearer{Senders: rules.Senders, IPv4: dataplane.Channel(rules.IPv4), IPv6: dataplane.Channel(rules.IPv6), Processing: rules.Processing}
	b.Treatment = dataplane.Treatment{
		Marked: rules.Marked, DSCP: rules.DSCP, MulticastTTL: t.options.MulticastTTL, MaxBitrate: rules.MaxBitrate, Burst: t.options.Burst,
	}
	for _, leg := range rules.Legs {
		b.Legs = append(b.Legs, dataplane.Leg(leg))
	}
	switch err := t.engine.Put(port, b); {
	case errors.Is(err, dataplane.ErrInvalid):
		return pfcp.Reject(ie.CauseRuleCreationModificationFailure, ie.CreateFAR, err.Error())
	case errors.Is(err, dataplane.ErrNoResources):
		return pfcp.Reject(ie.CauseNoResourcesAvailable, 0, err.Error())
	default:
		return err
	}
}

func (t *Table) remove(c *controller, s *session) error {
	if err := t.engine.Remove(s.port); err != nil {
		return err
	}
	delete(c.byTheirs, s.theirs)
	delete(c.byOurs, s.ours)
	t.free.free(s.port, s.announced)
	t.log.Debug("session deleted", "port", s.port)
	return nil
}
