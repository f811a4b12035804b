package core

import (
	"context"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

const (
	pingInterval = 2 * time.Second
	// minPingTimeout applies unless the target's timeout is longer.
	minPingTimeout = 4 * time.Second
)

// liveness is what pings have shown of a core, or of the SCP before it. It decides nothing but the status:
// no request is held back for it, and no session is given up.
type liveness struct {
	// at is when the last ping began, or zero before one has ended. err is nil if it was answered.
	at  time.Time
	err error
	// recoveredAt is when a ping was last answered after one that was not.
	recoveredAt time.Time
}

// watchLiveness pings until ctx is done. It is apart from the watcher, which may wait long for a request.
func (t *Target) watchLiveness(ctx context.Context) {
	pinger := t.client.NewPinger()
	defer pinger.Close()
	for ctx.Err() == nil {
		current := t.settings()
		began := time.Now()
		err := t.ping(ctx, pinger, current)
		isSameCore := sbi.SameProducer(&current.Client, &t.settings().Client)
		if isSameCore && ctx.Err() == nil {
			t.notePing(began, err)
			backoff.Sleep(ctx, pingInterval)
		}
	}
}

func (t *Target) ping(ctx context.Context, pinger *sbi.Pinger, current *settings) error {
	timeout := max(current.Timeout, minPingTimeout)
	var instances []*sbi.Instance
	if current.Client.Discovers() && current.Client.SCP == nil {
		var err error
		instances, err = t.instancesToPing(ctx, timeout)
		if err != nil {
			return err
		}
	}
	if err := pinger.Ping(ctx, instances, timeout); err != nil {
		return fmt.Errorf("it does not answer a ping: %w", err)
	}
	return nil
}

// instancesToPing returns the instance that has what we hold, or else all that could take the next request.
func (t *Target) instancesToPing(ctx context.Context, timeout time.Duration) ([]*sbi.Instance, error) {
	t.mu.Lock()
	inUse := t.selection.inUse
	isBound := inUse != nil && t.holdsAnything()
	t.mu.Unlock()
	if isBound {
		return []*sbi.Instance{inUse}, nil
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	return t.client.Instances(ctx)
}

func (t *Target) notePing(began time.Time, err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if err == nil && t.liveness.err != nil {
		t.liveness.recoveredAt = time.Now()
		t.wakeWatcher.Notify()
	}
	t.liveness.at = began
	t.liveness.err = err
}
