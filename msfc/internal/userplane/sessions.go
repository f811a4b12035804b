package userplane

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/wmnsk/go-pfcp/ie"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// call is one bearer's use of an association.
type call struct {
	*link
	node *node
	// seid is the node's, or 0 if the bearer is not confirmed there.
	seid uint64
	// takesSource is false for a node from before [processing.Leg.Source].
	takesSource bool
}

// begin returns the association of b's node. The caller must call requests.Done.
func (p *Pool) begin(b model.Bearer) (call, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.holder(b.Node)
	switch {
	case n == nil:
		return call{}, fmt.Errorf("%w: no configured node has the address that %s had", model.ErrIngressLost, b.Node)
	case n.abandoned:
		return call{}, fmt.Errorf("%w: node %s has been failing for %s", model.ErrIngressLost, n.name, p.o.GiveUp)
	case n.link == nil || n.state != up && !b.Ingress.IsValid():
		return call{}, fmt.Errorf("%w: node %s is not associated", model.ErrUnavailable, n.name)
	}
	n.link.requests.Add(1)
	return call{n.link, n, n.link.sessions[b.ID], n.holding.TakesSource}, nil
}

// Apply implements [delivery.UserPlane]. PFCP's own timers bound it, since to give
// up earlier would leave the outcome in doubt.
func (p *Pool) Apply(_ context.Context, b model.Bearer) (netip.AddrPort, error) {
	c, err := p.begin(b)
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer c.requests.Done()
	session := p.session(c, b)
	isNew := !b.Ingress.IsValid()
	if isNew && len(session.Legs) == 0 && len(b.Copies()) > 0 {
		return netip.AddrPort{}, fmt.Errorf("user plane %s can send on none of the legs: %s", c.node.name, tooOldForSource)
	}
	if c.seid != 0 && b.Ingress.IsValid() {
		_, err := p.ask(c.ctx, c.node, pfcp.Modify(c.seid, session))
		if !hasCause(err, ie.CauseSessionContextNotFound) {
			return b.Ingress, p.explain(c, err)
		}
	}
	response, err := p.establish(c, b.ID, session)
	if err != nil {
		return netip.AddrPort{}, p.explain(c, err)
	}
	seid, ingress, err := response.Created()
	if err != nil {
		c.doubt(err)
		return ingress, fmt.Errorf("user plane %s answered badly: %w", c.node.name, err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	c.sessions[b.ID], c.full = seid, false
	return ingress, nil
}

// establish waits for a port to end its rest, if the node has no other: a call that
// starts late is better than one that is refused.
func (p *Pool) establish(c call, id model.ID, session pfcp.Session) (*pfcp.Message, error) {
	const pause = pfcp.PortRest / 20
	for deadline := time.Now().Add(pfcp.PortRest + pause); ; {
		response, err := p.ask(c.ctx, c.node, p.endpoint.Establish(ourSEID(id), session))
		if !hasCause(err, ie.CausePFCPEntityInCongestion) || time.Now().After(deadline) {
			return response, err
		}
		p.markFull(c)
		select {
		case <-time.After(pause):
		case <-c.ctx.Done():
			return response, err
		}
	}
}

func (p *Pool) markFull(c call) {
	p.mu.Lock()
	defer p.mu.Unlock()
	c.full = true
}

// Remove implements [delivery.UserPlane].
func (p *Pool) Remove(_ context.Context, b model.Bearer) {
	c, err := p.begin(b)
	if err != nil {
		return
	}
	defer c.requests.Done()
	if c.seid == 0 {
		return
	}
	if _, err := p.ask(c.ctx, c.node, pfcp.Delete(c.seid)); err != nil && !hasCause(err, ie.CauseSessionContextNotFound) {
		c.doubt(err)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(c.sessions, b.ID)
	c.full = false
}

// ourSEID is the bearer's identity, so it needs no storing.
func ourSEID(id model.ID) uint64 {
	tmgi := id.TMGI.Bytes()
	return binary.BigEndian.Uint64(binary.BigEndian.AppendUint16(tmgi[:], id.Flow))
}

func (p *Pool) session(c call, b model.Bearer) pfcp.Session {
	s := pfcp.Session{TMGI: b.TMGI, Flow: b.Flow, Ingress: b.Ingress}
	s.Owner = string(b.Owner)
	s.Senders, s.IPv4, s.IPv6 = b.Senders, p.o.Mapping.IPv4(b.TMGI), p.o.Mapping.IPv6(b.TMGI)
	s.QoS, s.Processing = p.qos(b.QoS), b.Processing
	s.Legs = slices.DeleteFunc(b.Copies(), c.withholds)
	return s
}

func hasCause(err error, cause uint8) bool {
	refusal, refused := errors.AsType[*pfcp.Error](err)
	return refused && refusal.Cause == cause
}

// explain turns a failed request into the rules' terms.
func (p *Pool) explain(c call, err error) error {
	refusal, refused := errors.AsType[*pfcp.Error](err)
	switch {
	case err == nil:
		return nil
	case !refused || refusal.Cause == ie.CauseNoEstablishedPFCPAssociation:
		c.doubt(err)
		p.withdraw(c, refused)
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

// withdraw stops a doubted node from being picked before its keeper has noticed.
func (p *Pool) withdraw(c call, answers bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if c.node.link != c.link {
		return
	}
	c.node.state = down
	if answers {
		c.node.state = restoring
	}
}
