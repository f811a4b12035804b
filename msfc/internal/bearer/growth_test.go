package bearer

import (
	"context"
	"log/slog"
	"runtime"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
	"github.com/msf-gateway/msf/test/check"
)

// cellsPerFlow is the longest list of cells that MB2 allows.
const cellsPerFlow = 4096

// activateFlows gives one TMGI so many flows of cellsPerFlow cells each. Their identities are step apart.
func activateFlows(tb testing.TB, flows, step int) {
	tb.Helper()
	w := newWorld()
	settings := Settings{
		Local:    tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0x100, 0xFFFF}, Lifetime: time.Hour},
		Policies: admission.Policies{as1: {}},
		Targets:  []target.Target{{Name: "T", Exit: tunnel}},
	}
	s := New(Options{
		Settings:  settings,
		Outbox:    outbox.New(w, nil),
		UserPlane: w,
		Observer:  func(Transition) {},
		Log:       slog.New(slog.DiscardHandler),
	})
	// Run with a context that has ended only stops the service.
	ended, end := context.WithCancel(tb.Context())
	end()
	defer s.Run(ended)

	leases := check.Must(s.Allocate(tb.Context(), as1, 1))
	request := Activation{TMGI: leases[0].TMGI, QoS: voice}
	for flow := range flows {
		request.Area = area.Area{SAIs: []uint16{1}, Cells: make([]area.Cell, cellsPerFlow)}
		for i := range request.Area.Cells {
			request.Area.Cells[i] = area.Cell{PLMN: plmn, ID: uint32((flow*cellsPerFlow + i) * step)}
		}
		_, _, err := s.Activate(tb.Context(), as1, request)
		check.OK(tb, err)
	}
}

func TestTheWorkForAFlowDoesNotGrowWithTheAreasOfTheOthers(t *testing.T) {
	allocated := func(flows int) uint64 {
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		activateFlows(t, flows, 1)
		runtime.ReadMemStats(&after)
		return after.TotalAlloc - before.TotalAlloc
	}
	few := allocated(10)
	many := allocated(100)
	if many > 15*few {
		t.Errorf("10 flows allocate %d bytes, and 100 allocate %d", few, many)
	}
}

// BenchmarkFlowsOfATMGI gives the time of 250 flows as a multiple of that of 25.
func BenchmarkFlowsOfATMGI(b *testing.B) {
	for name, step := range map[string]int{"consecutive cells": 1, "scattered cells": 256} {
		b.Run(name, func(b *testing.B) {
			var few, many time.Duration
			for b.Loop() {
				began := time.Now()
				for range 10 {
					activateFlows(b, 25, step)
				}
				few += time.Since(began) / 10
				began = time.Now()
				activateFlows(b, 250, step)
				many += time.Since(began)
			}
			b.ReportMetric(float64(many)/float64(few), "250_vs_25")
			b.ReportMetric(many.Seconds()*1000/float64(250*b.N), "ms/flow")
		})
	}
}
