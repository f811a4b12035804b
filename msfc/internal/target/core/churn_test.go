package core

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/http"
	"runtime/pprof"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

// randomFaults spoils about one request in twelve.
func randomFaults(seed uint64, timeout time.Duration) func(string) standin.Fault {
	var mu sync.Mutex
	random := rand.New(rand.NewPCG(seed, 0))
	faults := []standin.Fault{
		{Status: 500}, {Status: 503, Header: http.Header{"Retry-After": {"0"}}}, {Status: 403, Cause: "MBS_POLICY_CONTEXT_DENIED"},
		{Status: 500, Cause: "INSUFFICIENT_RESOURCES"}, {Lose: true}, {Body: "nonsense"}, {Body: "{}"}, {Delay: timeout / 10},
	}
	return func(string) standin.Fault {
		mu.Lock()
		defer mu.Unlock()
		n := random.IntN(1000)
		switch {
		case n < 3:
			return standin.Fault{Delay: timeout * 3 / 2}
		case n < 83:
			return faults[n%len(faults)]
		}
		return standin.Fault{}
	}
}

// cycle is a bearer's life. Any step may fail but the last.
func (r *rig) cycle() (up bool) {
	b, err := r.try(none, 1)
	if err != nil {
		return false
	}
	_ = r.move(b, 2)
	r.Refresh(r.Context(), as, []tmgimap.TMGI{b.TMGI})
	_ = r.Deactivate(r.Context(), as, b.ID)
	if err := r.Release(r.Context(), as, []tmgimap.TMGI{b.TMGI})[0].Err; err != nil && !errors.Is(err, model.ErrUnknownTMGI) {
		r.Error(err)
	}
	return true
}

// churn runs cycles side by side, and returns how many had their bearer.
func (r *rig) churn(cycles int, between func(n int)) int {
	var workers sync.WaitGroup
	var next, up atomic.Int64
	for range 24 {
		workers.Go(func() {
			for n := int(next.Add(1)); n <= cycles; n = int(next.Add(1)) {
				between(n)
				if r.cycle() {
					up.Add(1)
				}
			}
		})
	}
	workers.Wait()
	return int(up.Load())
}

// settle ends the faults, and allows for the longest wait of the rules between two tries.
func (r *rig) settle(tmgis int) {
	r.Inject(nil)
	for deadline := time.Now().Add(30 * time.Second); r.Census().TMGIs > tmgis && time.Now().Before(deadline); {
		time.Sleep(10 * time.Millisecond)
	}
}

// The five styles make 10,000 cycles. A restart would hide a leak, so the second half has none.
func TestRandomFaultsLeaveNothing(t *testing.T) {
	quirks := standin.Quirks{ReuseReferences: true}
	t.Run("with TMGIs of the core", func(t *testing.T) {
		inEach(t, standin.Options{Quirks: quirks, MaxStreams: 16}, sufferRandomFaults, issuing, issuingNEF, bySSM, bySSMNEF)
	})
	// A second connection looks like a restart. Only probes can then vouch for these sessions, and
	// if a fault spoils those, an orphan is the documented result. So this core needs only one.
	t.Run("with foreign TMGIs", func(t *testing.T) { inEach(t, standin.Options{Quirks: quirks}, sufferRandomFaults, byTMGI) })
}

func sufferRandomFaults(r *rig, s style) {
	const cycles, timeout = 2000, 500 * time.Millisecond
	r.unjudged, r.target().Timeout, r.options.Log = true, timeout, slog.New(slog.DiscardHandler)
	label := fmt.Sprintf(`"churn":%q`, s.name)
	pprof.Do(r.Context(), pprof.Labels("churn", s.name), func(context.Context) {
		r.start().Inject(randomFaults(uint64(len(s.name)), timeout))
		up := r.churn(cycles/2, func(n int) {
			switch n % 400 {
			case 100:
				r.Restart()
			case 300:
				r.Disconnect()
			}
		})
		r.Restart()
		r.settle(0)
		r.empties()
		check.OK(r, r.Delivered(r.Notices(as, 1<<20)))

		var standing model.Bearer
		check.Eventually(r, "a bearer is up", func() bool {
			standing, _ = r.try(none, 3)
			return standing.Flow != 0
		})
		exits := r.exits(standing)
		r.Inject(randomFaults(uint64(len(s.name))+100, timeout))
		up += r.churn(cycles/2, func(int) {})
		r.settle(1)
		r.agrees(1)
		check.Equal(r, "the media of a bearer that ran throughout", r.exits(standing), exits)
		r.releaseAll()
		r.empties()
		r.Logf("%d of %d bearers came up; %d orphans; %v", up, cycles, r.orphans(), r.Calls())
		check.Equal(r, "some came up, and some failed", up > cycles/4 && up < cycles, true)
		r.halt()
	})
	check.Eventually(r, "its goroutines have ended", func() bool {
		var stacks bytes.Buffer
		check.OK(r, pprof.Lookup("goroutine").WriteTo(&stacks, 1))
		return !bytes.Contains(stacks.Bytes(), []byte(label))
	})
}
