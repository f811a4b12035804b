package core

import (
	"fmt"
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

func (r *rig) tryActivate(tmgi tmgimap.TMGI, sais ...uint16) (model.Bearer, error) {
	activation := bearer.Activation{TMGI: tmgi, QoS: voice, Area: area.Area{SAIs: sais}}
	b, _, err := r.Activate(r.Context(), as, activation)
	return b, err
}

func (r *rig) activate(tmgi tmgimap.TMGI, sais ...uint16) model.Bearer {
	r.Helper()
	b, err := r.tryActivate(tmgi, sais...)
	check.OK(r, err)
	return b
}

func (r *rig) allocate() tmgimap.TMGI {
	r.Helper()
	leases, err := r.Allocate(r.Context(), as, 1)
	check.OK(r, err)
	return leases[0].TMGI
}

func (r *rig) setArea(b model.Bearer, sais ...uint16) error {
	_, err := r.Modify(r.Context(), as, bearer.Modification{ID: b.ID, Area: area.Area{SAIs: sais}})
	return err
}

func (r *rig) releaseAll() {
	r.Helper()
	for _, outcome := range r.Release(r.Context(), as, r.Held(as)) {
		check.OK(r, outcome.Err)
	}
}

// everyRequest, as the count of [rig.injectFault], makes the fault last.
const everyRequest = -1

// injectFault gives the next n requests of an operation a fault. It replaces any earlier one.
func (r *rig) injectFault(n int, operation string, fault standin.Fault) {
	var mu sync.Mutex
	r.Inject(func(requested string) standin.Fault {
		mu.Lock()
		defer mu.Unlock()
		if requested != operation || n == 0 {
			return standin.Fault{}
		}
		n--
		return fault
	})
}

// stall holds the requests of an operation until the returned function is called.
func (r *rig) stall(operation string) (resume func()) {
	gate := make(chan struct{})
	r.Inject(func(requested string) standin.Fault {
		if requested == operation {
			<-gate
		}
		return standin.Fault{}
	})
	resume = sync.OnceFunc(func() { close(gate) })
	r.Cleanup(resume)
	return resume
}

// shortTimeout is a target's timeout that a test waits out.
const shortTimeout = 1500 * time.Millisecond

// sent returns the requests that start with a prefix.
func (r *rig) sent(prefix string) (lines []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	lines = slices.Clone(r.requests)
	return slices.DeleteFunc(lines, func(line string) bool { return !strings.HasPrefix(line, prefix) })
}

func (r *rig) onlySession() standin.Session {
	r.Helper()
	sessions := r.Sessions()
	check.Equal(r, "sessions", len(sessions), 1)
	return sessions[0]
}

func (r *rig) exits(b model.Bearer) []model.Exit { return r.userPlane.Exits()[b.ID] }

// waitForBearers waits until n bearers are up, and their media goes to just the core's tunnels.
func (r *rig) waitForBearers(n int) {
	r.Helper()
	var ours, theirs []netip.AddrPort
	defer func() {
		if r.Failed() {
			r.Logf("we send to %v, and the core takes %v; %+v", ours, theirs, r.Counts())
		}
	}()

	check.Eventually(r, fmt.Sprint(n, " bearers agree with the core"), func() bool {
		theirs = r.coreTunnels()
		counts := r.Counts()
		ours = r.userPlaneTunnels()
		unconfirmed := counts.Legs[bearer.LegKey{Target: "core", State: model.Up}]
		confirmed := counts.Legs[bearer.LegKey{Target: "core", State: model.Up, Confirmed: true}]
		allUp := unconfirmed+confirmed == n && counts.Bearers[model.Ending] == 0
		return allUp && len(ours) == n*r.upfs && slices.Equal(ours, theirs)
	})
}

// coreTunnels returns, sorted, the tunnels of the sessions whose creation we can have learned of.
func (r *rig) coreTunnels() (tunnels []netip.AddrPort) {
	for _, s := range r.Sessions() {
		if !s.LocationLost {
			tunnels = append(tunnels, s.Tunnels...)
		}
	}
	slices.SortFunc(tunnels, netip.AddrPort.Compare)
	return tunnels
}

// userPlaneTunnels returns, sorted, the tunnels that media is sent to.
func (r *rig) userPlaneTunnels() (tunnels []netip.AddrPort) {
	for _, exits := range r.userPlane.Exits() {
		for _, exit := range exits {
			tunnels = append(tunnels, exit.Tunnels()...)
		}
	}
	slices.SortFunc(tunnels, netip.AddrPort.Compare)
	return tunnels
}

// waitUntilEmpty waits until neither side holds anything that we could have known of.
func (r *rig) waitUntilEmpty() {
	r.Helper()
	r.waitForBearers(0)

	t := r.driver.targets[0]
	defer func() {
		if r.Failed() {
			r.Log("in the core:", r.TMGIs(true), r.Counts())
			t.mu.Lock()
			defer t.mu.Unlock()
			for _, s := range t.byToken {
				r.Logf("session %+v", *s)
			}
			for _, issued := range t.issued {
				r.Logf("TMGI %+v", *issued)
			}
		}
	}()

	check.Eventually(r, "nothing is left", func() bool {
		t.mu.Lock()
		left := len(t.legs) + len(t.byToken) + len(t.byLocation) + len(t.issued) + len(t.pendingReleases)
		t.mu.Unlock()
		return left+len(r.TMGIs(true))+r.Counts().TMGIs == 0
	})
}

func (r *rig) orphans() int {
	return int(testutil.ToFloat64(r.driver.metrics.orphans.WithLabelValues("core")))
}

// expectNotices waits for the AS's notices, and takes them.
func (r *rig) expectNotices(want ...string) {
	r.Helper()
	arrived := func() bool { return len(r.Notices(as, 100)) >= len(want) }
	check.Eventually(r, fmt.Sprint("the AS is told ", want), arrived)

	notices := r.Notices(as, 100)
	var got []string
	for _, n := range notices {
		got = append(got, strings.TrimSpace(fmt.Sprint(n.Event, " ", n.Cause)))
	}
	check.Equal(r, "notices", got, want)
	check.OK(r, r.Delivered(notices))
}
