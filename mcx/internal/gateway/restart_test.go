package gateway_test

import (
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
)

// forget has the BM-SC lose its state, and so give out the same TMGIs again.
func (b *bmsc) forget() {
	b.locked(func() {
		clear(b.expires)
		b.issued = 0
	})
}

// TS 29.468 5.6.5.
func TestBearersAreMadeAgainAtOnceAfterARestart(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.forget()
		b.client.Restarts.Restarted()
		b.expect(0, "down", "release all", "allocate", "activate 1", "up 1 [1]")
		b.expect(10 * time.Second)
	})
}

func TestATMGIThatIsGivenOutAgainIsNotTakenForTheOldOne(t *testing.T) {
	run(t, func(b *bmsc) {
		b.startBearer()
		b.forget()
		b.locked(func() { b.restartShownBy = "allocate" })
		b.Want("airport", request(65, 2))
		b.expect(0, "allocate", "down", "release all",
			"allocate", "activate 2", "up 2 [2]", "allocate", "activate 3", "up 3 [1]")
		b.expect(10 * time.Second)
	})
}

func TestARestartEndsTheWaitAfterRefusals(t *testing.T) {
	run(t, func(b *bmsc) {
		b.fail("activate", refused(mb2.BearerResourcesExceeded))
		b.Want("city", request(65, 1))
		b.linesAfter(5 * time.Minute)

		b.fail("activate", nil)
		b.forget()
		b.client.Restarts.Restarted()
		b.expect(0, "release all", "allocate", "activate 1", "up 1 [1]")
	})
}

// The bits are those of TS 29.468 table 6.5.2.2-1: Heartbeat, FEC, ROHC and IPv4v6.
func TestEachConnectionHasTheFeaturesAndTheCounterOfTheRun(t *testing.T) {
	run(t, func(b *bmsc) {
		started := uint32(time.Now().Unix())
		b.fail("first", &mb2.DiameterError{Code: redirectIndication})
		b.expect(time.Minute)
		check.Equal(b, "features", b.client.Features, 1<<0|1<<3|1<<4|1<<5)
		check.Equal(b, "Restart-Counter", *b.client.RestartCounter, started)
	})
}
