package daemon

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/config"
)

// Report is the outcome of a reload. If it has Mistakes, nothing has changed.
type Report struct {
	// Applied has entries such as "targets[core]: added".
	Applied []string `json:"applied"`
	// Restart lists the keys that have changed in the file, and keep their old values.
	Restart  []string `json:"restart"`
	Mistakes []string `json:"mistakes"`
	Warnings []string `json:"warnings"`
}

// Reloader applies a daemon's file again, and keeps its metrics. It is a [prometheus.Collector].
type Reloader struct {
	// AfterHangup, if it is set before [Reloader.OnHangup], gets the outcome of each reload by SIGHUP.
	AfterHangup func(context.Context, Report)

	name string
	log  *slog.Logger
	// apply returns the source that is in force after it.
	apply func(context.Context) (Report, *config.Source)
	// reloadLock is held for a whole reload. It is a channel, so that waiting for it can be cancelled.
	reloadLock chan struct{}

	mu     sync.Mutex
	source *config.Source
	last   Report
	loaded time.Time
}

// NewReloader takes the name of a program, and the source that it started with. Calls of
// apply do not overlap, and each returns the source that is in force after it.
func NewReloader(
	name string, source *config.Source, log *slog.Logger, apply func(context.Context) (Report, *config.Source),
) *Reloader {
	return &Reloader{
		name:       name,
		log:        log,
		apply:      apply,
		reloadLock: make(chan struct{}, 1),
		source:     source,
		last:       Report{Warnings: source.Warnings},
		loaded:     time.Now(),
	}
}

// FailedReport returns the report of a reload that has failed with an error.
func FailedReport(why error) Report {
	if mistakes, ok := errors.AsType[*config.Error](why); ok {
		return Report{Mistakes: mistakes.Lines()}
	}
	return Report{Mistakes: []string{why.Error()}}
}

// Reload applies the file, and logs the outcome. No list of the report is nil.
func (r *Reloader) Reload(ctx context.Context) Report {
	report := r.reload(ctx)
	for _, list := range []*[]string{&report.Applied, &report.Restart, &report.Mistakes, &report.Warnings} {
		*list = append([]string{}, *list...)
	}
	return report
}

func (r *Reloader) reload(ctx context.Context) Report {
	select {
	case r.reloadLock <- struct{}{}:
		defer func() { <-r.reloadLock }()
	case <-ctx.Done():
		return FailedReport(errors.New("another reload is still in progress"))
	}

	restore := lowerGCTarget()
	report, source := r.apply(ctx)
	restore()
	if len(report.Mistakes) == 0 {
		source.ApplyTLS()
	}

	r.remember(report, source)
	r.logReport(Unlimited(ctx), report)
	return report
}

func (r *Reloader) logReport(ctx context.Context, report Report) {
	for _, mistake := range report.Mistakes {
		r.log.ErrorContext(ctx, "mistake in the configuration", "why", mistake)
	}
	for _, warning := range report.Warnings {
		r.log.WarnContext(ctx, configWarningMessage, "why", warning)
	}
	if len(report.Restart) > 0 {
		r.log.WarnContext(ctx, "some keys need a restart", "keys", report.Restart)
	}
	if len(report.Mistakes) > 0 {
		r.log.ErrorContext(ctx, "configuration not reloaded; nothing has changed", "mistakes", len(report.Mistakes))
	} else {
		r.log.InfoContext(ctx, "configuration reloaded", "applied", report.Applied)
	}
}

// lowerGCTarget makes the garbage collector run more often while a configuration is read. By default the
// heap may grow to twice what is in use, which then includes the file, the new settings and the old ones.
func lowerGCTarget() (restore func()) {
	const percent = 25
	previous := debug.SetGCPercent(percent)
	if previous < percent {
		debug.SetGCPercent(previous) // The operator's own setting is lower, or is "off".
	}
	return func() { debug.SetGCPercent(previous) }
}

func (r *Reloader) remember(report Report, source *config.Source) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.last.Mistakes = report.Mistakes
	if len(report.Mistakes) == 0 {
		r.source = source
		r.last = report
		r.loaded = time.Now()
	}
}

// OnHangup reloads at each SIGHUP, until ctx is done or stop is called. A signal that
// comes during a reload causes one more.
func (r *Reloader) OnHangup(ctx context.Context) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	var reloading sync.WaitGroup
	reloading.Go(func() {
		defer signal.Stop(hangups)
		for {
			select {
			case <-hangups:
				report := r.Reload(ctx)
				if r.AfterHangup != nil {
					r.AfterHangup(ctx, report)
				}
			case <-ctx.Done():
				return
			}
		}
	})
	return func() {
		cancel()
		reloading.Wait()
	}
}

// Describe implements [prometheus.Collector].
func (*Reloader) Describe(chan<- *prometheus.Desc) {}

// Collect implements [prometheus.Collector].
func (r *Reloader) Collect(out chan<- prometheus.Metric) {
	gauge := func(name, help string, value int64, labels prometheus.Labels) {
		desc := prometheus.NewDesc(r.name+name, help, nil, labels)
		out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	gauge("_config_mistakes", "Mistakes for which the last reload was refused.", int64(len(r.last.Mistakes)), nil)
	gauge("_config_warnings", "Warnings about the configuration in force.", int64(len(r.last.Warnings)), nil)
	gauge("_config_restart_keys", "Keys that have changed in the file, and need a restart.",
		int64(len(r.last.Restart)), nil)
	gauge("_config_loaded_timestamp_seconds", "When the configuration in force was read.", r.loaded.Unix(), nil)
	for key, expiry := range r.source.Expiries {
		gauge("_certificate_expiry_timestamp_seconds", "When each of this program's certificates ends.",
			expiry.Unix(), prometheus.Labels{"key": key})
	}
}
