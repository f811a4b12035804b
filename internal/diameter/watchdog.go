package diameter

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"
)

// disconnectTimeout is how long one end waits for the other when a connection is being ended or replaced.
const disconnectTimeout = 2 * time.Second

// The values of Disconnect-Cause.
const (
	causeRebooting       = 0
	causeBusy            = 1
	causeDoNotWantToTalk = 2
)

var errDisconnected = errors.New("this node disconnected")

// errUnwanted marks a peer that asked not to be dialled again soon.
var errUnwanted = errors.New("it does not want the connection")

// runWatchdog is the watchdog of RFC 3539. After Tw of silence it sends a DWR. After another Tw the peer is
// suspect, and after a third the connection is ended.
func (c *Conn) runWatchdog() {
	// Polling a counter several times in each Tw saves resetting a timer for each message.
	const pollsPerTw = 8
	lastReceived := c.received.Load()
	var silentPolls int
	for {
		interval := c.settings.Watchdog / pollsPerTw
		jitter := rand.N(interval/8) - interval/16
		select {
		case <-time.After(interval + jitter):
		case <-c.done:
			return
		}

		received := c.received.Load()
		if received != lastReceived {
			lastReceived = received
			silentPolls = 0
			continue
		}
		silentPolls++
		switch silentPolls {
		case pollsPerTw:
			c.sendDWR()
		case 2 * pollsPerTw:
			c.suspect.Store(true)
		case 3 * pollsPerTw:
			c.fail(errors.New("the peer does not answer the watchdog"))
		}
	}
}

// sendDWR does not wait for the answer, since any message shows that the peer is alive.
func (c *Conn) sendDWR() {
	request := c.watchdogRequest()
	c.mu.Lock()
	c.hopByHop++
	request.header.HopByHopID = c.hopByHop
	c.mu.Unlock()
	_ = c.send("", request) // A failure has ended the connection.
}

func (c *Conn) handleDWR(request *Message) {
	avps := baseDictionary().Decode(request.Body, true)
	avps.origin() // This checks Origin-Host and Origin-Realm.
	c.Answer(request, avps.Err(), nil)
}

func (c *Conn) watchdogRequest() *Message {
	return c.settings.baseRequest(deviceWatchdog, c.settings.withState()...)
}

// isAlive sends a DWR, and reports whether the peer answers it in time.
func (c *Conn) isAlive(ctx context.Context) bool {
	if c.disconnecting.Load() {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, disconnectTimeout)
	defer cancel()
	_, err := c.Request(ctx, c.watchdogRequest())
	return err == nil
}

// handleDPR answers a Disconnect-Peer-Request. Its sender must then close the connection.
func (c *Conn) handleDPR(request *Message) {
	g := baseDictionary().Decode(request.Body, true)
	g.origin()
	cause := g.Need(disconnectCause).Between(causeRebooting, causeDoNotWantToTalk)
	if g.Err() != nil {
		c.Answer(request, g.Err(), nil)
		return
	}

	wasDisconnecting := c.disconnecting.Swap(true)
	if !wasDisconnecting {
		why := errors.New("the peer asked to disconnect")
		if cause >= causeBusy {
			why = fmt.Errorf("%w: %w", why, errUnwanted)
		}
		c.out.setCloseReason(why)
		_ = c.transport.SetReadDeadline(time.Now().Add(disconnectTimeout)) // It fails only if closed already.
	}
	c.Answer(request, nil, nil)
}

// Abort ends the connection at once, without a word to a peer that would not answer.
func (c *Conn) Abort(why error) { c.fail(why) }

// Disconnect tells the peer that this node is going down, and ends the connection.
func (c *Conn) Disconnect() {
	c.disconnect(disconnectReason{cause: causeRebooting, why: errDisconnected})
}

func (c *Conn) disconnect(reason disconnectReason) {
	c.out.setCloseReason(reason.why)
	wasDisconnecting := c.disconnecting.Swap(true)
	if !wasDisconnecting {
		ctx, cancel := context.WithTimeout(context.Background(), disconnectTimeout)
		defer cancel()
		request := c.settings.baseRequest(disconnectPeer, disconnectCause.Uint32(reason.cause))
		_, _ = c.Request(ctx, request) // The connection ends whatever the answer is.
	}
	c.fail(reason.why)
}
