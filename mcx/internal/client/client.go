// Package client is the MCPTT client's part of TS 24.379 clause 14: it stores
// announcements, follows calls onto bearers, and reports. It opens no socket.
//
// Start with client.go. announcements.go decides which messages are accepted, calls.go which
// subchannels are joined, control.go what a control message does, and reports.go when the server
// gets a report.
package client

import (
	"context"
	"fmt"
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
	// locationInterval is how often the location triggers are looked at.
	locationInterval = 200 * time.Millisecond
	// rejoinInterval is how often a join that has failed is tried again.
	rejoinInterval = 2 * time.Second
)

// Group is a talk group whose call the client takes part in.
type Group struct {
	Name, ID string
	// Session is the MCPTT session identity of a call for which call control gives none.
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

// Client is the state of one user's client. It is safe for concurrent use.
type Client struct {
	options Options
	outbox  *outbox

	mu sync.Mutex
	// bearers are the stored announcements, oldest first.
	bearers []*bearer
	groups  []*group
	// areas are those that the client is in, as hex.
	areas []string
	// badReception holds for all TMGIs but those in exceptions, for which the opposite holds.
	badReception bool
	exceptions   map[tmgimap.TMGI]bool
	tracker      tracker.Tracker
	// locationServer is the identity that location reports go to.
	locationServer string
	// pagingAnswered is when the client last connected for Application Paging.
	pagingAnswered time.Time
	// announcementsOnBearer counts those that it has answered.
	announcementsOnBearer uint64
	closed                bool
	keys                  keyring
}

// New returns a client that knows of no bearer.
func New(options Options) *Client {
	c := &Client{options: options, outbox: newOutbox(options), exceptions: map[tmgimap.TMGI]bool{}}
	for _, g := range options.Groups {
		c.groups = append(c.groups, &group{Group: g, inCall: true, seen: map[packetID]bool{}})
	}
	c.setAreas(options.SAIs, nil)
	if options.Direct {
		c.outbox.post("register", c.registration(false))
	}
	return c
}

func (c *Client) registration(deregister bool) sipnode.Outgoing {
	return sipnode.Outgoing{
		Next:       c.options.Next,
		From:       c.options.Public,
		To:         c.options.Public,
		Assert:     true,
		Deregister: deregister,
	}
}

// Run sends reports until ctx is done, and then leaves all bearers and says so.
func (c *Client) Run(ctx context.Context) {
	var sending sync.WaitGroup
	sending.Go(func() { c.outbox.run(ctx) })
	c.runTimers(ctx)
	sending.Wait()

	c.leaveAllBearers()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
	defer cancel()
	if c.options.Direct {
		_ = c.options.Send(ctx, c.registration(true)) // The server may have gone first.
	} else {
		c.outbox.flush(ctx)
	}
}

func (c *Client) runTimers(ctx context.Context) {
	locationTicker := time.NewTicker(locationInterval)
	defer locationTicker.Stop()
	rejoinTicker := time.NewTicker(rejoinInterval)
	defer rejoinTicker.Stop()
	for ctx.Err() == nil {
		select {
		case now := <-locationTicker.C:
			c.mu.Lock()
			c.reportLocation(c.locationServer, c.tracker.DueReport(now))
			c.mu.Unlock()
		case <-rejoinTicker.C:
			c.mu.Lock()
			c.updateAllBearers()
			c.mu.Unlock()
		case <-ctx.Done():
		}
	}
}

func (c *Client) leaveAllBearers() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	for len(c.bearers) > 0 {
		b := c.bearers[0]
		// A direct client ends its registration, which makes these reports needless.
		if b.isListening() && !c.options.Direct {
			c.reportLoss(b)
		}
		c.discard(b)
	}
}

// post queues a report. It supersedes one of the same subject that still waits.
func (c *Client) post(subject, to string, content body.Body) {
	content.User = c.options.ID
	c.outbox.post(subject, sipnode.Outgoing{
		Next:   c.options.Next,
		From:   c.options.Public,
		To:     to,
		Prefer: true,
		Assert: c.options.Direct,
		Body:   &content,
	})
}

func (c *Client) reportLocation(to string, r *location.Report) {
	if r == nil {
		return
	}
	// A later report says where the client is, but not that it has moved between LTE and 5G.
	subject := fmt.Sprint("location ", r.ID, " ", r.RATChange)
	c.post(subject, to, body.Body{Location: &location.Info{Report: r}})
	if r.RATChange == "" {
		return
	}

	// The server takes that move to end the listening to each call, so the next Maps are to be answered.
	for _, b := range c.bearers {
		for _, call := range b.calls {
			call.status = unreported
		}
	}
}
