package bearer

import (
	"context"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/tmgimap"
)

// onRadios puts network A on LTE and B on 5G. Each radio is the one that an SAI, from 1, is on.
func onRadios(o *Settings, radios ...area.Radio) {
	var rows []area.Row
	for i, radio := range radios {
		rows = append(rows, area.Row{SAI: uint16(i + 1), Off: (area.LTE | area.NR) &^ radio})
	}
	o.Areas, o.Targets = area.NewTable(rows), slices.Clone(o.Targets[len(o.Targets)-2:])
	for i, radio := range []area.Radio{area.LTE, area.NR} {
		o.Targets[i].SAIs = nil
		o.Targets[i].Radio = radio
	}
}

// shares gives a bearer's stored legs that carry media, with their ground.
func (r *rig) shares(id model.ID) string {
	r.w.mu.Lock()
	defer r.w.mu.Unlock()
	var words []string
	for _, leg := range r.w.bearers[id].Legs {
		if leg.Carries() {
			words = append(words, fmt.Sprint(leg.Target, ":", leg.Share))
		}
	}
	return strings.Join(words, " ")
}

// moveTo reloads, and returns the calls that open or close, each with the copies made when it came.
func (r *rig) moveTo(b model.Bearer, failing string, radios ...area.Radio) []string {
	var mu sync.Mutex
	var calls []string
	r.w.inject(func(call string) error {
		mu.Lock()
		defer mu.Unlock()
		if strings.HasPrefix(call, "open") || strings.HasPrefix(call, "close") {
			calls = append(calls, fmt.Sprint(call, " at ", r.legs(b)))
		}
		if call == "apply" && failing == call {
			return model.ErrUnavailable
		}
		return when(call == failing, errInjected)
	})
	onRadios(&r.options, radios...)
	r.Reconfigure(r.Context(), r.options)
	r.pass(time.Millisecond)
	mu.Lock()
	defer mu.Unlock()
	return slices.Clone(calls)
}

// counting is a user plane that notes how many copies it is told to make.
type counting struct {
	*world
	copies *[]int
}

func (c counting) Apply(ctx context.Context, b model.Bearer) (netip.AddrPort, error) {
	*c.copies = append(*c.copies, len(b.Exits()))
	return c.world.Apply(ctx, b)
}

func TestTheNewLegHasMediaBeforeTheOldOneGoes(t *testing.T) {
	inRig(t, func(o *Settings) { onRadios(o, area.LTE) }, func(r *rig) {
		b := r.up(none, 1)
		var copies []int
		r.userPlane = counting{r.w, &copies}
		r.restart()
		check.Equal(r, "the calls", r.moveTo(b, "", area.NR), []string{"open B at 1", "close A at 1"})
		check.Equal(r, "the copies", slices.Compact(copies), []int{1, 2, 1})
		check.Equal(r, "the legs", r.shares(b.ID), "B:1")
		r.agree(1, 1)
	})
}

func TestBothLegsRunForTheOverlap(t *testing.T) {
	const overlap = 5 * time.Second
	for name, meanwhile := range map[string]struct {
		do    func(*rig, model.Bearer)
		delay time.Duration
		legs  string
	}{
		"nothing":     {func(*rig, model.Bearer) {}, 0, "B:1"},
		"a reload":    {func(r *rig, b model.Bearer) { check.Equal(r, "calls", r.moveTo(b, "", area.NR), nil) }, 0, "B:1"},
		"a restart":   {func(r *rig, _ model.Bearer) { r.restart() }, time.Second, "B:1"},
		"a move back": {func(r *rig, b model.Bearer) { r.moveTo(b, "", area.LTE) }, time.Second, "A:1"},
	} {
		inRig(t, func(o *Settings) { onRadios(o, area.LTE); o.Overlap = overlap }, func(r *rig) {
			b := r.up(none, 1)
			check.Equal(r, "the calls", r.moveTo(b, "", area.NR), []string{"open B at 1"})
			r.pass(time.Second)
			meanwhile.do(r, b)
			r.pass(overlap + meanwhile.delay - 1100*time.Millisecond)
			check.Equal(r, "the legs before its end, after "+name, r.shares(b.ID), "A:1 B:1")
			r.pass(200 * time.Millisecond)
			check.Equal(r, "the legs after it, after "+name, r.shares(b.ID), meanwhile.legs)
			r.agree(1, 1)
		})
	}
}

func TestTheOldLegStaysUntilTheNewOneWorks(t *testing.T) {
	for _, failing := range []string{"open B", "apply", "commit", "route B", "faults"} {
		inRig(t, func(o *Settings) { onRadios(o, area.LTE) }, func(r *rig) {
			b := r.up(none, 1)
			r.moveTo(b, failing, area.NR)
			r.pass(10 * time.Minute)
			check.Contains(r, r.shares(b.ID), "A:1")
			check.Equal(r, "the old session", r.w.sessions[sessionName("A", b.ID)].qos, voice)
			check.Equal(r, "notices", r.told(as1), nil)

			r.restart()
			r.pass(time.Minute)
			check.Equal(r, "the legs after "+failing, r.shares(b.ID), "B:1")
			r.agree(1, 1)
		})
	}
}

func TestAnOldLegWithoutARouteHoldsUpNoMove(t *testing.T) {
	inRig(t, func(o *Settings) { onRadios(o, area.LTE) }, func(r *rig) {
		b := r.up(none, 1)
		r.moveTo(b, "route A", area.NR)
		check.Equal(r, "the legs", r.shares(b.ID), "B:1")
	})
}

func TestAMoveThatIsCalledOff(t *testing.T) {
	inRig(t, func(o *Settings) { onRadios(o, area.LTE) }, func(r *rig) {
		b := r.up(none, 1)
		r.moveTo(b, "open B", area.NR)
		check.Equal(r, "the calls", r.moveTo(b, "", area.LTE), []string{"close B at 1"})
		check.Equal(r, "the legs", r.shares(b.ID), "A:1")
		r.agree(1, 1)
	})
}

func TestTwoLegsSwapTheirGround(t *testing.T) {
	inRig(t, func(o *Settings) { onRadios(o, area.LTE, area.NR, area.LTE) }, func(r *rig) {
		b := r.up(none, 1, 2, 3)
		r.moveTo(b, "faults", area.NR, area.LTE, area.LTE)
		check.Equal(r, "meanwhile", r.shares(b.ID), "A:1-3 B:1-2")
		r.w.inject(nil)
		r.pass(time.Minute)
		check.Equal(r, "in the end", r.shares(b.ID), "A:2-3 B:1")
		r.agree(1, 1)
	})
}

func TestGroundThatNobodyTakesIsNotHeld(t *testing.T) {
	inRig(t, func(o *Settings) { onRadios(o, area.LTE, area.NR) }, func(r *rig) {
		r.w.failing(errInjected, "open B")
		b := r.up(none, 1, 2)
		r.moveTo(b, "open B", 0, area.NR)
		check.Equal(r, "the legs", r.shares(b.ID), "")
	})
}

func TestARefreshIsStoredWithItsStaleLegs(t *testing.T) {
	inRig(t, func(o *Settings) { o.Targets[1].Expiring = true }, func(r *rig) {
		b := r.up(none, 5)
		r.halt()
		check.OK(r, r.Refresh(r.Context(), as1, []tmgimap.TMGI{b.TMGI})[0].Err)
		legs := r.w.bearers[b.ID].Legs
		check.Equal(r, "the legs", []model.LegState{legs[0].State(), legs[1].State()}, []model.LegState{model.Stale, model.Up})
		r.boot()
		r.agree(1, 1)
	})
}

func TestALongFailureOfOneNetworkDoesNotCountAgainstTheOther(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.w.failing(errInjected, "open B")
		b := r.up(none, 5)
		r.pass(10 * time.Minute)
		r.w.failing(errInjected, "open A", "open B")
		check.OK(r, r.report(b.ID, func(seen *target.Observation) { seen.Open = false }))
		r.pass(10 * time.Second)
		r.w.inject(nil)
		r.pass(time.Minute)
		check.Equal(r, "the legs", r.shares(b.ID), "A:5 B:5")
	})
}
