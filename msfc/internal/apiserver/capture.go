package apiserver

import (
	"context"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// maxCapturedFlows is how many bearers one capture follows at once. With maxDownloads, it keeps
	// msfc within its share of a user plane's captures, so no user can take another's part of that.
	maxCapturedFlows = 8
	// newFlowInterval is how often a capture looks for new bearers of its TMGI.
	newFlowInterval = 100 * time.Millisecond
)

// tmgiCapture copies the packets of a TMGI's bearers into one file.
type tmgiCapture struct {
	term *Term
	tmgi tmgimap.TMGI
	// flow is the only one that is wanted, unless it is 0.
	flow uint16
	file *pcapng.File

	// running has the flows whose goroutines have yet to send to ended.
	running map[uint16]bool
	ended   chan flowResult
	// broken has why a flow's capture ended, if a fault is the cause. Such a flow is not captured again.
	broken map[uint16]error
	// notStarted has the new flows that have failed to start once.
	notStarted map[uint16]error
}

type flowResult struct {
	flow uint16
	err  error
}

// capture sends a TMGI's packets as pcapng.
func (s *server) capture(w http.ResponseWriter, r *request) error {
	term, err := s.currentTerm()
	if err != nil {
		return err
	}
	c := &tmgiCapture{
		term:       term,
		tmgi:       r.tmgi(),
		flow:       queryParam(r, "flow", parseFlow, 0),
		running:    map[uint16]bool{},
		ended:      make(chan flowResult),
		broken:     map[uint16]error{},
		notStarted: map[uint16]error{},
	}
	return s.serveDownload(w, r, term, download{
		action:   "capture",
		event:    api.Event{TMGI: c.tmgi, Flow: c.flow},
		subject:  "TMGI " + c.tmgi.String(),
		duration: r.captureDuration(),
		start:    c.start,
	})
}

// start starts the captures of all the bearers that there are now, or of none.
func (c *tmgiCapture) start(_ context.Context, event *api.Event, file *pcapng.File) (recordFunc, error) {
	c.file = file
	snapshot, found := c.term.Rules.Snapshot(c.tmgi)
	if !found || snapshot.Ending {
		return nil, errNotAllocated(c.tmgi)
	}
	event.Peer = string(snapshot.Owner)
	bearers := c.capturable(snapshot.Bearers)
	if len(bearers) == 0 {
		return nil, c.explainNoBearer(snapshot.Bearers)
	}
	if len(bearers) > maxCapturedFlows {
		return nil, c.errTooManyFlows()
	}

	// The flows are read from here on, so that none outlasts its lease while another's node is slow to answer.
	ctx, stop := context.WithCancel(context.Background())
	for _, b := range bearers {
		if err := c.startFlow(ctx, b); err != nil {
			stop()
			c.awaitFlows()
			return nil, err
		}
	}
	record := func(duration context.Context) pcapng.Ending {
		c.followFlows(duration, ctx)
		endsEarly := duration.Err() == nil
		stop()
		c.awaitFlows()
		return c.ending(endsEarly)
	}
	return record, nil
}

// capturable returns the wanted bearers whose packets pass a user plane.
func (c *tmgiCapture) capturable(bearers []model.Bearer) (wanted []model.Bearer) {
	for _, b := range bearers {
		hasPort := b.Ingress.IsValid() && !b.Direct()
		if hasPort && b.State != model.Ending && matchesFilter(c.flow, b.Flow) {
			wanted = append(wanted, b)
		}
	}
	return wanted
}

func (c *tmgiCapture) explainNoBearer(bearers []model.Bearer) error {
	for _, b := range bearers {
		if b.Direct() && b.State != model.Ending && matchesFilter(c.flow, b.Flow) {
			why := fmt.Sprintf("the media of TMGI %s flow %d passes no user plane of MSF, so there is nothing to "+
				"capture; its AS sends straight to %s", c.tmgi, b.Flow, b.Ingress)
			return newHTTPError(http.StatusConflict, why)
		}
	}
	if c.flow != 0 {
		return errNoBearer(model.ID{TMGI: c.tmgi, Flow: c.flow})
	}
	return newHTTPError(http.StatusNotFound, fmt.Sprintf("TMGI %s has no bearer; its AS must activate one", c.tmgi))
}

func (c *tmgiCapture) errTooManyFlows() error {
	why := fmt.Sprintf("TMGI %s has more than the %d bearers that one capture can follow; name a flow",
		c.tmgi, maxCapturedFlows)
	return newHTTPError(http.StatusConflict, why)
}

func (c *tmgiCapture) startFlow(ctx context.Context, b model.Bearer) error {
	if len(c.running) == maxCapturedFlows {
		return c.errTooManyFlows()
	}
	run, err := c.term.Capture(b, c.file)
	if err != nil {
		return fmt.Errorf("flow %d: %w", b.Flow, err)
	}
	c.running[b.Flow] = true
	go func() { c.ended <- flowResult{flow: b.Flow, err: run(ctx)} }()
	return nil
}

// followFlows adds the bearers that begin, until the duration is over or no flow is left. They run until ctx ends.
func (c *tmgiCapture) followFlows(duration, ctx context.Context) {
	ticker := time.NewTicker(newFlowInterval)
	defer ticker.Stop()
	for len(c.running) > 0 || len(c.notStarted) > 0 {
		select {
		case result := <-c.ended:
			c.noteEnded(result)
			c.startNewFlows(ctx) // The bearer may only have moved to another user plane.
		case <-ticker.C:
			c.startNewFlows(ctx)
		case <-duration.Done():
			return
		}
	}
}

func (c *tmgiCapture) startNewFlows(ctx context.Context) {
	snapshot, _ := c.term.Rules.Snapshot(c.tmgi) // A TMGI that has gone has no bearers.
	tried := c.notStarted
	c.notStarted = map[uint16]error{}
	for _, b := range c.capturable(snapshot.Bearers) {
		if c.running[b.Flow] || c.broken[b.Flow] != nil {
			continue
		}
		err := c.startFlow(ctx, b)
		switch {
		case err == nil:
		case tried[b.Flow] == nil:
			// The first failure may come of a bearer that is just ending.
			c.notStarted[b.Flow] = err
		default:
			c.broken[b.Flow] = err
		}
	}
}

func (c *tmgiCapture) noteEnded(result flowResult) {
	delete(c.running, result.flow)
	if result.err != nil {
		c.broken[result.flow] = fmt.Errorf("flow %d: %w", result.flow, result.err)
	}
}

func (c *tmgiCapture) awaitFlows() {
	for len(c.running) > 0 {
		c.noteEnded(<-c.ended)
	}
}

func (c *tmgiCapture) ending(endsEarly bool) pcapng.Ending {
	if len(c.broken) > 0 {
		first := slices.Min(slices.Collect(maps.Keys(c.broken)))
		return pcapng.Ending{Why: c.broken[first].Error(), Failed: true}
	}
	if endsEarly {
		return pcapng.Ending{Why: "the last bearer has ended"}
	}
	return pcapng.Ending{}
}
