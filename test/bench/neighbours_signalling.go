package bench

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
)

const (
	modestHost = "modest.example.net"
	greedyHost = "greedy.example.net"
	agentHost  = "agent.example.net"

	// Each area has a target of its own. The first ones are those of the calls that are timed.
	timedAreas      = 2
	modestArea      = timedAreas + 1
	greedyArea      = timedAreas + 2
	otherGreedyArea = timedAreas + 3

	activationGap = 10 * time.Millisecond
	healthGap     = 100 * time.Millisecond
	// A request that takes longer than its timeout has failed. msfc gives up after 10 s.
	activationTimeout = 12 * time.Second
	healthTimeout     = 3 * time.Second
)

// signallingNeighbours measures a modest AS beside each neighbour that is greedy in the control plane.
func (r *Report) signallingNeighbours(ctx context.Context, o Options) error {
	// A full run includes the moment at which the requests that have waited 10 s are refused, and sent again.
	length := 12 * time.Second
	if o.Quick {
		length = time.Second
	}
	for _, load := range signallingLoads() {
		if err := r.measureBeside(ctx, o, load, length); err != nil {
			return fmt.Errorf("activations beside the neighbour %s: %w", load.name, err)
		}
	}
	return nil
}

// measureBeside has a lab of its own, so that no backlog is left from the case before.
func (r *Report) measureBeside(ctx context.Context, o Options, load signallingLoad, length time.Duration) (err error) {
	l, err := lab.New(ctx, o.Lab)
	if err != nil {
		return err
	}
	defer closeLab(l, &err)
	modest, greedy, err := startWithTwoServers(ctx, l, load.viaAgent)
	if err != nil {
		return err
	}
	calls, err := openBothKindsOfCall(ctx, l)
	if err != nil {
		return err
	}
	loadCtx, stopLoad := context.WithCancel(ctx)
	defer greedy.workers.Wait()
	defer stopLoad()
	if err := load.prepare(greedy, loadCtx); err != nil {
		return err
	}

	began := time.Now()
	close(greedy.begin)
	greedy.awaitArrival(ctx)
	row, talkErr := probe(ctx, l, modest, calls, length)
	served := greedyOperations(ctx, l)
	row.Neighbour = load.name
	row.NeighbourPerSecond = served / time.Since(began).Seconds()
	r.Neighbours.Activations = append(r.Neighbours.Activations, row)
	if err := errors.Join(talkErr, ctx.Err(), greedy.conn.Err()); err != nil {
		return err
	}

	if err := r.addVoice(ctx, l, load.name, calls); err != nil {
		return err
	}
	return l.MSFC.Kill() // An orderly stop would work on the backlog for 5 s.
}

// probe has the modest AS activate bearers and talk, and asks for msfc's health, all at the same time.
func probe(
	ctx context.Context, l *lab.Lab, modest sender, calls []*timedCall, length time.Duration,
) (NeighbourActivations, error) {
	activate := func(ctx context.Context) error {
		_, err := modest.do(ctx, lab.VoiceBearer(modestArea))
		return err
	}
	askHealth := func(ctx context.Context) error {
		_, err := l.MSFC.Get(ctx, "/healthz")
		return err
	}

	var activations, health timings
	var probes sync.WaitGroup
	probes.Go(func() { activations = timeRequests(ctx, length, activationGap, activationTimeout, activate) })
	probes.Go(func() { health = timeRequests(ctx, length, healthGap, healthTimeout, askHealth) })
	frames := int(length * voiceRate / time.Second)
	err := talkOnCalls(ctx, l, calls, frames)
	probes.Wait()

	return NeighbourActivations{
		Samples:         len(activations.times),
		Failures:        activations.failures,
		P50Millis:       quantileMillis(activations.times, 0.5),
		P99Millis:       quantileMillis(activations.times, 0.99),
		HealthFailures:  health.failures,
		HealthMaxMillis: quantileMillis(health.times, 1),
	}, err
}

// openBothKindsOfCall returns a plain call, and one with ROHC.
func openBothKindsOfCall(ctx context.Context, l *lab.Lab) ([]*timedCall, error) {
	as, err := l.Connect(ctx, mb2.ClientOptions{})
	if err != nil {
		return nil, err
	}
	l.Defer(as.Close)
	var calls []*timedCall
	for area := uint16(1); area <= timedAreas; area++ {
		call, err := openTimedCall(ctx, l, as, area, area == timedAreas)
		if err != nil {
			return nil, err
		}
		l.Defer(call.receiver.Close)
		calls = append(calls, call)
	}
	return calls, nil
}

func (r *Report) addVoice(ctx context.Context, l *lab.Lab, neighbour string, calls []*timedCall) error {
	if neighbour == alone {
		return nil // mediaNeighbours adds that row.
	}
	engine, err := l.Engine(ctx)
	if err != nil {
		return err
	}
	for i, kind := range []string{"plain", "rohc"} {
		row, err := summarizeCalls(kind, calls[i:i+1])
		if err != nil {
			return err
		}
		row.Neighbour = neighbour
		row.Engine = engine
		r.Neighbours.Voice = append(r.Neighbours.Voice, row)
	}
	return nil
}

// greedyOperations counts the operations of the kinds that only the greedy AS asks for.
// It is 0 if the admin port does not answer.
func greedyOperations(ctx context.Context, l *lab.Lab) float64 {
	ctx, cancel := context.WithTimeout(ctx, healthTimeout)
	defer cancel()
	metrics, err := l.MSFC.Metrics(ctx)
	if err != nil {
		return 0
	}
	return metrics[`msfc_mb2_operations_total{operation="modify",result="success"}`] +
		metrics[`msfc_mb2_operations_total{operation="deallocate",result="unknown_tmgi"}`]
}

func startWithTwoServers(ctx context.Context, l *lab.Lab, viaAgent bool) (modest sender, greedy *greedyAS, err error) {
	setTargetPerArea(l, otherGreedyArea)
	peers := []string{
		fmt.Sprintf("{host: %s, from: [%s]}", lab.ASHost, l.AS.Addr),
		fmt.Sprintf("{host: %s, from: [%s], agent: true}", agentHost, l.AS.Addr),
		fmt.Sprintf("{host: %s, from: [%s], via: [%s]}", modestHost, l.AS.Addr, agentHost),
		fmt.Sprintf("{host: %s, from: [%s], via: [%s]}", greedyHost, l.AS.Addr, agentHost),
	}
	l.MSFC.Set("diameter.peers", yamlList(peers))
	if err := l.Start(ctx); err != nil {
		return sender{}, nil, err
	}
	if viaAgent {
		conn, err := connectAs(ctx, l, agentHost)
		return newSender(conn, modestHost), newGreedyAS(l, conn), err
	}
	modestConn, modestErr := connectAs(ctx, l, modestHost)
	greedyConn, greedyErr := connectAs(ctx, l, greedyHost)
	return newSender(modestConn, modestHost), newGreedyAS(l, greedyConn), errors.Join(modestErr, greedyErr)
}

// timings holds the time of each request, also of those that failed.
type timings struct {
	times    []time.Duration
	failures int
}

// timeRequests begins a request after each gap, whether or not the last has ended.
// So a stall shows in every request that meets it.
func timeRequests(
	ctx context.Context, length, gap, timeout time.Duration, request func(context.Context) error,
) timings {
	times := make([]time.Duration, length/gap)
	var failures atomic.Int64
	var requests sync.WaitGroup
	first := time.Now()
	for i := range times {
		due := first.Add(time.Duration(i) * gap)
		time.Sleep(time.Until(due))
		requests.Go(func() {
			ctx, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			began := time.Now()
			if err := request(ctx); err != nil {
				failures.Add(1)
			}
			times[i] = time.Since(began)
		})
	}
	requests.Wait()
	return timings{times: times, failures: int(failures.Load())}
}
