package store

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

func TestAFailedCommitIsRememberedUntilNoneHasFailedForAMinute(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		s := check.Must(Open(dir))
		check.Equal(t, "an outage at first", s.HadOutage(), false)

		keyTooLong := write{bucket: peerBucket, key: make([]byte, 1<<16), value: []byte("{}")}
		err := s.submit(newJob([]write{keyTooLong}, "", essentialChange))
		check.Equal(t, "the commit fails", err != nil, true)
		check.OK(t, s.Close())

		for _, runs := range []time.Duration{outageClearDelay - time.Second, outageClearDelay + time.Second} {
			w := watch(t, check.Must(Open(dir)))
			check.Equal(t, "an outage", w.HadOutage(), true)

			time.Sleep(runs)
			check.OK(t, w.Close())
		}
		check.Equal(t, "an outage at last", openUntilCleanup(t, dir).HadOutage(), false)
	})
}
