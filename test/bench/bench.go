// Package bench measures the real programs in the lab, beside baselines in the same run.
package bench

import (
	"context"
	"errors"
	"os"
	"regexp"
	"runtime"
	"strings"

	"github.com/msf-gateway/msf/test/lab"
)

// Part is one of the things that the benchmark measures.
type Part string

// The parts.
const (
	SignallingPart Part = "signalling"
	MediaPart      Part = "media"
	ProcessedPart  Part = "processed"
	NeighboursPart Part = "neighbours"
)

// Parts lists them in their order.
func Parts() []Part { return []Part{SignallingPart, MediaPart, ProcessedPart, NeighboursPart} }

// Options configures a run.
type Options struct {
	Lab lab.Options
	// Quick takes fewer rounds, and only the loads that the ratios need.
	Quick bool
	// Only, if set, is the one part to measure.
	Only Part
	// Self is a program whose commands "baseline" and "relay" run [ServeBaseline] and a [Relay].
	Self string
}

// Report is the outcome of a run.
type Report struct {
	Machine    Machine      `json:"machine"`
	Signalling []Signalling `json:"signalling"`
	Throughput []Throughput `json:"throughput"`
	Delay      []Delay      `json:"delay"`
	Memory     []Memory     `json:"memory"`
	Processed  []Processed  `json:"processed"`
	Neighbours Neighbours   `json:"neighbours"`
	// Skipped says why a part could not be measured.
	Skipped string `json:"skipped,omitempty"`
	// Ratios compares figures of this run.
	Ratios map[string]float64 `json:"ratios"`
}

// Machine says where a run took place.
type Machine struct {
	Processor string `json:"processor"`
	CPUs      int    `json:"cpus"`
	Kernel    string `json:"kernel"`
	Engine    string `json:"engine"`
	// SyncMillis is the median time to write and sync a page beside the state file.
	SyncMillis float64 `json:"sync_ms"`
}

// Run measures.
func Run(ctx context.Context, o Options) (_ *Report, err error) {
	// These are only captions.
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	processors, _ := os.ReadFile("/proc/cpuinfo")
	r := &Report{Machine: Machine{CPUs: runtime.NumCPU(), Kernel: strings.TrimSpace(string(release))}, Ratios: map[string]float64{}}
	model := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(processors)
	if model != nil {
		r.Machine.Processor = string(model[1])
	}
	// This lab only holds the programs, if they have to be built.
	first, err := lab.New(ctx, o.Lab)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, first.Close()) }()
	o.Lab.Binaries = first.Binaries
	for i, measure := range []func(context.Context, Options) error{r.signalling, r.media, r.processed, r.neighbours} {
		if err == nil && (o.Only == "" || o.Only == Parts()[i]) {
			err = measure(ctx, o)
		}
	}
	return r, err
}
