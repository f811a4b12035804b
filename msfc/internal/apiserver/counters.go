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
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// maxUserPlaneQueries is how many requests the API has in flight to the user planes at once. The
	// limit keeps it from crowding out an activation.
	maxUserPlaneQueries = 16
	// counterTimeout is how long a response waits for counters.
	counterTimeout = 4 * time.Second
)

// queryUserPlanes calls query with each index below count, in parallel, and returns the error of each.
func (s *server) queryUserPlanes(
	ctx context.Context, count int, timeout time.Duration, query func(context.Context, int) error,
) []error {
	ctx, cancel := context.WithTimeoutCause(ctx, timeout,
		fmt.Errorf("the user plane has not answered within %s", timeout))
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
	// legs has the counters of each leg by the name of its target.
	legs map[string]pfcp.LegUsage
	err  error
}

// leg returns the counters of the leg to a target. The reading may be nil.
func (r *reading) leg(target string) (pfcp.LegUsage, bool) {
	if r == nil {
		return pfcp.LegUsage{}, false
	}
	usage, found := r.legs[target]
	return usage, found
}

// readCounters returns a reading for each bearer. None of them is nil.
func (s *server) readCounters(
	ctx context.Context, term *Term, bearers []bearerEntry, timeout time.Duration,
) []*reading {
	readings := make([]*reading, len(bearers))
	errs := s.queryUserPlanes(ctx, len(bearers), timeout, func(ctx context.Context, i int) (err error) {
		readings[i], err = term.readBearer(ctx, bearers[i].Bearer)
		return err
	})
	for i, err := range errs {
		if err != nil {
			readings[i] = &reading{err: err}
		}
	}
	return readings
}

func (t *Term) readBearer(ctx context.Context, b model.Bearer) (*reading, error) {
	switch {
	case b.State == model.Ending:
		return nil, errors.New("the bearer has ended")
	case b.Node == "":
		return nil, errors.New("the AS sends straight to the target")
	}
	usage, err := t.UserPlanes.Usage(ctx, b)
	if err != nil {
		return nil, err
	}
	if len(usage.Legs) != len(b.Copies()) {
		return nil, errors.New("the bearer's legs are being changed")
	}

	// The user plane knows only the legs that carry media, and reports them in the bearer's order.
	legs := map[string]pfcp.LegUsage{}
	for _, leg := range b.Legs {
		if b.State == model.Active && leg.CarriesMedia() {
			next := len(legs)
			legs[leg.Target] = usage.Legs[next]
		}
	}
	return &reading{Usage: usage, at: time.Now(), legs: legs}, nil
}

func newCounters(at time.Time, received pfcp.Tally, dropped map[string]uint64) *api.Counters {
	counters := &api.Counters{At: at.UTC(), Received: received, Dropped: map[string]uint64{}}
	maps.Copy(counters.Dropped, dropped)
	return counters
}
