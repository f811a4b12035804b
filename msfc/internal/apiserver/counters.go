package apiserver

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxQuestions is how many the API has out at the user planes at once, so that it
	// cannot crowd out an activation.
	maxQuestions = 16
	// countingTime is how long an answer waits for counters.
	countingTime = 4 * time.Second
	// pathAge is how long the state of the paths is believed, and how long it is waited for.
	pathAge  = time.Second
	maxPaths = 1024
)

// ask puts n questions to the user planes, and returns the error of each.
func (s *server) ask(ctx context.Context, n int, patience time.Duration, question func(context.Context, int) error) []error {
	ctx, cancel := context.WithTimeoutCause(ctx, patience, fmt.Errorf("the user plane has not answered within %s", patience))
	defer cancel()
	faults := make([]error, n)
	var group sync.WaitGroup
	for i := range n {
		faults[i] = s.questions.acquire(ctx)
		if faults[i] != nil {
			continue
		}
		group.Go(func() {
			defer s.questions.release()
			faults[i] = question(ctx, i)
			if errors.Is(faults[i], context.DeadlineExceeded) {
				faults[i] = context.Cause(ctx)
			}
		})
	}
	group.Wait()
	return faults
}

// reading is a bearer's counters at one time, or why there are none.
type reading struct {
	pfcp.Usage
	at   time.Time
	legs map[string]pfcp.LegUsage
	err  error
}

// leg takes a nil reading too.
func (r *reading) leg(target string) (used pfcp.LegUsage, found bool) {
	if r != nil {
		used, found = r.legs[target]
	}
	return used, found
}

func (s *server) read(ctx context.Context, t *Term, bearers []held, patience time.Duration) []*reading {
	readings := make([]*reading, len(bearers))
	for i, err := range s.ask(ctx, len(bearers), patience, func(ctx context.Context, i int) (err error) {
		readings[i], err = t.read(ctx, bearers[i].Bearer)
		return err
	}) {
		if err != nil {
			readings[i] = &reading{err: err}
		}
	}
	return readings
}

func (t *Term) read(ctx context.Context, b model.Bearer) (*reading, error) {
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
	r := &reading{Usage: usage, at: time.Now(), legs: map[string]pfcp.LegUsage{}}
	for _, leg := range b.Legs {
		if b.State == model.Active && leg.Carries() {
			r.legs[leg.Target] = usage.Legs[len(r.legs)]
		}
	}
	return r, nil
}

func counters(at time.Time, received pfcp.Tally, dropped map[string]uint64) *api.Counters {
	c := &api.Counters{At: at.UTC(), Received: received, Dropped: map[string]uint64{}}
	maps.Copy(c.Dropped, dropped)
	return c
}

// path is the way from a user plane to a target. The legs that share one are up or down
// together, so one bearer can speak for thousands. The target stands for its source and for
// a fixed port, and the QCI for a DSCP, since the host may route by each of those.
type path struct {
	node, target string
	to           netip.Addr
	qci          uint8
}

func pathOf(node string, b model.Bearer, leg model.Leg) path {
	return path{node, leg.Target, leg.Exit.Tunnel.Addr(), b.QoS.QCI}
}

// paths remembers which are down, and why.
type paths struct {
	mu   sync.Mutex
	at   time.Time
	down map[path]string
}

// downPaths returns a map that is never changed.
func (s *server) downPaths(ctx context.Context, t *Term) map[path]string {
	p := &s.paths
	p.mu.Lock()
	defer p.mu.Unlock()
	if time.Since(p.at) < pathAge {
		return p.down
	}
	var samples []held
	down := map[path]string{}
	for b := range t.everyBearer(tmgimap.TMGI{}) {
		node := t.nodeOf(b.Bearer)
		known := len(down)
		for _, leg := range b.Legs {
			way := pathOf(node, b.Bearer, leg)
			if node != "" && b.State == model.Active && leg.Carries() && known < maxPaths {
				down[way] = p.down[way] // It stands until a user plane says otherwise.
			}
		}
		if len(down) > known {
			samples = append(samples, b)
		}
	}
	// Others wait for this too, so it goes on if its own client leaves.
	for i, r := range s.read(context.WithoutCancel(ctx), t, samples, pathAge) {
		for _, leg := range samples[i].Legs {
			if used, found := r.leg(leg.Target); found {
				down[pathOf(t.nodeOf(samples[i].Bearer), samples[i].Bearer, leg)] = used.Down
			}
		}
	}
	p.at = time.Now()
	p.down = down
	return down
}
