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
	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/tmgimap"
)

// Options configures a [Pool].
type Options struct {
	Listen netip.AddrPort
	Nodes  []NodeOptions
	// Timeout is the wait before a request is sent again.
	Timeout time.Duration
	// Heartbeat is the time between two heartbeats.
	Heartbeat time.Duration
	// SpareAfter is how long a failing node keeps its address before a spare takes it.
	SpareAfter time.Duration
	// GiveUp is how long a failing node keeps its bearers if there is no spare, or 0 for no limit.
	GiveUp  time.Duration
	Mapping tmgimap.Mapping
	Marking Marking
	// Police has bearers held to their maximum bit rates.
	Police bool
	State  State
	Log    *slog.Logger
	// Tap, if set, takes the PFCP messages for traces.
	Tap *trace.Tap

	// OnEvidence is told of each bearer for which [Pool.Evidence] has something new. It is not told when a
	// whole node's evidence is lost, which [NodeStatus.NoEvidence] shows. It may be nil, and must not block.
	OnEvidence func(model.ID)
	// OnUsage is given what a bearer has carried since the last call for it. It may be nil, and must not block.
	OnUsage func(model.ID, model.Usage)
	// OnRun is told, at each association, which run of msfu serves a user plane's ID. Another number means
	// other counters. It may be nil, and must not block.
	OnRun func(userPlaneID string, run uint32)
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
	options Options
	// endpoint is nil if there is no PFCP socket.
	endpoint *pfcp.Endpoint
	// reconfigured tells Run that the set of nodes may have changed.
	reconfigured wakeup.Signal
	captures     captures

	// recordsMu is held from reading the records for a change until that is stored. It is taken before mu.
	recordsMu sync.Mutex

	// usageMu keeps the calls of OnUsage in order, so that none follows a final one. It is taken before mu.
	usageMu sync.Mutex

	mu    sync.Mutex
	nodes map[string]*node
	// records includes those of nodes that are not configured any more.
	records map[string]store.Node
	// changed is closed and replaced whenever a node changes its state.
	changed chan struct{}
	// reports holds what the nodes have said of each bearer, by our SEID.
	reports map[uint64]*report
	// polls counts those of all nodes.
	polls uint64
}

// Restorer applies every bearer that has a user-plane ID.
type Restorer func(ctx context.Context, userPlaneID string) error

// CheckListen reports whether the PFCP socket can be bound, if there is one.
func CheckListen(options Options) error {
	if !options.Listen.IsValid() {
		return nil
	}
	endpoint, err := pfcp.Listen(pfcp.Options{Listen: options.Listen})
	if err != nil {
		return err
	}
	return endpoint.Close()
}

// Listen binds the PFCP socket, if there is one.
func Listen(options Options) (*Pool, error) {
	p := &Pool{
		options:      options,
		reconfigured: wakeup.New(),
		nodes:        map[string]*node{},
		records:      map[string]store.Node{},
		changed:      make(chan struct{}),
		reports:      map[uint64]*report{},
	}
	for _, record := range options.State.Nodes() {
		p.records[record.Name] = record
	}

	if options.Listen.IsValid() {
		endpoint, err := pfcp.Listen(pfcp.Options{
			Listen:  options.Listen,
			Started: time.Unix(int64(options.State.Epoch()), 0),
			Timeout: options.Timeout,
			Tap:     options.Tap,
			Log:     options.Log,
		})
		if err != nil {
			return nil, err
		}
		p.endpoint = endpoint
	}
	p.Reconfigure(options)
	return p, nil
}

// Reconfigure applies the Nodes of new options, and nothing else of them. A node that
// they lack is told to drop its sessions, and the rules must then end its bearers.
func (p *Pool) Reconfigure(options Options) {
	if p.endpoint == nil {
		return
	}
	p.recordsMu.Lock()
	defer p.recordsMu.Unlock()
	p.mu.Lock()
	defer p.mu.Unlock()

	old := p.nodes
	p.nodes = map[string]*node{}
	for _, configured := range options.Nodes {
		name := configured.Addr.String()
		n := old[name]
		if n == nil {
			// A new node does not start as down, so that it can answer before a bearer is refused.
			n = &node{addr: configured.Addr, name: name, state: restoring, feed: newFeed()}
		}
		n.sais = configured.SAIs
		p.nodes[name] = n
	}

	// The removed nodes stay peers, since they must still be asked to drop their sessions.
	var peers []netip.Addr
	for _, nodes := range []map[string]*node{old, p.nodes} {
		for _, n := range nodes {
			peers = append(peers, n.addr.Addr())
		}
	}
	p.endpoint.SetPeers(peers)
	p.broadcastChange()
	p.reconfigured.Notify()
}

// broadcastChange wakes all that wait for a node to change its state. It needs p.mu.
func (p *Pool) broadcastChange() {
	close(p.changed)
	p.changed = make(chan struct{})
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

	stoppers := map[*node]func(){}
	for ctx.Err() == nil {
		p.reconcileNodes(ctx, stoppers, restore)
		select {
		case <-p.reconfigured:
		case <-ctx.Done():
		}
	}
	for _, stop := range stoppers {
		stop()
	}
}

// reconcileNodes starts the goroutines of each new node, and stops those of each removed one.
// stoppers has the function that stops them, for each node that runs.
func (p *Pool) reconcileNodes(ctx context.Context, stoppers map[*node]func(), restore Restorer) {
	nodes := p.sortedNodes()
	for _, n := range nodes {
		if stoppers[n] == nil {
			stoppers[n] = p.startNode(ctx, n, restore)
		}
	}
	for n, stop := range stoppers {
		if !slices.Contains(nodes, n) {
			stop()
			delete(stoppers, n)
			if err := p.emptyRemovedNode(ctx, n); err != nil {
				p.options.Log.Warn("a removed user plane may go on forwarding; stop it and run msfu unload",
					"node", n.name, "why", err)
			}
		}
	}
}

// startNode keeps a node associated, and watches for its failure, until stop is called.
func (p *Pool) startNode(ctx context.Context, n *node, restore Restorer) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var group sync.WaitGroup
	group.Go(func() { p.keepAssociated(ctx, n, restore) })
	group.Go(func() { p.watchForFailure(ctx, n, restore) })
	return func() {
		cancel()
		group.Wait()
	}
}

// emptyRemovedNode has a node that is not configured any more give up its address and its sessions.
func (p *Pool) emptyRemovedNode(ctx context.Context, n *node) error {
	if _, err := p.request(ctx, n, p.setupRequest(true, netip.Addr{})); err != nil {
		return err
	}
	_, err := p.request(ctx, n, p.endpoint.Sweep())
	return err
}

// sortedNodes returns the nodes, by their addresses.
func (p *Pool) sortedNodes() []*node {
	p.mu.Lock()
	defer p.mu.Unlock()
	return slices.SortedFunc(maps.Values(p.nodes), func(a, b *node) int { return a.addr.Compare(b.addr) })
}

// Ready returns why no configured node can carry bearers, or nil.
func (p *Pool) Ready() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, n := range p.nodes {
		if n.state == up && !isSpare(p.recordOf(n)) {
			return nil
		}
	}
	if len(p.nodes) > 0 {
		return errors.New("no user plane is associated")
	}
	return nil
}
