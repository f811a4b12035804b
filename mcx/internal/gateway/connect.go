package gateway

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
)

const (
	// patience is how long a request may take. An activation may wait for a 5G core.
	patience = 30 * time.Second
	// probeEvery is the time between heartbeats, and how long one, or connecting, may take.
	probeEvery = 3 * time.Second
	tick       = 250 * time.Millisecond
	leastPause = 250 * time.Millisecond
	mostPause  = 5 * time.Second
)

// Run keeps the bearers until ctx is done, and then gives back their TMGIs.
func (k *Keeper) Run(ctx context.Context) {
	for turn, pause := 0, time.Duration(0); ; turn++ {
		address := k.o.Addresses[turn%len(k.o.Addresses)]
		began := time.Now()
		err := k.session(ctx, address)
		if ctx.Err() != nil {
			return
		}
		k.setFault(fmt.Errorf("%s: %w", address, err))
		k.o.Log.Warn("no service from the BM-SC", "address", address, "why", err)
		k.doubt()
		if time.Since(began) > 2*mostPause {
			pause = 0
		}
		// The others are tried at once, and only a whole round that fails earns a pause.
		if (turn+1)%len(k.o.Addresses) == 0 {
			pause = min(max(2*pause, leastPause), mostPause)
			select {
			case <-time.After(pause):
			case <-ctx.Done():
				return
			}
		}
	}
}

// session returns why it is no use to stay with an address.
func (k *Keeper) session(ctx context.Context, address string) error {
	brief, cancel := context.WithTimeout(ctx, probeEvery)
	conn, err := k.o.Dial(brief, address, k.notify)
	cancel()
	if err != nil {
		return err
	}
	defer conn.Close()
	defer func() {
		if ctx.Err() != nil && k.swept {
			k.leave(context.WithoutCancel(ctx), conn)
		}
	}()
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for probed := (time.Time{}); ; {
		if time.Since(probed) >= probeEvery {
			if err := probe(ctx, conn); err != nil {
				return err
			}
			probed = time.Now()
			if k.Err() != nil {
				k.o.Log.Info("connected to the BM-SC", "address", address)
				k.setFault(nil)
			}
		}
		if err := k.reconcile(ctx, conn); err != nil {
			return err
		}
		select {
		case <-ticker.C:
		case <-k.wake:
		case <-conn.Done():
			return errors.New("the connection has ended")
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// probe finds a standby, and a dead host long before Diameter's watchdog would.
func probe(ctx context.Context, conn Conn) error {
	ctx, cancel := context.WithTimeout(ctx, probeEvery)
	defer cancel()
	_, err := conn.Do(ctx, mb2.Request{})
	return broken(err)
}

// broken returns an error that says to try another address, and nil for one that only
// refuses a request. Codes from 3000 are protocol errors, such as 3004 and 3006.
func broken(err error) error {
	_, allocation := errors.AsType[*mb2.RefusedError[mb2.AllocationResult]](err)
	_, bearer := errors.AsType[*mb2.RefusedError[mb2.BearerResult]](err)
	refusal, whole := errors.AsType[*mb2.DiameterError](err)
	if allocation || bearer || whole && refusal.Code/1000 != 3 {
		return nil
	}
	return err
}

func releaseAll(ctx context.Context, conn Conn) error {
	_, err := conn.Do(ctx, mb2.Request{Deallocation: &mb2.Deallocation{}})
	return err
}

func (k *Keeper) leave(ctx context.Context, conn Conn) {
	ctx, cancel := context.WithTimeout(ctx, probeEvery)
	defer cancel()
	if err := releaseAll(ctx, conn); err != nil {
		k.o.Log.Warn("the bearers are left until their TMGIs expire", "why", err)
	}
}

// doubt marks the bearers as not known to work, and ends those that must be gone.
func (k *Keeper) doubt() {
	wanted, news := k.take()
	k.review(wanted, news)
	for name, h := range k.held {
		h.verified = false
		h.refresh = time.Time{}
		h.retry = time.Time{}
		if h.up && !h.Doubtful {
			h.Doubtful = true
			k.o.Changed(name, new(h.Grant))
		}
	}
}
