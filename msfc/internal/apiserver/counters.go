package apiserver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

const (
	// maxUserPlaneQueries is how many requests the API has in flight to the user planes at once. The
	// limit keeps it from crowding out an activation.
	maxUserPlaneQueries = 16
	// counterTimeout is how long a response waits for counters.
	counterTimeout = 4 * time.Second
)

// queryUserPlanes calls query with each index below count, in parallel, and returns the error of each.
func (s *server) queryUserPlanes(ctx context.Context, count int, query func(context.Context, int) error) []error {
	ctx, cancel := context.WithTimeoutCause(ctx, counterTimeout,
		fmt.Errorf("the user plane has not answered within %s", counterTimeout))
	defer cancel()

	errs := make([]error, count)
	var group sync.WaitGroup
	for i := range count {
		errs[i] = s.userPlaneQueries.acquire(ctx)
		if errs[i] != nil {
			continue
		}
		group.Go(func() {
			defer s.userPlaneQueries.release()
			errs[i] = query(ctx, i)
			if errors.Is(errs[i], context.DeadlineExceeded) {
				errs[i] = context.Cause(ctx)
			}
		})
	}
	group.Wait()
	return errs
}

// reading is a bearer's counters at one time, or the reason why there are none.
type reading struct {
	pfcp.Usage
	at time.Time
	// copies has the counters of each copy that the user plane makes.
	copies map[model.CopyID]pfcp.LegUsage
	err    error
}

// copyIDs lists the copies of a leg.
func copyIDs(leg model.Leg) []model.CopyID {
	tunnels := leg.Exit.Tunnels()
	if len(tunnels) == 0 {
		return []model.CopyID{{Target: leg.Target}}
	}
	ids := make([]model.CopyID, len(tunnels))
	for i, tunnel := range tunnels {
		ids[i] = model.CopyID{Target: leg.Target, Tunnel: tunnel}
	}
	return ids
}

// usageOf returns the counters of one copy. The reading may be nil.
func (r *reading) usageOf(id model.CopyID) (pfcp.LegUsage, bool) {
	if r == nil {
		return pfcp.LegUsage{}, false
	}
	usage, found := r.copies[id]
	return usage, found
}

// leg returns the sum of the counters of a leg's copies. If one of those goes through a socket, the
// sum has that one's engine. The reading may be nil.
func (r *reading) leg(leg model.Leg) (sum pfcp.LegUsage, found bool) {
	for _, id := range copyIDs(leg) {
		usage, known := r.usageOf(id)
		if !known {
			return pfcp.LegUsage{}, false
		}
		sum.Sent.Packets += usage.Sent.Packets
		sum.Sent.Bytes += usage.Sent.Bytes
		if sum.Path == "" || usage.WhySockets != "" {
			sum.Path = usage.Path
			sum.WhySockets = usage.WhySockets
		}
	}
	return sum, true
}

// readCounters returns a reading for each bearer. None of them is nil.
func (s *server) readCounters(ctx context.Context, term *Term, bearers []bearerEntry) []*reading {
	readings := make([]*reading, len(bearers))
	v := term.Health.View()
	errs := s.queryUserPlanes(ctx, len(bearers), func(ctx context.Context, i int) (err error) {
		readings[i], err = term.readBearer(ctx, v, bearers[i].Bearer)
		return err
	})
	for i, err := range errs {
		if err != nil {
			readings[i] = &reading{err: err}
		}
	}
	return readings
}

func (t *Term) readBearer(ctx context.Context, v *health.View, b model.Bearer) (*reading, error) {
	switch {
	case b.State == model.Ending:
		return nil, errors.New("the bearer has ended")
	case b.Local != nil:
		return nil, errors.New("the AS sends to its own local user plane")
	case b.Node == "":
		return nil, errors.New("the AS sends straight to the target")
	}
	if err := errIfSilent(v.Node(b)); err != nil {
		return nil, err
	}
	usage, err := t.UserPlanes.Usage(ctx, b)
	if err != nil {
		return nil, err
	}
	copies := b.Copies()
	if len(usage.Legs) != len(copies) {
		return nil, errors.New("the bearer's legs are being changed")
	}

	// The user plane reports the copies in the order in which it was given them.
	byID := map[model.CopyID]pfcp.LegUsage{}
	for i, each := range copies {
		byID[model.CopyID{Target: each.Target, Tunnel: each.Tunnel}] = usage.Legs[i]
	}
	return &reading{Usage: usage, at: time.Now(), copies: byID}, nil
}

// errIfSilent keeps a response from waiting for a user plane that is known not to answer.
func errIfSilent(node userplane.NodeStatus) error {
	isSilent := node.State == health.NodeUp && node.NoEvidence != "" && !node.OldRelease
	if isSilent {
		return fmt.Errorf("user plane %s: %s", node.Name, node.NoEvidence)
	}
	return nil
}

func newCounters(at time.Time, received pfcp.Tally, dropped map[string]uint64) *api.Counters {
	counters := &api.Counters{At: at.UTC(), Received: received, Dropped: map[string]uint64{}}
	maps.Copy(counters.Dropped, dropped)
	return counters
}
