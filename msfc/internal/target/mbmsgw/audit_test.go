package mbmsgw

import (
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
)

// The gateway gives up the sessions of a BM-SC that stays away, and does not restart for that
// (TS 23.007 clause 20.2.3.3).
func TestSessionsAreVerifiedSomeTimeAfterAConnection(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fake := newFakeRig(t)
		r.start().activate(lteOnly)
		time.Sleep(2 * auditDelay)

		r.start().waitForPath(true)
		check.Equal(t, "the requests at first", fake.actionsSoFar(), []uint32{standin.MBMSStart})
		time.Sleep(4 * auditDelay)
		check.Equal(t, "the requests", fake.actionsSoFar(), []uint32{standin.MBMSStart, standin.MBMSUpdate})
	})
}

func TestTheAuditIsPacedUnlessItFindsSessionsLost(t *testing.T) {
	const sessions = 2*auditRate + 10
	cases := map[uint32][]int{
		diameter.Success:        {auditRate, 2 * auditRate, sessions, sessions},
		diameter.UnknownSession: {auditRate, sessions, sessions, sessions},
	}
	for result, want := range cases {
		synctest.Test(t, func(t *testing.T) {
			r, fake := newFakeRig(t)
			fake.updateResult = result
			r.start()
			// Side by side, they share the commits of the store.
			var activations sync.WaitGroup
			for range sessions {
				activations.Go(func() { check.Must(r.tryActivate(lteOnly)) })
			}
			activations.Wait()

			r.start()
			time.Sleep(auditDelay + time.Second/2)
			var updates []int
			for range want {
				updates = append(updates, fake.count(standin.MBMSUpdate))
				time.Sleep(time.Second)
			}
			check.Equal(t, "the updates by each second", updates, want)
			check.Equal(t, "sessions that are up", r.gateway().sessionsUp(), sessions)
		})
	}
}
