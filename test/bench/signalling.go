package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	inFlight = 64
	// batch is how many activations a round times. They are released after it.
	batch = 1000

	ratioBare     = "activations_vs_bare"
	ratioScale    = "activations_10000_vs_1000"
	ratioDeadCore = "activations_with_dead_core"

	// These servers have a 5G core as a third target. That of deadCore falls silent once the live bearers are up.
	healthyCore = "msf+core"
	deadCore    = "msf+dead-core"
)

// Signalling is how one server took activations.
type Signalling struct {
	Server      string  `json:"server"`
	LiveBearers int     `json:"live_bearers"`
	PerSecond   float64 `json:"activations_per_second"`
	P50Millis   float64 `json:"p50_ms"`
	P99Millis   float64 `json:"p99_ms"`
	// CPUMicros is the processor time of the server's processes, per activation.
	CPUMicros float64 `json:"cpu_us"`
}

// subject is a server under test, in a lab of its own.
type subject struct {
	Signalling
	as        *mb2.Client
	pids      []int
	rates     []float64
	latencies []time.Duration
	cpu       time.Duration
}

func (r *Report) signalling(ctx context.Context, o Options) (err error) {
	subjects := []*subject{
		{Signalling: Signalling{Server: "go-diameter"}},
		{Signalling: Signalling{Server: "msf", LiveBearers: 1000}},
		{Signalling: Signalling{Server: "msf", LiveBearers: 10000}},
		{Signalling: Signalling{Server: healthyCore, LiveBearers: 1000}},
		{Signalling: Signalling{Server: deadCore, LiveBearers: 1000}},
	}
	for _, s := range subjects {
		l, fault := lab.New(ctx, o.Lab)
		if fault != nil {
			return fault
		}
		defer func() { err = errors.Join(err, l.Close()) }()
		if err := s.start(ctx, l, o, &r.Machine); err != nil {
			return err
		}
	}
	rounds := 21
	if o.Quick {
		rounds = 5
	}
	// The first round warms up.
	for round := range rounds + 1 {
		for _, s := range subjects {
			if err := s.round(ctx, round > 0); err != nil {
				return fmt.Errorf("%s: %w", s.Server, err)
			}
		}
	}
	for _, s := range subjects {
		s.PerSecond, s.CPUMicros = quantile(s.rates, 0.5), float64(s.cpu.Microseconds())/float64(len(s.latencies))
		s.P50Millis, s.P99Millis = millis(quantile(s.latencies, 0.5)), millis(quantile(s.latencies, 0.99))
		r.Signalling = append(r.Signalling, s.Signalling)
	}
	r.Ratios[ratioBare] = min(subjects[1].PerSecond, subjects[2].PerSecond) / subjects[0].PerSecond
	r.Ratios[ratioScale] = subjects[2].PerSecond / subjects[1].PerSecond
	r.Ratios[ratioDeadCore] = subjects[4].PerSecond / subjects[3].PerSecond
	return nil
}

func (s *subject) start(ctx context.Context, l *lab.Lab, o Options, m *Machine) (err error) {
	// There are enough ports for those of several rounds to rest.
	l.MSFU.Set("mb2u.ports", "20000-39999")
	var core *lab.FiveG
	if s.Server == healthyCore || s.Server == deadCore {
		if core, err = l.AddFiveG(standin.Options{Silent: true, Quirks: standin.Quirks{ForeignTMGIs: true}}); err != nil {
			return err
		}
		l.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q}", core.URL))
	}
	if s.LiveBearers == 0 {
		err = s.startBaseline(l, o.Self)
	} else if err = l.Start(ctx); err == nil {
		s.pids = []int{l.MSFC.Process.Pid, l.MSFU.Process.Pid}
		if m.Engine, err = l.Engine(ctx); err == nil {
			m.SyncMillis, err = syncTime(l.Dir)
		}
	}
	if err != nil {
		return err
	}
	if s.as, err = l.Connect(ctx, mb2.ClientOptions{}); err != nil {
		return err
	}
	l.Defer(s.as.Close)
	_, _, err = s.activate(ctx, s.LiveBearers)
	if s.Server == deadCore {
		core.Inject(func(string) standin.Fault { return standin.Fault{Delay: time.Hour} })
	}
	return err
}

func (s *subject) startBaseline(l *lab.Lab, self string) error {
	p, err := startBaseline(l, self, "baseline", l.Gateway.At(lab.DiameterPort).String())
	if err == nil {
		l.Defer(p.Stop)
		s.pids = []int{p.Pid}
	}
	return err
}

// activate starts n bearers, each on a new TMGI.
func (s *subject) activate(ctx context.Context, n int) ([]tmgimap.TMGI, []time.Duration, error) {
	tmgis := make([]tmgimap.TMGI, n)
	latencies := make([]time.Duration, n)
	return tmgis, latencies, inParallel(n, func(i int) error {
		began := time.Now()
		b, err := s.as.Activate(ctx, lab.VoiceBearer(1))
		tmgis[i], latencies[i] = b.TMGI, time.Since(began)
		return err
	})
}

func (s *subject) round(ctx context.Context, counts bool) error {
	cpu := cpuTime(s.pids...)
	began := time.Now()
	tmgis, latencies, err := s.activate(ctx, batch)
	if err != nil {
		return err
	}
	if counts {
		s.rates = append(s.rates, batch/time.Since(began).Seconds())
		s.latencies = append(s.latencies, latencies...)
		s.cpu += cpuTime(s.pids...) - cpu
	}
	if s.LiveBearers == 0 {
		return nil
	}
	return s.as.Deallocate(ctx, tmgis...)
}

func syncTime(dir string) (float64, error) {
	file, err := os.Create(filepath.Join(dir, "sync"))
	if err != nil {
		return 0, err
	}
	defer file.Close()
	var times []time.Duration
	for range 21 {
		began := time.Now()
		if _, err := file.WriteAt(make([]byte, 4096), 0); err != nil {
			return 0, err
		}
		if err := unix.Fdatasync(int(file.Fd())); err != nil {
			return 0, err
		}
		times = append(times, time.Since(began))
	}
	return millis(quantile(times, 0.5)), nil
}

func quantile[T float64 | time.Duration](values []T, q float64) T {
	slices.Sort(values)
	return values[int(q*float64(len(values)-1))]
}

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }
