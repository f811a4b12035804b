package bearer

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/test/check"
)

func (r *rig) stored(id model.ID) model.Bearer {
	r.w.mu.Lock()
	defer r.w.mu.Unlock()
	return r.w.bearers[id]
}

func TestProcessingFollowsTheConfiguration(t *testing.T) {
	allow := func(o *Settings) {
		o.RepairPercent = 40
		o.Targets[0].ROHC = true
		o.Targets[1].FEC = true
	}
	inRig(t, allow, func(r *rig) {
		b := r.up(none, 3)
		both := processing.Plan{FEC: &processing.FEC{}, ROHC: &processing.ROHC{}}
		has := func() (flags []bool) {
			for _, o := range r.stored(b.ID).Copies() {
				flags = append(flags, o.FEC, o.ROHC)
			}
			return flags
		}
		r.w.failing(errInjected, "apply")
		_, err := r.Modify(r.Context(), as1, Modification{ID: b.ID, Processing: both})
		check.Is(r, "with a failing user plane", err, errInjected)
		r.w.inject(nil)
		r.pass(time.Minute)
		check.Equal(r, "after that", r.stored(b.ID), asStored(b))

		check.Must(r.Modify(r.Context(), as1, Modification{ID: b.ID, Processing: both}))
		check.Equal(r, "FEC and ROHC of each leg", has(), []bool{false, true, true, false})
		r.options.RepairPercent = 20
		r.options.Targets[0].ROHC = false
		r.restart()
		check.Equal(r, "with the new configuration", has(), []bool{false, false, true, false})
		check.Equal(r, "the repair rate", r.stored(b.ID).Processing.FEC.RepairPercent, 20)
	})
}
