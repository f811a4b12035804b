package e2e

import (
	"math"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

// The results in this file are numbers from TS 29.468 6.4, and not the product's constants, so
// that a wrong constant fails a test.

// bearerCase is a request, and the MBMS-Bearer-Result that it must get.
type bearerCase struct {
	name    string
	request mb2.BearerRequest
	want    mb2.BearerResult
}

// bearerFixture is what exists when the requests of its cases are sent.
type bearerFixture struct {
	// own is the AS's TMGI that has flow 1 in SAI 1, and secondFlow in SAI 2.
	own        tmgimap.TMGI
	secondFlow *uint16
	// idle is the AS's too, and has no bearer. foreign is another AS's.
	idle, foreign tmgimap.TMGI
}

// update makes a change into a modification of the second flow.
func (f bearerFixture) update(change mb2.BearerRequest) mb2.BearerRequest {
	change.Action = mb2.Update
	change.TMGI = f.own
	change.Flow = f.secondFlow
	return change
}

func (f bearerFixture) cases() []bearerCase {
	type request = mb2.BearerRequest
	start := func(tmgi tmgimap.TMGI, sai uint16) request {
		voice := lab.VoiceBearer(sai)
		voice.TMGI = tmgi
		return voice
	}
	voiceWith := func(edit func(*request)) request {
		voice := lab.VoiceBearer(1)
		edit(&voice)
		return voice
	}
	stop := func(tmgi tmgimap.TMGI, flow uint16) request {
		return request{Action: mb2.Stop, TMGI: tmgi, Flow: &flow}
	}
	// The AS has 128 of its 200 kbit/s in use.
	overQuota := lab.VoiceBearer(1)
	overQuota.QoS.GuaranteedBitrate = 72001
	overQuota.QoS.MaxBitrate = 0

	return []bearerCase{
		{"another's TMGI", start(f.foreign, 1), 0x2},
		{"another's bearer", stop(f.foreign, 1), 0x2},
		{"security", voiceWith(func(r *request) { r.Secured = true }), 0x2},
		{"total bit rate", overQuota, 0x4},
		{"unknown TMGI", start(unknownTMGI, 1), 0x8},
		{"no bearer", stop(f.idle, 1), 0x10},
		{"the same TAC", start(f.own, 4), 0x20},
		{"moving onto a flow", f.update(request{SAIs: []uint16{1}}), 0x20},
		{"unknown flow", stop(f.own, 9), 0x40},
		{"QCI", voiceWith(func(r *request) { r.QoS.QCI = 9 }), 0x80},
		{"priority", f.update(request{QoS: &mb2.QoS{Priority: 2}}), 0x80},
		{"a changed rate", f.update(request{QoS: &mb2.QoS{GuaranteedBitrate: 1}}), 0x80},
		{"unknown SAI", lab.VoiceBearer(1, 9), 0x100},
		{"unknown cell", f.update(request{Cells: []mb2.Cell{{PLMN: f.own.PLMN(), ID: 1}}}), 0x100},
		{"forbidden SAI", lab.VoiceBearer(3), 0x200},
		{"everywhere", f.update(request{SAIs: []uint16{0}}), 0x200},
		{"after expiry", voiceStartingIn(2 * time.Hour), 0x400},
		{"no QoS", voiceWith(func(r *request) { r.QoS = nil }), 0x800},
		{"no area", lab.VoiceBearer(), 0x800},
		{"nothing to change", f.update(request{}), 0x800},
		{"no flow", request{Action: mb2.Stop, TMGI: f.own}, 0x800},
		{"a new priority", f.update(request{QoS: &mb2.QoS{QCI: 65, Priority: 3}}), 0x1},
	}
}

func TestEachBearerResultHasItsCause(t *testing.T) {
	r := newRig(t)
	r.useOnlyTunnel()
	r.set("areas", "[{sai: 1, tacs: [1]}, {sai: 2, tacs: [2]}, {sai: 3, tacs: [3]}, {sai: 4, tacs: [1]}]")
	r.set("diameter.mb2u_security", "refuse")
	r.setList("diameter.peers",
		"{host: as1.example.net, from: [$AS], qcis: [65], sais: [1, 2, 4], best_priority: 3, max_bitrate: 200 kbit/s}",
		"{host: as2.example.net, from: [$AS], max_bearers: 1}")
	as := r.startAndConnect()
	otherAS := r.connect(as2)
	first := as.activate(1)
	second := lab.VoiceBearer(2)
	second.TMGI = first.TMGI
	fixture := bearerFixture{
		own:        first.TMGI,
		foreign:    otherAS.activate(1).TMGI,
		idle:       as.allocateTMGI(),
		secondFlow: as.activateWith(second).Flow,
	}

	cases := fixture.cases()
	var allAtOnce mb2.Request
	for _, test := range cases {
		allAtOnce.Bearers = append(allAtOnce.Bearers, test.request)
	}
	responses := as.ask(allAtOnce).Bearers
	for i, test := range cases {
		check.Equal(t, test.name, responses[i].Result, test.want)
	}
	check.Equal(t, "the bearer quota", otherAS.tryActivate(1), 0x4)

	onlyCells := fixture.update(mb2.BearerRequest{Cells: []mb2.Cell{{PLMN: first.TMGI.PLMN()}}})
	withoutFeatures := mb2.Request{Features: new(mb2.Features(0)), Bearers: []mb2.BearerRequest{onlyCells}}
	check.Equal(t, "cells without their feature", as.ask(withoutFeatures).Bearers[0].Result, 0x800)
	r.awaitTMGIsAndBearers(3, 3)
	r.expectVoiceAtSiteA(first.Address)
}

// expectAllocation checks the result of an allocation and how many TMGIs it grants, and returns those.
func (as *appServer) expectAllocation(request mb2.Allocation, result mb2.AllocationResult, granted int) []tmgimap.TMGI {
	as.Helper()
	answer := as.ask(mb2.Request{Allocation: &request}).Allocation
	check.Equal(as, "the result", answer.Result, result)
	check.Equal(as, "the TMGIs granted", len(answer.TMGIs), granted)
	check.Equal(as, "the answer has a lifetime", answer.Lifetime > 0, granted > 0)
	return answer.TMGIs
}

func TestEachTMGIResultHasItsCause(t *testing.T) {
	// The bits of TMGI-Allocation-Result.
	const (
		success           = 0x01
		notAuthorized     = 0x02
		resourcesExceeded = 0x04
		unknown           = 0x08
		tooManyRequested  = 0x10
	)
	r := newRig(t)
	r.set("tmgi.service_ids", "000100-000104")
	r.setList("diameter.peers", "{host: as1.example.net, from: [$AS], max_tmgis: 3}", directPeer(as2))
	as := r.startAndConnect()
	otherAS := r.connect(as2)

	own := as.expectAllocation(mb2.Allocation{Number: math.MaxUint32}, success|tooManyRequested, 3)
	foreign := otherAS.expectAllocation(mb2.Allocation{Number: 3}, success|resourcesExceeded, 2)
	as.expectAllocation(mb2.Allocation{Number: 1}, tooManyRequested, 0)
	as.expectAllocation(mb2.Allocation{Number: 0}, success, 0)
	mixed := []tmgimap.TMGI{own[0], own[0], foreign[0], unknownTMGI}
	as.expectAllocation(mb2.Allocation{Refresh: mixed}, success|notAuthorized|unknown, 1)

	answer := as.ask(deallocationRequest(foreign[0], own[1], unknownTMGI))
	check.Equal(t, "the deallocation", answer.Deallocations, []mb2.DeallocationResponse{
		{TMGI: foreign[0], Result: 0x2},
		{TMGI: own[1], Result: 0x1},
		{TMGI: unknownTMGI, Result: 0x4},
	})
	answer = as.ask(deallocationRequest())
	check.Equal(t, "the release of all", answer.Deallocations, []mb2.DeallocationResponse{
		{TMGI: own[0], Result: 0x1},
		{TMGI: own[2], Result: 0x1},
	})
	r.awaitTMGIsAndBearers(2, 0)
}

func TestTheLargestRequests(t *testing.T) {
	const (
		maxSAIs  = 256
		maxCells = 4096
		bearers  = 30
	)
	r := newRig(t)
	as := r.startAndConnect()
	tmgis := check.Must(as.Allocate(t.Context(), mb2.MaxTMGIs)).TMGIs
	refreshed := check.Must(as.Allocate(t.Context(), 0, tmgis...)).TMGIs
	check.Equal(t, "refreshed", refreshed, tmgis)

	largest := lab.VoiceBearer()
	for i := range uint16(maxSAIs) {
		largest.SAIs = append(largest.SAIs, i+1)
	}
	for id := range uint32(maxCells) {
		largest.Cells = append(largest.Cells, mb2.Cell{PLMN: tmgis[0].PLMN(), ID: id})
	}
	var request mb2.Request
	for _, tmgi := range tmgis[:bearers] {
		largest.TMGI = tmgi
		request.Bearers = append(request.Bearers, largest)
	}
	as.ask(request)
	r.awaitTMGIsAndBearers(mb2.MaxTMGIs, bearers)

	check.OK(t, as.Deallocate(t.Context(), tmgis...))
	r.awaitTMGIsAndBearers(0, 0)
}

func TestSecurityIsDeclined(t *testing.T) {
	as := newRig(t).startAndConnect()
	request := lab.VoiceBearer(1)
	request.Secured = true
	check.Equal(t, "MB2U-Security", as.activateWith(request).Secured, new(false))
}
