package store

import (
	"context"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
)

// standbyMeasureInterval is how often a standby measures the space in etcd.
const standbyMeasureInterval = 5 * time.Second

// StandbySpace returns the room in etcd as it was last measured during [Cluster.Lead], and why etcd takes no
// new bearers if it is full.
func (c *Cluster) StandbySpace() (Space, error) {
	last := c.spaceState.ofStandby.Load()
	if last == nil {
		return Space{}, nil
	}
	space := last.space(0)
	return space, space.full
}

// measureAsStandby measures in the background, so that a silent member delays no takeover.
func (c *Cluster) measureAsStandby(ctx context.Context) (stop func()) {
	// It has its own cache of the quotas, since a campaign may measure at the same time.
	shared := c.members
	own := &members{endpoints: shared.endpoints, clients: shared.clients, tls: shared.tls}
	own.quotas = make([]knownQuota, len(shared.endpoints))

	ctx, cancel := context.WithCancel(ctx)
	var measuring sync.WaitGroup
	measuring.Go(func() {
		defer c.spaceState.ofStandby.Store(nil)
		for {
			measured := own.usage(ctx, c.options.Lease/2)
			c.spaceState.ofStandby.Store(&measured)
			if !backoff.Sleep(ctx, standbyMeasureInterval) {
				return
			}
		}
	})
	return func() {
		cancel()
		measuring.Wait()
	}
}
