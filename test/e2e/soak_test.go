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

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

var churnTime = flag.Duration("churn", 20*time.Minute, "how long BenchmarkChurn runs")

func benchSite(b *testing.B, o lab.ClusterOptions) *site {
	l, err := lab.New(b.Context(), lab.Options{Binaries: check.Must(lab.BinariesIn(binDir))})
	check.OK(b, err)
	b.Cleanup(func() { check.OK(b, l.Close()) })
	return siteIn(b, l, o)
}

// fill activates n bearers, side by side.
func (s *site) fill(n int) {
	var left atomic.Int64
	var group sync.WaitGroup
	left.Store(int64(n))
	for range 64 {
		group.Go(func() {
			for left.Add(-1) >= 0 {
				if _, err := s.as.Activate(s.Context(), 1); err != nil {
					s.Error(err)
					return
				}
			}
		})
	}
	group.Wait()
}

// BenchmarkRecovery times msfc from its start until it has loaded its state and given msfu
// every bearer again. After a reboot msfu holds none of them.
func BenchmarkRecovery(b *testing.B) {
	for _, name := range []string{"file", "etcd", "reboot"} {
		b.Run(name, func(b *testing.B) {
			s := benchSite(b, lab.ClusterOptions{Controls: 1, Users: 1})
			control := s.Controls[0]
			user := s.Users[0]
			if name != "etcd" {
				s.Set("state.etcd", "null")
			}
			s.start()
			median := func(bearers int) float64 {
				var times []float64
				for range 5 {
					// A leader that is stopped gives up its lease, whose time is not what is measured.
					check.OK(b, control.Stop())
					if name == "reboot" {
						check.OK(b, s.powerOff(user))
						check.OK(b, s.powerOn(user))
					}
					began := time.Now()
					check.OK(b, control.Start(b.Context()))
					check.OK(b, control.Await(b.Context(), "/readyz"))
					times = append(times, float64(time.Since(began).Milliseconds()))
					s.holds(bearers)
				}
				slices.Sort(times)
				return times[len(times)/2]
			}
			s.fill(1000)
			few := median(1000)
			s.fill(9000)
			many := median(10_000)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(few, "ms/1000")
			b.ReportMetric(many, "ms/10000")
			b.ReportMetric(many/few, "ratio")
		})
	}
}

// BenchmarkChurn starts and ends bearers, with a session in the core and some voice on each.
// It fails if a process needs more in the last quarter than in the second, by when the
// caches of answers, which hold four minutes, are full.
func BenchmarkChurn(b *testing.B) {
	s := benchSite(b, lab.ClusterOptions{Controls: 2, Users: 1})
	check.Must(s.AddCore(standin.Options{Silent: true}))
	s.Set("tmgi.source", "core")
	s.start()
	s.fill(200)
	ctx, cancel := context.WithTimeout(b.Context(), *churnTime)
	defer cancel()
	var cycles atomic.Int64
	var group sync.WaitGroup
	for range 4 {
		group.Go(func() {
			for pace := time.Tick(100 * time.Millisecond); ctx.Err() == nil; <-pace {
				if s.cycle() == nil {
					cycles.Add(1)
				}
			}
		})
	}
	series := []string{"go_memstats_heap_alloc_bytes", "process_resident_memory_bytes", "go_goroutines", "process_open_fds"}
	samples := map[string][]float64{}
	machines := slices.Concat(s.Controls, s.Users)
	for ; ctx.Err() == nil; time.Sleep(*churnTime / 600) {
		for _, m := range machines {
			metrics := check.Must(m.Metrics(b.Context()))
			for _, name := range series {
				samples[m.Name+" "+name] = append(samples[m.Name+" "+name], metrics[name])
			}
		}
	}
	group.Wait()
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(cycles.Load()), "cycles")
	for _, m := range machines {
		line := m.Name
		for _, name := range series {
			var medians []float64
			all := samples[m.Name+" "+name]
			for i := range 4 {
				quarter := slices.Sorted(slices.Values(all[i*len(all)/4 : (i+1)*len(all)/4]))
				medians = append(medians, quarter[len(quarter)/2])
			}
			line += fmt.Sprintf("; %s %.0f", name, medians)
			if medians[3] > 1.15*medians[1]+2 {
				b.Errorf("%s of %s grows", name, m.Name)
			}
		}
		b.Log(line)
	}
}

func (s *site) cycle() error {
	bearer, err := s.as.Activate(s.Context(), 1)
	if err != nil {
		return err
	}
	err = s.Talk(s.Context(), bearer.Address, 0, 3, 0)
	_, released := s.as.Do(s.Context(), mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: []tmgimap.TMGI{bearer.TMGI}}})
	return errors.Join(err, released)
}
