package gateway

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

// unmodifiablePart returns the part of a request that a modification cannot change.
func unmodifiablePart(r mb2.BearerRequest) mb2.BearerRequest {
	r.SAIs = nil
	if r.QoS != nil {
		r.QoS = &mb2.QoS{QCI: r.QoS.QCI, GuaranteedBitrate: r.QoS.GuaranteedBitrate, MaxBitrate: r.QoS.MaxBitrate}
	}
	return r
}

// Satisfies reports whether the bearer is what a request asks for, or can be modified to be.
func (g *Grant) Satisfies(r mb2.BearerRequest) bool {
	return reflect.DeepEqual(unmodifiablePart(r), unmodifiablePart(g.Request))
}

// endObsolete ends what is gone or no longer wanted. It needs no connection.
func (r *Reconciler) endObsolete(wanted map[string]mb2.BearerRequest, notifications []mb2.Notification) {
	for name, b := range r.bearers {
		want, ok := wanted[name]
		switch {
		case !ok:
			r.end(name, "it is no longer wanted")
			delete(r.bearers, name)
		case b.flow != nil && !b.Satisfies(want):
			r.end(name, "it has changed in a way that needs a new bearer")
		case b.TMGI.IsValid() && time.Now().After(b.expiresAt):
			r.end(name, "its TMGI could not be refreshed in time")
		default:
			for _, n := range notifications {
				r.applyNotification(name, n)
			}
		}
	}
}

func (r *Reconciler) applyNotification(name string, n mb2.Notification) {
	b := r.bearers[name]
	if slices.Contains(n.Expired, b.TMGI) {
		r.end(name, "its TMGI has expired")
	}
	for _, e := range n.Events {
		isAboutBearer := e.TMGI == b.TMGI && b.flow != nil && e.Flow == *b.flow
		if !isAboutBearer {
			continue
		}
		processingChanged := b.applyProtocolResults(e.Protocols)
		switch {
		case e.Event&(mb2.EventTerminated|mb2.EventActivationFailed) != 0:
			r.end(name, "the BM-SC says: "+e.Event.String())
			b.scheduleRetry()
		case e.Event&mb2.EventActivated != 0 && !b.up:
			r.markUp(name)
		case processingChanged && b.up:
			r.options.Log.Warn("the BM-SC has changed the processing", "bearer", name, "rohc", b.ROHC, "fec", b.FEC)
			r.options.Changed(name, new(b.Grant))
		}
	}
}

// end forgets a bearer. Giving back its TMGI ends whatever is left of it.
func (r *Reconciler) end(name, why string) {
	b := r.bearers[name]
	if b.TMGI.IsValid() {
		r.toRelease = append(r.toRelease, b.TMGI)
	}
	if b.up {
		r.options.Log.Info("bearer ended", "bearer", name, "tmgi", b.TMGI, "why", why)
		r.options.Changed(name, nil)
	}
	*b = bearerState{failures: b.failures}
}

func (r *Reconciler) markUp(name string) {
	b := r.bearers[name]
	b.up = true
	b.Unconfirmed = false
	b.failures = 0
	r.options.Log.Info("bearer is up", "bearer", name, "tmgi", b.TMGI, "address", b.To, "sais", b.Request.SAIs)
	r.options.Changed(name, new(b.Grant))
}

func (b *bearerState) scheduleRetry() {
	policy := backoff.Policy{First: 250 * time.Millisecond, Longest: 30 * time.Second}
	b.failures++
	b.retryAt = time.Now().Add(policy.Delay(b.failures))
}

// reconcile returns an error only if the connection is of no more use.
func (r *Reconciler) reconcile(ctx context.Context, conn Conn) error {
	r.handleRestart()
	wanted, notifications := r.takeInput()
	r.endObsolete(wanted, notifications)
	if err := r.releaseTMGIs(ctx, conn); err != nil {
		return err
	}

	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		if r.bmscRestarted.Load() {
			return nil // The next round, which is due at once, starts anew.
		}
		if r.bearers[name] == nil {
			r.bearers[name] = &bearerState{}
		}
		err := r.reconcileBearer(ctx, conn, name, wanted[name])
		if connectionError(err) != nil {
			return err
		}
		if err != nil {
			r.options.Log.Warn("the BM-SC has refused a request", "bearer", name, "why", err)
			r.bearers[name].scheduleRetry()
		}
	}
	return nil
}

// releaseTMGIs gives back TMGIs: the first time all, since an earlier run may have left some, and
// later those of ended bearers. A TMGI whose release is refused expires by itself.
func (r *Reconciler) releaseTMGIs(ctx context.Context, conn Conn) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	var err error
	if !r.leftoversReleased {
		err = r.releaseAll(ctx, conn)
	} else if len(r.toRelease) > 0 {
		err = r.do(ctx, conn, mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: r.toRelease}})
	}
	if connectionError(err) != nil {
		return err
	}

	r.leftoversReleased = true
	r.toRelease = nil
	return nil
}

// reconcileBearer refreshes a bearer's TMGI if that is due, and makes the next request for the bearer.
func (r *Reconciler) reconcileBearer(ctx context.Context, conn Conn, name string, want mb2.BearerRequest) error {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	b := r.bearers[name]
	now := time.Now()
	// A modification that is being refused must not hold up the refreshing.
	if b.TMGI.IsValid() && !now.Before(b.refreshAt) {
		if err := r.allocateOrRefresh(ctx, conn, name, 0, b.TMGI); err != nil {
			return err
		}
	}
	switch {
	case now.Before(b.retryAt) || r.bmscRestarted.Load():
		return nil
	case b.flow == nil:
		return r.activate(ctx, conn, name, want)
	case !b.verified && !b.up:
		r.end(name, "the connection was lost while it was being activated")
	case !b.up && now.After(b.activatedBy):
		r.end(name, "")
		return fmt.Errorf("%w: its activation has not ended in %s", errUnusable, activationTimeout)
	case !b.verified:
		return r.modify(ctx, conn, name, b.Request)
	case b.up && !reflect.DeepEqual(want, b.Request):
		return r.modify(ctx, conn, name, want)
	}
	return nil
}

// allocateOrRefresh allocates a TMGI if n is 1, or refreshes the given one.
func (r *Reconciler) allocateOrRefresh(
	ctx context.Context, conn Conn, name string, n uint32, refresh ...tmgimap.TMGI,
) error {
	b := r.bearers[name]
	asked := time.Now()
	granted, err := conn.Allocate(ctx, n, refresh...)
	if err == nil && (len(granted.TMGIs) != 1 || !granted.TMGIs[0].IsValid()) {
		err = &mb2.RefusedError[mb2.AllocationResult]{Result: granted.Result &^ mb2.AllocationSuccess}
	}
	b.refreshAt = asked.Add(time.Second) // This holds if the request has failed.
	if granted.Result&(mb2.AllocationUnknownTMGI|mb2.AllocationNotAuthorized) != 0 {
		r.end(name, "the BM-SC does not know its TMGI")
	}
	if err != nil {
		return err
	}
	lifetime := granted.Lifetime
	if lifetime == 0 {
		lifetime = 24 * time.Hour // It never expires, and a refresh does no harm.
	}
	b.TMGI = granted.TMGIs[0]
	b.refreshAt = asked.Add(lifetime / 3)
	b.expiresAt = asked.Add(lifetime)
	return nil
}

// activate allocates the TMGI first, so that a bearer whose answer is lost can be ended.
func (r *Reconciler) activate(ctx context.Context, conn Conn, name string, want mb2.BearerRequest) error {
	if err := r.allocateOrRefresh(ctx, conn, name, 1); err != nil {
		return err
	}
	if r.bmscRestarted.Load() {
		return nil // All TMGIs are about to be released.
	}
	b := r.bearers[name]
	request := r.supportedPart(want)
	request.TMGI = b.TMGI
	response, err := conn.Activate(ctx, request)
	if err == nil {
		b.To, err = r.mediaAddress(response)
	}
	if err != nil {
		r.end(name, "")
		return err
	}

	b.flow = response.Flow
	b.Request = want
	b.activatedBy = time.Now().Add(activationTimeout)
	b.verified = true
	b.applyProtocolResults(response.Protocols)
	lacksROHC := want.ROHC != nil && !b.ROHC
	lacksFEC := want.FEC != nil && !b.FEC
	if lacksROHC || lacksFEC {
		r.options.Log.Warn("the BM-SC has not granted all processing", "bearer", name, "rohc", b.ROHC, "fec", b.FEC)
	}
	if response.Result&mb2.BearerActivationOngoing == 0 {
		r.markUp(name)
	}
	return nil
}

func (r *Reconciler) modify(ctx context.Context, conn Conn, name string, want mb2.BearerRequest) error {
	b := r.bearers[name]
	response, err := conn.Modify(ctx, mb2.BearerRequest{TMGI: b.TMGI, Flow: b.flow, QoS: want.QoS, SAIs: want.SAIs})
	const gone = mb2.BearerUnknownTMGI | mb2.BearerTMGINotInUse | mb2.BearerUnknownFlow
	refusal, ok := errors.AsType[*mb2.RefusedError[mb2.BearerResult]](err)
	if ok && refusal.Result&gone != 0 {
		r.end(name, "the BM-SC does not know it")
	}
	if err != nil {
		return err
	}
	b.Request = want
	b.verified = true
	// The answer need not repeat the address (TS 29.468 5.3.4).
	if to, err := r.mediaAddress(response); err == nil {
		b.To = to
	}
	r.markUp(name)
	return nil
}
