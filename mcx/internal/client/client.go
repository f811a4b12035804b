// Package client is the MCPTT client's share of TS 24.379 clause 14: it stores
// announcements, follows calls onto bearers, and reports. It opens no socket.
package client

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/msf-gateway/msf/mcx/body"
	"github.com/msf-gateway/msf/mcx/internal/radio"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/tracker"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// tick is how often the location triggers are looked at.
	tick = 200 * time.Millisecond
	// rejoinEvery is how often a join that has failed is tried again.
	rejoinEvery = 2 * time.Second
)

// Group is a talk group whose call the client takes part in.
type Group struct {
	Name, ID string
	// Session is the MCPTT session identity of the call.
	Session string
}

// Options configures a [Client].
type Options struct {
	// ID is the user's MCPTT ID, and Public the SIP public user identity.
	ID, Public string
	Next       sipnode.Hop
	// Direct means that there is no SIP core, so the client asserts and registers itself.
	Direct bool
	// PLMN is the network that serves the client.
	PLMN tmgimap.PLMN
	// SAIs are the service areas that it starts in.
	SAIs     []uint16
	Groups   []Group
	Keys     Keys
	Receiver radio.Receiver
	Send     func(context.Context, sipnode.Outgoing) error
	// Play gets each packet of a group's voice once. It must not block, or use the client.
	Play func(group string, rtp []byte)
	Log  *slog.Logger
}

// Client is safe for concurrent use.
type Client struct {
	o      Options
	outbox *outbox

	mu sync.Mutex
	// bearers are the stored announcements, oldest first.
	bearers []*bearer
	groups  []*group
	// areas are those that the client is in, as hex.
	areas []string
	// bad says how reception is, but for the TMGIs in exceptions.
	bad        bool
	exceptions map[tmgimap.TMGI]bool
	tracker    tracker.Tracker
	// locator is the identity that location reports go to.
	locator string
	closed  bool
	keys    keyring
}

// New returns a client that knows of no bearer.
func New(o Options) *Client {
	c := &Client{o: o, outbox: newOutbox(o), exceptions: map[tmgimap.TMGI]bool{}}
	for _, g := range o.Groups {
		c.groups = append(c.groups, &group{Group: g, inCall: true, seen: map[packetID]bool{}})
	}
	c.enter(o.SAIs, nil)
	if o.Direct {
		c.outbox.post("register", c.registration(false))
	}
	return c
}

func (c *Client) registration(leave bool) sipnode.Outgoing {
	return sipnode.Outgoing{Next: c.o.Next, From: c.o.Public, To: c.o.Public, Assert: true, Leave: leave}
}

// Run sends reports until ctx is done, and then leaves all bearers and says so.
func (c *Client) Run(ctx context.Context) {
	var sending sync.WaitGroup
	sending.Go(func() { c.outbox.run(ctx) })
	ticker := time.NewTicker(tick)
	rejoin := time.NewTicker(rejoinEvery)
	defer ticker.Stop()
	defer rejoin.Stop()
	for ctx.Err() == nil {
		select {
		case now := <-ticker.C:
			c.mu.Lock()
			c.reportLocation(c.locator, c.tracker.Due(now))
			c.mu.Unlock()
		case <-rejoin.C:
			c.mu.Lock()
			c.reviewAll()
			c.mu.Unlock()
		case <-ctx.Done():
		}
	}
	sending.Wait()
	c.mu.Lock()
	for c.closed = true; len(c.bearers) > 0; {
		// The end of a registration says all that.
		b := c.bearers[0]
		if b.listening() && !c.o.Direct {
			c.reportLoss(b)
		}
		c.discard(c.bearers[0])
	}
	c.mu.Unlock()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if c.o.Direct {
		_ = c.o.Send(ctx, c.registration(true)) // The server may have gone first.
	} else {
		c.outbox.flush(ctx)
	}
}

// post queues a report. It supersedes one of the same subject that still waits.
func (c *Client) post(subject, to string, content body.Body) {
	content.User = c.o.ID
	c.outbox.post(subject, sipnode.Outgoing{Next: c.o.Next, From: c.o.Public, To: to, Prefer: true, Assert: c.o.Direct, Body: &content})
}

func (c *Client) reportLocation(to string, r *location.Report) {
	if r != nil {
		c.post("location "+r.ID, to, body.Body{Location: &location.Info{Report: r}})
	}
}
