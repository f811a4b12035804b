package e2e

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

func TestEachBearerResultHasItsCause(t *testing.T) {
	r := newRig(t).tunnelOnly().set(
		"areas", "[{sai: 1, tacs: [1]}, {sai: 2, tacs: [2]}, {sai: 3, tacs: [3]}, {sai: 4, tacs: [1]}]", "diameter.mb2u_security", "refuse",
		"diameter.peers", `[{host: as1.example.net, from: [$AS], qcis: [65], sais: [1, 2, 4], best_priority: 3, max_bitrate: 200 kbit/s},
		                    {host: as2.example.net, from: [$AS], max_bearers: 1}]`).start()
	s := r.connect(as1)
	other := r.connect(as2)
	mine := s.up(1)
	theirs := other.up(1)
	idle := check.Must(s.Allocate(t.Context(), 1)).TMGIs[0]
	second := lab.VoiceBearer(2)
	second.TMGI = mine.TMGI
	secondFlow := check.Must(s.Activate(t.Context(), second)).Flow
	type request = mb2.BearerRequest
	start := func(change func(*request)) request {
		b := lab.VoiceBearer(1)
		change(&b)
		return b
	}
	update := func(b request) request {
		b.Action = mb2.Update
		b.TMGI = mine.TMGI
		b.Flow = secondFlow
		return b
	}
	stop := func(tmgi tmgimap.TMGI, flow uint16) request {
		return request{Action: mb2.Stop, TMGI: tmgi, Flow: &flow}
	}
	cases := []struct {
		name    string
		request request
		want    mb2.BearerResult
	}{
		{"another's TMGI", start(func(b *request) { b.TMGI = theirs.TMGI }), 0x2},
		{"another's bearer", stop(theirs.TMGI, 1), 0x2},
		{"security", start(func(b *request) { b.Secured = true }), 0x2},
		{"total bit rate", start(func(b *request) {
			b.QoS.GuaranteedBitrate = 72001
			b.QoS.MaxBitrate = 0
		}), 0x4},
		{"unknown TMGI", start(func(b *request) { b.TMGI = unknownTMGI }), 0x8},
		{"no bearer", stop(idle, 1), 0x10},
		{"the same TAC", start(func(b *request) {
			b.TMGI = mine.TMGI
			b.SAIs = []uint16{4}
		}), 0x20},
		{"moving onto a flow", update(request{SAIs: []uint16{1}}), 0x20},
		{"unknown flow", stop(mine.TMGI, 9), 0x40},
		{"QCI", start(func(b *request) { b.QoS.QCI = 9 }), 0x80},
		{"priority", update(request{QoS: &mb2.QoS{Priority: 2}}), 0x80},
		{"a changed rate", update(request{QoS: &mb2.QoS{GuaranteedBitrate: 1}}), 0x80},
		{"unknown SAI", lab.VoiceBearer(1, 9), 0x100},
		{"unknown cell", update(request{Cells: []mb2.Cell{{PLMN: idle.PLMN(), ID: 1}}}), 0x100},
		{"forbidden SAI", lab.VoiceBearer(3), 0x200},
		{"everywhere", update(request{SAIs: []uint16{0}}), 0x200},
		{"after expiry", start(func(b *request) { b.StartTime = time.Now().Add(2 * time.Hour) }), 0x400},
		{"no QoS", start(func(b *request) { b.QoS = nil }), 0x800},
		{"no area", lab.VoiceBearer(), 0x800},
		{"nothing to change", update(request{}), 0x800},
		{"no flow", request{Action: mb2.Stop, TMGI: mine.TMGI}, 0x800},
		{"a new priority", update(request{QoS: &mb2.QoS{QCI: 65, Priority: 3}}), 0x1},
	}
	var all mb2.Request
	for _, c := range cases {
		all.Bearers = append(all.Bearers, c.request)
	}
	for i, response := range s.do(all).Bearers {
		check.Equal(t, cases[i].name, response.Result, cases[i].want)
	}
	check.Equal(t, "the bearer quota", other.result(lab.VoiceBearer(1)), 0x4)
	cellsOnly := mb2.Request{Features: new(mb2.Features(0)), Bearers: []request{update(request{Cells: []mb2.Cell{{PLMN: idle.PLMN()}}})}}
	check.Equal(t, "cells without their feature", s.do(cellsOnly).Bearers[0].Result, 0x800)
	r.holds(3, 3)
	r.carries(mine.Address)
}

func TestEachTMGIResultHasItsCause(t *testing.T) {
	r := newRig(t).set("tmgi.service_ids", "000100-000104",
		"diameter.peers", "[{host: as1.example.net, from: [$AS], max_tmgis: 3}, {host: as2.example.net, from: [$AS]}]").start()
	s := r.connect(as1)
	other := r.connect(as2)
	allocate := func(s *server, want mb2.AllocationResult, granted int, n uint32, refresh ...tmgimap.TMGI) []tmgimap.TMGI {
		t.Helper()
		a := s.do(mb2.Request{Allocation: &mb2.Allocation{Number: n, Refresh: refresh}}).Allocation
		check.Equal(t, "result, TMGIs, and whether they have a lifetime", [3]int{int(a.Result), len(a.TMGIs), int(min(a.Lifetime, 1))}, [3]int{int(want), granted, min(granted, 1)})
		return a.TMGIs
	}
	mine := allocate(s, 0x11, 3, 1<<32-1)
	theirs := allocate(other, 0x05, 2, 3)
	allocate(s, 0x10, 0, 1)
	allocate(s, 0x01, 0, 0)
	allocate(s, 0x0B, 1, 0, mine[0], mine[0], theirs[0], unknownTMGI)
	check.Equal(t, "deallocation", s.do(mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: []tmgimap.TMGI{theirs[0], mine[1], unknownTMGI}}}).Deallocations,
		[]mb2.DeallocationResponse{{TMGI: theirs[0], Result: 0x2}, {TMGI: mine[1], Result: 0x1}, {TMGI: unknownTMGI, Result: 0x4}})
	check.Equal(t, "release of all", s.do(mb2.Request{Deallocation: &mb2.Deallocation{}}).Deallocations,
		[]mb2.DeallocationResponse{{TMGI: mine[0], Result: 0x1}, {TMGI: mine[2], Result: 0x1}})
	r.holds(2, 0)
}

func TestTheLargestRequests(t *testing.T) {
	r := newRig(t).start()
	s := r.connect(as1)
	tmgis := check.Must(s.Allocate(t.Context(), mb2.MaxTMGIs)).TMGIs
	check.Equal(t, "refreshed", check.Must(s.Allocate(t.Context(), 0, tmgis...)).TMGIs, tmgis)
	large := lab.VoiceBearer()
	for i := range 4096 {
		large.SAIs, large.Cells = append(large.SAIs, uint16(i+1))[:min(i+1, 256)], append(large.Cells, mb2.Cell{PLMN: tmgis[0].PLMN(), ID: uint32(i)})
	}
	var request mb2.Request
	for _, tmgi := range tmgis[:30] {
		large.TMGI = tmgi
		request.Bearers = append(request.Bearers, large)
	}
	s.do(request)
	r.holds(mb2.MaxTMGIs, 30)
	check.OK(t, s.Deallocate(t.Context(), tmgis...))
	r.holds(0, 0)
}

func TestSecurityIsDeclined(t *testing.T) {
	request := lab.VoiceBearer(1)
	request.Secured = true
	check.Equal(t, "MB2U-Security", check.Must(newRig(t).start().connect(as1).Activate(t.Context(), request)).Secured, new(false))
}
