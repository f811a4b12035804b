package mb2server

import (
	"slices"
	"testing"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

type summaryCase struct {
	request  mb2.Request
	priority uint8
	class    class
	cost     int
	parallel int
}

func summaryCases() map[string]summaryCase {
	const usual = diameter.DefaultPriority
	tmgi := check.Must(tmgimap.Parse("000100-001-01"))
	two := []tmgimap.TMGI{tmgi, tmgi}
	items := func(all ...mb2.BearerRequest) mb2.Request { return mb2.Request{Bearers: all} }
	start := mb2.BearerRequest{QoS: &mb2.QoS{QCI: 65, Priority: 5}}
	urgent := mb2.BearerRequest{QoS: &mb2.QoS{QCI: 65, Priority: 2}}
	stop := mb2.BearerRequest{Action: mb2.Stop, TMGI: tmgi}
	cells := slices.Repeat([]mb2.Cell{{PLMN: tmgi.PLMN()}}, 4096)
	wide := mb2.BearerRequest{Action: mb2.Update, TMGI: tmgi, Cells: cells}
	refreshAndAllocate := mb2.Request{Allocation: &mb2.Allocation{Number: 1 << 31, Refresh: two}}
	refresh := mb2.Request{Allocation: &mb2.Allocation{Refresh: two}}
	release := mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: two}}
	releaseAll := mb2.Request{Deallocation: &mb2.Deallocation{}}

	return map[string]summaryCase{
		"a heartbeat": {
			request: mb2.Request{}, priority: usual,
			class: stopping, cost: 1, parallel: 1,
		},
		"a start": {
			request: items(start), priority: usual,
			class: ordinary, cost: 1, parallel: 1,
		},
		"a start with DRMP 2": {
			request: items(start), priority: 2,
			class: emergency, cost: 1, parallel: 1,
		},
		"a stop and an ARP of 2": {
			request: items(stop, urgent), priority: usual,
			class: emergency, cost: 2, parallel: 2,
		},
		"an ARP of 2 among others": {
			request: items(urgent, start), priority: usual,
			class: ordinary, cost: 2, parallel: 2,
		},
		"stops on one TMGI": {
			request: items(stop, stop), priority: 0,
			class: stopping, cost: 2, parallel: 1,
		},
		"4,096 cells": {
			request: items(wide), priority: usual,
			class: ordinary, cost: 29, parallel: 29,
		},
		"a refresh": {
			request: refresh, priority: usual,
			class: refreshing, cost: 2, parallel: 2,
		},
		"a refresh with allocation": {
			request: refreshAndAllocate, priority: usual,
			class: ordinary, cost: 4098, parallel: 128,
		},
		"a release": {
			request: release, priority: usual,
			class: stopping, cost: 2, parallel: 2,
		},
		"a release of all": {
			request: releaseAll, priority: usual,
			class: stopping, cost: 4096, parallel: 128,
		},
	}
}

func TestARequestsClassAndCost(t *testing.T) {
	for name, c := range summaryCases() {
		s := summarize(check.Must(c.request.MarshalBinary()), c.priority)
		check.Equal(t, name+": the class", s.class, c.class)
		check.Equal(t, name+": the cost", s.cost, c.cost)
		check.Equal(t, name+": the cost at once", s.parallel, c.parallel)
	}
}

// The order of requests rests on the summary's TMGIs, so they must be those that are decoded later.
func FuzzSummary(f *testing.F) {
	for _, c := range summaryCases() {
		f.Add(check.Must(c.request.MarshalBinary()))
	}

	f.Fuzz(func(t *testing.T, body []byte) {
		s := summarize(body, diameter.DefaultPriority)
		check.Equal(t, "it holds some of the processor", s.parallel >= 1 && s.parallel <= s.cost, true)

		var r mb2.Request
		if err := r.UnmarshalBinary(body); err != nil {
			return
		}
		var tmgis []tmgimap.TMGI
		if r.Allocation != nil {
			tmgis = append(tmgis, r.Allocation.Refresh...)
		}
		if r.Deallocation != nil {
			tmgis = append(tmgis, r.Deallocation.TMGIs...)
		}
		for _, item := range r.Bearers {
			if item.TMGI.IsValid() {
				tmgis = append(tmgis, item.TMGI)
			}
		}
		check.Equal(t, "the TMGIs", s.tmgis, tmgis)
		check.Equal(t, "each item has a cost", s.cost >= len(r.Bearers), true)
	})
}
