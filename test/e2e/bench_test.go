package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/msf-gateway/msf/test/bench"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/netlab"
)

// The figures are not judged, only that each was measured and that its packets arrived.
func TestTheQuickBenchMeasuresEverything(t *testing.T) {
	need.Met(t, "network namespaces", netlab.Available())
	r := msflab(t, nil, "bench", "--quick", "--json")
	r.ends(0)
	var report bench.Report
	check.OK(t, json.Unmarshal([]byte(r.text), &report))
	var rows []string
	row := func(measured bool, kind, gateway string, numbers ...int) {
		rows = append(rows, fmt.Sprint(kind, " ", gateway, numbers))
		if !measured {
			t.Errorf("no figures for %s in %s", rows[len(rows)-1], r.text)
		}
	}
	for _, s := range report.Signalling {
		row(s.P99Millis > 0 && s.CPUMicros > 0, "signalling", s.Server, s.LiveBearers)
	}
	for _, m := range report.Memory {
		row(m.Total > 0 && (m.Maps > 0) == (m.Gateway == "xdp"), "memory", m.Gateway)
	}
	for _, d := range report.Delay {
		row(d.P50Micros > 0 && d.P999Micros >= d.P50Micros && d.Loss >= 0 && d.Loss < 0.5, "delay", d.Gateway, d.Legs, d.Rate)
	}
	for _, p := range report.Throughput {
		row(p.BitsOut > 0 && p.CPUNanos > 0 && p.Loss > -0.5 && p.Loss < 0.5, "throughput", p.Gateway, p.Legs, p.Bearers)
	}
	for _, p := range report.Processed {
		row(p.PacketsOut > 0 && p.OwnNanos > 0 && p.CPUNanos > p.OwnNanos && p.Loss > -0.01 && p.Loss < 1, "processed", p.Gateway, p.Bearers)
	}
	for _, a := range report.Neighbours.Activations {
		idle := a.Neighbour == "none" || a.Neighbour == "idle-admin-connections"
		row(a.Samples > a.Failures && a.P99Millis > 0 && a.HealthMaxMillis > 0 && (idle || a.NeighbourPerSecond > 0), "beside", a.Neighbour)
	}
	for _, v := range report.Neighbours.Voice {
		row(v.Sent > 0 && v.P99Millis > 0, "voice beside", v.Neighbour)
	}
	check.Contains(t, fmt.Sprint(rows), "beside none[] beside modifications[] beside modifications-via-agent[]",
		"beside unknown-tmgis[] beside 4096-cells[] beside idle-admin-connections[]", "voice beside none[]", "voice beside modifications[]")
	check.Contains(t, fmt.Sprint(rows), "processed xdp[5000]", "signalling go-diameter[0] signalling msf[1000] signalling msf[10000]",
		"signalling msf+core[1000] signalling msf+dead-core[1000] memory xdp[] memory socket[]",
		"delay xdp[4 50]", "delay plain-relay[4 20000]", "throughput xdp[1 10000]", "throughput bare-redirect[1 1]", "throughput batched-relay[4 1]")
	maps.DeleteFunc(report.Ratios, func(_ string, ratio float64) bool { return ratio <= 0 })
	check.Equal(t, "ratios", slices.Sorted(maps.Keys(report.Ratios)), []string{
		"activations_10000_vs_1000", "activations_vs_bare", "activations_with_dead_core",
		"bearers_10000_vs_1", "socket_vs_relay_1", "socket_vs_relay_10000", "socket_vs_relay_4",
		"xdp_vs_plain_relay_4", "xdp_vs_redirect_1", "xdp_vs_relay_4",
	})
}

func TestTheBenchSaysWhatNeedsRoot(t *testing.T) {
	t.Parallel()
	msflab(t, unprivileged(), "bench", "--only", "media").ends(0, "Skipped: the user plane is measured only in network namespaces")
}
