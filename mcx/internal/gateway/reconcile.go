package gateway

import (
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/tmgimap"
)

const mostRetryPause = 30 * time.Second

// fixed returns the part of a request that a modification cannot change.
func fixed(r mb2.BearerRequest) mb2.BearerRequest {
	r.SAIs = nil
	if r.QoS != nil {
		r.QoS = &mb2.QoS{QCI: r.QoS.QCI, GuaranteedBitrate: r.QoS.GuaranteedBitrate, MaxBitrate: r.QoS.MaxBitrate}
	}
	return r
}

// Serves reports whether the bearer is what a request asks for, or can be modified to be.
func (g *Grant) Serves(r mb2.BearerRequest) bool {
	return reflect.DeepEqual(fixed(r), fixed(g.Request))
}

// review ends what is gone or no longer wanted. It needs no connection.
func (k *Keeper) review(wanted map[string]mb2.BearerRequest, news []mb2.Notification) {
	for name, h := range k.held {
		want, ok := wanted[name]
		switch {
		case !ok:
			k.end(name, "it is no longer wanted")
			delete(k.held, name)
		case h.flow != nil && !h.Serves(want):
			k.end(name, "it has changed in a way that needs a new bearer")
		case h.TMGI.IsValid() && time.Now().After(h.expires):
			k.end(name, "its TMGI could not be refreshed in time")
		default:
			for _, n := range news {
				k.hear(name, n)
			}
		}
	}
}

func (k *Keeper) hear(name string, n mb2.Notification) {
	h := k.held[name]
	if slices.Contains(n.Expired, h.TMGI) {
		k.end(name, "its TMGI has expired")
	}
	for _, e := range n.Events {
		switch {
		case e.TMGI != h.TMGI || h.flow == nil || e.Flow != *h.flow:
		case e.Event&(mb2.EventTerminated|mb2.EventActivationFailed) != 0:
			k.end(name, "the BM-SC says: "+e.Event.String())
			h.putOff()
		case e.Event&mb2.EventActivated != 0 && !h.up:
			k.announce(name)
		}
	}
}

// end forgets a bearer. Giving back its TMGI ends whatever is left of it.
func (k *Keeper) end(name, why string) {
	h := k.held[name]
	if h.TMGI.IsValid() {
		k.stale = append(k.stale, h.TMGI)
	}
	if h.up {
		k.o.Log.Info("bearer ended", "bearer", name, "tmgi", h.TMGI, "why", why)
		k.o.Changed(name, nil)
	}
	*h = held{pause: h.pause}
}

func (k *Keeper) announce(name string) {
	h := k.held[name]
	h.up = true
	h.Doubtful = false
	h.pause = 0
	k.o.Log.Info("bearer is up", "bearer", name, "tmgi", h.TMGI, "address", h.To, "sais", h.Request.SAIs)
	k.o.Changed(name, new(h.Grant))
}

func (h *held) putOff() {
	h.pause = min(max(2*h.pause, leastPause), mostRetryPause)
	h.retry = time.Now().Add(h.pause)
}

// reconcile returns an error only if the connection is of no more use.
func (k *Keeper) reconcile(ctx context.Context, conn Conn) error {
	wanted, news := k.take()
	k.review(wanted, news)
	if err := k.tidy(ctx, conn); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(wanted)) {
		if k.held[name] == nil {
			k.held[name] = &held{}
		}
		err := k.keep(ctx, conn, name, wanted[name])
		if broken(err) != nil {
			return err
		} else if err != nil {
			k.o.Log.Warn("the BM-SC has refused a request", "bearer", name, "why", err)
			k.held[name].putOff()
		}
	}
	return nil
}

// tidy gives back TMGIs. One that is refused expires by itself.
func (k *Keeper) tidy(ctx context.Context, conn Conn) (err error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if !k.swept {
		err = broken(releaseAll(ctx, conn))
	} else if len(k.stale) > 0 {
		_, err = conn.Do(ctx, mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: k.stale}})
	}
	if err = broken(err); err == nil {
		k.swept = true
		k.stale = nil
	}
	return err
}

func (k *Keeper) keep(ctx context.Context, conn Conn, name string, want mb2.BearerRequest) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	h := k.held[name]
	now := time.Now()
	// A modification that is being refused must not hold up the refreshing.
	if h.TMGI.IsValid() && !now.Before(h.refresh) {
		if err := k.lease(ctx, conn, name, 0, h.TMGI); err != nil {
			return err
		}
	}
	switch {
	case now.Before(h.retry):
		return nil
	case h.flow == nil:
		return k.activate(ctx, conn, name, want)
	case !h.verified && !h.up:
		k.end(name, "the connection was lost while it was being activated")
	case !h.verified:
		return k.modify(ctx, conn, name, h.Request)
	case h.up && !reflect.DeepEqual(want, h.Request):
		return k.modify(ctx, conn, name, want)
	}
	return nil
}

// lease allocates a TMGI, or refreshes one.
func (k *Keeper) lease(ctx context.Context, conn Conn, name string, n uint32, refresh ...tmgimap.TMGI) error {
	h := k.held[name]
	asked := time.Now()
	granted, err := conn.Allocate(ctx, n, refresh...)
	if err == nil && (len(granted.TMGIs) != 1 || !granted.TMGIs[0].IsValid()) {
		err = &mb2.RefusedError[mb2.AllocationResult]{Result: granted.Result &^ mb2.AllocationSuccess}
	}
	h.refresh = asked.Add(time.Second)
	if granted.Result&(mb2.AllocationUnknownTMGI|mb2.AllocationNotAuthorized) != 0 {
		k.end(name, "the BM-SC does not know its TMGI")
	}
	if err != nil {
		return err
	}
	lifetime := granted.Lifetime
	if lifetime == 0 {
		lifetime = 24 * time.Hour // It never expires, and a refresh does no harm.
	}
	h.TMGI, h.refresh, h.expires = granted.TMGIs[0], asked.Add(lifetime/3), asked.Add(lifetime)
	return nil
}

// activate allocates the TMGI first, so that a bearer whose answer is lost can be ended.
func (k *Keeper) activate(ctx context.Context, conn Conn, name string, want mb2.BearerRequest) error {
	if err := k.lease(ctx, conn, name, 1); err != nil {
		return err
	}
	h := k.held[name]
	request := want
	request.TMGI = h.TMGI
	response, err := conn.Activate(ctx, request)
	if err != nil {
		k.end(name, "")
		return err
	}
	h.flow = response.Flow
	h.To = response.Address
	h.Request = want
	h.verified = true
	for _, result := range response.Protocols {
		h.ROHC = h.ROHC || result.ROHC&(mb2.ROHCSuccess|mb2.ROHCTrying) != 0
		h.FEC = h.FEC || result.FEC&(mb2.FECSuccess|mb2.FECTrying) != 0
	}
	if want.ROHC != nil && !h.ROHC || want.FEC != nil && !h.FEC {
		k.o.Log.Warn("the BM-SC has not granted all processing", "bearer", name, "rohc", h.ROHC, "fec", h.FEC)
	}
	if response.Result&mb2.BearerActivationOngoing == 0 {
		k.announce(name)
	}
	return nil
}

func (k *Keeper) modify(ctx context.Context, conn Conn, name string, want mb2.BearerRequest) error {
	h := k.held[name]
	response, err := conn.Modify(ctx, mb2.BearerRequest{TMGI: h.TMGI, Flow: h.flow, QoS: want.QoS, SAIs: want.SAIs})
	const gone = mb2.BearerUnknownTMGI | mb2.BearerTMGINotInUse | mb2.BearerUnknownFlow
	refusal, ok := errors.AsType[*mb2.RefusedError[mb2.BearerResult]](err)
	if ok && refusal.Result&gone != 0 {
		k.end(name, "the BM-SC does not know it")
	}
	if err != nil {
		return err
	}
	h.Request = want
	h.verified = true
	if response.Address.IsValid() {
		h.To = response.Address
	}
	k.announce(name)
	return nil
}
