// Package userplane is PFCP's control function: it keeps each MSF-U associated and
// forwarding the bearers that the rules give it.
package userplane

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/tmgimap"
)

// restorePatience is how long a new bearer waits for a node that is being restored.
const restorePatience = 3 * time.Second

// Options configures a [Pool].
type Options struct {
	Listen netip.AddrPort
	Nodes  []netip.AddrPort
	// Started is the Recovery Time Stamp.
	Started time.Time
	// Timeout is the wait before a request is sent again, and Heartbeat the time
	// between heartbeats.
	Timeout, Heartbeat time.Duration
	Mapping            tmgimap.Mapping
	Marking            Marking
	// Police has bearers held to their maximum bit rates.
	Police bool
	Log    *slog.Logger
}

// Pool is a [bearer.UserPlane].
type Pool struct {
	o        Options
	endpoint *pfcp.Endpoint
	nodes    map[string]*node

	mu sync.Mutex
	// changed is closed and replaced whenever a node changes its state.
	changed chan struct{}
}

// Listen binds the PFCP socket, if there are nodes to reach.
func Listen(o Options) (p *Pool, err error) {
	p = &Pool{o: o, nodes: map[string]*node{}, changed: make(chan struct{})}
	var peers []netip.Addr
	for _, addr := range o.Nodes {
		// A node is given its chance to answer before a bearer is refused.
		p.nodes[addr.String()], peers = &node{addr: addr, name: addr.String(), state: restoring}, append(peers, addr.Addr())
	}
	if len(peers) > 0 {
		p.endpoint, err = pfcp.Listen(pfcp.Options{Listen: o.Listen, Started: o.Started, Peers: peers, Timeout: o.Timeout, Log: o.Log})
	}
	return p, err
}

// Close frees the socket.
func (p *Pool) Close() error {
	if p.endpoint == nil {
		return nil
	}
	return p.endpoint.Close()
}

// Run keeps the nodes associated until ctx is done, and returns once the pool is
// closed. restore must apply every bearer of a node.
func (p *Pool) Run(ctx context.Context, restore func(ctx context.Context, node string) error) {
	if p.endpoint == nil {
		return
	}
	var group sync.WaitGroup
	for _, n := range p.nodes {
		group.Go(func() { p.keep(ctx, n, restore) })
	}
	p.endpoint.Serve(nil)
	group.Wait()
}

// Has implements [bearer.UserPlane].
func (p *Pool) Has(node string) bool { return p.nodes[node] != nil }

// Up says of each node whether it takes new bearers.
func (p *Pool) Up() map[string]bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	states := map[string]bool{}
	for _, n := range p.nodes {
		states[n.name] = n.state == up
	}
	return states
}

// Ready returns why no configured node is up, or nil.
func (p *Pool) Ready() error {
	if best, _, _ := p.best(); best == nil && len(p.nodes) > 0 {
		return errors.New("no user plane is associated")
	}
	return nil
}

// best returns the node that is up and has the fewest bearers, leaving those that
// are full for last. If none is up it says whether one is coming.
func (p *Pool) best() (best *node, coming bool, changed <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range p.nodes {
		coming = coming || n.state == restoring
		if n.state == up && (best == nil || n.link.load() < best.link.load()) {
			best = n
		}
	}
	return best, coming, p.changed
}

// Pick implements [bearer.UserPlane].
func (p *Pool) Pick(ctx context.Context) (string, error) {
	for deadline := time.Now().Add(restorePatience); ; {
		best, coming, changed := p.best()
		if best != nil {
			return best.name, nil
		}
		if coming {
			select {
			case <-changed:
				continue
			case <-time.After(time.Until(deadline)):
			case <-ctx.Done():
			}
		}
		return "", fmt.Errorf("%w: none of the %d configured is associated", bearer.ErrUnavailable, len(p.nodes))
	}
}
