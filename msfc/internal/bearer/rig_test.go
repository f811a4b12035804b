package bearer

import (
	"context"
	"fmt"
	"log/slog"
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

// timeout is that of the networks.
const timeout = 3 * time.Second

var (
	plmn   = check.Must(tmgimap.ParsePLMN("001-01"))
	voice  = model.QoS{QCI: 65, Guaranteed: 64000, Maximum: 64000, ARP: model.ARP{Level: 5}}
	tunnel = model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}
	none   tmgimap.TMGI
)

// rig is a running service in a bubble of time. Its targets are a tunnel for SAIs 1
// to 3, network A for 3 to 5, and network B for 5 to 7.
type rig struct {
	*testing.T
	*Service
	w         *world
	options   Settings
	userPlane delivery.UserPlane
	halt      func()
	// refreshesLost is for the next boot.
	refreshesLost bool
}

func inRig(t *testing.T, configure func(*Settings), test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		r := &rig{T: t, w: w, userPlane: w, options: Settings{
			Local:    tmgi.Range{PLMN: plmn, ServiceIDs: [2]uint32{0x100, 0xFFFF}, Lifetime: time.Hour},
			Policies: admission.Policies{as1: {}, as2: {}},
			Targets: []target.Target{
				{Name: "T", SAIs: []uint16{1, 2, 3}, Exit: tunnel},
				{Name: "A", SAIs: []uint16{3, 4, 5}, Timeout: timeout, Network: network{w, "A"}},
				{Name: "B", SAIs: []uint16{5, 6, 7}, Timeout: timeout, Network: network{w, "B"}},
			},
		}}
		if configure != nil {
			configure(&r.options)
		}
		r.boot()
		defer func() { r.halt() }()
		test(r)
	})
}

// boot starts a service on what is stored, and lets it restore the user plane.
func (r *rig) boot() {
	state := r.w.load()
	r.Service = New(Options{
		Settings: r.options, State: state, RefreshesLost: r.refreshesLost,
		Outbox: outbox.New(r.w, state.Notices), UserPlane: r.userPlane, Log: slog.New(slog.DiscardHandler),
	})
	r.w.mu.Lock()
	r.w.reports = r.Reports()
	r.w.cursorSteps = 0
	r.w.mu.Unlock()
	ctx, cancel := context.WithCancel(r.Context())
	done := make(chan struct{})
	r.halt = func() { cancel(); <-done }
	service := r.Service
	r.w.mu.Lock()
	clear(r.w.forwarded)
	r.w.mu.Unlock()
	check.OK(r, r.Restore(ctx, "node"))
	go func() {
		defer close(done)
		service.Run(ctx)
	}()
	synctest.Wait()
}

func (r *rig) restart() {
	r.halt()
	r.w.inject(nil)
	r.boot()
}

func (r *rig) pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func (r *rig) lease() tmgimap.TMGI {
	r.Helper()
	leases, err := r.Allocate(r.Context(), as1, 1)
	check.OK(r, err)
	return leases[0].TMGI
}

func (r *rig) try(owner model.Owner, tmgi tmgimap.TMGI, sais ...uint16) (model.Bearer, error) {
	b, _, err := r.Activate(r.Context(), owner, Activation{TMGI: tmgi, QoS: voice, Area: area.Area{SAIs: sais}})
	return b, err
}

func (r *rig) up(tmgi tmgimap.TMGI, sais ...uint16) model.Bearer {
	r.Helper()
	b, err := r.try(as1, tmgi, sais...)
	check.OK(r, err)
	return b
}

func (r *rig) move(b model.Bearer, sais ...uint16) error {
	_, err := r.Modify(r.Context(), b.Owner, Modification{ID: b.ID, Area: area.Area{SAIs: sais}})
	return err
}

// legs counts the copies that the user plane makes of a bearer.
func (r *rig) legs(b model.Bearer) int {
	r.w.mu.Lock()
	defer r.w.mu.Unlock()
	return len(r.w.forwarded[b.ID])
}

// told returns an owner's notices in words, and delivers them.
func (r *rig) told(owner model.Owner) (words []string) {
	notices := r.outbox.Notices(owner, 1<<20)
	for _, n := range notices {
		words = append(words, fmt.Sprintf("%06X/%d %s %s", n.TMGI.ServiceID(), n.Flow, n.Event, n.Cause))
	}
	check.OK(r, r.outbox.Delivered(notices))
	return words
}

// agree checks that the store holds just so many TMGIs and bearers, with nothing
// half done, and that memory, the user plane and the networks hold the same.
func (r *rig) agree(tmgis, bearers int) {
	r.Helper()
	synctest.Wait()
	r.w.mu.Lock()
	defer r.w.mu.Unlock()
	check.Equal(r, "stored TMGIs and bearers", [2]int{len(r.w.leases), len(r.w.bearers)}, [2]int{tmgis, bearers})
	forwarded := map[model.ID][]model.Exit{}
	sessions := map[string]session{}
	used := map[model.Owner]admission.Usage{}
	for _, l := range r.w.leases {
		check.Equal(r, "the lease in memory", r.entry(l.TMGI).published.Load().Lease, l)
		used[l.Owner] = used[l.Owner].Add(admission.Usage{TMGIs: 1})
	}
	for id, b := range r.w.bearers {
		check.Equal(r, "the bearer in memory", asStored(r.entry(id.TMGI).published.Load().liveBearer(id.Flow)), b)
		forwarded[id], used[b.Owner] = b.Exits(), used[b.Owner].Add(admission.UsageOf(b.QoS))
		for _, leg := range b.Legs {
			if b.State == model.Ending || b.State == model.Active && leg.State() != model.Up {
				r.Fatalf("half done: %+v", b)
			}
			if leg.Carries() && r.network(leg.Target) != nil {
				sessions[sessionName(leg.Target, id)] = session{b.Area, b.QoS}
			}
		}
	}
	check.Equal(r, "the user plane", r.w.forwarded, forwarded)
	check.Equal(r, "the networks", r.w.sessions, sessions)
	check.Equal(r, "TMGIs in memory", len(r.allEntries()), tmgis)
	check.Equal(r, "TMGIs in the registry", r.tmgis.Len(), tmgis)
	for owner, usage := range r.ledger.All() {
		check.Equal(r, "the account", usage, used[owner])
	}
}

// report changes what network A knows of a leg, and has the rules take that.
func (r *rig) report(id model.ID, edit func(*target.Observation)) error {
	const name = "A"
	r.w.mu.Lock()
	seen := r.w.observed[sessionName(name, id)]
	edit(&seen)
	r.w.observed[sessionName(name, id)] = seen
	r.w.mu.Unlock()
	return r.Reports().Store(r.Context(), name, id)
}
