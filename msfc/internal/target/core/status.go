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

// outcome is how a core last behaved. It can be old, since a core that holds nothing of ours gets no requests.
type outcome struct {
	// at is zero before the first request has ended. err is nil if the core answered.
	at  time.Time
	err error
}

// Status implements [target.Network].
func (t *Target) Status() target.Status {
	t.mu.Lock()
	defer t.mu.Unlock()
	last := t.lastOutcome
	if last.err == nil {
		return target.Status{Up: !last.at.IsZero()}
	}
	age := time.Since(last.at).Round(time.Second)
	return target.Status{DownReason: fmt.Sprintf("the last request, %s ago, failed: %v", age, last.err)}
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
	// These operations get little time, and no bearer depends on them.
	optional := operation == "subscribe" || operation == "unsubscribe"
	cancelledByUs := errors.Is(err, sbi.ErrGenerationEnded) || errors.Is(err, context.Canceled)
	saysNothing := answeredSince || optional || cancelledByUs
	if err != nil && saysNothing {
		return
	}

	wasDown := t.lastOutcome.err != nil
	if err != nil && !wasDown {
		t.log.Warn("the core is down", "why", err)
	} else if err == nil && wasDown {
		t.log.Info("the core answers again")
	}
	t.lastOutcome = outcome{at: time.Now(), err: err}
	if t.driver.hasStarted() {
		t.driver.reports.Reachable(t.settings().Name, err)
	}
}
