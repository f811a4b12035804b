package mbmsgw

import (
	"context"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/target/targettest"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/tmgimap"
)

const as model.Owner = "as"

const (
	self = "msfc.example.net"
	// lteOnly is an SAI that the tunnel does not serve, and shared one that it does.
	lteOnly, shared = 1, 9
	// ourEpoch is the Restart-Counter that the driver sends.
	ourEpoch = 7
)

var (
	plmn  = check.Must(tmgimap.ParsePLMN("001-01"))
	voice = model.QoS{
		QCI:        65,
		Guaranteed: 64000,
		Maximum:    128000,
		ARP:        model.ARP{Level: 5, MayPreempt: true, Protected: true},
	}
	withSYNC = model.Exit{SYNC: processing.SYNC{Sequence: 40 * time.Millisecond}}
	tunnel   = model.Exit{Tunnel: netip.MustParseAddrPort("127.0.0.1:6000")}
)

// rig is the real rules and store, with a gateway on loopback, a tunnel, and a user plane that is a map.
type rig struct {
	*testing.T
	*bearer.Service
	*outbox.Outbox
	gw       *standin.MBMSGW
	driver   *Driver
	options  Options
	lifetime time.Duration
	dir      string
	stop     func()
	// killed makes the store fail, as if the process had been killed.
	killed atomic.Bool
	// seen counts the gateway's requests that the test has looked at.
	seen int

	userPlane targettest.UserPlane
}

// newRig has one stand-in gateway, and is not running yet.
func newRig(t *testing.T) *rig {
	t.Parallel()
	r := newRigWithoutGateway(t)
	r.gw = r.addGateway("lte")
	return r
}

func newRigWithoutGateway(t *testing.T) *rig {
	r := &rig{T: t, dir: t.TempDir(), lifetime: time.Hour, stop: func() {}}
	r.options = Options{
		Origin:      diameter.Identity{Host: self, Realm: "example.net"},
		Watchdog:    time.Minute,
		Environment: target.Environment{Epoch: ourEpoch, Log: check.Log(t)},
	}
	return r
}

func (r *rig) addGateway(name string) *standin.MBMSGW {
	// On an address of its own, the port is still free after a restart.
	addr := netip.AddrFrom4([4]byte{127, byte(1 + rand.N(200)), byte(rand.N(256)), byte(1 + rand.N(200))})
	gw, err := standin.NewMBMSGW(name+".example.net", nil, netip.AddrPortFrom(addr, 0), netip.AddrPort{})
	check.OK(r, err)
	check.Close(r, gw)
	r.Cleanup(func() {
		r.stop()
		check.Equal(r, "the rules that were broken", gw.Violations(), nil)
	})
	r.addTarget(name, gw.Name, gw.Addr)
	return gw
}

func (r *rig) addTarget(name, host string, address netip.AddrPort) {
	r.options.Targets = append(r.options.Targets, TargetOptions{
		Name:      name,
		Address:   check.Must(diameter.ParseEndpoint("tcp://" + address.String())),
		Peer:      diameter.Identity{Host: host, Realm: "example.net"},
		MMEs:      []netip.Addr{netip.MustParseAddr("198.51.100.5")},
		Exit:      withSYNC,
		Timeout:   10 * time.Second,
		Heartbeat: time.Hour,
	})
}

func (r *rig) target() *TargetOptions { return &r.options.Targets[0] }

func (r *rig) settings() bearer.Settings {
	targets := []target.Target{{Name: "tunnel", SAIs: []uint16{shared}, Radio: area.NR, Exit: tunnel}}
	for _, options := range r.options.Targets {
		t := target.Target{
			Name:           options.Name,
			Radio:          area.LTE,
			Exit:           options.Exit,
			FEC:            true,
			ROHC:           true,
			DelayedStart:   options.DelayedStart,
			LocalUserPlane: true,
			Timeout:        options.Timeout,
		}
		r.driver.Attach(&t)
		targets = append(targets, t)
	}
	return bearer.Settings{
		Targets:       targets,
		Areas:         r.options.Areas,
		Policies:      admission.Policies{as: {}},
		RepairPercent: 40,
		Local:         tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0xA00, 0xFFFFFF}, Lifetime: r.lifetime},
	}
}

// start also restarts.
func (r *rig) start() *rig {
	r.stop()
	r.killed.Store(false)

	state := check.Must(store.Open(r.dir))
	driver := Open(r.options)
	r.driver = driver
	stored := check.Must(state.Load())
	r.Outbox = outbox.New(killableStore{Store: state, killed: &r.killed}, stored.Notices)
	rules := bearer.New(bearer.Options{
		Settings:  r.settings(),
		State:     stored,
		Outbox:    r.Outbox,
		UserPlane: &r.userPlane,
		Log:       r.options.Log,
	})
	r.Service = rules
	driver.Start(rules.Reports())

	ctx, cancel := context.WithCancel(context.WithoutCancel(r.Context()))
	var running sync.WaitGroup
	running.Go(func() { rules.Run(ctx) })
	r.stop = sync.OnceFunc(func() {
		cancel()
		running.Wait()
		driver.Close()
		check.OK(r, state.Close())
	})
	return r
}

func (r *rig) reload() {
	r.driver.Reconfigure(r.options)
	r.Reconfigure(r.Context(), r.settings())
}

type killableStore struct {
	*store.Store
	killed *atomic.Bool
}

func (s killableStore) Commit(c model.Change) error {
	if s.killed.Load() {
		return context.Canceled
	}
	return s.Store.Commit(c)
}

func (r *rig) tryActivate(sais ...uint16) (model.Bearer, error) {
	b, _, err := r.Activate(r.Context(), as, bearer.Activation{QoS: voice, Area: area.Area{SAIs: sais}})
	return b, err
}

func (r *rig) activate(sais ...uint16) model.Bearer {
	r.Helper()
	b, err := r.tryActivate(sais...)
	check.OK(r, err)
	return b
}

func (r *rig) gateway() *gateway { return r.driver.findGateway("lte") }

func (r *rig) status() target.Status { return r.gateway().Status() }

func (r *rig) waitForPath(up bool) {
	r.Helper()
	check.Eventually(r, fmt.Sprint("the path is up: ", up), func() bool {
		status := r.status()
		return status.Up == up && status != target.Status{} && status.DownReason != errConnecting.Error()
	})
}

func (r *rig) waitForHeartbeatAnswer() {
	r.Helper()
	g := r.gateway()
	check.Eventually(r, "the gateway has answered a heartbeat", func() bool {
		g.mu.Lock()
		defer g.mu.Unlock()
		return g.path.answersHeartbeats
	})
}

// expectRequests waits for the gateway's next requests, and checks that there are no others.
func (r *rig) expectRequests(want ...string) []standin.MBMSRequest {
	r.Helper()
	arrived := func() bool { return len(r.gw.Requests()) >= r.seen+len(want) }
	check.Eventually(r, fmt.Sprint("the gateway has had ", want), arrived)

	requests := r.gw.Requests()[r.seen:]
	r.seen += len(requests)
	check.Equal(r, "the requests", fmt.Sprint(requests), fmt.Sprint(want))
	return requests
}

// waitForLegs waits until the gateway's target has just so many legs, all in one state.
func (r *rig) waitForLegs(state model.LegState, n int) {
	r.Helper()
	check.Eventually(r, fmt.Sprint(n, " legs are ", state), func() bool {
		all, _ := r.TargetUsage("lte")
		return all == n && r.Counts().Legs[bearer.LegKey{Target: "lte", State: state}] == n
	})
}

// waitForSessions waits until the gateway has n sessions, and media goes to their ports and no others.
func (r *rig) waitForSessions(n int) {
	r.Helper()
	r.waitForLegs(model.Up, n)
	check.Eventually(r, fmt.Sprint("media goes to ", n, " sessions"), func() bool {
		var open []string
		for _, s := range r.gw.Sessions() {
			open = append(open, fmt.Sprint(s.Bearer(), s.Ingress, r.target().Exit.SYNC))
		}
		return len(open) == n && slices.Equal(open, r.mediaToGateways()) && r.gateway().sessionsUp() == n
	})
}

// mediaToGateways describes each copy that the user plane sends to a gateway, sorted by bearer.
func (r *rig) mediaToGateways() (copies []string) {
	for id, exits := range r.userPlane.Exits() {
		name := fmt.Sprintf("%s/%04X", id.TMGI.Hex(), id.Flow)
		for _, exit := range exits {
			if exit != tunnel {
				copies = append(copies, fmt.Sprint(name, exit.Tunnel, exit.SYNC))
			}
		}
	}
	slices.Sort(copies)
	return copies
}

func (r *rig) exits(b model.Bearer) []model.Exit { return r.userPlane.Exits()[b.ID] }

// expectNotices waits for the owner's notices, and delivers them.
func (r *rig) expectNotices(want ...string) {
	r.Helper()
	arrived := func() bool { return len(r.Notices(as, 100)) >= len(want) }
	check.Eventually(r, fmt.Sprint("the AS is told ", want), arrived)

	var got []string
	notices := r.Notices(as, 100)
	for _, n := range notices {
		got = append(got, fmt.Sprint(n.Event, " ", n.Fault))
	}
	check.Equal(r, "the notices", got, want)
	check.OK(r, r.Delivered(notices))
}
