// Package userplane is PFCP's control function: it keeps each MSF-U associated and
// forwarding the bearers that the rules give it.
//
// The rules know a user plane by its seat: a name that passes, with the MB2-U address,
// to a spare. So one stored change moves every bearer of a node.
package userplane

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/tmgimap"
)

// Options configures a [Pool].
type Options struct {
	Listen netip.AddrPort
	Nodes  []NodeOptions
	// Timeout is the wait before a request is sent again, and Heartbeat the time
	// between heartbeats.
	Timeout, Heartbeat time.Duration
	// SpareAfter is how long a node that has been found silent keeps its address from a
	// spare, and GiveUp how long it keeps its bearers without one. A GiveUp of 0 is never.
	SpareAfter, GiveUp time.Duration
	Mapping            tmgimap.Mapping
	Marking            Marking
	// Police has bearers held to their maximum bit rates.
	Police bool
	State  State
	Log    *slog.Logger
}

// NodeOptions is one MSF-U.
type NodeOptions struct {
	Addr netip.AddrPort
	// SAIs are the areas that it is the first choice for.
	SAIs []uint16
}

// State is the part of [store.Store] that a pool uses.
type State interface {
	Epoch() uint32
	Name() string
	Term() uint64
	Confirm(context.Context) error
	Nodes() []store.Node
	PutNodes(...store.Node) error
}

// Pool is a [delivery.UserPlane].
type Pool struct {
	o        Options
	endpoint *pfcp.Endpoint
	// configured tells Run that the nodes have changed.
	configured chan struct{}

	// seating is held from reading the records for a change until it is stored.
	seating sync.Mutex

	mu    sync.Mutex
	nodes map[string]*node
	// records includes those of nodes that are not configured any more.
	records map[string]store.Node
	// changed is closed and replaced whenever a node changes its state.
	changed chan struct{}
}

// Restorer applies every bearer of a seat.
type Restorer func(ctx context.Context, seat string) error

// CheckListen reports whether the PFCP socket can be bound, if there is one.
func CheckListen(o Options) error {
	if !o.Listen.IsValid() {
		return nil
	}
	endpoint, err := pfcp.Listen(pfcp.Options{Listen: o.Listen})
	if err != nil {
		return err
	}
	return endpoint.Close()
}

// Listen binds the PFCP socket, if there is one.
func Listen(o Options) (p *Pool, err error) {
	p = &Pool{o: o, configured: make(chan struct{}, 1), nodes: map[string]*node{}, records: map[string]store.Node{}, changed: make(chan struct{})}
	for _, record := range o.State.Nodes() {
		p.records[record.Name] = record
	}
	if o.Listen.IsValid() {
		if p.endpoint, err = pfcp.Listen(pfcp.Options{Listen: o.Listen, Started: time.Unix(int64(o.State.Epoch()), 0), Timeout: o.Timeout, Log: o.Log}); err != nil {
			return nil, err
		}
	}
	p.Reconfigure(o)
	return p, nil
}

// Reconfigure applies the Nodes of new options, and nothing else of them. A node that
// they lack is told to drop its sessions, and the rules must then end its bearers.
func (p *Pool) Reconfigure(o Options) {
	if p.endpoint == nil {
		return
	}
	p.seating.Lock()
	defer p.seating.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()
	was := p.nodes
	p.nodes = map[string]*node{}
	for _, options := range o.Nodes {
		n := was[options.Addr.String()]
		if n == nil {
			// A node is given its chance to answer before a bearer is refused.
			n = &node{addr: options.Addr, name: options.Addr.String(), state: restoring}
		}
		n.sais = options.SAIs
		p.nodes[n.name] = n
	}
	var peers []netip.Addr
	for _, nodes := range []map[string]*node{was, p.nodes} {
		for _, n := range nodes {
			peers = append(peers, n.addr.Addr())
		}
	}
	p.endpoint.SetPeers(peers)
	p.announce()
	select {
	case p.configured <- struct{}{}:
	default:
	}
}

// Close frees the socket.
func (p *Pool) Close() error {
	if p.endpoint == nil {
		return nil
	}
	return p.endpoint.Close()
}

// Run keeps the nodes associated until ctx is done, and returns once the pool is closed.
func (p *Pool) Run(ctx context.Context, restore Restorer) {
	if p.endpoint == nil {
		return
	}
	var serving sync.WaitGroup
	defer serving.Wait()
	serving.Go(func() { p.endpoint.Serve(nil) })
	kept := map[*node]func(){}
	for ctx.Err() == nil {
		nodes := p.list()
		for _, n := range nodes {
			if kept[n] == nil {
				kept[n] = p.tend(ctx, n, restore)
			}
		}
		for n, stop := range kept {
			if !slices.Contains(nodes, n) {
				stop()
				delete(kept, n)
				p.dismiss(ctx, n)
			}
		}
		select {
		case <-p.configured:
		case <-ctx.Done():
		}
	}
	for _, stop := range kept {
		stop()
	}
}

// tend looks after a node until stop is called.
func (p *Pool) tend(ctx context.Context, n *node, restore Restorer) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var group sync.WaitGroup
	group.Go(func() { p.keep(ctx, n, restore) })
	group.Go(func() { p.mind(ctx, n, restore) })
	return func() {
		cancel()
		group.Wait()
	}
}

// dismiss has a node that is not configured any more give up its sessions and address.
func (p *Pool) dismiss(ctx context.Context, n *node) {
	_, err := p.ask(ctx, n, p.claim(true, netip.Addr{}))
	if err == nil {
		_, err = p.ask(ctx, n, p.endpoint.Sweep())
	}
	if err != nil {
		p.o.Log.Warn("a removed user plane may go on forwarding; stop it and run msfu unload", "node", n.name, "why", err)
	}
}

// list returns the nodes, by their addresses.
func (p *Pool) list() []*node {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.SortedFunc(maps.Values(p.nodes), func(a, b *node) int { return a.addr.Compare(b.addr) })
}

// Ready returns why no configured node can carry bearers, or nil.
func (p *Pool) Ready() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range p.nodes {
		if n.state == up && p.record(n).Seat != "" {
			return nil
		}
	}
	if len(p.nodes) > 0 {
		return errors.New("no user plane is associated")
	}
	return nil
}
