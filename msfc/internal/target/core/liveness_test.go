package core

import (
	"context"
	"net"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

// lossyConn discards what is written while its link is cut.
type lossyConn struct {
	net.Conn
	isCut *atomic.Bool
}

func (c lossyConn) Write(b []byte) (int, error) {
	if c.isCut.Load() {
		return len(b), nil
	}
	return c.Conn.Write(b)
}

// useLossyLink gives the target the default timers, and returns the switch that cuts its link.
func (r *rig) useLossyLink() *atomic.Bool {
	r.target().Timeout = 3 * time.Second
	r.target().CheckInterval = 10 * time.Second
	var isCut atomic.Bool
	dial := r.options.Dial
	r.options.Dial = func(ctx context.Context, network, address string) (net.Conn, error) {
		if isCut.Load() {
			return nil, context.DeadlineExceeded
		}
		conn, err := dial(ctx, network, address)
		return lossyConn{Conn: conn, isCut: &isCut}, err
	}
	return &isCut
}

func (r *rig) statusAfter(d time.Duration) target.Status {
	time.Sleep(d)
	synctest.Wait()
	return r.driver.targets[0].Status()
}

func TestTheStatusFollowsACoreThatGetsNoRequests(t *testing.T) {
	for _, bearers := range []int{0, 1} {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, byTMGI, silent)
			isCut := r.useLossyLink()
			r.start()
			check.Equal(t, "the status at the start", r.statusAfter(0), target.Status{Up: true})
			for range bearers {
				r.activate(newTMGI, 1)
			}
			calls := r.Calls()

			isCut.Store(true)
			check.Contains(t, r.statusAfter(7*time.Second).DownReason, "does not answer a ping")
			isCut.Store(false)
			check.Equal(t, "the status afterwards", r.statusAfter(3*time.Second), target.Status{Up: true})
			check.Equal(t, "the requests", r.Calls(), calls)

			r.SetDown(true)
			check.Equal(t, "a core that was killed is down", r.statusAfter(3*time.Second).DownReason != "", true)
			r.SetDown(false)
			check.Equal(t, "the status afterwards", r.statusAfter(6*time.Second), target.Status{Up: true})
			check.Equal(t, "the sessions", len(r.Sessions()), bearers)
		})
	}
}

func TestACoreThatHasNeverAnsweredIsNotUp(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, silent)
		isCut := r.useLossyLink()
		isCut.Store(true)
		_, err := r.start().tryActivate(newTMGI, 1)
		check.Equal(t, "the activation has failed", err != nil, true)
		check.Equal(t, "up", r.statusAfter(time.Second).Up, false)

		isCut.Store(false)
		check.Equal(t, "the status afterwards", r.statusAfter(3*time.Second), target.Status{Up: true})
	})
}

func TestAnSCPsAnswerToAPingSaysNothingOfTheCore(t *testing.T) {
	underSynctest(t, func(t *testing.T) {
		r := newRig(t, byTMGI, behindSCP)
		r.useSCP()
		r.useLossyLink()
		r.start()
		check.Equal(t, "the status at the start", r.statusAfter(time.Second), target.Status{})

		r.activate(newTMGI, 1)
		for range 30 {
			check.Equal(t, "the status with a session", r.statusAfter(time.Second), target.Status{Up: true})
		}
		r.releaseAll()
		r.waitUntilEmpty()
		check.Equal(t, "the status without one", r.statusAfter(15*time.Second), target.Status{})
	})
}
