package bearer

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/test/check"
)

func TestProcessingFollowsTheConfiguration(t *testing.T) {
	allow := func(s *Settings) {
		s.RepairPercent = 40
		s.Targets[targetT].ROHC = true
		s.Targets[targetA].FEC = true
	}
	inRig(t, allow, func(r *rig) {
		b := r.activate(noTMGI, 3)
		both := processing.Plan{FEC: &processing.FEC{}, ROHC: &processing.ROHC{}}
		flagsOfLegs := func() (flags []bool) {
			for _, leg := range r.stored(b.ID).Copies() {
				flags = append(flags, leg.FEC, leg.ROHC)
			}
			return flags
		}
		r.world.failCalls(errInjected, "apply")
		_, err := r.Modify(r.Context(), as1, Modification{ID: b.ID, Processing: both})
		check.Is(r, "with a failing user plane", err, errInjected)

		r.world.inject(nil)
		r.advance(time.Minute)
		check.Equal(r, "after that", r.stored(b.ID), asStored(b))

		check.Must(r.Modify(r.Context(), as1, Modification{ID: b.ID, Processing: both}))
		check.Equal(r, "FEC and ROHC of each leg", flagsOfLegs(), []bool{false, true, true, false})

		r.config.RepairPercent = 20
		r.config.Targets[targetT].ROHC = false
		r.restart()
		check.Equal(r, "with the new configuration", flagsOfLegs(), []bool{false, false, true, false})
		check.Equal(r, "the repair rate", r.stored(b.ID).Processing.FEC.RepairPercent, 20)
	})
}
