package core

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// outcome is how a core last behaved.
type outcome struct {
	// at is zero before the first request has ended. err is nil if the core answered.
	at  time.Time
	err error
	// began is when its request began, and generation the one in which that ended.
	began      time.Time
	generation sbi.Generation
	// checkedAt is when the core was last found to take connections, without a request.
	checkedAt time.Time
}

// Status implements [target.Network].
func (t *Target) Status() target.Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	last := t.lastOutcome
	pingHasFailed := t.liveness.err != nil && t.liveness.at.After(last.at)
	switch {
	case last.err != nil:
		age := time.Since(last.at).Round(time.Second)
		return target.Status{DownReason: fmt.Sprintf("the last request, %s ago, failed: %v", age, last.err)}
	case pingHasFailed:
		return target.Status{DownReason: t.liveness.err.Error()}
	case t.isBehindSCP():
		// A ping ends at the SCP. Only requests show the core, and the watcher sends one in each check interval
		// while it has a TMGI to refresh or a session to probe.
		current := t.settings()
		validity := current.CheckInterval + 2*maxRoundInterval + current.Timeout
		return target.Status{Up: time.Since(last.at) < validity}
	}
	return target.Status{Up: !last.at.IsZero() || !t.liveness.at.IsZero()}
}

// isOutage reports whether a request has failed as every other would. Any other refusal is a sign of life.
func isOutage(err error) bool {
	unanswered := err != nil && sbi.ProblemIn(err).Status == 0
	return unanswered || hasStatus(err,
		http.StatusUnauthorized, http.StatusBadGateway, http.StatusServiceUnavailable, http.StatusGatewayTimeout)
}

// noteOutcome records what a request shows of the core's health.
func (t *Target) noteOutcome(operation string, began time.Time, err error) {
	if !isOutage(err) {
		err = nil
	}
	took := time.Since(began)
	if err == nil && took > t.settings().Timeout {
		err = fmt.Errorf("it answered only after %s", took.Round(time.Millisecond))
	}

	answeredSince := t.lastOutcome.err == nil && t.lastOutcome.at.After(began)
	overtaken := t.lastOutcome.began.After(began)
	// These operations get little time, and no bearer depends on them.
	optional := operation == "subscribe" || operation == "unsubscribe"
	cancelledByUs := errors.Is(err, sbi.ErrGenerationEnded) || errors.Is(err, context.Canceled)
	saysNothing := answeredSince || overtaken || optional || cancelledByUs
	if err != nil && saysNothing {
		return
	}

	wasDown := t.lastOutcome.err != nil
	if err != nil && !wasDown {
		t.log.Warn("the core is down", "why", err)
	} else if err == nil && wasDown {
		t.log.Info("the core answers again")
	}
	t.lastOutcome = outcome{at: time.Now(), err: err, began: began, generation: t.client.Generation()}
	if t.driver.hasStarted() {
		t.driver.reports.Reachable(t.settings().Name, err)
	}
}

// forgetOutcome leaves the core's health to the pings, so that no reason is shown which has ceased to hold.
func (t *Target) forgetOutcome() {
	if t.lastOutcome.err != nil && t.driver.hasStarted() {
		t.driver.reports.Reachable(t.settings().Name, nil)
	}
	t.lastOutcome = outcome{}
}

// checkIdleCore keeps the status true while no request shows it. Once in each check interval it
// connects to a core that is down, or whose connection has ended since its last answer. It does so at once
// when a core that was down answers pings again.
func (w *watcher) checkIdleCore(ctx context.Context) {
	last := w.lastOutcome
	interval := w.settings().CheckInterval
	needsCheck := last.err != nil || last.generation != w.client.Generation()
	// The silence that pings have shown explains a request without an answer.
	recoveredAt := w.liveness.recoveredAt
	silenceIsOver := last.err != nil && sbi.ProblemIn(last.err).Status == 0 && recoveredAt.After(last.began)
	isDue := time.Since(last.at) >= interval && time.Since(last.checkedAt) >= interval
	isIdle := w.selection.underWay == 0 && (isDue || silenceIsOver)
	if last.at.IsZero() || !needsCheck || !isIdle {
		return
	}

	began := time.Now()
	generation := w.client.Generation()
	err := w.reach(ctx)
	switch {
	case !w.lastOutcome.at.Equal(last.at):
		// A request or a reload has come between.
	case err != nil:
		w.noteOutcome("check", began, err)
	case sbi.PrecedesRequest(last.err) || silenceIsOver:
		w.forgetOutcome()
	default:
		w.lastOutcome.checkedAt = time.Now()
		w.lastOutcome.generation = generation
	}
}

// reach does all that comes before a request, and releases t.mu while it waits.
func (t *Target) reach(ctx context.Context) error {
	ctx, cancel := t.withTimeout(ctx)
	defer cancel()
	if t.settings().Client.Discovers() {
		if _, err := t.selectInstance(ctx); err != nil {
			return err
		}
	}
	instance := t.instance()
	t.mu.Unlock()
	err := t.client.Reach(ctx, instance)
	t.mu.Lock()
	if instance != nil && err != nil {
		t.selection.noteResult(instance, err)
	}
	return err
}
