package coordination

import (
	"context"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/wakeup"
	"github.com/msf-gateway/msf/tmgimap"
)

// discoveryInterval is how often controllers are asked about areas in which nothing is borrowed.
const discoveryInterval = 2 * time.Second

// planner covers one need.
type planner struct {
	*Requester
	Need
	wake wakeup.Signal
	// own and duplicate are the areas of the host's bearers.
	own, duplicate []uint16
	// hostUpdated means that this planner has given those to the host.
	hostUpdated bool
	work        sync.WaitGroup
	cancel      func()
}

func (p *planner) start(ctx context.Context) {
	ctx, p.cancel = context.WithCancel(ctx)
	p.work.Go(func() {
		for ctx.Err() == nil {
			p.plan(ctx)
			select {
			case <-p.wake:
			case <-time.After(discoveryInterval):
			case <-ctx.Done():
			}
		}
	})
}

func (p *planner) stop() {
	p.cancel()
	p.work.Wait()
}

// plan is steps 2 and 3 of TS 23.280 10.7.3.9.2.
func (p *planner) plan(ctx context.Context) {
	uncovered, refused := p.borrowMissing(ctx)
	if ctx.Err() != nil {
		return
	}

	// Where a shared bearer exists but is full, the host opens at most a duplicate.
	own := subtract(uncovered, refused)
	var duplicate []uint16
	if p.Duplicate {
		_, congested := p.borrowed()
		full := slices.Concat(congested, intersect(uncovered, refused))
		duplicate = intersect(p.SAIs, full)
	}

	if p.hostUpdated && slices.Equal(own, p.own) && slices.Equal(duplicate, p.duplicate) {
		return
	}
	p.own = own
	p.duplicate = duplicate
	p.hostUpdated = true
	p.options.Host.SetOwnAreas(p.Name, own, duplicate)
}

// borrowMissing borrows bearers for the areas that have no loan. It returns the areas that still
// have none, and those in which a controller has refused for lack of room.
func (p *planner) borrowMissing(ctx context.Context) (uncovered, refused []uint16) {
	covered, _ := p.borrowed()
	uncovered = subtract(p.SAIs, covered)
	for _, o := range p.discover(ctx, uncovered) {
		sais := intersect(uncovered, o.SAIs)
		if !p.mayReplaceOwn(o) {
			sais = subtract(sais, p.own)
		}
		if len(sais) == 0 {
			continue
		}
		if p.extend(o.TMGI, sais) {
			uncovered = subtract(uncovered, sais)
			continue
		}

		l, err := p.borrow(ctx, o, sais)
		switch {
		case err == nil:
			uncovered = subtract(uncovered, sais)
			p.work.Go(func() { l.run(ctx) })
		case causeOf(err) == causeFull:
			refused = append(refused, subtract(sais, p.own)...)
		case ctx.Err() == nil:
			p.options.Log.Warn("cannot borrow a bearer", "controller", o.controller.Name, "tmgi", o.TMGI, "why", err)
		}
	}
	return uncovered, refused
}

// mayReplaceOwn reports whether the host may give up its own bearer for one that is offered.
func (p *planner) mayReplaceOwn(o offer) bool {
	ownTMGI := p.options.Host.OwnTMGI(p.Name)
	if o.Available < p.options.CallBandwidth {
		return false
	}
	if !p.Shared {
		return true
	}
	// Of two servers that lend to each other, only the one with the higher TMGI gives its bearer up.
	return ownTMGI.IsValid() && ownTMGI.Compare(o.TMGI) >= 0
}

// extend adds areas to this planner's loan of a TMGI, whose bearer has grown. It returns false if
// there is no such loan.
func (p *planner) extend(tmgi tmgimap.TMGI, sais []uint16) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	l := p.loans[tmgi]
	if l == nil || l.planner != p {
		return false
	}
	l.addedSAIs = append(l.addedSAIs, sais...)
	return true
}

// borrowed returns the areas that have a loan, and those of them where a call finds no room.
func (p *planner) borrowed() (covered, congested []uint16) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, l := range p.loans {
		if l.planner != p {
			continue
		}
		covered = slices.Concat(covered, l.sais, l.addedSAIs)
		if l.full {
			congested = append(congested, l.sais...)
		}
	}
	return covered, congested
}

// offer is a bearer that a controller has named in its answer to a discovery.
type offer struct {
	candidate
	controller Remote
}

// discover asks all controllers at once, and returns their bearers with the best first.
func (p *planner) discover(ctx context.Context, sais []uint16) []offer {
	if len(sais) == 0 {
		return nil
	}
	request := discoveryRequest{SAIs: sais, Bandwidth: p.options.CallBandwidth, QCI: p.QCI}
	byController := make([][]offer, len(p.options.Controllers))
	var asking sync.WaitGroup
	for i, controller := range p.options.Controllers {
		asking.Go(func() { byController[i] = p.discoverAt(ctx, controller, request) })
	}
	asking.Wait()

	offers := slices.Concat(byController...)
	slices.SortStableFunc(offers, func(a, b offer) int { return request.compareCandidates(a.candidate, b.candidate) })
	return offers
}

func (p *planner) discoverAt(ctx context.Context, controller Remote, request discoveryRequest) []offer {
	url := controller.URL + "/v1/discovery"
	response, err := call[discoveryResponse](ctx, p.transport, requestTimeout, http.MethodPost, url, request)
	if ctx.Err() == nil {
		p.recordDiscoveryResult(controller, err)
	}

	var offers []offer
	for _, bearer := range response.Bearers {
		offers = append(offers, offer{candidate: bearer, controller: controller})
	}
	return offers
}
