package bearer

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/netip"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

const as1, as2 Owner = "as1", "as2"

var (
	plmn   = check.Must(tmgimap.ParsePLMN("001-01"))
	voice  = QoS{QCI: 65, Guaranteed: 64000, Maximum: 64000, ARP: ARP{Level: 5}}
	tunnel = Exit{Tunnel: netip.MustParseAddrPort("198.51.100.2:6000")}
	none   tmgimap.TMGI
)

// rig is a running service in a bubble of time. Its targets are a tunnel for SAIs 1
// to 3, network A for 3 to 5, and network B for 5 to 7.
type rig struct {
	*testing.T
	*Service
	w       *world
	options Options
	halt    func()
}

func inRig(t *testing.T, configure func(*Options), test func(*rig)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld()
		r := &rig{T: t, w: w, options: Options{
			Store: w, UserPlane: w, PLMN: plmn, ServiceIDs: [2]uint32{0x100, 0xFFFF}, Lifetime: time.Hour, Log: slog.New(slog.DiscardHandler),
			Policies: map[Owner]Policy{as1: {}, as2: {}},
			Targets: []Target{
				{Name: "T", SAIs: []uint16{1, 2, 3}, Exit: tunnel},
				{Name: "A", SAIs: []uint16{3, 4, 5}, Network: network{w, "A"}},
				{Name: "B", SAIs: []uint16{5, 6, 7}, Network: network{w, "B"}},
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
	r.Service = check.Must(New(r.options))
	ctx, cancel := context.WithCancel(r.Context())
	done := make(chan struct{})
	r.halt = func() { cancel(); <-done }
	r.w.mu.Lock()
	clear(r.w.forwarded)
	r.w.mu.Unlock()
	check.OK(r, r.Restore(ctx, "node"))
	go func() {
		defer close(done)
		r.Service.Run(ctx)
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

func (r *rig) lease(owner Owner) tmgimap.TMGI {
	r.Helper()
	leases, err := r.Allocate(r.Context(), owner, 1)
	check.OK(r, err)
	return leases[0].TMGI
}

func (r *rig) try(owner Owner, tmgi tmgimap.TMGI, sais ...uint16) (Bearer, error) {
	b, _, err := r.Activate(r.Context(), owner, Activation{TMGI: tmgi, QoS: voice, Area: area.Area{SAIs: sais}})
	return b, err
}

func (r *rig) up(tmgi tmgimap.TMGI, sais ...uint16) Bearer {
	r.Helper()
	b, err := r.try(as1, tmgi, sais...)
	check.OK(r, err)
	return b
}

func (r *rig) move(b Bearer, sais ...uint16) error {
	_, err := r.Modify(r.Context(), b.Owner, Modification{ID: b.ID, Area: area.Area{SAIs: sais}})
	return err
}

// legs counts the copies that the user plane makes of a bearer.
func (r *rig) legs(b Bearer) int {
	r.w.mu.Lock()
	defer r.w.mu.Unlock()
	return len(r.w.forwarded[b.ID])
}

// told returns an owner's notices in words, and delivers them.
func (r *rig) told(owner Owner) (words []string) {
	notices := r.Notices(owner, 1<<20)
	for _, n := range notices {
		words = append(words, fmt.Sprintf("%06X/%d %s %s", n.TMGI.ServiceID(), n.Flow, n.Event, n.Cause))
	}
	check.OK(r, r.Delivered(notices))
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
	forwarded, sessions, used := map[ID][]Exit{}, map[string]session{}, map[Owner]usage{}
	for _, l := range r.w.leases {
		check.Equal(r, "the lease in memory", r.entries[l.TMGI].lease, l)
		used[l.Owner] = usage{used[l.Owner].tmgis + 1, 0, 0}
	}
	for id, b := range r.w.bearers {
		check.Equal(r, "the bearer in memory", r.entries[id.TMGI].bearers[id.Flow], b)
		u := used[b.Owner]
		forwarded[id], used[b.Owner] = b.Exits(), usage{u.tmgis, u.bearers + 1, u.bitrate + uint64(b.QoS.Guaranteed)}
		for _, leg := range b.Legs {
			if b.State == Ending || b.State == Active && leg.State != Up {
				r.Fatalf("half done: %+v", b)
			}
			if leg.Carries() && r.signalled(leg) {
				sessions[sessionName(leg.Target, id)] = session{b.Area, b.QoS}
			}
		}
	}
	check.Equal(r, "the user plane", r.w.forwarded, forwarded)
	check.Equal(r, "the networks", r.w.sessions, sessions)
	check.Equal(r, "TMGIs in memory", len(r.entries), tmgis)
	for owner := range maps.Keys(r.accounts) {
		check.Equal(r, "the account", r.accounts[owner].used, used[owner])
	}
}
