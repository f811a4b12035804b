package bearer

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

// noRadio puts an SAI on neither network.
const noRadio area.Radio = 0

// onRadios leaves just two targets: network A on LTE, and B on 5G. SAI 1 is on the first of radios, SAI 2 on the
// second, and so on.
func onRadios(radios ...area.Radio) func(*Settings) {
	var rows []area.Row
	for i, radio := range radios {
		rows = append(rows, area.Row{SAI: uint16(i + 1), Off: (area.LTE | area.NR) &^ radio})
	}
	return func(s *Settings) {
		s.Areas = area.NewTable(rows)
		s.Targets = slices.Clone(s.Targets[len(s.Targets)-2:])
		for i, radio := range []area.Radio{area.LTE, area.NR} {
			s.Targets[i].SAIs = nil
			s.Targets[i].Radio = radio
		}
	}
}

// noFailure is for reloadWithRadios, when no call is to fail.
const noFailure = ""

// shares lists a bearer's stored legs that carry media, each with its SAIs.
func (r *rig) shares(id model.ID) string {
	r.world.mu.Lock()
	defer r.world.mu.Unlock()
	var shares []string
	for _, leg := range r.world.bearers[id].Legs {
		if leg.CarriesMedia() {
			shares = append(shares, fmt.Sprint(leg.Target, ":", leg.Share))
		}
	}
	return strings.Join(shares, " ")
}

// reloadWithRadios reloads with the SAIs on other radios, and makes the call named failing fail from now on. It
// returns the calls that open or close a session, each with the number of copies that the user plane was making
// at the time, as in "open B at 1".
func (r *rig) reloadWithRadios(b model.Bearer, failing string, radios ...area.Radio) []string {
	var mu sync.Mutex
	var calls []string
	r.world.inject(func(call string) error {
		mu.Lock()
		defer mu.Unlock()
		if strings.HasPrefix(call, "open") || strings.HasPrefix(call, "close") {
			calls = append(calls, fmt.Sprint(call, " at ", r.copies(b)))
		}
		if call == "apply" && failing == call {
			return model.ErrUnavailable
		}
		return errorIf(call == failing, errInjected)
	})

	configure := onRadios(radios...)
	configure(&r.config)
	r.Reconfigure(r.Context(), r.config)
	r.advance(time.Millisecond)
	mu.Lock()
	defer mu.Unlock()
	return slices.Clone(calls)
}

// copyCounter is a user plane that records how many copies it is told to make.
type copyCounter struct {
	*world
	copies *[]int
}

func (c copyCounter) Apply(ctx context.Context, b model.Bearer) (model.Ingress, error) {
	*c.copies = append(*c.copies, len(b.Exits()))
	return c.world.Apply(ctx, b)
}

func TestTheNewLegHasMediaBeforeTheOldOneGoes(t *testing.T) {
	inRig(t, onRadios(area.LTE), func(r *rig) {
		b := r.activate(noTMGI, 1)
		var copies []int
		r.userPlane = copyCounter{world: r.world, copies: &copies}
		r.restart()

		calls := r.reloadWithRadios(b, noFailure, area.NR)
		check.Equal(r, "the calls", calls, []string{"open B at 1", "close A at 1"})
		check.Equal(r, "the copies", slices.Compact(copies), []int{1, 2, 1})
		check.Equal(r, "the legs", r.shares(b.ID), "B:1")
		r.checkConsistent(1, 1)
	})
}

func TestBothLegsRunForTheOverlap(t *testing.T) {
	const overlap = 5 * time.Second
	const margin = 100 * time.Millisecond
	onLTE := func(s *Settings) {
		onRadios(area.LTE)(s)
		s.Overlap = overlap
	}
	cases := map[string]struct {
		meanwhile func(*rig, model.Bearer)
		// delay is how much later the overlap ends for that.
		delay    time.Duration
		wantLegs string
	}{
		"nothing": {
			meanwhile: func(*rig, model.Bearer) {},
			wantLegs:  "B:1",
		},
		"a reload": {
			meanwhile: func(r *rig, b model.Bearer) {
				calls := r.reloadWithRadios(b, noFailure, area.NR)
				check.Equal(r, "calls", calls, nil)
			},
			wantLegs: "B:1",
		},
		"a restart": {
			meanwhile: func(r *rig, _ model.Bearer) { r.restart() },
			delay:     time.Second,
			wantLegs:  "B:1",
		},
		"a move back": {
			meanwhile: func(r *rig, b model.Bearer) { r.reloadWithRadios(b, noFailure, area.LTE) },
			delay:     time.Second,
			wantLegs:  "A:1",
		},
	}
	for name, c := range cases {
		inRig(t, onLTE, func(r *rig) {
			b := r.activate(noTMGI, 1)

			calls := r.reloadWithRadios(b, noFailure, area.NR)
			check.Equal(r, "the calls", calls, []string{"open B at 1"})

			r.advance(time.Second)
			c.meanwhile(r, b)
			r.advance(overlap + c.delay - time.Second - margin)
			check.Equal(r, "the legs before its end, after "+name, r.shares(b.ID), "A:1 B:1")

			r.advance(2 * margin)
			check.Equal(r, "the legs after it, after "+name, r.shares(b.ID), c.wantLegs)
			r.checkConsistent(1, 1)
		})
	}
}

func TestTheOldLegStaysUntilTheNewOneWorks(t *testing.T) {
	for _, failing := range []string{"open B", "apply", "commit", "route B", "faults"} {
		inRig(t, onRadios(area.LTE), func(r *rig) {
			b := r.activate(noTMGI, 1)
			r.reloadWithRadios(b, failing, area.NR)
			r.advance(10 * time.Minute)
			check.Contains(r, r.shares(b.ID), "A:1")
			check.Equal(r, "the old session", r.qosAtA(b.ID), voice)
			check.Equal(r, "notices", r.takeNotices(as1), nil)

			r.restart()
			r.advance(time.Minute)
			check.Equal(r, "the legs after "+failing, r.shares(b.ID), "B:1")
			r.checkConsistent(1, 1)
		})
	}
}

func TestAnOldLegWithoutARouteHoldsUpNoMove(t *testing.T) {
	inRig(t, onRadios(area.LTE), func(r *rig) {
		b := r.activate(noTMGI, 1)
		r.reloadWithRadios(b, "route A", area.NR)
		check.Equal(r, "the legs", r.shares(b.ID), "B:1")
	})
}

func TestAMoveThatIsCalledOff(t *testing.T) {
	inRig(t, onRadios(area.LTE), func(r *rig) {
		b := r.activate(noTMGI, 1)
		r.reloadWithRadios(b, "open B", area.NR)

		calls := r.reloadWithRadios(b, noFailure, area.LTE)
		check.Equal(r, "the calls", calls, []string{"close B at 1"})
		check.Equal(r, "the legs", r.shares(b.ID), "A:1")
		r.checkConsistent(1, 1)
	})
}

func TestTwoLegsSwapTheirSAIs(t *testing.T) {
	inRig(t, onRadios(area.LTE, area.NR, area.LTE), func(r *rig) {
		b := r.activate(noTMGI, 1, 2, 3)
		r.reloadWithRadios(b, "faults", area.NR, area.LTE, area.LTE)
		check.Equal(r, "meanwhile", r.shares(b.ID), "A:1-3 B:1-2")

		r.world.inject(nil)
		r.advance(time.Minute)
		check.Equal(r, "in the end", r.shares(b.ID), "A:2-3 B:1")
		r.checkConsistent(1, 1)
	})
}

func TestAnSAIThatNoLegTakesOverIsNotKept(t *testing.T) {
	inRig(t, onRadios(area.LTE, area.NR), func(r *rig) {
		r.world.failCalls(errInjected, "open B")
		b := r.activate(noTMGI, 1, 2)
		r.reloadWithRadios(b, "open B", noRadio, area.NR)
		check.Equal(r, "the legs", r.shares(b.ID), "")
	})
}

func TestALongFailureOfOneNetworkDoesNotCountAgainstTheOther(t *testing.T) {
	inRig(t, nil, func(r *rig) {
		r.world.failCalls(errInjected, "open B")
		b := r.activate(noTMGI, 5)
		r.advance(10 * time.Minute)
		r.world.failCalls(errInjected, "open A", "open B")
		check.OK(r, r.report(b.ID, func(observation *target.Observation) { observation.Open = false }))
		r.advance(10 * time.Second)
		r.world.inject(nil)
		r.advance(time.Minute)
		check.Equal(r, "the legs", r.shares(b.ID), "A:5 B:5")
	})
}
