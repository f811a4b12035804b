package core

import (
	"context"
	"log/slog"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// maxDatedAnswerTime is the longest that an answer may take for its Date to say much about the core's clock.
const maxDatedAnswerTime = 2 * time.Second

// clockReading is what a core's clock showed, and when.
type clockReading struct{ shown, at time.Time }

// Gauges implements [target.Gauged].
func (t *Target) Gauges() target.Gauges {
	t.mu.Lock()
	defer t.mu.Unlock()
	gauges := target.Gauges{Sessions: len(t.byToken), MaxSessions: t.settings().MaxSessions}
	if !t.clock.shown.IsZero() {
		// Both are taken as of now, so the offset follows at once when our own clock is put right.
		coreTime := t.clock.shown.Add(time.Since(t.clock.at))
		gauges.ClockOffset = time.Until(coreTime)
	}
	return gauges
}

// noteAnswer reads the core's clock from an answer, and logs the request for debugging. It needs t.mu.
func (t *Target) noteAnswer(ctx context.Context, operation string, began time.Time, response sbi.Response) {
	took := time.Since(began)
	if response.Status != 0 && took <= maxDatedAnswerTime {
		t.clock = clockReading{shown: response.Date(), at: time.Now()}
	}
	t.log.LogAttrs(ctx, slog.LevelDebug, "request to a core",
		slog.String("operation", operation), slog.Int("status", response.Status), slog.Duration("took", took))
}
