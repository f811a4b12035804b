package monitor

import (
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
	"github.com/msf-gateway/msf/test/check"
)

const (
	as  = "as1.example.net"
	day = 24 * time.Hour
	// longEnough is long enough for any alarm to be raised or cleared, but for those of a single occurrence.
	longEnough = 30 * time.Second
)

// world is all that a monitor sees.
type world struct {
	settings       Settings
	store          StoreHealth
	peers          []mb2server.ExpectedPeer
	usage          bearer.OwnerUsage
	localTMGIs     int
	core           target.Gauges
	node           userplane.NodeStatus
	clockSkew      time.Duration
	isSynchronised bool
}

// rig is a monitor that leads, with the real alarm manager.
type rig struct {
	*testing.T
	*Monitor
	mu    sync.Mutex
	world world
}

type gaugedNetwork struct {
	target.Network
	gauges target.Gauges
}

func (n gaugedNetwork) Gauges() target.Gauges { return n.gauges }

// withMonitor runs a test in a synctest bubble.
func withMonitor(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{T: t}
		r.world.settings = Settings{HighPriority: 2, NearlyFull: 80, CertificateNotice: 14 * day}
		r.Monitor = New(Options{
			Alarms:   alarm.NewManager(slog.New(slog.DiscardHandler)),
			Settings: func() *Settings { return new(r.now().settings) },
			Store:    func() StoreHealth { return r.now().store },
			Seen:     &certs.Seen{},
		})
		r.clock.wall = func() time.Time { return wallClock().Add(r.now().clockSkew) }
		r.clock.isSynchronised = func() (bool, error) { return r.now().isSynchronised, nil }

		var running sync.WaitGroup
		t.Cleanup(running.Wait)
		running.Go(func() { r.Alarms.Run(t.Context()) })
		running.Go(func() { r.RunLocal(t.Context()) })
		running.Go(func() { r.RunLeader(t.Context(), r.leader()) })
		synctest.Wait()
		test(r)
	})
}

func (r *rig) leader() Leader {
	return Leader{
		Peers:      func() []mb2server.ExpectedPeer { return r.now().peers },
		LocalTMGIs: func() (int, int) { return r.now().localTMGIs, 100 },
		UserPlanes: func() []userplane.NodeStatus { return []userplane.NodeStatus{r.now().node} },
		Usage: func() map[model.Owner]bearer.OwnerUsage {
			return map[model.Owner]bearer.OwnerUsage{as: r.now().usage}
		},
		Targets: func() []target.Target {
			return []target.Target{{Name: "upf"}, {Name: "core", Network: gaugedNetwork{gauges: r.now().core}}}
		},
	}
}

func (r *rig) now() world {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.world
}

func (r *rig) change(edit func(*world)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	edit(&r.world)
}

// expectAfter lets some time pass, and checks the alarms that stand then. Each is "severity kind subject cause".
func (r *rig) expectAfter(wait time.Duration, want ...string) {
	r.Helper()
	time.Sleep(wait + time.Millisecond)
	synctest.Wait()
	var got []string
	for _, a := range r.Alarms.List() {
		got = append(got, fmt.Sprint(a.Severity, " ", a.Kind, " ", a.Subject, " ", a.Cause))
		check.Equal(r, "it has a text and a remedy", a.Text != "" && a.Remedy != "", true)
	}
	slices.Sort(got)
	slices.Sort(want)
	check.Equal(r, "the alarms", got, want)
}

func (r *rig) expectText(parts ...string) {
	r.Helper()
	check.Contains(r, r.Alarms.List()[0].Text, parts...)
}
