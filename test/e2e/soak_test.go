package e2e

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
)

var churnTime = flag.Duration("churn", 20*time.Minute, "how long BenchmarkChurn runs")

func newBenchmarkCluster(b *testing.B, options lab.ClusterOptions) *clusterRig {
	return newClusterRigIn(b, newLab(b, lab.Options{}), options)
}

// activateMany activates bearers side by side.
func (c *clusterRig) activateMany(bearers int) {
	var group errgroup.Group
	group.SetLimit(64)
	for range bearers {
		group.Go(func() error {
			_, err := c.as.Activate(c.Context(), 1)
			return err
		})
	}
	check.OK(c, group.Wait())
}

func median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return sorted[len(sorted)/2]
}

// BenchmarkRecovery times msfc from its start until it has loaded its state and given msfu
// every bearer again. After a reboot msfu holds none of them.
func BenchmarkRecovery(b *testing.B) {
	for _, name := range []string{"file", "etcd", "reboot"} {
		b.Run(name, func(b *testing.B) {
			c := newBenchmarkCluster(b, oneOfEach)
			if name != "etcd" {
				c.Set("state.etcd", "null")
			}
			c.start()

			reboot := name == "reboot"
			c.activateMany(1000)
			few := c.medianRecoveryMillis(1000, reboot)
			c.activateMany(9000)
			many := c.medianRecoveryMillis(10_000, reboot)

			b.ReportMetric(0, "ns/op")
			b.ReportMetric(few, "ms/1000")
			b.ReportMetric(many, "ms/10000")
			b.ReportMetric(many/few, "ratio")
		})
	}
}

func (c *clusterRig) medianRecoveryMillis(bearers int, rebootMSFU bool) float64 {
	msfc := c.Controls[0]
	var millis []float64
	for range 5 {
		// A leader that is stopped gives up its lease, whose time is not what is measured.
		check.OK(c, msfc.Stop())
		if rebootMSFU {
			c.powerOff(c.Users[0])
			c.powerOn(c.Users[0])
		}

		began := time.Now()
		check.OK(c, msfc.Start(c.Context()))
		check.OK(c, msfc.Await(c.Context(), "/readyz"))
		millis = append(millis, float64(time.Since(began).Milliseconds()))
		c.awaitBearers(bearers)
	}
	return median(millis)
}

// resourceMetrics are those that would show a leak.
var resourceMetrics = []string{
	"go_memstats_heap_alloc_bytes", "process_resident_memory_bytes", "go_goroutines", "process_open_fds",
}

// BenchmarkChurn starts and ends bearers, with a session in the core and some voice on each.
// It fails if a process needs more in the last quarter than in the second, by when the
// caches of answers, which hold four minutes, are full.
func BenchmarkChurn(b *testing.B) {
	c := newBenchmarkCluster(b, withStandby)
	check.Must(c.AddCore(withoutReports))
	c.Set("tmgi.source", "core")
	c.start()
	c.activateMany(200)

	ctx, cancel := context.WithTimeout(b.Context(), *churnTime)
	defer cancel()
	var cycles atomic.Int64
	var callers sync.WaitGroup
	for range 4 {
		callers.Go(func() { cycles.Add(c.churn(ctx)) })
	}

	machines := slices.Concat(c.Controls, c.Users)
	scrapes := map[*lab.Machine][]lab.Metrics{}
	for ctx.Err() == nil {
		for _, machine := range machines {
			scrapes[machine] = append(scrapes[machine], check.Must(machine.Metrics(b.Context())))
		}
		time.Sleep(*churnTime / 600)
	}
	callers.Wait()

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(cycles.Load()), "cycles")
	for _, machine := range machines {
		expectNoGrowth(b, machine.Name, scrapes[machine])
	}
}

// expectNoGrowth logs the median of each resource in each quarter of the run.
func expectNoGrowth(b *testing.B, program string, scrapes []lab.Metrics) {
	line := program
	for _, name := range resourceMetrics {
		var values []float64
		for _, scrape := range scrapes {
			values = append(values, scrape[name])
		}
		var medians [4]float64
		for i := range medians {
			quarter := values[i*len(values)/4 : (i+1)*len(values)/4]
			medians[i] = median(quarter)
		}

		line += fmt.Sprintf("; %s %.0f", name, medians)
		if medians[3] > 1.15*medians[1]+2 {
			b.Errorf("%s of %s grows", name, program)
		}
	}
	b.Log(line)
}

// churn makes ten short calls a second until ctx is done, and returns how many succeeded.
func (c *clusterRig) churn(ctx context.Context) (calls int64) {
	ticks := time.Tick(100 * time.Millisecond)
	for ctx.Err() == nil {
		if err := c.makeShortCall(); err == nil {
			calls++
		}
		<-ticks
	}
	return calls
}

func (c *clusterRig) makeShortCall() error {
	bearer, err := c.as.Activate(c.Context(), 1)
	if err != nil {
		return err
	}
	talkErr := c.Talk(c.Context(), bearer.Address, 0, 3, 0)
	_, releaseErr := c.as.Do(c.Context(), deallocationRequest(bearer.TMGI))
	return errors.Join(talkErr, releaseErr)
}
