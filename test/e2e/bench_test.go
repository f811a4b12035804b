package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/bench"
	"github.com/msf-gateway/msf/test/check"
)

// These tests hold `msflab bench --quick` to what does not depend on the speed of the machine:
// each figure is measured, and packets arrive wherever the gateway has time for them.

const (
	// maxLoss is for packets that a gateway always has time for. It is not 0 only because the
	// benchmark stops waiting for the last packets of a round if the whole machine stalls.
	maxLoss = 0.01
	// maxLossInRealTime is for a load that goes on while a program in user space waits for a
	// processor, as it may when other suites run beside this one.
	maxLossInRealTime = 0.05
)

// The test is not parallel, since the benchmark takes all the processors that it can get.
func TestTheQuickBenchMeasuresEverything(t *testing.T) {
	needNamespaces(t)
	// These parts make 70,000 activations, which take minutes with the race detector.
	t.Run("signalling", func(t *testing.T) { checkSignalling(t, runBench(t, fastBinDir, "signalling")) })
	t.Run("media", func(t *testing.T) { checkMedia(t, runBench(t, fastBinDir, "media")) })
	t.Run("processed", func(t *testing.T) { checkProcessed(t, runBench(t, fastBinDir, "processed")) })
	// This part loads the same code in more ways, and for a fixed time, so it is the one to look for races in.
	t.Run("neighbours", func(t *testing.T) { checkNeighbours(t, runBench(t, binDir, "neighbours").Neighbours) })
}

func TestTheBenchRefusesANumberOfBearersThatItCannotSendTo(t *testing.T) {
	t.Parallel()
	for _, number := range []string{"0", "750", "10500"} {
		run := startMSFLab(t, "bench", "--processed-bearers", number)
		run.expectExit(2, "--processed-bearers: "+number+" is not a multiple of 500 from 500 to 10000")
	}
}

func TestTheBenchSaysWhatNeedsRoot(t *testing.T) {
	t.Parallel()
	run := startMSFLabWithoutRoot(t, "bench", "--only", "media")
	run.expectExit(0, "Skipped: the user plane is measured only in network namespaces")
}

func runBench(t *testing.T, programDir, part string) bench.Report {
	run := startMSFLabFrom(t, programDir, nil,
		"bench", "--quick", "--json", "--only", part, "--processed-bearers", "500")
	run.expectExit(0)
	var report bench.Report
	check.OK(t, json.Unmarshal([]byte(run.output), &report))
	return report
}

// expectOfRow fails the test, and shows a row of the report, unless something holds for that row.
func expectOfRow[Row any](t *testing.T, row Row, what string, holds bool) {
	t.Helper()
	if !holds {
		t.Errorf("want %s, in %+v", what, row)
	}
}

// expectLossWithin also bounds a negative loss, which means that packets were duplicated.
func expectLossWithin[Row any](t *testing.T, row Row, loss, limit float64) {
	t.Helper()
	expectOfRow(t, row, fmt.Sprint("a loss of at most ", limit), -maxLoss <= loss && loss <= limit)
}

func expectRows(t *testing.T, rows []string, want ...string) {
	t.Helper()
	for _, row := range want {
		if !slices.Contains(rows, row) {
			t.Errorf("the report lacks the row %q, and has %q", row, rows)
		}
	}
}

func expectRatios(t *testing.T, report bench.Report, want ...string) {
	t.Helper()
	check.Equal(t, "the ratios", slices.Sorted(maps.Keys(report.Ratios)), want)
	for name, ratio := range report.Ratios {
		check.Equal(t, name+" is positive", ratio > 0, true)
	}
}

func checkSignalling(t *testing.T, report bench.Report) {
	var rows []string
	for _, row := range report.Signalling {
		rows = append(rows, fmt.Sprint(row.Server, " ", row.LiveBearers))
		expectOfRow(t, row, "a latency and a CPU time", row.P99Millis > 0 && row.CPUMicros > 0)
	}
	check.Equal(t, "the rows", rows,
		[]string{"go-diameter 0", "msf 1000", "msf 10000", "msf+core 1000", "msf+dead-core 1000"})
	expectRatios(t, report, "activations_10000_vs_1000", "activations_vs_bare", "activations_with_dead_core")
}

func checkMedia(t *testing.T, report bench.Report) {
	checkMemory(t, report.Memory)
	checkThroughput(t, report.Throughput)
	checkDelay(t, report.Delay)
	expectRatios(t, report,
		"bearers_10000_vs_1", "socket_vs_relay_1", "socket_vs_relay_10000", "socket_vs_relay_4",
		"xdp_vs_plain_relay_4", "xdp_vs_redirect_1", "xdp_vs_relay_4")
}

func checkMemory(t *testing.T, memory []bench.Memory) {
	var rows []string
	for _, row := range memory {
		rows = append(rows, row.Gateway)
		expectOfRow(t, row, "a total", row.Total > 0)
		expectOfRow(t, row, "BPF maps with XDP alone", (row.Maps > 0) == (row.Gateway == "xdp"))
	}
	check.Equal(t, "the rows", rows, []string{"xdp", "socket"})
}

// The sender waits for each window of packets to arrive, so even a slow gateway has no reason to lose one.
func checkThroughput(t *testing.T, throughput []bench.Throughput) {
	var rows []string
	for _, row := range throughput {
		rows = append(rows, fmt.Sprintf("%s, %d legs, %d bearers", row.Gateway, row.Legs, row.Bearers))
		expectOfRow(t, row, "a rate and a CPU time", row.BitsOut > 0 && row.CPUNanos > 0)
		expectLossWithin(t, row, row.Loss, maxLoss)
	}
	expectRows(t, rows,
		"xdp, 1 legs, 10000 bearers", "xdp, 4 legs, 1 bearers",
		"socket, 1 legs, 10000 bearers", "socket, 4 legs, 1 bearers",
		"bare-redirect, 1 legs, 1 bearers", "batched-relay, 4 legs, 1 bearers")
}

func checkDelay(t *testing.T, delays []bench.Delay) {
	const voiceRate = 50
	var rows []string
	for _, row := range delays {
		rows = append(rows, fmt.Sprintf("%s, %d legs, %d/s", row.Gateway, row.Legs, row.Rate))
		expectOfRow(t, row, "percentiles in order", row.P50Micros > 0 && row.P999Micros >= row.P50Micros)
		expectOfRow(t, row, "no duplicates", row.Loss >= 0)
		switch {
		case row.Gateway == "xdp":
			// XDP forwards a packet in the time of its sender, so it cannot fall behind.
			expectLossWithin(t, row, row.Loss, maxLoss)
		case row.Rate == voiceRate:
			// The last of the second's 50 packets may be late.
			expectLossWithin(t, row, row.Loss, maxLoss+1.0/voiceRate)
		default:
			expectLossWithin(t, row, row.Loss, maxLossInRealTime)
		}
	}
	expectRows(t, rows,
		"xdp, 4 legs, 50/s", "xdp, 4 legs, 20000/s", "socket, 4 legs, 50/s", "plain-relay, 4 legs, 20000/s")
}

// The default of 5,000 bearers is meant to fill a processor. A tenth of that leaves no reason for loss.
func checkProcessed(t *testing.T, report bench.Report) {
	check.Equal(t, "the rows", len(report.Processed), 1)
	row := report.Processed[0]
	expectOfRow(t, row, "500 bearers in XDP", row.Gateway == "xdp" && row.Bearers == 500)
	expectOfRow(t, row, "a rate", row.PacketsOut > 0)
	expectOfRow(t, row, "msfu's part of the CPU time", row.OwnNanos > 0 && row.CPUNanos > row.OwnNanos)
	expectLossWithin(t, row, row.Loss, maxLossInRealTime)
}

func checkNeighbours(t *testing.T, report bench.Neighbours) {
	var rows []string
	for _, row := range report.Activations {
		rows = append(rows, row.Neighbour)
		isIdle := row.Neighbour == "none" || row.Neighbour == "idle-admin-connections"
		expectOfRow(t, row, "latencies", row.Samples > row.Failures && row.P99Millis > 0 && row.HealthMaxMillis > 0)
		if isIdle {
			expectOfRow(t, row, "no failure", row.Failures == 0)
		} else {
			expectOfRow(t, row, "a neighbour that is served too", row.NeighbourPerSecond > 0)
		}
	}
	expectRows(t, rows,
		"none", "modifications", "modifications-via-agent", "unknown-tmgis", "4096-cells", "idle-admin-connections")
	checkVoiceBesideNeighbours(t, report.Voice)
}

func checkVoiceBesideNeighbours(t *testing.T, voice []bench.NeighbourVoice) {
	var rows []string
	for _, row := range voice {
		rows = append(rows, fmt.Sprintf("%s, %s, %s", row.Neighbour, row.Bearer, row.Engine))
		expectOfRow(t, row, "a delay", row.Sent > 0 && row.P99Millis > 0)

		// Only in user space can a neighbour take processor time from a call.
		staysInXDP := row.Engine == "xdp" && row.Bearer == "plain"
		if row.Neighbour == "none" || staysInXDP {
			expectOfRow(t, row, "no loss", row.Lost == 0)
		} else {
			expectLossWithin(t, row, float64(row.Lost)/float64(row.Sent), maxLossInRealTime)
		}
	}
	expectRows(t, rows,
		"none, plain, xdp", "none, rohc, xdp", "none, plain, socket", "none, rohc, socket", "modifications, plain, xdp")
}
