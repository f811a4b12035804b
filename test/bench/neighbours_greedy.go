package bench

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// A flood of modifications keeps floodRequests in flight, each with floodItems.
	floodRequests = 1100
	floodItems    = 300
	// minRequestGap keeps a request that is refused at once from being repeated in a tight loop.
	minRequestGap = 100 * time.Millisecond
)

// signallingLoad is one way to take too much of the control plane.
type signallingLoad struct {
	name string
	// viaAgent puts both servers behind one agent's connection.
	viaAgent bool
	// prepare sets up a load, which lasts from the closing of greedyAS.begin until ctx is done.
	prepare func(g *greedyAS, ctx context.Context) error
}

func signallingLoads() []signallingLoad {
	return []signallingLoad{
		{name: alone, prepare: func(*greedyAS, context.Context) error { return nil }},
		{name: "modifications", prepare: (*greedyAS).floodModifications},
		{name: "modifications-via-agent", prepare: (*greedyAS).floodModifications, viaAgent: true},
		{name: "modifications-side-by-side", prepare: (*greedyAS).floodParallelModifications},
		{name: "unknown-tmgis", prepare: (*greedyAS).floodReleases},
		{name: "4096-cells", prepare: (*greedyAS).modifyWideBearer},
		{name: "idle-admin-connections", prepare: (*greedyAS).holdAdminPort},
	}
}

// greedyAS makes a load. It encodes its requests once and decodes no answer, since it shares
// the gateway's processors.
type greedyAS struct {
	sender
	lab     *lab.Lab
	workers sync.WaitGroup
	begin   chan struct{}
}

func newGreedyAS(l *lab.Lab, conn *diameter.Conn) *greedyAS {
	return &greedyAS{sender: newSender(conn, greedyHost), lab: l, begin: make(chan struct{})}
}

// awaitArrival returns once msfc has read the first requests of the load.
func (g *greedyAS) awaitArrival(ctx context.Context) {
	const sendingTime = 200 * time.Millisecond
	time.Sleep(sendingTime)
	_, _ = g.do(ctx) // Any answer to an empty request shows that those before it have been read.
}

// repeat starts so many workers, each with one request in flight. They send the requests in rotation,
// and each worker leaves at least gap from one to the next.
func (g *greedyAS) repeat(ctx context.Context, workers int, gap time.Duration, requests ...mb2.Request) error {
	bodies := make([][]byte, len(requests))
	for i, request := range requests {
		body, err := request.MarshalBinary()
		if err != nil {
			return err
		}
		bodies[i] = body
	}
	var sent atomic.Int64
	for range workers {
		g.workers.Go(func() {
			select {
			case <-g.begin:
			case <-ctx.Done():
			}
			for ctx.Err() == nil && g.conn.Err() == nil {
				due := time.Now().Add(gap)
				body := bodies[int(sent.Add(1))%len(bodies)]
				// It may be refused. msfc's metrics say how much was done.
				_, _ = g.send(ctx, diameter.LowestPriority, body)
				time.Sleep(time.Until(due))
			}
		})
	}
	return nil
}

// floodModifications has each request move a bearer of its own back and forth, so that none waits for another.
func (g *greedyAS) floodModifications(ctx context.Context) error {
	bearers, err := g.activate(ctx, floodRequests)
	if err != nil {
		return err
	}
	for _, bearer := range bearers {
		thereAndBack := []mb2.BearerRequest{move(bearer, otherGreedyArea), move(bearer, greedyArea)}
		items := slices.Repeat(thereAndBack, floodItems/2)
		if err := g.repeat(ctx, 1, minRequestGap, mb2.Request{Bearers: items}); err != nil {
			return err
		}
	}
	return nil
}

// floodParallelModifications has each request move many bearers at once.
func (g *greedyAS) floodParallelModifications(ctx context.Context) error {
	const groups = 10
	for range groups {
		bearers, err := g.activate(ctx, floodItems)
		if err != nil {
			return err
		}
		var there, back mb2.Request
		for _, bearer := range bearers {
			there.Bearers = append(there.Bearers, move(bearer, otherGreedyArea))
			back.Bearers = append(back.Bearers, move(bearer, greedyArea))
		}
		if err := g.repeat(ctx, floodRequests/groups, minRequestGap, there, back); err != nil {
			return err
		}
	}
	return nil
}

func (g *greedyAS) activate(ctx context.Context, n int) ([]mb2.BearerResponse, error) {
	var all []mb2.BearerResponse
	requests := slices.Repeat([]mb2.BearerRequest{lab.VoiceBearer(greedyArea)}, n)
	for items := range slices.Chunk(requests, mb2.MaxBearerRequests) {
		bearers, err := g.do(ctx, items...)
		if err != nil {
			return nil, err
		}
		all = append(all, bearers...)
	}
	return all, nil
}

func move(bearer mb2.BearerResponse, area uint16) mb2.BearerRequest {
	return mb2.BearerRequest{Action: mb2.Update, TMGI: bearer.TMGI, Flow: bearer.Flow, SAIs: []uint16{area}}
}

// floodReleases keeps 100 releases in flight, each of 4,096 TMGIs that nobody holds.
func (g *greedyAS) floodReleases(ctx context.Context) error {
	const requests, kinds, firstUnused = 100, 16, 0x800000
	plmn, err := tmgimap.ParsePLMN("001-01")
	if err != nil {
		return err
	}
	releases := make([]mb2.Request, kinds)
	for kind := range releases {
		tmgis := make([]tmgimap.TMGI, mb2.MaxTMGIs)
		for i := range tmgis {
			tmgis[i], err = tmgimap.New(uint32(firstUnused+kind*mb2.MaxTMGIs+i), plmn)
			if err != nil {
				return err
			}
		}
		releases[kind].Deallocation = &mb2.Deallocation{TMGIs: tmgis}
	}
	return g.repeat(ctx, requests, minRequestGap, releases...)
}

// modifyWideBearer gives one bearer another 4,096 cells, 20 times a second.
func (g *greedyAS) modifyWideBearer(ctx context.Context) error {
	const cells, perSecond = 4096, 20
	bearers, err := g.activate(ctx, 1)
	if err != nil {
		return err
	}
	bearer := bearers[0]
	var requests []mb2.Request
	for shift := range uint32(2) {
		item := move(bearer, greedyArea)
		for id := range uint32(cells) {
			item.Cells = append(item.Cells, mb2.Cell{PLMN: bearer.TMGI.PLMN(), ID: id + shift})
		}
		if _, err := g.do(ctx, item); err != nil {
			return err
		}
		requests = append(requests, mb2.Request{Bearers: []mb2.BearerRequest{item}})
	}
	return g.repeat(ctx, 1, time.Second/perSecond, requests...)
}

// holdAdminPort opens 256 connections to msfc's admin port, and sends nothing.
func (g *greedyAS) holdAdminPort(ctx context.Context) error {
	const connections = 256
	for range connections {
		conn, err := g.lab.Gateway.Dial(ctx, "tcp", g.lab.MSFC.Admin.String())
		if err != nil {
			return err
		}
		g.lab.Defer(conn.Close)
	}
	return nil
}
