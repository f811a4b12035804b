package e2e

import (
	"context"
	"flag"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

// The fault suite runs signalling and voice through a gateway while its machines are killed,
// paused and cut off. Afterward it checks the lost packets against the faults, and the answers
// against a model of a gateway that never fails.

var (
	faultCount = flag.Int("faults", 16, "how many faults each of TestFaults… injects; 16 is one of each kind")
	faultSeed  = flag.Uint64("seed", 1, "the seed of the faults; with an odd one, the core issues the TMGIs")
)

func TestFaultsInACluster(t *testing.T) {
	c := newClusterRig(t, lab.ClusterOptions{Controls: 3, Users: 3, Spares: 1})
	// More than half of the faults then last longer than the lease, and a quarter longer than a spare waits.
	const longestFault = 5 * time.Second
	runWithFaults(c, longestFault, (*chaosRun).clusterFaults)
}

func TestFaultsOnOneMachine(t *testing.T) {
	c := newClusterRig(t, oneOfEach)
	c.Set("state.etcd", "null")
	runWithFaults(c, 100*time.Millisecond, (*chaosRun).singleMachineFaults)
}

// chaosRun is one run of the fault suite.
type chaosRun struct {
	*clusterRig
	core  *lab.FiveG
	load  *signallingLoad
	calls *clusterCalls
	// random chooses the faults, their victims and their lengths.
	random *rand.Rand
	// upcoming is the rest of a shuffled list of the kinds of fault, so that each comes as often as the others.
	upcoming []int
	rounds   []faultRound
}

// faultRound is one or two faults at once, from their start until the gateway has recovered.
type faultRound struct {
	names      []string
	start, end time.Time
	losesMedia bool
}

// faultKinds returns one fault of each kind.
type faultKinds func(run *chaosRun, leader *lab.Machine) []fault

// runWithFaults injects faults under signalling and voice, and checks all that came of it.
func runWithFaults(c *clusterRig, longestFault time.Duration, kinds faultKinds) {
	core, err := c.AddCore(standin.Options{Silent: true, Quirks: standin.Quirks{ForeignTMGIs: true, FreeInUse: true}})
	check.OK(c, err)
	c.Set("pfcp.give_up", "off")
	if *faultSeed%2 == 1 {
		c.Set("tmgi.source", "core")
	}
	c.start()

	run := &chaosRun{
		clusterRig: c,
		core:       core,
		load:       newSignallingLoad(c),
		calls:      c.activateCalls(4),
		random:     newRandom(0),
	}
	run.injectUnderLoad(longestFault, kinds)

	run.checkMedia()
	run.checkFinalState()
	load := run.load
	checkHistories(c, load.histories)
	check.Equal(c, "restart counters", len(load.restartCounters), 1)
	check.Equal(c, "events", len(c.events), 0)
	c.Logf("seed %d: %d faults in %s; %d TMGIs; answers %v",
		*faultSeed, *faultCount, load.elapsed().Round(time.Second), len(load.histories), load.outcomes)
	if load.outcomes[succeeded] < *faultCount {
		c.Error("too few requests succeeded for the history to show anything")
	}
}

// newRandom returns one of several independent streams that follow from the seed.
func newRandom(stream uint64) *rand.Rand {
	return rand.New(rand.NewPCG(*faultSeed, stream))
}

func (run *chaosRun) injectUnderLoad(longestFault time.Duration, kinds faultKinds) {
	ctx, stop := context.WithCancel(run.Context())
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop()
	workers.Go(func() { run.calls.talk(ctx) })
	for caller := range uint64(concurrentCallers) {
		workers.Go(func() { run.load.sendRequests(ctx, newRandom(1+caller)) })
	}

	for remaining := *faultCount; remaining > 0; {
		leader := run.awaitLeader(run.Users...)
		faults := run.chooseFaults(kinds(run, leader), remaining)
		remaining -= len(faults)
		run.inject(faults, run.randomDuration(longestFault))
		time.Sleep(run.randomDuration(500 * time.Millisecond))
	}
}

func (run *chaosRun) randomDuration(limit time.Duration) time.Duration {
	return time.Duration(run.random.Int64N(int64(limit)))
}

// chooseFaults returns the next fault, or the next two if they have different victims.
func (run *chaosRun) chooseFaults(kinds []fault, limit int) []fault {
	count := min(1+run.random.IntN(2), limit)
	var chosen []fault
	for range count {
		if len(run.upcoming) == 0 {
			run.upcoming = run.random.Perm(len(kinds))
		}
		next := kinds[run.upcoming[0]]
		if slices.ContainsFunc(chosen, next.sharesVictim) {
			break
		}
		run.upcoming = run.upcoming[1:]
		chosen = append(chosen, next)
	}
	return chosen
}

// inject keeps some faults up for a time, undoes them, and records the round.
func (run *chaosRun) inject(faults []fault, length time.Duration) {
	round := faultRound{start: time.Now()}
	for _, f := range faults {
		round.names = append(round.names, f.name)
		round.losesMedia = round.losesMedia || f.losesMedia
	}
	run.Logf("for %s: %q", length.Round(time.Millisecond), round.names)

	for _, f := range faults {
		f.begin()
	}
	time.Sleep(length)
	for _, f := range faults {
		f.undo()
	}

	check.OK(run, run.Etcd.Await(run.Context()))
	if round.losesMedia {
		run.calls.awaitSteadyVoice()
	}
	round.end = time.Now()
	run.rounds = append(run.rounds, round)
}
