package e2e

import (
	"strings"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
)

// The kernel refuses a link another program if its attach type differs, which a new version of
// the BPF library could bring about. Only the release's own programs can show that.
func TestAnUpgradeFromTheLastRelease(t *testing.T) {
	t.Parallel()
	need.Met(t, "the last release in the git history", lab.HasRelease(t.Context(), need.Root()))
	release, err := lab.BuildRelease(t.Context(), need.Root(), t.TempDir())
	check.OK(t, err)
	nothing := func() error { return nil }

	t.Run("loses no packet, and neither does going back", func(t *testing.T) {
		c := startPinnedCall(t)
		for _, step := range []struct {
			when   string
			daemon *lab.Daemon
			binary string
		}{
			{"with the released msfu", c.MSFU, release.MSFU},
			{"with the released msfc too", c.MSFC, release.MSFC},
			{"with the new msfu", c.MSFU, c.Binaries.MSFU},
			{"with the new msfc too", c.MSFC, c.Binaries.MSFC},
		} {
			step.daemon.Use(step.binary)
			if step.daemon == c.MSFU {
				c.again(step.when, c.MSFU.Stop, nothing)
				continue
			}
			c.restart(c.MSFC)
			check.OK(t, c.MSFC.Await(t.Context(), "/readyz"))
			c.unbroken(step.when)
		}
		c.end()
		check.Equal(t, "the pins were adopted each time", strings.Contains(c.MSFU.Log(), "has another layout"), false)
	})

	t.Run("keeps a leg with a source from the released msfu", func(t *testing.T) {
		r := newRig(t).needHosts().set("targets", `[
			{name: b, type: tunnel, address: "203.0.113.2:6000", source: 203.0.113.1},
			{name: a, type: tunnel, address: "$TUNNEL"}]`)
		r.MSFU.Use(release.MSFU)
		b := r.start().connect(as1).up(1)
		r.carries(b.Address)
		legs := r.legs()
		check.Equal(t, "the legs", []api.Health{legs[0].Health, legs[1].Health}, []api.Health{api.Down, api.Up})
		check.Contains(t, legs[0].Why, "too old for a target with a source")

		r.MSFU.Use(r.Binaries.MSFU)
		r.restart(r.MSFU)
		check.Eventually(t, "the leg is up", func() bool { return r.legs()[0].Engine == "xdp" })
	})
}
