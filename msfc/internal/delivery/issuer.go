package delivery

import (
	"context"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/tmgimap"
)

// semaphore holds one value for each call that is under way.
type semaphore chan struct{}

// reservedSlots are the calls to an issuer that one AS may make even when others use all shared slots.
// Refreshes have their own, so that they do not wait behind allocations.
type reservedSlots struct {
	allocate semaphore
	refresh  semaphore
}

// Issuer returns the target's issuer of TMGIs, with the same bounds on Allocate and Refresh as on other
// calls. Those two run in their caller's goroutine, since its request cannot be answered without them.
func (t *Target) Issuer(source *target.Target, owner model.Owner) target.Issuer {
	t.mu.Lock()
	defer t.mu.Unlock()

	reserved, ok := t.reservedSlots[owner]
	if !ok {
		reserved = reservedSlots{
			allocate: make(semaphore, maxCalls/reservedFraction),
			refresh:  make(semaphore, maxCalls/reservedFraction),
		}
		t.reservedSlots[owner] = reserved
	}
	return boundedIssuer{Issuer: source.Issuer, target: t, reserved: reserved}
}

// boundedIssuer limits the concurrent calls that one AS makes to an issuer.
type boundedIssuer struct {
	target.Issuer
	target   *Target
	reserved reservedSlots
}

// acquire takes a shared or a reserved slot. It waits for as long as the network answers, but no
// longer than the grace period for a network that is down.
func (i boundedIssuer) acquire(ctx context.Context, reservedSlots semaphore) (release func(), err error) {
	for {
		shared := i.target.issuerSlots
		reserved := reservedSlots
		downErr := i.target.Down()
		if downErr != nil {
			shared = i.target.issuerSlotsWhileDown
			reserved = nil // A nil channel is never selected.
		}

		select {
		case shared <- struct{}{}:
			return func() { <-shared }, nil
		case reserved <- struct{}{}:
			return func() { <-reserved }, nil
		case <-ctx.Done():
			return nil, fmt.Errorf("not sent: %w", context.Cause(ctx))
		case <-time.After(GracePeriod):
		}

		stillDown := downErr != nil && i.target.Down() != nil
		if stillDown {
			return nil, fmt.Errorf("not sent: %w", downErr)
		}
	}
}

func (i boundedIssuer) Allocate(ctx context.Context, count int) ([]model.Outcome, error) {
	release, err := i.acquire(ctx, i.reserved.allocate)
	if err != nil {
		return nil, err
	}
	defer release()
	return i.Issuer.Allocate(ctx, count)
}

func (i boundedIssuer) Refresh(ctx context.Context, tmgis []tmgimap.TMGI) []model.Outcome {
	release, err := i.acquire(ctx, i.reserved.refresh)
	if err != nil {
		var failures []model.Outcome
		for _, tmgi := range tmgis {
			failures = append(failures, model.Outcome{TMGI: tmgi, Err: err})
		}
		return failures
	}
	defer release()
	return i.Issuer.Refresh(ctx, tmgis)
}
