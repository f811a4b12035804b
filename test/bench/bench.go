// Package bench measures the real programs in the lab, beside baselines in the same run.
package bench

import (
	"context"
	"fmt"
	"io"
	"os"
	"runtime"
	"strings"
	"text/tabwriter"

	"github.com/msf-gateway/msf/test/lab"
)

// Options configures a run.
type Options struct {
	Lab lab.Options
	// Quick takes fewer rounds.
	Quick bool
	// Baseline is the command that runs [ServeBaseline] with an address added.
	Baseline []string
}

// Report is the outcome of a run.
type Report struct {
	Machine    Machine      `json:"machine"`
	Signalling []Signalling `json:"signalling"`
	// Ratios compares figures of this run.
	Ratios map[string]float64 `json:"ratios"`
}

// Machine says where a run took place.
type Machine struct {
	CPUs   int    `json:"cpus"`
	Kernel string `json:"kernel"`
	Engine string `json:"engine"`
	// SyncMillis is the median time to write and sync a page beside the state file.
	SyncMillis float64 `json:"sync_ms"`
}

// Run measures.
func Run(ctx context.Context, o Options) (*Report, error) {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease") // It is only a caption.
	r := &Report{Machine: Machine{CPUs: runtime.NumCPU(), Kernel: strings.TrimSpace(string(release))}, Ratios: map[string]float64{}}
	return r, r.signalling(ctx, o)
}

// Print writes the report for people.
func (r *Report) Print(out io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%d CPUs, Linux %s, engine %s, %.2f ms to sync a page\n\n", r.Machine.CPUs, r.Machine.Kernel, r.Machine.Engine, r.Machine.SyncMillis)
	fmt.Fprintf(&text, "Activations with %d in flight\nserver\tlive bearers\tper second\tp50 ms\tp99 ms\tCPU µs each\n", inFlight)
	for _, s := range r.Signalling {
		fmt.Fprintf(&text, "%s\t%d\t%.0f\t%.2f\t%.2f\t%.0f\n", s.Server, s.LiveBearers, s.PerSecond, s.P50Millis, s.P99Millis, s.CPUMicros)
	}
	fmt.Fprintln(&text)
	for _, key := range []string{ratioBare, ratioScale} {
		fmt.Fprintf(&text, "%s\t%.2f\n", key, r.Ratios[key])
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(table, text.String()); err != nil {
		return err
	}
	return table.Flush()
}
