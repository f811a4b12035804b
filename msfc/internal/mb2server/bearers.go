package mb2server

import (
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

// serveBearers carries out the bearer requests of a message in parallel. Each begins once the one
// before it has its place, so the rules decide on them in their order. A stop is finished before
// anything else begins, since that may need what the stop frees.
func (a action) serveBearers(
	ctx context.Context, items []mb2.BearerRequest, origin bearer.Request,
) []mb2.BearerResponse {
	responses := make([]mb2.BearerResponse, len(items))
	var stops, others sync.WaitGroup
	underWay := semaphore.NewWeighted(maxParallelCost)
	for i, item := range items {
		group := &stops
		if item.Action != mb2.Stop {
			stops.Wait()
			group = &others
		}
		// Each item needs its response even if ctx ends. So this cannot fail.
		cost := int64(itemCost(item))
		_ = underWay.Acquire(context.WithoutCancel(ctx), cost)

		run := func(begun func()) {
			itemOrigin := bearer.Request{ID: origin.ID + "." + strconv.Itoa(i), Repeated: origin.Repeated, Begun: begun}
			responses[i] = a.serveBearer(bearer.WithRequest(ctx, itemOrigin), item)
			begun()
			underWay.Release(cost)
		}
		if i == len(items)-1 {
			// The last item needs no goroutine, and its beginning is that of the whole message.
			run(origin.Begun)
			break
		}
		hasBegun := make(chan struct{})
		begun := sync.OnceFunc(func() { close(hasBegun) })
		group.Go(func() { run(begun) })
		<-hasBegun
	}
	stops.Wait()
	others.Wait()
	return responses
}

// serveBearer carries out one MBMS-Bearer-Request.
func (a action) serveBearer(ctx context.Context, request mb2.BearerRequest) mb2.BearerResponse {
	response := mb2.BearerResponse{TMGI: request.TMGI}
	operation := "activate"
	work := a.activate
	switch request.Action {
	case mb2.Update:
		operation = "modify"
		work = a.modify
		response.Flow = request.Flow
	case mb2.Stop:
		operation = "deactivate"
		work = a.deactivate
		response.Flow = request.Flow
	case mb2.Start:
	}

	err := a.checkBearerRequest(ctx, request)
	if err == nil {
		err = work(ctx, request, &response)
	}

	about := []slog.Attr{slog.Any("tmgi", response.TMGI)}
	if response.Flow != nil {
		about = append(about, slog.Int("flow", int(*response.Flow)))
	}
	result := a.record(ctx, operation, err, about...)
	a.reportRefusedBearer(request, result)
	response.Result |= result.bearer
	return response
}

// checkBearerRequest returns why a bearer request is not passed to the rules, or nil.
func (a action) checkBearerRequest(ctx context.Context, request mb2.BearerRequest) error {
	if a.peerErr != nil {
		return a.peerErr
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	missing := a.missingMembers(request)
	if missing != "" {
		return fmt.Errorf("%w: the request needs %s", errCombination, missing)
	}
	return nil
}

// missingMembers names what a request lacks for its action, or returns "".
func (a action) missingMembers(request mb2.BearerRequest) string {
	isStart := request.Action == mb2.Start
	namesBearer := request.TMGI.IsValid() && request.Flow != nil
	hasArea := len(request.SAIs) > 0 || len(request.Cells) > 0
	hasOnlyCells := hasArea && len(request.SAIs) == 0
	hasQCI := request.QoS != nil && request.QoS.QCI != 0
	hasProcessing := request.FEC != nil || request.ROHC != nil
	switch {
	case !isStart && !namesBearer:
		return "a TMGI and a flow identifier"
	case request.Action == mb2.Stop:
		return ""
	case hasOnlyCells && !a.peer.CellList:
		return "a service area, or else the cell-list feature"
	case isStart && !hasQCI:
		return "QoS with a QCI"
	case isStart && !hasArea:
		return "a service area or a cell list"
	case request.QoS == nil && !hasArea && !hasProcessing:
		return "QoS, a service area, a cell list, FEC or ROHC"
	}
	return ""
}

func (a action) activate(ctx context.Context, request mb2.BearerRequest, response *mb2.BearerResponse) error {
	if request.Secured && a.settings().RefuseSecured {
		return fmt.Errorf("%w: the request asks for MB2-U security, and there is none", model.ErrNotAuthorized)
	}
	asked := a.parseProcessing(request)
	b, expires, err := a.rules.Activate(ctx, a.as.owner, bearer.Activation{
		TMGI:       request.TMGI,
		QoS:        qosOf(request.QoS),
		Area:       areaOf(request),
		Start:      request.StartTime,
		Processing: asked.plan,
		Protocols:  asked.protocols,
		Local:      a.offeredUserPlane(request),
		DualStack:  a.peer.IPv4v6,
	})
	if err != nil {
		return err
	}

	*response = mb2.BearerResponse{
		TMGI:             b.TMGI,
		Flow:             &b.Flow,
		Lifetime:         lifetimeUntil(expires),
		Address:          b.Ingress,
		SecondAddress:    b.Ingress6,
		Protocols:        a.protocolResults(ctx, request, asked, b),
		RadioFrequencies: a.rules.Frequencies(b),
	}
	if request.Secured {
		response.Secured = new(false)
	}
	if b.ActivationPending() && a.as.config().ExtendedEvents {
		response.Result = mb2.BearerActivationOngoing
	}
	return nil
}

func (a action) modify(ctx context.Context, request mb2.BearerRequest, response *mb2.BearerResponse) error {
	asked := a.parseProcessing(request)
	b, err := a.rules.Modify(ctx, a.as.owner, bearer.Modification{
		ID:         model.ID{TMGI: request.TMGI, Flow: *request.Flow},
		QoS:        qosOf(request.QoS),
		Area:       areaOf(request),
		Processing: asked.plan,
		Protocols:  asked.protocols,
	})
	if err != nil {
		return err
	}
	response.Protocols = a.protocolResults(ctx, request, asked, b)
	response.RadioFrequencies = a.rules.Frequencies(b)
	return nil
}

func (a action) deactivate(ctx context.Context, request mb2.BearerRequest, _ *mb2.BearerResponse) error {
	return a.rules.Deactivate(ctx, a.as.owner, model.ID{TMGI: request.TMGI, Flow: *request.Flow})
}

func qosOf(qos *mb2.QoS) model.QoS {
	if qos == nil {
		return model.QoS{}
	}
	return model.QoS{
		QCI:        qos.QCI,
		Guaranteed: qos.GuaranteedBitrate,
		Maximum:    qos.MaxBitrate,
		ARP:        model.ARP{Level: qos.Priority, MayPreempt: qos.MayPreempt, Protected: qos.Protected},
	}
}

func areaOf(request mb2.BearerRequest) area.Area {
	where := area.Area{SAIs: request.SAIs}
	for _, cell := range request.Cells {
		where.Cells = append(where.Cells, area.Cell(cell))
	}
	return where
}
