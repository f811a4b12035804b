package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxCalls is the most concurrent calls to one target or user plane that requests are waiting for.
	// Other work has a limit of its own, maxBackgroundCalls, so a request never waits behind a backlog.
	maxCalls           = 128
	maxBackgroundCalls = 64
	// drainTime is how long a shutdown waits for the calls under way. If the answer to an Open is
	// never read, the session may stay in its network for good.
	drainTime = 5 * time.Second
)

// Rules knows what is desired, and takes the results. Package bearer implements it.
type Rules interface {
	// BeginCall returns the next call that is due to a target's network for a TMGI, if there is one of
	// at least minPriority. The caller must then report its result with EndCall.
	BeginCall(target string, tmgi tmgimap.TMGI, minPriority Priority) (Call, bool)
	EndCall(Call, error)
	// BeginForwarding and EndForwarding are the same for a bearer's user plane.
	BeginForwarding(id model.ID) (Forwarding, bool)
	EndForwarding(Forwarding, ForwardingResult)
	// Observe reads a driver's present report on a leg. If store is set, it returns only once that is
	// stored and the media has followed, as [target.Reports] promises.
	Observe(ctx context.Context, target string, id model.ID, store bool) error
}

// UserPlane forwards the media of bearers.
type UserPlane interface {
	// Pick names the node for a new bearer. It may wait a moment for one to be restored.
	Pick(ctx context.Context, extent area.Extent) (node string, err error)
	// Has reports whether a node is configured.
	Has(node string) bool
	// Apply makes b.Node forward as b says. If b has no Ingress yet, it chooses one, and then
	// leaves nothing behind if it fails.
	Apply(ctx context.Context, b model.Bearer) (model.Ingress, error)
	// Remove ends the forwarding, now or when the node is next reached.
	Remove(ctx context.Context, b model.Bearer)
}

// LegFaults says why each leg of a bearer is not healthy, by the name of its target. It may ask the user plane.
type LegFaults func(ctx context.Context, b model.Bearer) (map[string]string, error)

// Delivery holds the queues of all targets and user planes. It is the [target.Reports] of every driver.
type Delivery struct {
	rules     Rules
	userPlane UserPlane
	legFaults LegFaults
	workers   *Workers

	mu      sync.Mutex
	targets map[string]*Target
	nodes   map[string]*Queue[model.ID]
}

// New returns a delivery that works until [Delivery.Close]. legFaults may be nil, and then finds none.
func New(rules Rules, userPlane UserPlane, legFaults LegFaults) *Delivery {
	return &Delivery{
		rules:     rules,
		userPlane: userPlane,
		legFaults: legFaults,
		workers:   NewWorkers(),
		targets:   map[string]*Target{},
		nodes:     map[string]*Queue[model.ID]{},
	}
}

// Close stops all work. It does not wait for the calls to a target that is down.
func (d *Delivery) Close() {
	d.mu.Lock()
	for _, t := range d.targets {
		if t.Down() != nil {
			t.cancelCalls()
		}
	}
	d.mu.Unlock()
	d.workers.Stop(drainTime)
}

// Target returns the queue and the health of a signalled target.
func (d *Delivery) Target(name string) *Target {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.targets[name] == nil {
		d.targets[name] = newTarget(name, d.rules, d.workers)
	}
	return d.targets[name]
}

// RemoveTarget drops the queue and the health of a target that is no longer configured.
func (d *Delivery) RemoveTarget(name string) {
	d.mu.Lock()
	defer d.mu.Unlock()
	delete(d.targets, name)
}

// Reachable implements [target.Reports].
func (d *Delivery) Reachable(target string, err error) { d.Target(target).setReachable(err) }

// Changed implements [target.Reports].
func (d *Delivery) Changed(target string, id model.ID) {
	d.Target(target).observations.Add(id, Background)
}

// Store implements [target.Reports].
func (d *Delivery) Store(ctx context.Context, target string, id model.ID) error {
	return d.rules.Observe(ctx, target, id, true)
}

// ForwardingAction is what a user plane is asked to do.
type ForwardingAction uint8

// Apply and Remove stand for the methods of [UserPlane], and CheckHealth for [LegFaults].
const (
	NoAction ForwardingAction = iota
	Apply
	Remove
	CheckHealth
)

// Forwarding is one request to a bearer's user plane.
type Forwarding struct {
	Action ForwardingAction
	Bearer model.Bearer
}

// ForwardingResult is the result of a [Forwarding].
type ForwardingResult struct {
	Ingress model.Ingress
	// Faults is the result of [LegFaults].
	Faults map[string]string
	Err    error
}

// Forward queues an update of a bearer's user plane. A node that is unavailable needs no
// back-off here: its calls fail at once, and its bearers are restored when it returns.
func (d *Delivery) Forward(tenant Tenant, node string, id model.ID, p Priority) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.nodes[node] == nil {
		d.nodes[node] = NewQueue(d.workers, maxBackgroundCalls, maxCalls, d.forward)
	}
	d.nodes[node].AddFor(tenant, id, p)
}

func (d *Delivery) forward(ctx context.Context, id model.ID, _ Priority) {
	job, due := d.rules.BeginForwarding(id)
	if !due {
		return
	}
	var result ForwardingResult
	switch job.Action {
	case Apply:
		result.Ingress, result.Err = d.userPlane.Apply(ctx, job.Bearer)
	case Remove:
		d.userPlane.Remove(ctx, job.Bearer)
	case CheckHealth:
		if d.legFaults != nil {
			result.Faults, result.Err = d.legFaults(ctx, job.Bearer)
		}
	}
	d.rules.EndForwarding(job, result)
}
