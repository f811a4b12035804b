package userplane

import (
	"context"
	"fmt"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// refresh is shared by calls of [Pool.RefreshEvidence]. Its err is set before done is closed.
type refresh struct {
	done chan struct{}
	err  error
}

// RefreshEvidence returns once [Pool.Evidence] has all that a bearer's node knew when it was called. Calls
// that are made at about the same time share one poll.
func (p *Pool) RefreshEvidence(ctx context.Context, b model.Bearer) error {
	a, awaited, err := p.requestRefresh(b.Node)
	if err != nil {
		return err
	}
	select {
	case <-awaited.done:
		return awaited.err
	case <-a.ctx.Done():
		return notAssociatedError(p.NodeOf(b))
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (p *Pool) requestRefresh(userPlaneID string) (*association, *refresh, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	n := p.nodeWithID(userPlaneID)
	if n == nil {
		return nil, nil, ErrUnknownNode
	}
	a := n.association
	switch {
	case a == nil:
		return nil, nil, notAssociatedError(n.name)
	case !a.givesEvidence, a.whyStale == whySilent:
		return nil, nil, noEvidenceError(n, a.whyStale)
	case a.nextRefresh == nil:
		a.nextRefresh = &refresh{done: make(chan struct{})}
		a.wake.Notify()
	}
	return a, a.nextRefresh, nil
}

func noEvidenceError(n *node, why string) error { return fmt.Errorf("user plane %s: %s", n.name, why) }

func (p *poller) endRefreshes(err error) {
	for _, each := range p.refreshes {
		each.err = err
		close(each.done)
	}
	p.refreshes = nil
}
