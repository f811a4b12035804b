package delivery

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

// startQueue starts a queue whose work takes a second, and returns the keys that have begun so far.
func startQueue(t *testing.T, background, urgent int) (*Queue[string], func() string) {
	var mu sync.Mutex
	var begun []string
	workers := NewWorkers()
	t.Cleanup(func() { workers.Stop(0) })
	q := NewQueue(workers, background, urgent, func(_ context.Context, key string, _ Priority) {
		mu.Lock()
		begun = append(begun, key)
		mu.Unlock()
		time.Sleep(time.Second)
	})
	return q, func() string {
		synctest.Wait()
		mu.Lock()
		defer mu.Unlock()
		return strings.Join(slices.Sorted(slices.Values(begun)), " ")
	}
}

func TestAKeyWaitsOnceAndNeverRunsBesideItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, begun := startQueue(t, 4, 4)
		for _, p := range []Priority{Background, Background, Urgent, Background} {
			q.Add("a", p)
		}
		check.Equal(t, "at first", begun(), "a")

		time.Sleep(time.Minute)
		check.Equal(t, "in the end", begun(), "a a")
	})
}

func TestUrgentKeysPassABacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, begun := startQueue(t, 1, 1)
		for _, key := range []string{"a", "b", "c"} {
			q.Add(key, Background)
		}
		q.Add("c", Urgent)
		check.Equal(t, "at first", begun(), "a c")

		time.Sleep(time.Minute)
		check.Equal(t, "in the end", begun(), "a b c")
	})
}

func TestKeysWaitForTheirLimitToRise(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, begun := startQueue(t, 0, 0)
		for _, key := range []string{"a", "b", "c"} {
			q.Add(key, Background)
		}
		check.Equal(t, "with none allowed", begun(), "")

		q.SetLimits(2, 0)
		check.Equal(t, "with two", begun(), "a b")
	})
}

func TestTenantsShareTheWorkers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, begun := startQueue(t, 0, 64)
		flood := func(name string, tenant Tenant) {
			for i := range 1000 {
				q.AddFor(tenant, fmt.Sprint(name, i), Urgent)
			}
		}
		counts := func() [2]int { return [2]int{strings.Count(begun(), "a"), strings.Count(begun(), "b")} }
		flood("a", Tenant{Owner: "a"})
		flood("b", Tenant{Owner: "b"})
		check.Equal(t, "the first takes all, and the second its own part", counts(), [2]int{64, 2})

		time.Sleep(10 * time.Second)
		later := counts()
		check.Equal(t, fmt.Sprint("about even after ", later), later[1] > 300 && later[0] > 300, true)
	})
}

func TestAnEmergencyPassesItsOwnersBacklog(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, begun := startQueue(t, 0, reservedFraction)
		for i := range 1000 {
			q.AddFor(Tenant{Owner: "a"}, fmt.Sprint(i), Urgent)
		}
		q.AddFor(Tenant{Owner: "a", Emergency: true}, "999", Urgent)
		check.Equal(t, "runs at first", strings.Count(begun(), "999"), 1)

		time.Sleep(time.Minute)
		check.Equal(t, "runs in the end", strings.Count(begun(), "999"), 1)
	})
}
