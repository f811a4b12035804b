package diameter

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// farewell is how long the two ends wait for each other when they part.
const farewell = 2 * time.Second

// The values of Disconnect-Cause.
const (
	rebooting = 0
	busy      = 1
	unwanted  = 2
)

var errDisconnected = errors.New("this node disconnected")

// errUnwanted marks a peer that asked not to be dialled again soon.
var errUnwanted = errors.New("it does not want the connection")

// watch is the watchdog of RFC 3539. After Tw of silence it asks; after another the
// peer is suspect, and after a third it is given up.
func (c *Conn) watch() {
	const looks = 8 // Per Tw, to place the last message without a timer for each.
	heard := c.heard.Load()
	silence := 0
	for {
		step := c.settings.Watchdog / looks
		select {
		case <-time.After(step - step/16 + rand.N(step/8)):
		case <-c.done:
			return
		}
		now := c.heard.Load()
		if now != heard {
			heard = now
			silence = 0
			continue
		}
		silence++
		switch silence {
		case looks:
			// Any message proves life, so nobody waits for this answer.
			m := c.watchdogRequest()
			c.mu.Lock()
			c.hopByHop++
			m.header.HopByHopID = c.hopByHop
			c.mu.Unlock()
			_ = c.send("", m) // A failure has ended the connection.
		case 2 * looks:
			c.suspect.Store(true)
		case 3 * looks:
			c.fail(errors.New("the peer does not answer the watchdog"))
		}
	}
}

func (c *Conn) watchdogRequest() *Message {
	return c.settings.baseRequest(deviceWatchdog, c.settings.withState()...)
}

// answers reports whether the peer is still there.
func (c *Conn) answers(ctx context.Context) bool {
	if c.leaving.Load() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, farewell)
	defer cancel()
	_, err := c.Request(ctx, c.watchdogRequest())
	return err == nil
}

// dismissed answers a Disconnect-Peer-Request. It is for its sender to close.
func (c *Conn) dismissed(request *Message) {
	g := baseDictionary().Decode(request.Body, true)
	g.origin()
	cause := g.Need(disconnectCause).Between(rebooting, unwanted)
	if g.Err() == nil && !c.leaving.Swap(true) {
		why := errors.New("the peer disconnected")
		if cause >= busy {
			why = fmt.Errorf("%w: %w", why, errUnwanted)
		}
		c.out.explain(why)
		_ = c.transport.SetReadDeadline(time.Now().Add(farewell)) // It fails only if closed already.
	}
	c.Answer(request, g.Err(), nil)
}

// Disconnect tells the peer that this node is going down, and ends the connection.
func (c *Conn) Disconnect() { c.leave(eviction{rebooting, errDisconnected}) }

func (c *Conn) leave(e eviction) {
	c.out.explain(e.why)
	if !c.leaving.Swap(true) {
		ctx, cancel := context.WithTimeout(context.Background(), farewell)
		defer cancel()
		_, _ = c.Request(ctx, c.settings.baseRequest(disconnectPeer, disconnectCause.Uint32(e.cause))) // We go in any case.
	}
	c.fail(e.why)
}
