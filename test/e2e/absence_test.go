package e2e

import (
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

// An MBMS-GW ends the sessions of a BM-SC that stays away, and does not restart for that (TS 23.007 20.2.3.3).
func TestAfterALongOutageLTESessionsAreVerifiedAtOnce(t *testing.T) {
	r := newRig(t)
	lte := check.Must(r.AddLTE(""))
	r.startAndConnect().activate(1)
	stateFile := filepath.Join(r.MSFC.StateDir(), "state.db")
	longAgo := time.Now().Add(-time.Minute)

	check.OK(t, os.Chtimes(stateFile, longAgo, longAgo))
	poll(t, "an idle msfc marks its state as used", func() bool {
		return check.Must(os.Stat(stateFile)).ModTime().After(longAgo.Add(time.Second))
	})

	check.OK(t, r.MSFC.Kill())
	lte.DropSessions()
	check.OK(t, os.Chtimes(stateFile, longAgo, longAgo))
	check.OK(t, r.MSFC.Start(t.Context()))
	// This wait is shorter than the 30 s after which the sessions are verified in any case.
	check.Eventually(t, "the session is started again", func() bool { return len(lte.Sessions()) == 1 })
}
