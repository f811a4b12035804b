package userplane

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// call is one bearer's use of an association.
type call struct {
	*association
	node *node
	// seid is the node's SEID, or 0 if the bearer is not confirmed there.
	seid uint64
	// takesSource is false for a node that is older than [processing.Leg.Source].
	takesSource bool
}

// beginCall returns the association of a bearer's node. The caller must call requests.Done.
func (p *Pool) beginCall(b model.Bearer) (call, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.nodeWithID(b.Node)
	if n == nil {
		return call{}, fmt.Errorf("%w: no configured node has the address that %s had", model.ErrIngressLost, b.Node)
	}
	if n.abandoned {
		return call{}, fmt.Errorf("%w: node %s has been failing for %s", model.ErrIngressLost, n.name, p.options.GiveUp)
	}
	// Until the node is up, it takes only bearers that have their port.
	takesBearer := n.state == up || b.Ingress.IsValid()
	if n.association == nil || !takesBearer {
		return call{}, notAssociatedError(n.name)
	}

	a := n.association
	a.requests.Add(1)
	return call{association: a, node: n, seid: a.seids[b.ID], takesSource: n.addressState.TakesSource}, nil
}

func notAssociatedError(name string) error {
	return fmt.Errorf("%w: node %s is not associated", model.ErrUnavailable, name)
}

// Apply implements [delivery.UserPlane]. PFCP's own timers bound it, and not the context, since
// to give up earlier would leave the outcome unknown.
func (p *Pool) Apply(_ context.Context, b model.Bearer) (model.Ingress, error) {
	c, err := p.beginCall(b)
	if err != nil {
		return model.Ingress{}, err
	}
	defer c.requests.Done()

	p.captures.noteLegs(b)
	session := p.sessionFor(c, b)
	isNew := !b.Ingress.IsValid()
	allWithheld := len(session.Legs) == 0 && len(b.Copies()) > 0
	if isNew && allWithheld {
		err := fmt.Errorf("user plane %s can send on none of the legs: %s", c.node.name, tooOldForSource)
		return model.Ingress{}, err
	}

	copies := c.copiesOf(b, session.Legs)
	r := p.beginChange(c.association, b.ID, copies)
	if c.seid != 0 && !isNew {
		response, err := p.modify(c, r, copies, session)
		if err == nil {
			p.endChange(c, r, copies, response)
			return model.Ingress{Address: b.Ingress, Address6: b.Ingress6}, nil
		}
		if !hasCause(err, ie.CauseSessionContextNotFound) {
			p.endChange(c, r, nil, nil)
			return model.Ingress{}, p.handleFailure(c, err)
		}
	}

	ingress, response, err := p.establish(c, b.ID, session)
	if err == nil {
		p.startReading(c, r, isNew)
	}
	p.endChange(c, r, copies, response)
	return ingress, err
}

// modify replaces a session's rules, and returns the response.
func (p *Pool) modify(c call, r *report, copies []sessionCopy, session pfcp.Session) (*pfcp.Message, error) {
	if !c.givesEvidence && p.removesLeg(r, copies) {
		if err := p.readCountersBeforeChange(c, r); err != nil {
			return nil, err
		}
	}
	return p.request(c.ctx, c.node, pfcp.Modify(c.seid, session))
}

// establish creates a session, and returns its MB2-U addresses and the response that has accepted it.
func (p *Pool) establish(c call, id model.ID, session pfcp.Session) (model.Ingress, *pfcp.Message, error) {
	response, err := p.requestEstablishment(c, id, session)
	if err != nil {
		return model.Ingress{}, nil, p.handleFailure(c, err)
	}
	seid, address, createdErr := response.Created()
	address6, address6Err := response.Ingress6()
	if err := errors.Join(createdErr, address6Err); err != nil {
		c.abort(err)
		return model.Ingress{}, nil, fmt.Errorf("user plane %s answered badly: %w", c.node.name, err)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	c.seids[id] = seid
	c.addresses6[id] = address6
	c.full = false
	return model.Ingress{Address: address, Address6: address6}, response, nil
}

// requestEstablishment tries again while the node has only ports that were freed too lately to be
// used again. A call that starts late is better than one that is refused.
func (p *Pool) requestEstablishment(c call, id model.ID, session pfcp.Session) (*pfcp.Message, error) {
	const pause = pfcp.PortQuarantine / 20
	deadline := time.Now().Add(pfcp.PortQuarantine + pause)
	for {
		response, err := p.request(c.ctx, c.node, p.endpoint.Establish(ourSEID(id), session))
		if !hasCause(err, ie.CausePFCPEntityInCongestion) || time.Now().After(deadline) {
			return response, err
		}
		p.markFull(c)
		if !backoff.Sleep(c.ctx, pause) {
			return response, err
		}
	}
}

func (p *Pool) markFull(c call) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.full = true
}

// Remove implements [delivery.UserPlane]. A session that it cannot delete is swept away in the next association.
func (p *Pool) Remove(_ context.Context, b model.Bearer) {
	c, err := p.beginCall(b)
	if err != nil {
		p.abandonUsage(b.ID)
		return
	}
	defer c.requests.Done()
	if c.seid == 0 {
		p.abandonUsage(b.ID)
		return
	}

	final, err := p.deleteSession(c, p.beginChange(c.association, b.ID, nil))
	if err != nil && !hasCause(err, ie.CauseSessionContextNotFound) {
		c.abort(err)
	}
	if err == nil {
		p.finishUsage(c.node, b.ID, final)
	} else {
		p.abandonUsage(b.ID)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	delete(c.seids, b.ID)
	delete(c.addresses6, b.ID)
	c.full = false
}

// deleteSession returns the session's last counts, or zero if the node does not give them in its response.
func (p *Pool) deleteSession(c call, r *report) (pfcp.FinalCounts, error) {
	if err := p.readCountersBeforeChange(c, r); err != nil {
		return pfcp.FinalCounts{}, err
	}
	response, err := p.request(c.ctx, c.node, pfcp.Delete(c.seid))
	if err != nil || !c.givesEvidence {
		return pfcp.FinalCounts{}, err
	}
	final, err := response.FinalCounts()
	if err != nil {
		p.options.Log.Warn("a user plane's final counts cannot be read", "node", c.node.name, "why", err)
		return pfcp.FinalCounts{}, nil
	}
	return final, nil
}

// ourSEID is the bearer's TMGI and flow, so it needs no storing.
func ourSEID(id model.ID) uint64 {
	tmgi := id.TMGI.Bytes()
	octets := binary.BigEndian.AppendUint16(tmgi[:], id.Flow)
	return binary.BigEndian.Uint64(octets)
}

func (p *Pool) sessionFor(c call, b model.Bearer) pfcp.Session {
	session := pfcp.Session{TMGI: b.TMGI, Flow: b.Flow, Ingress: b.Ingress, Ingress6: b.Ingress6}
	session.Owner = string(b.Owner)
	session.Senders = b.Senders
	session.IPv4 = p.options.Mapping.IPv4(b.TMGI)
	session.IPv6 = p.options.Mapping.IPv6(b.TMGI)
	session.QoS = p.qosFor(b.QoS)
	session.Processing = b.Processing
	session.Legs = c.legsToSend(b)
	return session
}

func hasCause(err error, cause uint8) bool {
	refusal, refused := errors.AsType[*pfcp.Error](err)
	return refused && refusal.Cause == cause
}

// handleFailure records what a failed request shows of the node, and returns the error for the rules.
func (p *Pool) handleFailure(c call, err error) error {
	refusal, refused := errors.AsType[*pfcp.Error](err)
	switch {
	case !refused:
		p.abortAssociation(c, down, err)
		return fmt.Errorf("%w: %w", model.ErrUnavailable, err)
	case refusal.Cause == ie.CauseNoEstablishedPFCPAssociation:
		p.abortAssociation(c, restoring, err)
		return fmt.Errorf("%w: %w", model.ErrUnavailable, err)
	case refusal.Cause == ie.CauseNoResourcesAvailable, refusal.Cause == ie.CausePFCPEntityInCongestion:
		p.markFull(c)
		return fmt.Errorf("%w: user plane %s has no port or descriptor left", model.ErrResources, c.node.name)
	case refusal.Element == pfcp.LocalIngressTunnel:
		return fmt.Errorf("%w: user plane %s no longer has it", model.ErrIngressLost, c.node.name)
	case refusal.Cause == ie.CauseRuleCreationModificationFailure:
		return fmt.Errorf("user plane %s can send on none of the legs; its log says why", c.node.name)
	}
	return fmt.Errorf("user plane %s: %w", c.node.name, err)
}

// abortAssociation also sets the node's state at once, so that it is not picked before
// [Pool.keepAssociated] has noticed.
func (p *Pool) abortAssociation(c call, next state, reason error) {
	c.abort(reason)
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.node.association == c.association {
		c.node.state = next
	}
}
