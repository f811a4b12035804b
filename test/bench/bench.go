// Package bench measures the real programs in the lab, beside baselines in the same run.
//
// [Run] measures four parts. Each starts in the file of its name:
//
//   - signalling.go times activations, beside the bare Diameter server of baseline.go.
//   - media.go compares the ways to forward in gateway.go, by throughput.go, delay.go and memory.go.
//   - processed.go sends voice with ROHC and FEC in real time.
//   - neighbours.go shows what a greedy AS does to a modest one.
//
// meter.go and src/meter.c send and count the packets, and cpu.go keeps the work on one processor.
package bench

import (
	"context"
	"errors"
	"os"
	"regexp"
	"runtime"
	"strings"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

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
	// ProcessedBearers is how many bearers talk in the part "processed". See [CheckProcessedBearers].
	ProcessedBearers int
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

// Run measures all parts, or the one that the options name.
func Run(ctx context.Context, options Options) (_ *Report, err error) {
	// This lab only holds the programs, if they have to be built.
	first, err := lab.New(ctx, options.Lab)
	if err != nil {
		return nil, err
	}
	defer closeLab(first, &err)
	options.Lab.Binaries = first.Binaries

	r := &Report{Machine: describeMachine(), Ratios: map[string]float64{}}
	measure := map[Part]func(context.Context, Options) error{
		SignallingPart: r.signalling,
		MediaPart:      r.media,
		ProcessedPart:  r.processed,
		NeighboursPart: r.neighbours,
	}
	for _, part := range Parts() {
		if options.Only != "" && options.Only != part {
			continue
		}
		if err := measure[part](ctx, options); err != nil {
			return r, err
		}
	}
	return r, nil
}

// describeMachine leaves out what it cannot read, since that is only a caption.
func describeMachine() Machine {
	release, _ := os.ReadFile("/proc/sys/kernel/osrelease")
	machine := Machine{CPUs: runtime.NumCPU(), Kernel: strings.TrimSpace(string(release))}
	processors, _ := os.ReadFile("/proc/cpuinfo")
	model := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(processors)
	if model != nil {
		machine.Processor = string(model[1])
	}
	return machine
}

// closeLab is to be deferred. It adds a failure to the caller's result.
func closeLab(l *lab.Lab, result *error) { *result = errors.Join(*result, l.Close()) }

// inParallel does n jobs, with inFlight under way. It returns the first error.
func inParallel(n int, job func(i int) error) error {
	var taken atomic.Int64
	work := func() error {
		for {
			i := int(taken.Add(1)) - 1
			if i >= n {
				return nil
			}
			if err := job(i); err != nil {
				return err
			}
		}
	}
	var workers errgroup.Group
	for range inFlight {
		workers.Go(work)
	}
	return workers.Wait()
}
