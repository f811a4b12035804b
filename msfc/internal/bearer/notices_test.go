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
func TestActivatedIsNotifiedOnlyOnceTheUserPlaneHasTheLeg(t *testing.T) {
	moved := model.Exit{Tunnel: netip.MustParseAddrPort("198.51.100.9:9")}
	cases := map[string]struct {
		// fault is that of the user plane, and repair is what ends it.
		fault  error
		repair func(*rig)
	}{
		"it is slow":      {nil, func(*rig) {}},
		"it fails once":   {errInjected, func(r *rig) { r.advance(time.Minute) }},
		"it is away":      {model.ErrUnavailable, func(r *rig) { check.OK(r, r.Restore(r.Context(), "node")) }},
		"we then restart": {model.ErrUnavailable, (*rig).restart},
	}
	for name, c := range cases {
		t.Run(name, func(t *testing.T) {
			inRig(t, nil, func(r *rig) {
				b := r.activate(noTMGI, 4)
				r.world.inject(func(call string) error {
					if call != "apply" {
						return nil
					}
					notices := r.outbox.Notices(as1, 1)
					check.Equal(r, "notices before the user plane has the leg", len(notices), 0)
					return c.fault
				})
				check.OK(r, r.report(b.ID, func(observation *target.Observation) {
					observation.Exit = moved
					observation.Confirmed = true
				}))
				r.world.inject(nil)
				c.repair(r)
				check.Equal(r, "notices", r.takeNotices(as1), []string{"000100/1 activated "})
				r.checkConsistent(1, 1)
			})
		})
	}
}
