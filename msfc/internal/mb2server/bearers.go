package mb2server

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// bearers carries out the bearer requests of a message side by side. Each begins once the one before
// it has its place, so they are judged in their order. A stop is finished before anything else begins,
// since that may need what it frees.
func (a action) bearers(ctx context.Context, items []mb2.BearerRequest, message bearer.Request) []mb2.BearerResponse {
	responses := make([]mb2.BearerResponse, len(items))
	var all, stops sync.WaitGroup
	parallel := semaphore.NewWeighted(maxParallelCost)
	for i, item := range items {
		group := &stops
		if item.Action != mb2.Stop {
			stops.Wait()
			group = &all
		}
		cost := int64(itemCost(item))
		_ = parallel.Acquire(context.WithoutCancel(ctx), cost) // It cannot fail, and each item needs its response.
		begun := make(chan struct{})
		request := bearer.Request{ID: message.ID + "." + strconv.Itoa(i), Repeated: message.Repeated}
		request.Begun = sync.OnceFunc(func() { close(begun) })
		run := func() {
			responses[i] = a.bearer(bearer.WithRequest(ctx, request), item)
			request.Begun()
			parallel.Release(cost)
		}
		if i == len(items)-1 {
			// The last needs no goroutine, and its beginning is that of the whole message.
			request.Begun = message.Begun
			run()
			break
		}
		group.Go(run)
		<-begun
	}
	stops.Wait()
	all.Wait()
	return responses
}

// bearer carries out one bearer request.
func (a action) bearer(ctx context.Context, r mb2.BearerRequest) mb2.BearerResponse {
	response := mb2.BearerResponse{TMGI: r.TMGI}
	operation := "activate"
	work := a.activate
	switch r.Action {
	case mb2.Update:
		operation = "modify"
		work = a.modify
		response.Flow = r.Flow
	case mb2.Stop:
		operation = "deactivate"
		work = a.deactivate
		response.Flow = r.Flow
	case mb2.Start:
	}
	err := cmp.Or(a.fault, ctx.Err(), a.complete(r))
	if err == nil {
		err = work(ctx, r, &response)
	}
	about := []slog.Attr{slog.Any("tmgi", response.TMGI)}
	if response.Flow != nil {
		about = append(about, slog.Int("flow", int(*response.Flow)))
	}
	response.Result |= a.record(ctx, operation, err, about...).bearer
	return response
}

// complete checks that a request has the members that its action needs.
func (a action) complete(r mb2.BearerRequest) error {
	lacks := ""
	hasArea := len(r.SAIs) > 0 || len(r.Cells) > 0
	switch {
	case r.Action != mb2.Start && (!r.TMGI.IsValid() || r.Flow == nil):
		lacks = "a TMGI and a flow identifier"
	case r.Action == mb2.Stop:
	case len(r.SAIs) == 0 && len(r.Cells) > 0 && !a.peer.CellList:
		lacks = "a service area, or else the cell-list feature"
	case r.Action == mb2.Start && (r.QoS == nil || r.QoS.QCI == 0):
		lacks = "QoS with a QCI"
	case r.Action == mb2.Start && !hasArea:
		lacks = "a service area or a cell list"
	case r.QoS == nil && !hasArea && r.FEC == nil && r.ROHC == nil:
		lacks = "QoS, a service area, a cell list, FEC or ROHC"
	}
	if lacks != "" {
		return fmt.Errorf("%w: the request needs %s", errCombination, lacks)
	}
	return nil
}

func (a action) activate(ctx context.Context, r mb2.BearerRequest, response *mb2.BearerResponse) error {
	if r.Secured && a.now().RefuseSecured {
		return fmt.Errorf("%w: the request asks for MB2-U security, and there is none", model.ErrNotAuthorized)
	}
	w := a.wishes(r)
	b, expires, err := a.rules.Activate(ctx, a.as.owner, bearer.Activation{
		TMGI: r.TMGI, QoS: qosOf(r.QoS), Area: areaOf(r), Start: r.StartTime, Processing: w.plan, Protocols: w.protocols,
	})
	if err != nil {
		return err
	}
	*response = mb2.BearerResponse{TMGI: b.TMGI, Flow: &b.Flow, Lifetime: remaining(expires), Address: b.Ingress, Protocols: a.outcomes(ctx, r, w, b)}
	response.RadioFrequencies = a.rules.Frequencies(b)
	if r.Secured {
		response.Secured = new(false)
	}
	if b.State == model.Scheduled && a.as.terms().ExtendedEvents {
		response.Result = mb2.BearerActivationOngoing
	}
	return nil
}

func (a action) modify(ctx context.Context, r mb2.BearerRequest, response *mb2.BearerResponse) error {
	w := a.wishes(r)
	b, err := a.rules.Modify(ctx, a.as.owner, bearer.Modification{
		ID: model.ID{TMGI: r.TMGI, Flow: *r.Flow}, QoS: qosOf(r.QoS), Area: areaOf(r), Processing: w.plan, Protocols: w.protocols,
	})
	if err == nil {
		response.Protocols, response.RadioFrequencies = a.outcomes(ctx, r, w, b), a.rules.Frequencies(b)
	}
	return err
}

func (a action) deactivate(ctx context.Context, r mb2.BearerRequest, _ *mb2.BearerResponse) error {
	return a.rules.Deactivate(ctx, a.as.owner, model.ID{TMGI: r.TMGI, Flow: *r.Flow})
}

func qosOf(q *mb2.QoS) model.QoS {
	if q == nil {
		return model.QoS{}
	}
	return model.QoS{
		QCI: q.QCI, Guaranteed: q.GuaranteedBitrate, Maximum: q.MaxBitrate,
		ARP: model.ARP{Level: q.Priority, MayPreempt: q.MayPreempt, Protected: q.Protected},
	}
}

func areaOf(r mb2.BearerRequest) area.Area {
	a := area.Area{SAIs: r.SAIs}
	for _, cell := range r.Cells {
		a.Cells = append(a.Cells, area.Cell(cell))
	}
	return a
}
