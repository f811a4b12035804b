package userplane

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

type state int

const (
	down state = iota
	// restoring nodes take only bearers that have an address already. A new one
	// might be given the port of one that is not restored yet.
	restoring
	up
)

// node is one MSF-U. All but its address and name need Pool.mu.
type node struct {
	addr netip.AddrPort
	name string
	sais []uint16

	state state
	// since is when it last came up, and why what ended its last association.
	since   time.Time
	why     string
	link    *link
	holding pfcp.Holding
	// silent is since when it does not answer, and refusing since when it cannot serve its
	// address, or zero. An abandoned node has lost its bearers by either.
	silent, refusing time.Time
	abandoned        bool
	// refused is when it last could not serve an address, in the run that has this Recovery Time Stamp.
	refused time.Time
	stamp   uint32
}

func (n *node) failingFor(d time.Duration) bool {
	return slices.ContainsFunc([]time.Time{n.silent, n.refusing}, func(since time.Time) bool { return !since.IsZero() && time.Since(since) >= d })
}

// link is one association. Any doubt about what the node holds ends it: the next
// one restores every stored bearer and sweeps away the rest.
type link struct {
	ctx      context.Context //nolint:containedctx // It is the association's lifetime.
	doubt    context.CancelCauseFunc
	requests sync.WaitGroup
	// sessions holds the node's SEID of each bearer confirmed in this association.
	// It and full need Pool.mu.
	sessions map[model.ID]uint64
	full     bool
}

// announce needs p.mu.
func (p *Pool) announce() {
	close(p.changed)
	p.changed = make(chan struct{})
}

// restart ends a node's association at once, if it has one.
func (p *Pool) restart(n *node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n.link != nil {
		n.link.doubt(errMoved)
		n.state = restoring
		n.link = nil
	}
}

// ended notes why a node has no association.
func (p *Pool) ended(n *node, s state, why error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n.state, n.link, n.why = s, nil, why.Error()
	if errors.Is(why, pfcp.ErrNoResponse) {
		n.state = down
		if n.silent.IsZero() {
			n.silent = time.Now()
		}
	}
	p.announce()
}

// keep associates with a node again and again.
func (p *Pool) keep(ctx context.Context, n *node, restore Restorer) {
	for reported := false; ; {
		wasUp, err := p.associate(ctx, n, restore)
		if ctx.Err() != nil {
			return
		}
		if errors.Is(err, errMoved) {
			continue
		}
		if pfcp.IsFenced(err) {
			err = fmt.Errorf("it has had a later leader of this state: %w", err)
		}
		if wasUp || !reported {
			p.o.Log.Warn("user plane is not associated", "node", n.name, "why", err, "event", "user_plane_down")
		}
		// A node that has just answered is worth waiting for.
		reported = true
		if wasUp && !errors.Is(err, pfcp.ErrNoResponse) {
			continue
		}
		p.ended(n, down, err)
		if !errors.Is(err, pfcp.ErrNoResponse) {
			select {
			case <-time.After(p.o.Heartbeat):
			case <-ctx.Done():
			}
		}
	}
}

// associate runs one association to its end.
func (p *Pool) associate(ctx context.Context, n *node, restore Restorer) (wasUp bool, err error) {
	l := &link{sessions: map[model.ID]uint64{}}
	l.ctx, l.doubt = context.WithCancelCause(ctx)
	defer l.doubt(nil)
	stamp, seats, err := p.setUp(ctx, n, l)
	if err != nil {
		return false, err
	}
	defer func() {
		l.doubt(err)
		err = context.Cause(l.ctx)
		p.ended(n, restoring, err)
		// A request of this association must not be sent again during the next.
		l.requests.Wait()
	}()
	for _, seat := range seats {
		if err := restore(l.ctx, seat); err != nil {
			return false, err
		}
	}
	if _, err := p.ask(l.ctx, n, p.endpoint.Sweep()); err != nil {
		return false, err
	}
	p.mu.Lock()
	if n.link == l {
		n.state = up
		n.since = time.Now()
		p.announce()
	}
	p.mu.Unlock()
	p.o.Log.Info("user plane is associated", "node", n.name, "event", "user_plane_up")
	return true, p.watch(l.ctx, n, stamp)
}

func (p *Pool) claim(assign bool, addr netip.Addr) *pfcp.Message {
	claim := pfcp.Claim{Cluster: p.o.State.Name(), Term: p.o.State.Term(), Assign: assign, Addr: addr}
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.assignee(addr, nil)
	if n != nil {
		claim.Advertise = p.record(n).Advertise
	}
	return p.endpoint.Claim(claim)
}

// setUp claims a node, has it serve the address that it should, and gives it l. It
// returns the node's Recovery Time Stamp, and the seats whose bearers are to be applied.
func (p *Pool) setUp(ctx context.Context, n *node, l *link) (stamp uint32, seats []string, err error) {
	var wanted netip.Addr
	for round := 0; ; round++ {
		response, err := p.ask(ctx, n, p.claim(round > 0, wanted))
		_, refused := errors.AsType[*pfcp.Error](err)
		if refused && wanted.IsValid() && !pfcp.IsFenced(err) {
			p.noteRefusal(n)
			return 0, nil, fmt.Errorf("it cannot serve %s, and its log says why: %w", wanted, err)
		} else if err != nil {
			return 0, nil, err
		}
		stamp, noStamp := response.Stamp()
		holding, err := response.Holding()
		if err = errors.Join(noStamp, err); err != nil {
			return 0, nil, err
		}
		p.noteRun(n, stamp)
		// A floating address is assigned even if it is served, which has it announced again.
		was, now, done, err := p.install(n, holding, round > 0 || len(holding.CanTake) == 0, l)
		// The bearers of a seat that the node can no longer fill are applied too, and so end.
		for _, seat := range []string{was.Seat, now.Seat} {
			if seat != "" && !slices.Contains(seats, seat) {
				seats = append(seats, seat)
			}
		}
		if err != nil || done {
			return stamp, seats, err
		}
		if round == 2 {
			return 0, nil, fmt.Errorf("it serves %s, and not %s as it was asked to", holding.Addr, now.Addr)
		}
		wanted = now.Addr
		if holding.Addr.IsValid() && holding.Addr != wanted && p.handOver(ctx, n, holding.Addr) {
			wanted = holding.Addr
		}
	}
}

// noteRun forgives a node that has restarted, and so may have been mended.
func (p *Pool) noteRun(n *node, stamp uint32) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n.stamp != stamp {
		n.stamp = stamp
		n.refused = time.Time{}
	}
}

func (p *Pool) noteRefusal(n *node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n.refused = time.Now()
	if n.refusing.IsZero() {
		n.refusing = n.refused
	}
}

// install stores what a node is to do, and gives it l if it is told and doing that.
func (p *Pool) install(n *node, holding pfcp.Holding, told bool, l *link) (was, now store.Node, done bool, err error) {
	p.seating.Lock()
	defer p.seating.Unlock()
	p.mu.Lock()
	was = p.record(n)
	p.mu.Unlock()
	records := p.seat(n, holding)
	now = records[0]
	// A failing disk must not keep bearers from a node that has no address to gain or lose.
	if err := p.put(records...); err != nil && (now.Seat != was.Seat || now.Floating && now.Addr != was.Addr) {
		return was, now, false, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	n.holding, done = holding, told && now.Addr == holding.Addr
	if done {
		n.state = restoring
		n.link = l
		n.refusing = time.Time{}
		n.abandoned = false
		p.announce()
	}
	return was, now, done, nil
}

// watch sends heartbeats until the node restarts or falls silent.
func (p *Pool) watch(ctx context.Context, n *node, stamp uint32) error {
	for {
		select {
		case <-time.After(p.o.Heartbeat):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
		response, err := p.endpoint.Request(ctx, n.addr, p.endpoint.Heartbeat())
		if err != nil {
			return err
		}
		if now, err := response.Stamp(); err != nil {
			return fmt.Errorf("heartbeat: %w", err)
		} else if now != stamp {
			return errors.New("it has restarted")
		}
	}
}

// ask returns the response to a request if it is an acceptance. MSF-U has its own fence,
// but knows of a new leader only once that has reached it.
func (p *Pool) ask(ctx context.Context, n *node, request *pfcp.Message) (*pfcp.Message, error) {
	if err := p.o.State.Confirm(ctx); err != nil {
		return nil, err
	}
	response, err := p.endpoint.Request(ctx, n.addr, request)
	if err != nil {
		return nil, err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	n.silent, n.abandoned = time.Time{}, n.abandoned && !n.refusing.IsZero()
	return response, response.Err()
}
