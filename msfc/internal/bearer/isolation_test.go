package bearer

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

var errSilent = target.Unreachable(errors.New("no answer"))

// hang makes every call to a network take its timeout and fail, until heal is called. After that
// each takes a millisecond. mostAtOnce holds the most calls that have been under way at once.
func (r *rig) hang(name string) (heal func(), mostAtOnce *atomic.Int32) {
	var healed atomic.Bool
	var mu sync.Mutex
	var underWay int32
	mostAtOnce = new(atomic.Int32)
	count := func(step int32) {
		mu.Lock()
		defer mu.Unlock()
		underWay += step
		mostAtOnce.Store(max(mostAtOnce.Load(), underWay))
	}
	r.world.inject(func(call string) error {
		if !strings.HasSuffix(call, " "+name) {
			return nil
		}
		count(+1)
		defer count(-1)
		if healed.Load() {
			time.Sleep(time.Millisecond)
			return nil
		}
		time.Sleep(networkTimeout)
		return errSilent
	})
	return func() { healed.Store(true) }, mostAtOnce
}

// takesNoTime checks that work succeeds without any wait on the fake clock.
func (r *rig) takesNoTime(what string, work func() error) {
	r.Helper()
	began := time.Now()
	check.OK(r, work())
	check.Equal(r, "the time of "+what, time.Since(began), 0)
}

func TestThousandsOfBearersOnANetworkThatHangsHoldUpNothingElse(t *testing.T) {
	const many = 3000
	// These are the limits of package delivery, for each target.
	const maxUrgentCalls = 128
	const maxBackgroundCalls = 64
	inRig(t, nil, func(r *rig) {
		goroutinesAtFirst := runtime.NumGoroutine()
		heal, mostAtOnce := r.hang("A")
		inParallel(many, func(int) { check.Must(r.tryActivate(as1, noTMGI, 3)) })
		scheduled := check.Must(r.schedule(10*time.Second, 6))
		r.advance(10 * time.Second)
		check.Equal(r, "copies of a scheduled bearer at its time", r.copies(scheduled), 1)

		r.takesNoTime("a restore", func() error { return r.Restore(r.Context(), "node") })
		check.Equal(r, "the most calls at once", mostAtOnce.Load() <= maxUrgentCalls+maxBackgroundCalls, true)

		mostAtOnce.Store(0)
		r.advance(time.Minute)
		check.Equal(r, "calls at once, while it is known to be down", mostAtOnce.Load(), 1)
		check.Equal(r, "few goroutines", runtime.NumGoroutine() < goroutinesAtFirst+10, true)

		heal()
		for r.delivery.Target("A").Down() != nil {
			r.advance(time.Millisecond)
		}
		check.Equal(r, "few calls at first", mostAtOnce.Load() <= 4, true)

		began := time.Now()
		r.activate(noTMGI, 4)
		check.Equal(r, "the time of a new bearer, ahead of the backlog", time.Since(began), time.Millisecond)

		r.advance(10 * time.Second)
		check.Equal(r, "the most calls at once, after its return", mostAtOnce.Load() <= maxBackgroundCalls+1, true)
		r.checkConsistent(many+2, many+2)
	})
}

func TestBearersThatComeAndGoLeaveNoWorkForANetworkThatIsDown(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.hang("A")
		r.activate(noTMGI, 3)
		r.advance(2 * networkTimeout)
		for range 1000 {
			r.takesNoTime("a call", func() error {
				b := r.activate(noTMGI, 3)
				return r.releaseOne(b.TMGI)
			})
		}
		synctest.Wait()
		check.Equal(r, "few TMGIs", r.Counts().TMGIs <= 2, true)
	})
}

func TestNothingOnATMGIWaitsBehindARequestThatHangs(t *testing.T) {
	hangingRequests := map[string]func(*rig, model.Bearer) error{
		"an activation": func(r *rig, b model.Bearer) error {
			_, err := r.tryActivate(as1, b.TMGI, 6)
			return err
		},
		"a modification": func(r *rig, b model.Bearer) error { return r.modifyArea(b, 6) },
	}
	for name, hanging := range hangingRequests {
		t.Run(name, func(t *testing.T) {
			shortLifetime := func(s *Settings) { s.Local.Lifetime = 2 * time.Second }
			inRig(t, shortLifetime, func(r *rig) {
				b := r.activate(noTMGI, 4)
				r.hang("B")
				failure := make(chan error, 1)
				go func() { failure <- hanging(r, b) }()
				r.advance(500 * time.Millisecond)
				r.takesNoTime("a refresh", func() error { return r.refreshOne(b.TMGI) })
				r.takesNoTime("another flow", func() error {
					other := r.activate(b.TMGI, 1)
					return r.Deactivate(r.Context(), as1, other.ID)
				})
				r.advance(2 * time.Second)
				notices := []string{"000100/1 terminated expiry", "000100/0 expired "}
				check.Equal(r, "notices at the expiry", r.takeNotices(as1), notices)
				check.Equal(r, "copies", r.copies(b), 0)

				r.takesNoTime("the answer", func() error {
					check.Is(r, name, <-failure, model.ErrUnknownTMGI)
					return nil
				})
				r.world.inject(nil)
				r.advance(time.Minute)
				r.checkConsistent(0, 0)
			})
		})
	}
}

func TestAStopOvertakesAModificationThatHangs(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		b := r.activate(noTMGI, 4)
		heal, _ := r.hang("B")
		result := make(chan error, 1)
		go func() { result <- r.modifyArea(b, 6) }()
		r.advance(time.Second)
		r.takesNoTime("the stop", func() error { return r.Deactivate(r.Context(), as1, b.ID) })
		check.Equal(r, "copies", r.copies(b), 0)
		check.OK(r, <-result)
		heal()
		r.advance(time.Minute)
		r.checkConsistent(1, 0)
	})
}

func TestAStopWaitsForNoNetwork(t *testing.T) {
	waysToStop := map[string]func(*rig, model.Bearer) error{
		"a stop":                 func(r *rig, b model.Bearer) error { return r.Deactivate(r.Context(), as1, b.ID) },
		"a release":              func(r *rig, _ model.Bearer) error { return r.ReleaseAll(r.Context(), as1) },
		"a move off the network": func(r *rig, b model.Bearer) error { return r.modifyArea(b, 1) },
	}
	for name, stop := range waysToStop {
		inRig(t, nil, func(r *rig) {
			b := r.activate(noTMGI, 4)
			r.delay(time.Second, nil, "close A")
			r.takesNoTime(name, func() error { return stop(r, b) })
			r.advance(time.Second)
			check.Equal(r, "sessions after "+name, r.world.sessionCount(), 0)
		})
	}
}

func TestAReleaseOvertakesAnActivationThatHangs(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		tmgi := r.allocate()
		r.hang("A")
		result := make(chan error, 1)
		go func() {
			_, err := r.tryActivate(as1, tmgi, 4)
			result <- err
		}()
		synctest.Wait()
		r.takesNoTime("the release", func() error { return r.releaseOne(tmgi) })
		check.Is(r, "the activation", <-result, model.ErrUnknownTMGI)
	})
}

func TestEachScheduledFlowHasItsOwnAttempts(t *testing.T) {
	fiveSAIsOnA := func(s *Settings) { s.Targets[targetA].SAIs = []uint16{11, 12, 13, 14, 15} }
	inRig(t, fiveSAIsOnA, func(r *rig) {
		r.world.failCalls(errInjected, "open A")
		tmgi := r.allocate()
		start := time.Now().Add(time.Minute)
		for _, sai := range r.config.Targets[targetA].SAIs {
			request := voiceRequest(tmgi, sai)
			request.Start = start
			_, _, err := r.Activate(r.Context(), as1, request)
			check.OK(r, err)
		}
		r.advance(time.Minute + time.Second)
		check.Equal(r, "notices after the first failures", r.takeNotices(as1), nil)

		r.world.inject(nil)
		r.advance(startTimeout)
		r.checkConsistent(1, 5)
		check.Equal(r, "active bearers", r.Counts().Bearers[model.Active], 5)
	})
}

func TestTheResultForAnOlderGenerationIsNotTakenForThePresent(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.delay(2*time.Second, nil, "open A")
		b := r.activate(noTMGI, 3)
		check.Must(r.Modify(r.Context(), as1, priorityChange(b.ID, 1)))
		r.advance(2 * time.Second)
		r.checkConsistent(1, 1)
		check.Equal(r, "the network's priority", r.qosAtA(b.ID).ARP.Level, 1)
	})
}

func TestAModificationGoesOnWithoutANetworkThatIsSilent(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		both := r.activate(noTMGI, 3)
		alone := r.activate(noTMGI, 4)
		heal, _ := r.hang("A")
		began := time.Now()
		check.OK(r, r.modifyArea(both, 2, 3))
		check.Equal(r, "the wait for a refusal", time.Since(began), networkTimeout)

		r.takesNoTime("a modification once it is known to be down", func() error { return r.modifyArea(both, 1, 3) })
		check.Is(r, "with no other leg", r.modifyArea(alone, 4, 8), errSilent)

		heal()
		r.advance(time.Minute)
		r.checkConsistent(2, 2)
		check.Equal(r, "the area of the one that failed", r.stored(alone.ID).Area.SAIs, []uint16{4})
	})
}

func TestABearerWithoutALegEndsThoughItsNetworkIsNeverTriedForIt(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		var all []model.Bearer
		for range 100 {
			all = append(all, r.activate(noTMGI, 4))
		}
		r.hang("A")
		for _, b := range all {
			check.OK(r, r.report(b.ID, func(observation *target.Observation) { observation.Open = false }))
		}
		r.advance(noLegTimeout - time.Second)
		check.Equal(r, "notices before the time is up", r.takeNotices(as1), nil)

		r.advance(networkTimeout + 2*healthCheckInterval)
		check.Equal(r, "notices after it", len(r.takeNotices(as1)), len(all))
	})
}

// Requests meet on few TMGIs, while every call takes its time and may fail, and settings change.
func TestRequestsThatOverlapEndConsistent(t *testing.T) {
	for seed := range uint64(40) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			withOverlap := func(s *Settings) { s.Overlap = time.Second }
			inRig(t, withOverlap, func(r *rig) { r.overlapRequests(seed) })
		})
	}
}

// randomPicker returns a source of numbers from 0 to n-1 that several goroutines may share.
func randomPicker(seed, stream uint64) (pick func(n int) int) {
	var mu sync.Mutex
	source := rand.New(rand.NewPCG(seed, stream))
	return func(n int) int {
		mu.Lock()
		defer mu.Unlock()
		return source.IntN(n)
	}
}

func (r *rig) overlapRequests(seed uint64) {
	pick := randomPicker(seed, 3)
	r.world.inject(func(call string) error {
		onNetwork := isNetworkCall(call)
		n := pick(20)
		switch {
		case call == "has":
		case n == 0:
			return errInjected
		case n == 1 && onNetwork:
			time.Sleep(networkTimeout)
			return errSilent
		case onNetwork:
			time.Sleep(time.Duration(pick(700)) * time.Millisecond)
		default:
			time.Sleep(time.Duration(pick(5)) * time.Millisecond)
		}
		return nil
	})

	var clients sync.WaitGroup
	for range 6 {
		clients.Go(func() {
			for range 30 {
				r.randomRequest(pick)
				time.Sleep(time.Duration(pick(300)) * time.Millisecond)
			}
		})
	}
	for range 4 {
		time.Sleep(time.Duration(pick(3000)) * time.Millisecond)
		removed := []string{"T", "A", "B"}[pick(3)]
		r.Reconfigure(r.Context(), r.settingsWithout(removed))
	}
	r.Reconfigure(r.Context(), r.config)
	clients.Wait()

	r.world.inject(nil)
	if seed%2 == 1 {
		r.restart()
	}
	r.advance(2 * time.Minute)
	counts := r.Counts()
	r.checkConsistent(len(r.Held(as1)), counts.Bearers[model.Active])
	check.Equal(r, "what is left to do", r.Reconfigure(r.Context(), r.config), Effect{})

	for snapshot := range r.Snapshots() {
		seen := map[uint16]bool{}
		for _, b := range snapshot.Bearers {
			sai := b.Area.SAIs[0]
			check.Equal(r, "two flows have one SAI", seen[sai], false)
			seen[sai] = true
		}
	}
}

// randomRequest ignores the result, since any may be refused.
func (r *rig) randomRequest(pick func(int) int) {
	held := r.Held(as1)
	sai := uint16(1 + pick(7))
	if len(held) < 2 {
		_, _ = r.tryActivate(as1, noTMGI, sai)
		return
	}
	tmgi := held[pick(len(held))]
	id := model.ID{TMGI: tmgi, Flow: uint16(1 + pick(4))}
	switch pick(12) {
	case 0:
		r.Release(r.Context(), as1, []tmgimap.TMGI{tmgi})
	case 1:
		r.Refresh(r.Context(), as1, []tmgimap.TMGI{tmgi})
	case 2:
		_ = r.Deactivate(r.Context(), as1, id)
	case 3:
		_, _ = r.Terminate(r.Context(), id)
	case 4:
		_ = r.Restore(r.Context(), "node")
	case 5, 6, 7:
		_, _ = r.tryActivate(as1, tmgi, sai)
	default:
		_ = r.modifyArea(model.Bearer{ID: id, Owner: as1}, sai)
	}
}
