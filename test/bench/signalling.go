package bench

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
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

	// These servers have a 5G core as a third target. The dead core falls silent once the live bearers are up.
	withHealthyCore = "msf+core"
	withDeadCore    = "msf+dead-core"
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

// server is one under test, in a lab of its own.
type server struct {
	Signalling
	as        *mb2.Client
	pids      []int
	rates     []float64
	latencies []time.Duration
	cpu       time.Duration
}

func (r *Report) signalling(ctx context.Context, o Options) (err error) {
	bare := &server{Signalling: Signalling{Server: "go-diameter"}}
	small := &server{Signalling: Signalling{Server: "msf", LiveBearers: 1000}}
	large := &server{Signalling: Signalling{Server: "msf", LiveBearers: 10000}}
	healthyCore := &server{Signalling: Signalling{Server: withHealthyCore, LiveBearers: 1000}}
	deadCore := &server{Signalling: Signalling{Server: withDeadCore, LiveBearers: 1000}}
	servers := []*server{bare, small, large, healthyCore, deadCore}
	for _, s := range servers {
		l, labErr := lab.New(ctx, o.Lab)
		if labErr != nil {
			return labErr
		}
		defer closeLab(l, &err)
		if err := s.start(ctx, l, o, &r.Machine); err != nil {
			return err
		}
	}

	rounds := 21
	if o.Quick {
		rounds = 5
	}
	for round := range rounds + 1 {
		isWarmUp := round == 0
		for _, s := range servers {
			if err := s.round(ctx, isWarmUp); err != nil {
				return fmt.Errorf("%s: %w", s.Server, err)
			}
		}
	}

	for _, s := range servers {
		s.PerSecond = quantile(s.rates, 0.5)
		s.CPUMicros = float64(s.cpu.Microseconds()) / float64(len(s.latencies))
		s.P50Millis = quantileMillis(s.latencies, 0.5)
		s.P99Millis = quantileMillis(s.latencies, 0.99)
		r.Signalling = append(r.Signalling, s.Signalling)
	}
	r.Ratios[ratioBare] = min(small.PerSecond, large.PerSecond) / bare.PerSecond
	r.Ratios[ratioScale] = large.PerSecond / small.PerSecond
	r.Ratios[ratioDeadCore] = deadCore.PerSecond / healthyCore.PerSecond
	return nil
}

// isBaseline reports whether it is the bare Diameter server, which keeps no bearers.
func (s *server) isBaseline() bool { return s.LiveBearers == 0 }

// start starts the server, connects an AS, and activates the live bearers.
func (s *server) start(ctx context.Context, l *lab.Lab, o Options, machine *Machine) (err error) {
	// A released port is not used again at once, so there must be enough for several rounds.
	l.MSFU.Set("mb2u.ports", "20000-39999")
	var core *lab.FiveG
	if s.Server == withHealthyCore || s.Server == withDeadCore {
		core, err = l.AddFiveG(standin.Options{Silent: true, Quirks: standin.Quirks{ForeignTMGIs: true}})
		if err != nil {
			return err
		}
		l.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q}", core.URL))
	}
	if s.isBaseline() {
		err = s.startBaseline(l, o.Self)
	} else {
		err = s.startMSF(ctx, l, machine)
	}
	if err != nil {
		return err
	}

	s.as, err = l.Connect(ctx, mb2.ClientOptions{})
	if err != nil {
		return err
	}
	l.Defer(s.as.Close)
	if _, _, err := s.activate(ctx, s.LiveBearers); err != nil {
		return err
	}
	if s.Server == withDeadCore {
		core.Inject(func(string) standin.Fault { return standin.Fault{Delay: time.Hour} })
	}
	return nil
}

// startMSF also notes the engine and the speed of the disk in machine.
func (s *server) startMSF(ctx context.Context, l *lab.Lab, machine *Machine) error {
	err := l.Start(ctx)
	if err != nil {
		return err
	}
	s.pids = []int{l.MSFC.Process.Pid, l.MSFU.Process.Pid}
	machine.Engine, err = l.Engine(ctx)
	if err != nil {
		return err
	}
	machine.SyncMillis, err = syncMillis(l.Dir)
	return err
}

func (s *server) startBaseline(l *lab.Lab, self string) error {
	process, err := startBaseline(l, self, "baseline", l.Gateway.At(lab.DiameterPort).String())
	if err != nil {
		return err
	}
	l.Defer(process.Stop)
	s.pids = []int{process.Pid}
	return nil
}

// activate starts n bearers, each on a new TMGI.
func (s *server) activate(ctx context.Context, n int) ([]tmgimap.TMGI, []time.Duration, error) {
	tmgis := make([]tmgimap.TMGI, n)
	latencies := make([]time.Duration, n)
	err := inParallel(n, func(i int) error {
		began := time.Now()
		bearer, err := s.as.Activate(ctx, lab.VoiceBearer(1))
		latencies[i] = time.Since(began)
		tmgis[i] = bearer.TMGI
		return err
	})
	return tmgis, latencies, err
}

// round times one batch of activations, and then releases them.
func (s *server) round(ctx context.Context, isWarmUp bool) error {
	cpuBefore := cpuTime(s.pids...)
	began := time.Now()
	tmgis, latencies, err := s.activate(ctx, batch)
	if err != nil {
		return err
	}
	if !isWarmUp {
		s.rates = append(s.rates, batch/time.Since(began).Seconds())
		s.latencies = append(s.latencies, latencies...)
		s.cpu += cpuTime(s.pids...) - cpuBefore
	}
	if s.isBaseline() {
		return nil
	}
	return s.as.Deallocate(ctx, tmgis...)
}

// syncMillis returns the median time to write and sync a page in a folder.
func syncMillis(dir string) (float64, error) {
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
	return quantileMillis(times, 0.5), nil
}
