package e2e

import (
	"context"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	concurrentCallers = 6
	// contendedTMGIs is how many TMGIs the callers work on at a time.
	contendedTMGIs = 12
)

// signallingLoad is callers that work on the same few TMGIs, and the record of their answers.
type signallingLoad struct {
	cluster *clusterRig
	began   time.Time

	mu        sync.Mutex
	histories map[tmgimap.TMGI][]porcupine.Operation
	outcomes  map[outcome]int
	// pool has the TMGIs that the callers take to be allocated, and lastFlows the latest flow of each.
	pool                  []tmgimap.TMGI
	lastFlows             map[tmgimap.TMGI]uint16
	unansweredAllocations int
	restartCounters       map[uint32]bool
}

func newSignallingLoad(cluster *clusterRig) *signallingLoad {
	return &signallingLoad{
		cluster:         cluster,
		began:           time.Now(),
		histories:       map[tmgimap.TMGI][]porcupine.Operation{},
		outcomes:        map[outcome]int{},
		lastFlows:       map[tmgimap.TMGI]uint16{},
		restartCounters: map[uint32]bool{},
	}
}

func (l *signallingLoad) elapsed() time.Duration {
	return time.Since(l.began)
}

// sendRequests is one caller, until ctx is done. One request in five goes to any msfc, such
// as one that does not know yet that it has lost the lead.
func (l *signallingLoad) sendRequests(ctx context.Context, random *rand.Rand) {
	for ctx.Err() == nil {
		to := l.cluster.as.Leader()
		if random.IntN(5) == 0 {
			to = pickOne(random, l.cluster.Controls)
		}
		l.send(to, l.chooseRequest(random))
		time.Sleep(25 * time.Millisecond)
	}
}

func (l *signallingLoad) chooseRequest(random *rand.Rand) exchange {
	l.mu.Lock()
	defer l.mu.Unlock()
	hasRoom := len(l.pool) < contendedTMGIs
	if len(l.pool) == 0 || hasRoom && random.IntN(2) == 0 {
		return exchange{operation: allocate}
	}

	tmgi := pickOne(random, l.pool)
	percentile := random.IntN(100)
	switch {
	case percentile < 45:
		return exchange{operation: activate, tmgi: tmgi}
	case percentile < 75:
		return exchange{operation: deactivate, tmgi: tmgi, flow: max(l.lastFlows[tmgi], 1)}
	case percentile < 95:
		return exchange{operation: refresh, tmgi: tmgi}
	default:
		return exchange{operation: release, tmgi: tmgi}
	}
}

func (e exchange) request() mb2.Request {
	switch e.operation {
	case allocate:
		return mb2.Request{Allocation: &mb2.Allocation{Number: 1}}
	case refresh:
		return refreshRequest(e.tmgi)
	case release:
		return deallocationRequest(e.tmgi)
	case deactivate:
		stop := mb2.BearerRequest{Action: mb2.Stop, TMGI: e.tmgi, Flow: &e.flow}
		return mb2.Request{Bearers: []mb2.BearerRequest{stop}}
	default:
		start := lab.VoiceBearer(1)
		start.TMGI = e.tmgi
		return mb2.Request{Bearers: []mb2.BearerRequest{start}}
	}
}

// The results that a caller may get. Any other fails the test.
var (
	allocationOutcomes = map[mb2.AllocationResult]outcome{
		mb2.AllocationSuccess:     succeeded,
		mb2.AllocationUnknownTMGI: noSuchTMGI,
		mb2.AllocationSystemError: failed,
	}
	deallocationOutcomes = map[mb2.DeallocationResult]outcome{
		mb2.DeallocationSuccess:     succeeded,
		mb2.DeallocationUnknownTMGI: noSuchTMGI,
		mb2.DeallocationSystemError: failed,
	}
	bearerOutcomes = map[mb2.BearerResult]outcome{
		mb2.BearerSuccess:         succeeded,
		mb2.BearerUnknownTMGI:     noSuchTMGI,
		mb2.BearerTMGINotInUse:    noBearer,
		mb2.BearerUnknownFlow:     noSuchFlow,
		mb2.BearerOverlappingArea: overlapping,
		mb2.BearerSystemError:     failed,
	}
)

// readAnswer fills in the exchange. An unexpected result leaves its outcome empty.
func (e *exchange) readAnswer(answer *mb2.Answer) {
	switch e.operation {
	case allocate, refresh:
		e.outcome = allocationOutcomes[answer.Allocation.Result]
		if e.outcome == succeeded {
			e.tmgi = answer.Allocation.TMGIs[0]
		}
	case release:
		e.outcome = deallocationOutcomes[answer.Deallocations[0].Result]
	default:
		bearer := answer.Bearers[0]
		e.outcome = bearerOutcomes[bearer.Result]
		if e.operation == activate && e.outcome == succeeded {
			e.flow = *bearer.Flow
			e.address = bearer.Address
		}
	}
}

func (l *signallingLoad) send(to *lab.Machine, e exchange) {
	ctx, cancel := context.WithTimeout(l.cluster.Context(), 4*time.Second)
	defer cancel()
	calledAt := l.elapsed()
	answer, err := l.cluster.as.At(ctx, to, e.request())
	if lab.HadNoEffect(err) {
		return
	}
	if err != nil {
		e.outcome = unanswered
		l.record(e, calledAt)
		return
	}

	e.readAnswer(answer)
	if e.outcome == "" {
		l.cluster.Errorf("%s of %s was answered with %+v %+v %+v",
			e.operation, e.tmgi, answer.Allocation, answer.Deallocations, answer.Bearers)
		return
	}
	l.mu.Lock()
	l.restartCounters[*answer.RestartCounter] = true
	l.mu.Unlock()
	l.record(e, calledAt)
}

// record adds an exchange to the history of its TMGI.
func (l *signallingLoad) record(e exchange, calledAt time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.outcomes[e.outcome]++

	switch {
	case e.operation == allocate && e.outcome == succeeded:
		l.pool = append(l.pool, e.tmgi)
	case e.operation == allocate:
		// There is no TMGI whose history this could be part of.
		if e.outcome == unanswered {
			l.unansweredAllocations++
		}
		return
	case e.operation == activate && e.outcome == succeeded:
		l.lastFlows[e.tmgi] = e.flow
	case e.outcome == noSuchTMGI:
		l.pool = slices.DeleteFunc(l.pool, func(tmgi tmgimap.TMGI) bool { return tmgi == e.tmgi })
	}

	entry := porcupine.Operation{Input: e, Call: int64(calledAt), Return: int64(l.elapsed())}
	if e.outcome == unanswered {
		entry.Return = math.MaxInt64
	}
	l.histories[e.tmgi] = append(l.histories[e.tmgi], entry)
}
