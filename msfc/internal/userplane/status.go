package userplane

import (
	"context"
	"fmt"
	"net/netip"
	"time"

	"github.com/msf-gateway/msf/internal/evidence"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// NodeStatus is the state of a user plane.
type NodeStatus struct {
	// Name is its PFCP address.
	Name string
	// State is up, restoring or down, and Why says what ended its last association, or what
	// is amiss with one that is up.
	State, Why string
	// Addr is its MB2-U address, and UserPlaneID the [model.Bearer.Node] of its bearers. A Spare has neither.
	Addr           netip.Addr
	UserPlaneID    string
	Spare, Drained bool
	// Addr6 is the IPv6 address at which it last said that it takes media beside Addr.
	Addr6 netip.Addr
	SAIs  []uint16
	// Bearers counts those that it has confirmed.
	Bearers int
	Engine  string

	// NoEvidence says why nothing that it has reported is to be trusted now, or is "".
	NoEvidence string
	// OldRelease means that it is associated, but too old to give any evidence.
	OldRelease bool
	// Ingress is what is wrong with its MB2-U link, even while it has no bearer.
	Ingress evidence.Finding
	// Capacity is the number of its MB2-U ports. PortsUsed includes those of other gateways that use it.
	Capacity, PortsUsed int
	// ClockOffset is by how much its clock was last ahead of ours, give or take 150 ms, or 0 if that is unknown.
	ClockOffset time.Duration
}

// Up says of each node whether it is associated, and has all its bearers.
func (p *Pool) Up() map[string]bool {
	states := map[string]bool{}
	for _, n := range p.Nodes() {
		states[n.Name] = n.State == up.String()
	}
	return states
}

// Nodes describes the configured nodes.
func (p *Pool) Nodes() (all []NodeStatus) {
	nodes := p.sortedNodes()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range nodes {
		record := p.recordOf(n)
		status := NodeStatus{
			Name:        n.name,
			State:       n.state.String(),
			Why:         n.downReason,
			Addr:        record.Addr,
			Addr6:       n.addressState.Addr6,
			UserPlaneID: record.UserPlaneID,
			Spare:       isSpare(record),
			Drained:     record.Drained,
			SAIs:        n.sais,
			Engine:      n.addressState.Engine,
		}
		n.describeEvidence(&status)
		if n.association != nil {
			status.Bearers = len(n.association.seids)
		}
		if n.state == up {
			status.Why = p.warningFor(n)
		}
		all = append(all, status)
	}
	return all
}

// NodeOf names the node that is to carry a bearer, or returns "".
func (p *Pool) NodeOf(b model.Bearer) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.nodeWithID(b.Node)
	if n != nil {
		return n.name
	}
	return ""
}

// LacksIngress6 reports whether a bearer's node has said, in its present association, that it takes no media at
// [model.Bearer.Ingress6]. [NodeStatus.Addr6] does not show that, since another program may have the port there.
func (p *Pool) LacksIngress6(b model.Bearer) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.nodeWithID(b.Node)
	if n == nil || n.association == nil {
		return false
	}
	served, isConfirmed := n.association.addresses6[b.ID]
	return isConfirmed && served != b.Ingress6
}

// Usage asks a bearer's node what it has carried. The legs are those of [model.Bearer.Copies].
func (p *Pool) Usage(ctx context.Context, b model.Bearer) (pfcp.Usage, error) {
	c, err := p.beginCall(b)
	if err != nil {
		return pfcp.Usage{}, err
	}
	c.requests.Done() // A query changes nothing, so it may outlive its association.
	if c.seid == 0 {
		return pfcp.Usage{}, fmt.Errorf("user plane %s does not have the bearer", c.node.name)
	}

	response, err := p.request(ctx, c.node, pfcp.QueryUsage(c.seid))
	if err != nil {
		return pfcp.Usage{}, fmt.Errorf("user plane %s: %w", c.node.name, err)
	}
	usage, err := response.Usage()
	if err != nil {
		return pfcp.Usage{}, err
	}
	usage.Legs = c.addWithheld(b, usage.Legs)
	return usage, nil
}

// Totals asks a node what it has carried.
func (p *Pool) Totals(ctx context.Context, name string) (pfcp.Totals, error) {
	p.mu.Lock()
	n := p.nodes[name]
	associated := n != nil && n.association != nil
	p.mu.Unlock()
	if n == nil {
		return pfcp.Totals{}, ErrUnknownNode
	}
	if !associated {
		return pfcp.Totals{}, notAssociatedError(name)
	}

	response, err := p.request(ctx, n, p.endpoint.QueryTotals())
	if err != nil {
		return pfcp.Totals{}, fmt.Errorf("user plane %s: %w", name, err)
	}
	return response.Totals()
}
