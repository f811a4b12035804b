//go:build vm

package e2e

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/need"
)

// No namespace has a wall clock of its own, so this runs only in the guest of test/vm.
func TestAClockStepExpiresNothing(t *testing.T) {
	need.Met(t, "a machine whose clock it may set", guest.Inside())
	r := newRig(t)
	bearer := r.startAndConnect().activate(1)

	for _, step := range []time.Duration{72 * time.Hour, -72 * time.Hour} {
		// After the restart, one TMGI has been loaded from the store, and the other is new.
		r.restart(r.MSFC)
		as := r.connect(as1)
		newTMGI := as.allocateTMGI()

		stepped := unix.NsecToTimeval(time.Now().Add(step).UnixNano())
		check.OK(t, unix.Settimeofday(&stepped))
		// By the time that the second request is stored, the step has been stored too.
		as.activate(1)
		as.activate(1)
		check.OK(t, as.Deallocate(t.Context(), newTMGI))
	}

	r.restart(r.MSFC)
	r.awaitTMGIsAndBearers(5, 5)
	r.expectVoiceAtSiteA(bearer.Address)
	check.Equal(t, "notifications", metric(t, r.MSFC, pendingNotifications), 0)
}
