package core

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// randomFaults spoils about one request in twelve.
func randomFaults(seed uint64, timeout time.Duration) func(string) standin.Fault {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 0))
	faults := []standin.Fault{
		{Status: http.StatusInternalServerError},
		{Status: http.StatusServiceUnavailable, Header: http.Header{"Retry-After": {"0"}}},
		{Status: http.StatusForbidden, Cause: "MBS_POLICY_CONTEXT_DENIED"},
		{Status: http.StatusInternalServerError, Cause: "INSUFFICIENT_RESOURCES"},
		{Lose: true},
		{Body: "nonsense"},
		{Body: "{}"},
		{Delay: timeout / 10},
	}

	return func(string) standin.Fault {
		mu.Lock()
		defer mu.Unlock()
		perMille := random.IntN(1000)
		switch {
		case perMille < 3:
			return standin.Fault{Delay: timeout * 3 / 2}
		case perMille < 83:
			return faults[perMille%len(faults)]
		}
		return standin.Fault{}
	}
}

// runBearer takes one bearer from its activation to the release of its TMGI. Any step may fail but the last.
func (r *rig) runBearer() (up bool) {
	b, err := r.tryActivate(newTMGI, 1)
	if err != nil {
		return false
	}

	_ = r.setArea(b, 2)
	r.Refresh(r.Context(), as, []tmgimap.TMGI{b.TMGI})
	_ = r.Deactivate(r.Context(), as, b.ID)

	err = r.Release(r.Context(), as, []tmgimap.TMGI{b.TMGI})[0].Err
	if err != nil && !errors.Is(err, model.ErrUnknownTMGI) {
		r.Error(err)
	}
	return true
}

// churn runs many bearers in parallel, and returns how many came up. It calls before ahead of each.
func (r *rig) churn(cycles int, before func(n int)) int {
	var up atomic.Int64
	var workers errgroup.Group
	workers.SetLimit(24)
	for n := 1; n <= cycles; n++ {
		workers.Go(func() error {
			before(n)
			if r.runBearer() {
				up.Add(1)
			}
			return nil
		})
	}
	check.OK(r, workers.Wait())
	return int(up.Load())
}

// endFaults stops the faults, and waits until only so many TMGIs are left. It allows for the rules'
// longest pause between two tries.
func (r *rig) endFaults(tmgis int) {
	r.Inject(nil)
	deadline := time.Now().Add(30 * time.Second)
	for r.Counts().TMGIs > tmgis && time.Now().Before(deadline) {
		time.Sleep(10 * time.Millisecond)
	}
}

// The five modes make 10,000 cycles. synctest also fails the test if a goroutine is left.
func TestRandomFaultsLeaveNothing(t *testing.T) {
	need.Integration(t, "many seconds of CPU time")
	quirks := standin.Quirks{ReuseReferences: true}
	t.Run("with TMGIs of the core", func(t *testing.T) {
		options := standin.Options{Quirks: quirks, MaxStreams: 16}
		inEachMode(t, options, runWithRandomFaults, issuing, issuingNEF, bySSM, bySSMNEF)
	})
	// A second connection looks like a restart. Only probes can then verify these sessions, and if a
	// fault spoils those, an orphan is the documented result. So this core takes all on one connection.
	t.Run("with foreign TMGIs", func(t *testing.T) {
		inEachMode(t, standin.Options{Quirks: quirks}, runWithRandomFaults, byTMGI)
	})
}

func runWithRandomFaults(r *rig, m mode) {
	const (
		cycles  = 2000
		timeout = 500 * time.Millisecond
	)
	seed := uint64(len(m.name))
	r.unobserved = true
	r.unstored = true
	r.target().Timeout = timeout
	r.options.Log = slog.New(slog.DiscardHandler)

	r.start().Inject(randomFaults(seed, timeout))
	up := r.churn(cycles/2, func(n int) {
		switch n % 400 {
		case 100:
			r.Restart()
		case 300:
			r.Disconnect()
		}
	})
	r.Restart()
	r.endFaults(0)
	r.waitUntilEmpty()
	check.OK(r, r.Delivered(r.Notices(as, 1<<20)))

	// A restart would hide a leak, so the second half has none.
	var longLived model.Bearer
	check.Eventually(r, "a bearer is up", func() bool {
		longLived, _ = r.tryActivate(newTMGI, 3)
		return longLived.Flow != 0
	})
	exits := r.exits(longLived)

	r.Inject(randomFaults(seed+100, timeout))
	up += r.churn(cycles/2, func(int) {})
	r.endFaults(1)
	r.waitForBearers(1)
	check.Equal(r, "the media of a bearer that ran throughout", r.exits(longLived), exits)

	r.releaseAll()
	r.waitUntilEmpty()
	r.Logf("%d of %d bearers came up; %d orphans; %v", up, cycles, r.orphans(), r.Calls())
	check.Equal(r, "some came up, and some failed", up > cycles/4 && up < cycles, true)
}
