package core

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

func (r *rig) try(tmgi tmgimap.TMGI, sais ...uint16) (model.Bearer, error) {
	b, _, err := r.Activate(r.Context(), as, bearer.Activation{TMGI: tmgi, QoS: voice, Area: area.Area{SAIs: sais}})
	return b, err
}

func (r *rig) up(tmgi tmgimap.TMGI, sais ...uint16) model.Bearer {
	r.Helper()
	b, err := r.try(tmgi, sais...)
	check.OK(r, err)
	return b
}

func (r *rig) lease() tmgimap.TMGI {
	r.Helper()
	leases, err := r.Allocate(r.Context(), as, 1)
	check.OK(r, err)
	return leases[0].TMGI
}

func (r *rig) move(b model.Bearer, sais ...uint16) error {
	_, err := r.Modify(r.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: sais}})
	return err
}

func (r *rig) releaseAll() {
	r.Helper()
	for _, o := range r.Release(r.Context(), as, r.Held(as)) {
		check.OK(r, o.Err)
	}
}

// failing gives the next n requests of an operation a fault. It replaces any earlier one.
func (r *rig) failing(n int, operation string, fault standin.Fault) {
	var mu sync.Mutex
	r.Inject(func(asked string) standin.Fault {
		mu.Lock()
		defer mu.Unlock()
		if asked != operation || n == 0 {
			return standin.Fault{}
		}
		n--
		return fault
	})
}

// stalling holds the requests of an operation until the returned function is called.
func (r *rig) stalling(operation string) (resume func()) {
	gate := make(chan struct{})
	r.Inject(func(asked string) standin.Fault {
		if asked == operation {
			<-gate
		}
		return standin.Fault{}
	})
	resume = sync.OnceFunc(func() { close(gate) })
	r.Cleanup(resume)
	return resume
}

// impatient is a time limit that a test waits out, and that a healthy request still meets.
const impatient = 1500 * time.Millisecond

// sent returns the requests that start with some words.
func (r *rig) sent(prefix string) (lines []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(r.requests), func(line string) bool { return !strings.HasPrefix(line, prefix) })
}

func (r *rig) only() standin.Session {
	r.Helper()
	sessions := r.Sessions()
	check.Equal(r, "sessions", len(sessions), 1)
	return sessions[0]
}

func (r *rig) exits(b model.Bearer) []model.Exit { return r.userPlane.Exits()[b.ID] }

// agrees waits until n bearers are up, and their media goes to just the core's tunnels.
func (r *rig) agrees(n int) {
	r.Helper()
	var ours, theirs []netip.AddrPort
	defer func() {
		if r.Failed() {
			r.Logf("we send to %v, and the core takes %v; %+v", ours, theirs, r.Census())
		}
	}()
	check.Eventually(r, fmt.Sprint(n, " bearers agree with the core"), func() bool {
		ours = nil
		theirs = nil
		for _, s := range r.Sessions() {
			if !s.Untold {
				theirs = append(theirs, s.Ingress)
			}
		}
		census := r.Census()
		up := census.Legs[bearer.LegCount{Target: "core", State: model.Up}] + census.Legs[bearer.LegCount{Target: "core", State: model.Up, Confirmed: true}]
		for _, exit := range slices.Concat(slices.Collect(maps.Values(r.userPlane.Exits()))...) {
			ours = append(ours, exit.Tunnel)
		}
		slices.SortFunc(ours, netip.AddrPort.Compare)
		slices.SortFunc(theirs, netip.AddrPort.Compare)
		return len(ours) == n && up == n && slices.Equal(ours, theirs) && census.Bearers[model.Ending] == 0
	})
}

// empties waits until neither side holds anything that we could have known of.
func (r *rig) empties() {
	r.Helper()
	r.agrees(0)
	t := r.cores.targets[0]
	defer func() {
		if r.Failed() {
			r.Log("in the core:", r.TMGIs(true), r.Census())
			t.mu.Lock()
			defer t.mu.Unlock()
			for _, s := range t.byToken {
				r.Logf("session %+v", *s)
			}
			for _, g := range t.grants {
				r.Logf("grant %+v", *g)
			}
		}
	}()
	check.Eventually(r, "nothing is left", func() bool {
		t.mu.Lock()
		left := len(t.lines) + len(t.byToken) + len(t.located) + len(t.grants) + len(t.strays)
		t.mu.Unlock()
		return left+len(r.TMGIs(true))+r.Census().TMGIs == 0
	})
}

func (r *rig) orphans() int {
	return int(testutil.ToFloat64(r.cores.metrics.orphans.WithLabelValues("core")))
}

// told waits for the AS's notices, and takes them.
func (r *rig) told(want ...string) {
	r.Helper()
	check.Eventually(r, fmt.Sprint("the AS is told ", want), func() bool { return len(r.Notices(as, 100)) >= len(want) })
	notices := r.Notices(as, 100)
	var got []string
	for _, n := range notices {
		got = append(got, strings.TrimSpace(fmt.Sprint(n.Event, " ", n.Cause)))
	}
	check.Equal(r, "notices", got, want)
	check.OK(r, r.Delivered(notices))
}
