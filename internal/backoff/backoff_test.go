package backoff

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

var policy = Policy{First: time.Second, Longest: 5 * time.Second}

func TestThePauseDoublesUpToTheLongest(t *testing.T) {
	fullPauses := map[int]time.Duration{
		0:           time.Second,
		1:           time.Second,
		2:           2 * time.Second,
		3:           4 * time.Second,
		4:           5 * time.Second,
		math.MaxInt: 5 * time.Second,
	}
	for failures, full := range fullPauses {
		check.Equal(t, "the full pause", policy.FullDelay(failures), full)
		seen := map[time.Duration]bool{}
		for range 100 {
			pause := policy.Delay(failures)
			seen[pause] = true
			if pause < full*3/4 || pause > full {
				t.Fatalf("after %d failures the pause is %s, want %s or up to a quarter less", failures, pause, full)
			}
		}
		if len(seen) == 1 {
			t.Errorf("after %d failures the pause is always the same", failures)
		}
	}
}

func TestSleepEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second)
		defer cancel()
		check.Equal(t, "the first sleep was whole", Sleep(ctx, 2*time.Second), true)
		check.Equal(t, "the second sleep was whole", Sleep(ctx, 2*time.Second), false)
		check.Equal(t, "time slept", time.Since(began), 3*time.Second)
	})
}
