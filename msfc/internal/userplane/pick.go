package userplane

import (
	"context"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// restoreTimeout is how long a new bearer waits for a node that is being restored.
const restoreTimeout = 3 * time.Second

// Pick implements [delivery.UserPlane]. It returns the user-plane ID for a new bearer.
func (p *Pool) Pick(ctx context.Context, extent area.Extent) (string, error) {
	deadline := time.Now().Add(restoreTimeout)
	for {
		userPlaneID, anyRestoring, changed := p.bestFor(extent)
		if userPlaneID != "" {
			return userPlaneID, nil
		}
		if !anyRestoring || !waitForChange(ctx, changed, deadline) {
			return "", fmt.Errorf("%w: none of the %d configured is associated and takes new bearers",
				model.ErrUnavailable, len(p.sortedNodes()))
		}
	}
}

// waitForChange reports whether changed is closed in time.
func waitForChange(ctx context.Context, changed <-chan struct{}, deadline time.Time) bool {
	select {
	case <-changed:
		return true
	case <-time.After(time.Until(deadline)):
		return false
	case <-ctx.Done():
		return false
	}
}

// bestFor returns the user-plane ID that suits a new bearer best, or "". It also says whether
// a node is being restored, and gives the channel on which to wait for that.
func (p *Pool) bestFor(extent area.Extent) (userPlaneID string, anyRestoring bool, changed <-chan struct{}) {
	p.mu.Lock()
	defer p.mu.Unlock()
	var best rank
	for _, n := range p.nodes {
		record := p.recordOf(n)
		if isSpare(record) || record.Drained {
			continue
		}
		if n.state == restoring {
			anyRestoring = true
		}
		if n.state != up {
			continue
		}
		candidate := n.rankFor(extent)
		if userPlaneID == "" || candidate.isBetterThan(best) {
			userPlaneID = record.UserPlaneID
			best = candidate
		}
	}
	return userPlaneID, anyRestoring, p.changed
}

// areaFit says how well the SAIs of a node suit a bearer. Less is better. An area is only a
// preference, since a bearer on a distant node is better than none.
type areaFit int

const (
	ownArea areaFit = iota
	anyArea
	otherArea
)

// rank orders nodes by whether they are full, then by area, and then by load.
type rank struct {
	full    bool
	fit     areaFit
	bearers int
}

func (n *node) rankFor(extent area.Extent) rank {
	fit := otherArea
	if len(n.sais) == 0 {
		fit = anyArea
	} else if extent.Within(n.sais) {
		fit = ownArea
	}
	return rank{full: n.association.full, fit: fit, bearers: len(n.association.seids)}
}

func (r rank) isBetterThan(other rank) bool {
	if r.full != other.full {
		return other.full
	}
	if r.fit != other.fit {
		return r.fit < other.fit
	}
	return r.bearers < other.bearers
}
