package bench

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"
)

// Print writes the report for people.
func (r *Report) Print(out io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%d CPUs (%s), Linux %s\n", r.Machine.CPUs, r.Machine.Processor, r.Machine.Kernel)

	signallingTitle := fmt.Sprintf("Activations with %d in flight, engine %s, %.2f ms to sync a page",
		inFlight, r.Machine.Engine, r.Machine.SyncMillis)
	writeTable(&text, r.Signalling, Signalling.row, signallingTitle,
		"server\tlive bearers\tper second\tp50 ms\tp99 ms\tCPU µs each")
	writeTable(&text, r.Throughput, Throughput.row, "Throughput, with the sender and the receiver on the same core",
		"gateway\tbytes\tlegs\tbearers\tMpps in\tMpps out\tGbit/s out\tloss %\tCPU ns a packet")
	writeTable(&text, r.Delay, Delay.row, "One-way delay",
		"gateway\tlegs\tbearers\tpackets/s\tsamples\tloss %\tp50 µs\tp99 µs\tp99.9 µs")
	writeTable(&text, r.Memory, Memory.row, "Bytes per bearer",
		"gateway\tmsfc\tmsfu\tBPF maps\ttotal\tkernel slab, not in total")
	writeTable(&text, r.Processed, Processed.row,
		"Voice with ROHC and FEC in real time, with the sender and the receiver on the same core",
		"gateway\tbearers\tpackets/s in\tpackets/s out\tloss %\tCPU ns a packet\tof that in msfu\tbearers per core")
	writeTable(&text, r.Neighbours.Activations, NeighbourActivations.row,
		"A modest AS's activations beside a greedy neighbour",
		"neighbour\tsamples\tfailures\tp50 ms\tp99 ms\t/healthz failures\t/healthz max ms\tneighbour's operations/s")
	writeTable(&text, r.Neighbours.Voice, NeighbourVoice.row, "A modest AS's voice beside a greedy neighbour",
		"neighbour\tbearer\tengine\tsent\tlost\tp50 ms\tp99 ms")
	writeTable(&text, slices.Sorted(maps.Keys(r.Ratios)), r.ratioRow, "Ratios", "key\tvalue")
	if r.Skipped != "" {
		fmt.Fprintf(&text, "\nSkipped: %s\n", r.Skipped)
	}

	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	if _, err := io.WriteString(columns, text.String()); err != nil {
		return err
	}
	return columns.Flush()
}

// writeTable writes nothing if there are no rows.
func writeTable[T any](text *strings.Builder, rows []T, format func(T) string, title, header string) {
	if len(rows) == 0 {
		return
	}
	fmt.Fprintf(text, "\n%s\n%s\n", title, header)
	for _, row := range rows {
		fmt.Fprintln(text, format(row))
	}
}

func (s Signalling) row() string {
	return fmt.Sprintf("%s\t%d\t%.0f\t%.2f\t%.2f\t%.0f",
		s.Server, s.LiveBearers, s.PerSecond, s.P50Millis, s.P99Millis, s.CPUMicros)
}

func (t Throughput) row() string {
	return fmt.Sprintf("%s\t%d\t%d\t%d\t%.3f\t%.3f\t%.2f\t%.3g\t%.0f",
		t.Gateway, t.Bytes, t.Legs, t.Bearers, t.PacketsIn/1e6, t.PacketsOut/1e6, t.BitsOut/1e9, 100*t.Loss, t.CPUNanos)
}

func (d Delay) row() string {
	return fmt.Sprintf("%s\t%d\t%d\t%d\t%d\t%.3g\t%.1f\t%.1f\t%.1f",
		d.Gateway, d.Legs, d.Bearers, d.Rate, d.Samples, 100*d.Loss, d.P50Micros, d.P99Micros, d.P999Micros)
}

func (m Memory) row() string {
	return fmt.Sprintf("%s\t%d\t%d\t%d\t%d\t%d", m.Gateway, m.MSFC, m.MSFU, m.Maps, m.Total, m.Slab)
}

func (p Processed) row() string {
	return fmt.Sprintf("%s\t%d\t%.0f\t%.0f\t%.3g\t%.0f\t%.0f\t%.0f",
		p.Gateway, p.Bearers, p.PacketsIn, p.PacketsOut, 100*p.Loss, p.CPUNanos, p.OwnNanos, p.BearersPerCore)
}

func (a NeighbourActivations) row() string {
	return fmt.Sprintf("%s\t%d\t%d\t%.2f\t%.2f\t%d\t%.2f\t%.0f",
		a.Neighbour, a.Samples, a.Failures, a.P50Millis, a.P99Millis,
		a.HealthFailures, a.HealthMaxMillis, a.NeighbourPerSecond)
}

func (v NeighbourVoice) row() string {
	return fmt.Sprintf("%s\t%s\t%s\t%d\t%d\t%.2f\t%.2f",
		v.Neighbour, v.Bearer, v.Engine, v.Sent, v.Lost, v.P50Millis, v.P99Millis)
}

func (r *Report) ratioRow(key string) string { return fmt.Sprintf("%s\t%.2f", key, r.Ratios[key]) }
