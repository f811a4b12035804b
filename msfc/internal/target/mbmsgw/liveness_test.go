package mbmsgw

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

func (r *rig) legsIn(state model.LegState) int {
	synctest.Wait()
	return r.Counts().Legs[bearer.LegKey{Target: "lte", State: state}]
}

func TestASilentGatewayIsDownWithinTenSecondsAndKeepsItsSessions(t *testing.T) {
	for _, bearers := range []int{0, 1} {
		synctest.Test(t, func(t *testing.T) {
			r, fake := newFakeRig(t)
			r.target().PathFailure = 5 * time.Second
			r.start().waitForPath(true)
			for range bearers {
				r.activate(lteOnly)
			}
			time.Sleep(time.Minute)
			check.Equal(t, "the status while idle", r.status(), target.Status{Up: true})

			fake.recover(true)
			time.Sleep(10 * time.Second)
			check.Equal(t, "the status has a reason", r.status().DownReason != "", true)
			time.Sleep(30 * time.Second)
			check.Equal(t, "sessions that are kept", r.gateway().sessionsUp(), bearers)
			r.expectNotices()

			// A gateway that was paused now answers what it was asked meanwhile.
			fake.recover(false)
			if bearers > 0 {
				check.OK(t, fake.sendWatchdog())
			}
			time.Sleep(15 * time.Second)
			check.Equal(t, "the status afterwards", r.status(), target.Status{Up: true})
			check.Equal(t, "updates after the long silence", fake.count(standin.MBMSUpdate), bearers)
		})
	}
}

func (f *fakeGateway) sendWatchdog() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, err := f.conn.Write(wire.DWR(fakeHost).Bytes())
	return err
}

// TS 23.007 clause 20.2.3.3.
func TestAfterALongAbsenceNoLegIsUpBeforeItIsVerified(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r, fake := newFakeRig(t)
		r.start().activate(lteOnly)

		r.stop()
		fake.updateResult = diameter.UnknownSession
		fake.recover(true)
		r.options.Absence = longAbsence
		r.start()
		check.Equal(t, "legs that are stale", r.legsIn(model.Stale), 1)
		check.Equal(t, "the status before an answer", r.status(), target.Status{})

		fake.recover(false)
		time.Sleep(auditDelay / 2)
		want := []uint32{standin.MBMSStart, standin.MBMSUpdate, standin.MBMSStart}
		check.Equal(t, "the requests", fake.actionsSoFar(), want)
		check.Equal(t, "legs that are up", r.legsIn(model.Up), 1)
	})
}
