package userplane

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// NodeStatus is how a user plane stands.
type NodeStatus struct {
	// Name is its PFCP address.
	Name string
	// State is up, restoring or down, and Why says what ended its last association, or what
	// is amiss with one that is up.
	State, Why string
	// Addr is its MB2-U address, and Seat the [model.Bearer.Node] of its bearers. A Spare has neither.
	Addr           netip.Addr
	Seat           string
	Spare, Drained bool
	SAIs           []uint16
	// Bearers counts those that it has confirmed.
	Bearers int
	Engine  string
}

// Up says of each node whether it is associated, and has all its bearers.
func (p *Pool) Up() map[string]bool {
	states := map[string]bool{}
	for _, n := range p.Nodes() {
		states[n.Name] = n.State == up.String()
	}
	return states
}

func (s state) String() string { return [...]string{down: "down", restoring: "restoring", up: "up"}[s] }

// Nodes describes the configured nodes.
func (p *Pool) Nodes() (all []NodeStatus) {
	nodes := p.list()
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range nodes {
		r := p.record(n)
		s := NodeStatus{Name: n.name, State: n.state.String(), Addr: r.Addr, Seat: r.Seat, Spare: r.Seat == "", Drained: r.Drained, SAIs: n.sais, Engine: n.holding.Engine}
		if n.link != nil {
			s.Bearers = len(n.link.sessions)
		}
		s.Why = n.why
		if n.state == up {
			s.Why = p.remark(n)
		}
		all = append(all, s)
	}
	return all
}

// NodeOf names the node that is to carry a bearer, or returns "".
func (p *Pool) NodeOf(b model.Bearer) string {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.holder(b.Node)
	if n != nil {
		return n.name
	}
	return ""
}

// Usage asks a bearer's node what it has carried. The legs are those of [model.Bearer.Copies].
func (p *Pool) Usage(ctx context.Context, b model.Bearer) (pfcp.Usage, error) {
	c, err := p.begin(b)
	if err != nil {
		return pfcp.Usage{}, err
	}
	c.requests.Done() // A question may outlive its association.
	if c.seid == 0 {
		return pfcp.Usage{}, fmt.Errorf("user plane %s does not have the bearer", c.node.name)
	}
	response, err := p.ask(ctx, c.node, pfcp.QueryUsage(c.seid))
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

// Faults implements [delivery.UserPlane].
func (p *Pool) Faults(ctx context.Context, b model.Bearer) (faults []string, err error) {
	usage, err := p.Usage(ctx, b)
	for _, leg := range usage.Legs {
		faults = append(faults, leg.Down)
	}
	return faults, err
}

// Totals asks a node what it has carried.
func (p *Pool) Totals(ctx context.Context, name string) (pfcp.Totals, error) {
	p.mu.Lock()
	n := p.nodes[name]
	associated := n != nil && n.link != nil
	p.mu.Unlock()
	if n == nil {
		return pfcp.Totals{}, ErrUnknownNode
	} else if !associated {
		return pfcp.Totals{}, fmt.Errorf("%w: node %s is not associated", model.ErrUnavailable, name)
	}
	response, err := p.ask(ctx, n, p.endpoint.QueryTotals())
	if err != nil {
		return pfcp.Totals{}, fmt.Errorf("user plane %s: %w", name, err)
	}
	return response.Totals()
}
