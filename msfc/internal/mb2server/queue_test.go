package mb2server

import (
	"context"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

var plmn = check.Must(tmgimap.ParsePLMN("00101"))

// recorder records what becomes of jobs that each take a second: the name of one that runs,
// and a minus with the name of one that is shed.
type recorder struct {
	*queue
	mu      sync.Mutex
	entries []string
}

func (r *recorder) write(entry string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.entries = append(r.entries, entry)
}

// submit adds a job whose owner is the first letter of its name.
func (r *recorder) submit(name string, priority uint8, serviceIDs ...uint32) {
	j := &job{summary: summary{cost: 1, parallel: 1, memory: 1}, owner: model.Owner(name[:1]), priority: priority}
	j.shed = func() { r.write("-" + name) }
	j.run = func(context.Context, func()) {
		r.write(name)
		time.Sleep(time.Second)
	}
	for _, id := range serviceIDs {
		j.tmgis = append(j.tmgis, check.Must(tmgimap.New(id, plmn)))
	}
	r.add(j)
	synctest.Wait()
}

// stillHeld sums up what a queue still holds.
func (q *queue) stillHeld() int {
	left := len(q.lastOnTMGI) + len(q.backlogged)
	for r := range resourceCount {
		left += q.usage.common[r]
		for _, s := range q.shares {
			left += s.held[r]
		}
	}
	return left
}

// queueCase is a queue in which no share has a part of its own.
type queueCase struct {
	// slots and memory are how many jobs may run, and how many may be held in all.
	slots, memory int
	play          func(*recorder)
	want          string
}

var queueCases = map[string]queueCase{
	"the most important first, and the least shed": {
		slots:  1,
		memory: 4,
		play: func(r *recorder) {
			for i, priority := range []uint8{10, 15, 10, 12, 0, 13, 5} {
				r.submit("a"+strconv.Itoa(i), priority)
			}
		},
		want: "a0 -a1 -a5 -a3 a4 a6 a2",
	},
	"one TMGI in order, whatever the priority": {
		slots:  8,
		memory: 8,
		play: func(r *recorder) {
			r.submit("a0", 10, 1, 1)
			r.submit("a1", 15, 1, 2)
			r.submit("a2", 0, 2)
			r.submit("a3", 10, 3)
			r.submit("b0", 10, 1)
		},
		want: "a0 a3 b0 a1 a2",
	},
	"a shed job keeps the order of those around it": {
		slots:  8,
		memory: 3,
		play: func(r *recorder) {
			r.submit("a0", 10, 1)
			r.submit("a1", 15, 1)
			r.submit("a2", 10, 1)
			r.submit("a3", 10, 1)
			r.write("later")
		},
		want: "a0 -a1 later a2 a3",
	},
	"a flood falls on its sender": {
		slots:  1,
		memory: 4,
		play: func(r *recorder) {
			for _, name := range strings.Fields("a0 a1 a2 a3 a4 b0 a5") {
				r.submit(name, 10)
			}
		},
		want: "a0 -a4 -a3 -a5 a1 b0 a2",
	},
	"nothing waits for ever": {
		slots:  1,
		memory: 64,
		play: func(r *recorder) {
			r.submit("a0", 0)
			time.Sleep(time.Second / 2)
			r.submit("b0", 15)
			for range 12 {
				r.submit("a1", 0)
				time.Sleep(time.Second)
			}
		},
		want: "a0 " + strings.Repeat("a1 ", 10) + "-b0 a1 a1",
	},
	"closing": {
		slots:  1,
		memory: 8,
		play: func(r *recorder) {
			r.submit("a0", 10)
			r.submit("a1", 10)
			r.close(time.Minute)
			r.submit("a2", 0)
		},
		want: "a0 -a1 -a2",
	},
}

func TestQueue(t *testing.T) {
	for name, c := range queueCases {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := &recorder{queue: newQueue(limits{
					memory:    {common: c.memory},
					slots:     {common: c.slots},
					processor: {common: c.slots},
				})}

				c.play(r)
				time.Sleep(time.Minute)
				r.close(0)

				check.Equal(t, "the order", strings.Join(r.entries, " "), c.want)
				check.Equal(t, "what is left", r.stillHeld(), 0)
			})
		})
	}
}

func TestNoPriorityTakesTheOwnPartOfAnotherAS(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := &recorder{queue: newQueue(limits{
			memory:    {own: 2, common: 1},
			slots:     {own: 1, common: 1},
			processor: {own: 1, common: 1},
		})}

		for _, name := range strings.Fields("a0 a1 a2 a3") {
			r.submit(name, 0)
		}
		for _, name := range strings.Fields("b0 b1 b2") {
			r.submit(name, 15)
		}
		r.submit("a4", 0)
		r.write("later")
		time.Sleep(time.Minute)
		r.close(0)

		check.Equal(t, "at first", strings.Join(r.entries[:7], " "), "a0 a1 -a3 b0 -b2 -a4 later")
		check.Equal(t, "those that waited", slices.Sorted(slices.Values(r.entries[7:])), []string{"a2", "b1"})
	})
}

func TestCostlyRequestsRunFewAtATimeUnlessTheyHang(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := newQueue(defaultLimits())
		defer q.close(0)
		var started atomic.Int32
		hang := func(ctx context.Context, _ func()) {
			started.Add(1)
			<-ctx.Done()
		}

		for range 100 {
			costly := summary{cost: 2 * maxParallelCost, parallel: maxParallelCost}
			q.add(&job{summary: costly, run: hang, shed: func() {}})
		}

		for _, want := range []int32{2, 2, 4, 4, 6} {
			synctest.Wait()
			check.Equal(t, "started", started.Load(), want)
			time.Sleep(stallTime)
		}
	})
}

func TestEveryJobRunsOrIsShedOnceAndInTheOrderOfItsTMGI(t *testing.T) {
	t.Run("with slots to spare", func(t *testing.T) {
		playRandomJobs(t, 5000, ordinary, emergency, refreshing, stopping)
	})
	t.Run("with stops and refreshes that overtake", func(t *testing.T) {
		playRandomJobs(t, 8, ordinary, emergency)
	})
}

// orderChecker counts how often each job is run or shed, and checks that those on a TMGI run in order.
type orderChecker struct {
	t      *testing.T
	mu     sync.Mutex
	ends   []int
	latest map[ownedTMGI]int
}

func (c *orderChecker) note(job int, keys ...ownedTMGI) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.ends[job]++
	for _, key := range keys {
		if c.latest[key] > job {
			c.t.Errorf("job %d ran after job %d", job, c.latest[key])
		}
		c.latest[key] = job
	}
}

// randomJob returns a job that has no functions yet, and the keys of its TMGIs.
func randomJob(random *rand.Rand) (*job, []ownedTMGI) {
	j := &job{owner: model.Owner(rune('a' + random.IntN(3))), priority: uint8(random.IntN(16))}
	j.summary = summary{class: class(random.IntN(4)), cost: 1 + random.IntN(300), memory: 1 + random.IntN(10)}
	j.parallel = min(j.cost, maxParallelCost)
	var keys []ownedTMGI
	for range random.IntN(4) {
		tmgi := check.Must(tmgimap.New(random.Uint32N(40), plmn))
		j.tmgis = append(j.tmgis, tmgi)
		keys = append(keys, ownedTMGI{owner: j.owner, tmgi: tmgi})
	}
	return j, keys
}

// playRandomJobs checks the order among the jobs of some classes.
func playRandomJobs(t *testing.T, commonSlots int, ordered ...class) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		const jobs = 5000
		random := rand.New(rand.NewPCG(1, 2))
		q := newQueue(limits{
			memory:    {own: 20, common: 200},
			slots:     {own: 2, common: commonSlots},
			processor: {own: 4, common: 200},
		})
		checker := &orderChecker{t: t, ends: make([]int, jobs), latest: map[ownedTMGI]int{}}

		for i := range jobs {
			j, keys := randomJob(random)
			if !slices.Contains(ordered, j.class) {
				keys = nil
			}
			takes := time.Duration(random.IntN(400)) * time.Millisecond
			j.shed = func() { checker.note(i) }
			j.run = func(_ context.Context, begun func()) {
				checker.note(i, keys...)
				time.Sleep(takes)
				begun()
				time.Sleep(takes)
			}
			q.add(j)
			time.Sleep(time.Duration(random.IntN(10)) * time.Millisecond)
		}

		time.Sleep(time.Minute)
		q.close(0)
		check.Equal(t, "the ends of each job", checker.ends, slices.Repeat([]int{1}, jobs))
		check.Equal(t, "what is left", q.stillHeld(), 0)
	})
}
