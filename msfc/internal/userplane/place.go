package userplane

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// restorePatience is how long a new bearer waits for a node that is being restored.
const restorePatience = 3 * time.Second

// Pick implements [delivery.UserPlane].
func (p *Pool) Pick(ctx context.Context, extent area.Extent) (string, error) {
	for deadline := time.Now().Add(restorePatience); ; {
		seat, coming, changed := p.best(extent)
		if seat != "" {
			return seat, nil
		}
		if coming {
			select {
			case <-changed:
				continue
			case <-time.After(time.Until(deadline)):
			case <-ctx.Done():
			}
		}
		return "", fmt.Errorf("%w: none of the %d configured is associated and takes new bearers", model.ErrUnavailable, len(p.list()))
	}
}

// best returns the seat that suits a new bearer most. If there is none it says whether
// one is coming.
func (p *Pool) best(extent area.Extent) (seat string, coming bool, changed <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var least [3]int
	for _, n := range p.nodes {
		record := p.record(n)
		if record.Seat == "" || record.Drained {
			continue
		}
		coming = coming || n.state == restoring
		if n.state != up {
			continue
		}
		cost := n.cost(extent)
		if seat == "" || slices.Compare(cost[:], least[:]) < 0 {
			seat = record.Seat
			least = cost
		}
	}
	return seat, coming, p.changed
}

// cost ranks a node by whether it is full, then by area, then by load. An area is only
// a preference, since a bearer on a distant node is better than none.
func (n *node) cost(extent area.Extent) (cost [3]int) {
	if n.link.full {
		cost[0] = 1
	}
	switch {
	case len(n.sais) == 0:
		cost[1] = 1
	case extent.Within(n.sais):
	default:
		cost[1] = 2
	}
	cost[2] = len(n.link.sessions)
	return cost
}
