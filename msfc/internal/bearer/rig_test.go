package bearer

import (
	"context"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/delivery"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/tmgi"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const as1, as2 model.Owner = "as1", "as2"

// networkTimeout is how long a call to network A or B may take.
const networkTimeout = 3 * time.Second

// voiceQCI is that of mission critical push-to-talk voice (TS 23.203 table 6.1.7).
const voiceQCI = 65

// The indexes of a rig's targets in its settings.
const (
	targetT = iota
	targetA
	targetB
)

var (
	plmn   = check.Must(tmgimap.ParsePLMN("001-01"))
	voice  = model.QoS{QCI: voiceQCI, Guaranteed: 64000, Maximum: 64000, ARP: model.ARP{Level: 5}}
	tunnel = model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}
	noTMGI tmgimap.TMGI
)

// rig is a running service on synctest's fake clock. Its targets are a tunnel T for SAIs 1
// to 3, network A for 3 to 5, and network B for 5 to 7.
type rig struct {
	*testing.T
	*Service
	world     *world
	config    Settings
	userPlane delivery.UserPlane
	stop      func()
	// refreshesLost is for the next start.
	refreshesLost bool
}

// inRig runs a test in a new rig. configure, unless it is nil, changes the settings before the start.
func inRig(t *testing.T, configure func(*Settings), test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		r := &rig{T: t, world: w, userPlane: w}
		r.config = Settings{
			Local:    tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0x100, 0xFFFF}, Lifetime: time.Hour},
			Policies: admission.Policies{as1: {}, as2: {}},
			Targets: []target.Target{
				{Name: "T", SAIs: []uint16{1, 2, 3}, Exit: tunnel},
				{Name: "A", SAIs: []uint16{3, 4, 5}, Timeout: networkTimeout, Network: network{world: w, name: "A"}},
				{Name: "B", SAIs: []uint16{5, 6, 7}, Timeout: networkTimeout, Network: network{world: w, name: "B"}},
			},
		}
		if configure != nil {
			configure(&r.config)
		}
		r.start()
		defer func() { r.stop() }()
		test(r)
	})
}

// start starts a service on what is stored, and lets it restore the user plane.
func (r *rig) start() {
	state := r.world.load()
	service := New(Options{
		Settings:      r.config,
		State:         state,
		RefreshesLost: r.refreshesLost,
		Outbox:        outbox.New(r.world, state.Notices),
		UserPlane:     r.userPlane,
		LegFaults:     r.world.legFaults,
		Log:           slog.New(slog.DiscardHandler),
	})
	r.Service = service

	r.world.mu.Lock()
	r.world.reports = r.Reports()
	r.world.cursorSteps = 0
	clear(r.world.forwarded)
	r.world.mu.Unlock()

	ctx, cancel := context.WithCancel(r.Context())
	done := make(chan struct{})
	r.stop = func() {
		cancel()
		<-done
	}
	check.OK(r, r.Restore(ctx, "node"))
	go func() {
		defer close(done)
		service.Run(ctx)
	}()
	synctest.Wait()
}

// restart also ends the injected faults.
func (r *rig) restart() {
	r.stop()
	r.world.inject(nil)
	r.start()
}

// advance moves the fake clock on, and waits for all that falls due.
func (r *rig) advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) allocate() tmgimap.TMGI {
	r.Helper()
	leases, err := r.Allocate(r.Context(), as1, 1)
	check.OK(r, err)
	return leases[0].TMGI
}

func (r *rig) refreshOne(tmgi tmgimap.TMGI) error {
	return r.Refresh(r.Context(), as1, []tmgimap.TMGI{tmgi})[0].Err
}

func (r *rig) releaseOne(tmgi tmgimap.TMGI) error {
	return r.Release(r.Context(), as1, []tmgimap.TMGI{tmgi})[0].Err
}

func voiceRequest(tmgi tmgimap.TMGI, sais ...uint16) Activation {
	return Activation{TMGI: tmgi, QoS: voice, Area: area.Area{SAIs: sais}}
}

func priorityChange(id model.ID, level uint8) Modification {
	return Modification{ID: id, QoS: model.QoS{ARP: model.ARP{Level: level}}}
}

func (r *rig) tryActivate(owner model.Owner, tmgi tmgimap.TMGI, sais ...uint16) (model.Bearer, error) {
	b, _, err := r.Activate(r.Context(), owner, voiceRequest(tmgi, sais...))
	return b, err
}

func (r *rig) activate(tmgi tmgimap.TMGI, sais ...uint16) model.Bearer {
	r.Helper()
	b, err := r.tryActivate(as1, tmgi, sais...)
	check.OK(r, err)
	return b
}

func (r *rig) modifyArea(b model.Bearer, sais ...uint16) error {
	_, err := r.Modify(r.Context(), b.Owner, Modification{ID: b.ID, Area: area.Area{SAIs: sais}})
	return err
}

// stored returns a bearer as it is in the store.
func (r *rig) stored(id model.ID) model.Bearer {
	r.world.mu.Lock()
	defer r.world.mu.Unlock()
	return r.world.bearers[id]
}

// qosAtA returns the QoS of a bearer's session in network A.
func (r *rig) qosAtA(id model.ID) model.QoS {
	r.world.mu.Lock()
	defer r.world.mu.Unlock()
	return r.world.sessions[sessionName("A", id)].qos
}

// copies counts the copies that the user plane makes of a bearer.
func (r *rig) copies(b model.Bearer) int {
	r.world.mu.Lock()
	defer r.world.mu.Unlock()
	return len(r.world.forwarded[b.ID])
}

// takeNotices delivers an owner's notices, and returns each as "service ID/flow event cause".
func (r *rig) takeNotices(owner model.Owner) (texts []string) {
	notices := r.outbox.Notices(owner, math.MaxInt)
	for _, n := range notices {
		texts = append(texts, fmt.Sprintf("%06X/%d %s %s", n.TMGI.ServiceID(), n.Flow, n.Event, n.Cause))
	}
	check.OK(r, r.outbox.Delivered(notices))
	return texts
}

// checkConsistent checks that the store holds just so many TMGIs and bearers, with nothing
// half done, and that memory, the user plane and the networks hold the same.
func (r *rig) checkConsistent(tmgis, bearers int) {
	r.Helper()
	synctest.Wait()
	r.world.mu.Lock()
	defer r.world.mu.Unlock()
	check.Equal(r, "stored TMGIs", len(r.world.leases), tmgis)
	check.Equal(r, "stored bearers", len(r.world.bearers), bearers)

	forwarded := map[model.ID][]model.Exit{}
	sessions := map[string]session{}
	used := map[model.Owner]admission.Usage{}
	for _, l := range r.world.leases {
		check.Equal(r, "the lease in memory", r.entry(l.TMGI).published.Load().Lease, l)
		used[l.Owner] = used[l.Owner].Add(admission.Usage{TMGIs: 1})
	}
	for id, b := range r.world.bearers {
		inMemory := r.entry(id.TMGI).published.Load().liveBearer(id.Flow)
		check.Equal(r, "the bearer in memory", asStored(inMemory), b)
		forwarded[id] = b.Exits()
		used[b.Owner] = used[b.Owner].Add(admission.UsageOf(b.QoS))
		for _, leg := range b.Legs {
			awaitsCall := b.State == model.Active && leg.State() != model.Up
			if b.State == model.Ending || awaitsCall {
				r.Fatalf("half done: %+v", b)
			}
			if leg.CarriesMedia() && r.network(leg.Target) != nil {
				sessions[sessionName(leg.Target, id)] = sessionOf(b)
			}
		}
	}
	check.Equal(r, "the user plane", r.world.forwarded, forwarded)
	check.Equal(r, "the networks", r.world.sessions, sessions)
	check.Equal(r, "TMGIs in memory", len(r.allEntries()), tmgis)
	check.Equal(r, "TMGIs in the registry", r.tmgis.Len(), tmgis)

	for owner, usage := range r.quotas.All() {
		check.Equal(r, "the owner's usage", usage, used[owner])
	}
}

// report changes what network A knows of a leg, and has the rules take that.
func (r *rig) report(id model.ID, edit func(*target.Observation)) error {
	const name = "A"
	r.world.mu.Lock()
	observation := r.world.observed[sessionName(name, id)]
	edit(&observation)
	r.world.observed[sessionName(name, id)] = observation
	r.world.mu.Unlock()
	return r.Reports().Store(r.Context(), name, id)
}
