package userplane

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
)

type state int

const (
	down state = iota
	// restoring nodes take only bearers that have an address already. A new one
	// might be given the port of one that is not restored yet.
	restoring
	up
)

// node is one MSF-U. Its state and link need Pool.mu.
type node struct {
	addr  netip.AddrPort
	name  string
	state state
	link  *link
}

// link is one association. Any doubt about what the node holds ends it: the next
// one restores every stored bearer and sweeps away the rest.
type link struct {
	ctx      context.Context //nolint:containedctx // It is the association's lifetime.
	doubt    context.CancelCauseFunc
	requests sync.WaitGroup
	// sessions holds the node's SEID of each bearer confirmed in this association.
	// It and full need Pool.mu.
	sessions map[bearer.ID]uint64
	full     bool
}

func (l *link) load() int {
	if l.full {
		return 1<<30 + len(l.sessions)
	}
	return len(l.sessions)
}

func (p *Pool) set(n *node, s state, l *link) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n.state, n.link = s, l
	close(p.changed)
	p.changed = make(chan struct{})
}

// keep associates with a node again and again.
func (p *Pool) keep(ctx context.Context, n *node, restore func(context.Context, string) error) {
	for reported := false; ; {
		wasUp, err := p.associate(ctx, n, restore)
		if ctx.Err() != nil {
			return
		}
		if wasUp || !reported {
			p.o.Log.Warn("user plane is not associated", "node", n.name, "why", err)
		}
		// A node that has just answered is worth waiting for.
		if reported = true; wasUp && !errors.Is(err, pfcp.ErrNoResponse) {
			continue
		}
		p.set(n, down, nil)
		if !errors.Is(err, pfcp.ErrNoResponse) {
			select {
			case <-time.After(p.o.Heartbeat):
			case <-ctx.Done():
			}
		}
	}
}

// associate runs one association to its end.
func (p *Pool) associate(ctx context.Context, n *node, restore func(context.Context, string) error) (wasUp bool, err error) {
	response, err := p.ask(ctx, n, p.endpoint.Associate())
	if err != nil {
		return false, err
	}
	stamp, err := response.Stamp()
	if err != nil {
		return false, err
	}
	l := &link{sessions: map[bearer.ID]uint64{}}
	l.ctx, l.doubt = context.WithCancelCause(ctx)
	p.set(n, restoring, l)
	defer func() {
		l.doubt(err)
		if err = context.Cause(l.ctx); errors.Is(err, pfcp.ErrNoResponse) {
			p.set(n, down, nil)
		} else {
			p.set(n, restoring, nil)
		}
		// A request of this association must not be sent again during the next.
		l.requests.Wait()
	}()
	if err := restore(l.ctx, n.name); err != nil {
		return false, err
	}
	if _, err := p.ask(l.ctx, n, p.endpoint.Sweep()); err != nil {
		return false, err
	}
	p.set(n, up, l)
	p.o.Log.Info("user plane is associated", "node", n.name)
	return true, p.watch(l.ctx, n, stamp)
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

// ask returns the response to a request if it is an acceptance.
func (p *Pool) ask(ctx context.Context, n *node, request *pfcp.Message) (*pfcp.Message, error) {
	response, err := p.endpoint.Request(ctx, n.addr, request)
	if err == nil {
		err = response.Err()
	}
	return response, err
}
