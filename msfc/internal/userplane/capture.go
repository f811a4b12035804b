package userplane

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"golang.org/x/time/rate"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/pcapng"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

const (
	// captureInterval is the time between two reads of a capture that has no backlog.
	captureInterval = 50 * time.Millisecond
	// The captures on one node share these limits, which leave nearly all of PFCP to the sessions.
	captureRequestsPerSecond = 500
	captureRequestsInFlight  = 4
	// A capture's request is tried so often, and so long each time. That is within [pfcp.CaptureLease],
	// whatever the configured timeout is.
	captureAttempts       = 4
	captureAttemptTimeout = time.Second
	// unfragmentedPiece is asked for once half of the attempts have failed, in case IP fragments are lost.
	unfragmentedPiece = 1024
)

// captures has what the captures of a pool share. Its zero value is ready for use.
type captures struct {
	mu sync.Mutex
	// running has the bearer of each capture.
	running map[*captureFile]model.ID
	// limits goes by the name of a node.
	limits map[string]*captureLimits
}

type captureLimits struct {
	rate     *rate.Limiter
	inFlight chan struct{}
}

// add registers a capture, and returns the limits of its node.
func (c *captures) add(file *captureFile, id model.ID, node string) *captureLimits {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running == nil {
		c.running = map[*captureFile]model.ID{}
		c.limits = map[string]*captureLimits{}
	}
	c.running[file] = id
	if c.limits[node] == nil {
		c.limits[node] = &captureLimits{
			rate:     rate.NewLimiter(captureRequestsPerSecond, 1),
			inFlight: make(chan struct{}, captureRequestsInFlight),
		}
	}
	return c.limits[node]
}

func (c *captures) remove(file *captureFile) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.running, file)
}

// noteLegs tells a bearer's captures the names of its legs. It comes before the node can send on a new one.
func (c *captures) noteLegs(b model.Bearer) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for file, id := range c.running {
		if id == b.ID {
			file.addLegs(b)
		}
	}
}

// capture reads the packets of one bearer from its node. It ends with the association.
type capture struct {
	call
	pool   *Pool
	limits *captureLimits
	id     uint64
	file   *captureFile
}

// Capture starts to copy a bearer's packets into a file. The caller must then call run, which returns nil
// once its context or the bearer has ended, and all packets until then are in the file.
func (p *Pool) Capture(b model.Bearer, to *pcapng.File) (run func(context.Context) error, err error) {
	call, err := p.beginCall(b)
	if err != nil {
		return nil, err
	}
	call.requests.Done() // A capture changes no session, so the next association need not wait for it.
	if call.seid == 0 {
		return nil, fmt.Errorf("user plane %s does not have the bearer yet", call.node.name)
	}

	c := &capture{call: call, pool: p, id: rand.Uint64(), file: newCaptureFile(to, b, call.node.name)}
	c.limits = p.captures.add(c.file, b.ID, call.node.name)
	if _, err := c.send(&pfcp.CaptureRequest{Action: pfcp.CaptureStart, SEID: call.seid}); err != nil {
		p.captures.remove(c.file)
		return nil, err
	}
	return c.run, nil
}

func (c *capture) run(ctx context.Context) error {
	defer c.pool.captures.remove(c.file)
	if err := c.readAll(ctx); err != nil {
		return err
	}
	_, _ = c.send(&pfcp.CaptureRequest{Action: pfcp.CaptureClose}) // Otherwise its lease ends it.
	return nil
}

func (c *capture) readAll(ctx context.Context) error {
	request := &pfcp.CaptureRequest{Action: pfcp.CaptureRead}
	for {
		if ctx.Err() != nil {
			request.Action = pfcp.CaptureDrain
		}
		response, err := c.send(request)
		if err != nil {
			return err
		}
		status, piece, err := response.Captured()
		if err == nil {
			err = c.file.write(piece, status.Missed)
		}
		if err != nil {
			return fmt.Errorf("user plane %s answered badly: %w", c.node.name, err)
		}
		if status.IsLast {
			return nil
		}

		request.Offset += uint64(len(piece))
		hasBacklog := len(piece) == request.PieceLimit()
		if !hasBacklog {
			backoff.Sleep(ctx, captureInterval)
		}
	}
}

// send returns a node's acceptance, or an error for the operator. It may lower the request's limit.
func (c *capture) send(request *pfcp.CaptureRequest) (response *pfcp.Message, err error) {
	request.ID = c.id
	for attempt := range captureAttempts {
		if attempt == captureAttempts/2 {
			request.Limit = unfragmentedPiece
		}
		response, err = c.attempt(*request)
		if !errors.Is(err, pfcp.ErrNoResponse) {
			break
		}
	}

	name := c.node.name
	switch {
	case err == nil:
		return response, nil
	case hasCause(err, ie.CauseServiceNotSupported):
		return nil, fmt.Errorf("the msfu of user plane %s is too old to capture; upgrade it", name)
	case hasCause(err, ie.CauseNoResourcesAvailable):
		return nil, fmt.Errorf("user plane %s has no room for another capture; wait for one to end", name)
	case hasCause(err, ie.CauseSessionContextNotFound):
		return nil, fmt.Errorf("user plane %s no longer has the bearer, or its capture", name)
	case hasCause(err, ie.CauseNoEstablishedPFCPAssociation), c.ctx.Err() != nil:
		return nil, fmt.Errorf("the association with user plane %s has ended; see msfctl user-planes", name)
	}
	return nil, fmt.Errorf("user plane %s: %w", name, err)
}

func (c *capture) attempt(request pfcp.CaptureRequest) (*pfcp.Message, error) {
	select {
	case c.limits.inFlight <- struct{}{}:
		defer func() { <-c.limits.inFlight }()
	case <-c.ctx.Done():
		return nil, c.ctx.Err()
	}
	if err := c.limits.rate.Wait(c.ctx); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(c.ctx, captureAttemptTimeout)
	defer cancel()
	return c.pool.request(ctx, c.node, c.pool.endpoint.RequestCapture(request))
}
