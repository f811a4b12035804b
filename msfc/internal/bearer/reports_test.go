package bearer

import (
	"net/netip"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

// An owner starts to talk when it hears "activated", so its first packet must find the leg.
func TestActivatedIsToldOnlyOnceTheUserPlaneHasTheLeg(t *testing.T) {
	moved := model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.9:9")}
	for name, c := range map[string]struct {
		fault   error
		recover func(*rig)
	}{
		"it is slow":      {nil, func(*rig) {}},
		"it fails once":   {errInjected, func(r *rig) { r.pass(time.Minute) }},
		"it is away":      {model.ErrUnavailable, func(r *rig) { check.OK(r, r.Restore(r.Context(), "node")) }},
		"we then restart": {model.ErrUnavailable, (*rig).restart},
	} {
		t.Run(name, func(t *testing.T) {
			inRig(t, nil, func(r *rig) {
				b := r.up(none, 4)
				r.w.inject(func(call string) error {
					if call != "apply" {
						return nil
					}
					check.Equal(r, "notices before the user plane has the leg", len(r.outbox.Notices(as1, 1)), 0)
					return c.fault
				})
				check.OK(r, r.report(b.ID, func(seen *target.Observation) {
					seen.Exit = moved
					seen.Confirmed = true
				}))
				r.w.inject(nil)
				c.recover(r)
				check.Equal(r, "notices", r.told(as1), []string{"000100/1 activated "})
				r.agree(1, 1)
			})
		})
	}
}
