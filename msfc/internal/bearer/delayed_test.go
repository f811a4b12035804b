package bearer

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/test/check"
)

// delayedNetwork is a network whose starts are pending until a test lets it answer (TS 29.061 20.3.1).
type delayedNetwork struct {
	network

	mu sync.Mutex
	// result is that of each Open, or nil to let it succeed.
	result error
	opens  int
	// startsOutdated makes a session need an Update, as it does if the bearer changes while its start is pending.
	startsOutdated atomic.Bool
}

func (n *delayedNetwork) Observe(b model.Bearer, leg model.Leg) target.Observation {
	observation := n.network.Observe(b, leg)
	observation.Unverified = observation.Open && n.startsOutdated.Load()
	return observation
}

func (n *delayedNetwork) Update(ctx context.Context, b model.Bearer, leg model.Leg) error {
	n.startsOutdated.Store(false)
	return n.network.Update(ctx, b, leg)
}

func (n *delayedNetwork) Open(ctx context.Context, b model.Bearer, leg model.Leg) error {
	n.mu.Lock()
	result := n.result
	n.opens++
	n.mu.Unlock()
	if result != nil {
		return result
	}
	return n.network.Open(ctx, b, leg)
}

func (n *delayedNetwork) answer(r *rig, id model.ID, result error) {
	synctest.Wait() // An activation is answered before its start is sent.
	n.mu.Lock()
	n.result = result
	n.mu.Unlock()
	r.Reports().Changed(n.name, id)
	synctest.Wait()
}

// inDelayedRig runs a test in which network A delays its starts.
func inDelayedRig(t *testing.T, test func(*rig, *delayedNetwork)) {
	t.Helper()
	gateway := &delayedNetwork{result: target.Unreachable(target.ErrPending)}
	configure := func(s *Settings) {
		gateway.network, _ = s.Targets[targetA].Network.(network)
		s.Targets[targetA].Network = gateway
		s.Targets[targetA].DelayedStart = true
	}
	inRig(t, configure, func(r *rig) { test(r, gateway) })
}

// TS 29.468 5.3.2.
func TestADelayedStartIsAnsweredAtOnceAndNotifiedLater(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		began := time.Now()
		b := r.activate(noTMGI, 4)
		check.Equal(r, "time until the answer", time.Since(began), 0)
		check.Equal(r, "in progress", b.ActivationPending(), true)
		check.Equal(r, "has its port", b.Ingress.IsValid(), true)

		r.advance(25 * time.Second)
		check.Equal(r, "notices while the network has not answered", r.takeNotices(as1), nil)
		check.Equal(r, "the pending call is not repeated more than needed", gateway.opens <= 14, true)

		gateway.answer(r, b.ID, nil)
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000100/1 activated "})
		check.Equal(r, "copies", r.copies(b), 1)
		r.checkConsistent(1, 1)
	})
}

func TestARefusedDelayedStartIsNotifiedAtOnce(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		b := r.activate(noTMGI, 4)
		r.advance(time.Second)

		gateway.answer(r, b.ID, model.ErrResources)
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000100/1 activation_failed target"})
		r.checkConsistent(1, 0)
	})
}

func TestADelayedStartThatIsNeverAnsweredFails(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		b := r.activate(noTMGI, 4)
		r.advance(30 * time.Second)

		gateway.answer(r, b.ID, target.Unreachable(errors.New("no answer")))
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000100/1 activation_failed target"})
		r.checkConsistent(1, 0)
	})
}

func TestADelayedStartOutlivesARestart(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		b := r.activate(noTMGI, 4)
		r.restart()
		r.advance(time.Second)

		gateway.answer(r, b.ID, nil)
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000100/1 activated "})
		r.checkConsistent(1, 1)
	})
}

func TestADelayedStartHoldsUpNoOtherNetwork(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		began := time.Now()
		b := r.activate(noTMGI, 5)
		check.Equal(r, "time until the answer", time.Since(began), 0)
		check.Equal(r, "in progress", b.ActivationPending(), false)
		check.Equal(r, "copies", r.copies(b), 1)

		gateway.answer(r, b.ID, nil)
		check.Equal(r, "copies after the answer", r.copies(b), 2)
	})
}

func TestAModificationDoesNotWaitForADelayedStart(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		b := r.activate(noTMGI, 4)
		_, err := r.Modify(r.Context(), as1, priorityChange(b.ID, 2))
		check.OK(r, err)

		gateway.answer(r, b.ID, nil)
		check.Equal(r, "the priority in the network", r.qosAtA(b.ID).ARP.Level, 2)
		check.Equal(r, "notices", r.takeNotices(as1), []string{"000100/1 activated "})
	})
}

func TestTheUpdateAfterADelayedStartFollowsAtOnce(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		b := r.activate(noTMGI, 4)
		gateway.startsOutdated.Store(true)

		gateway.answer(r, b.ID, nil)
		r.checkConsistent(1, 1)
	})
}

func TestADelayedStartAtANetworkThatIsDownIsRefused(t *testing.T) {
	inDelayedRig(t, func(r *rig, gateway *delayedNetwork) {
		down := target.Unreachable(errors.New("connection refused"))
		gateway.answer(r, model.ID{}, down)
		r.Reports().Reachable("A", down)

		_, err := r.tryActivate(as1, noTMGI, 4)
		check.Is(r, "the activation", err, down)
		r.checkConsistent(0, 0)
	})
}
