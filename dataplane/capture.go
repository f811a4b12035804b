package dataplane

import (
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/dataplane/internal/tap"
	"github.com/msf-gateway/msf/dataplane/internal/xdp"
)

// CapturedPacket is a copy of an IP packet that a bearer has received, sent or dropped.
type CapturedPacket = tap.Packet

// The kinds of a [CapturedPacket].
const (
	PacketReceived = tap.Received
	PacketSent     = tap.Sent
	PacketDropped  = tap.Dropped
)

// ErrCaptureExpired means that a capture was not read for the time of its lease.
var ErrCaptureExpired = errors.New("the capture has expired")

// Capture copies the packets of one bearer, on both paths, until it is stopped, its bearer ends, or
// it is not read for the time of its lease. Forwarding never waits for it. It is safe for concurrent use.
type Capture struct {
	engine *Engine
	port   uint16
	lease  time.Duration

	// The rest needs engine.mu.
	expiry *time.Timer
	// queue is nil once the capture has expired.
	queue     *tap.Queue
	isStopped bool
}

// Captured is what one [Capture.Read] returns.
type Captured struct {
	Packets []CapturedPacket
	// Missed counts the packets of which the capture has no copy, since it began.
	Missed uint64
	// IsLast means that the capture has stopped, and has no packets after these.
	IsLast bool
}

// portTap is the tap that the captures of one bearer share.
type portTap struct {
	*tap.Tap
	captures []*Capture
}

// Capture starts a capture of a port's bearer.
func (e *Engine) Capture(port uint16, lease time.Duration) (*Capture, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	b := e.bearers[port]
	if b == nil {
		return nil, fmt.Errorf("%w: port %d has none", ErrInvalid, port)
	}
	// What the kernel has dropped so far is not the capture's to miss.
	b.port.CountKernelDrops()

	c := &Capture{engine: e, port: port, lease: lease}
	if err := e.attachCapture(c, b); err != nil {
		return nil, err
	}
	c.expiry = time.AfterFunc(lease, c.expire)
	if err := e.renewXDPTaps(); err != nil {
		c.stop()
		return nil, err
	}
	return c, nil
}

func (e *Engine) attachCapture(c *Capture, b *bearer) error {
	t := e.taps[c.port]
	if t != nil {
		c.queue = t.Attach()
		t.captures = append(t.captures, c)
		return nil
	}
	if len(e.taps) == xdp.MaxTaps {
		return fmt.Errorf("%w: %d bearers are being captured, which is the limit", ErrNoResources, xdp.MaxTaps)
	}

	t = &portTap{Tap: tap.New(), captures: []*Capture{c}}
	c.queue = t.Attach()
	e.describeTo(t, c.port, b)
	if e.xdp != nil {
		if err := e.xdp.AddTap(c.port, t.Tap); err != nil {
			return classify(err)
		}
	}
	if e.taps == nil {
		e.taps = map[uint16]*portTap{}
	}
	e.taps[c.port] = t
	e.relay.SetTap(b.version.State.BearerCounters, t.Tap)
	return nil
}

// renewXDPTaps gives the programs the longest lease of any capture. It is what ends them if this process is killed.
func (e *Engine) renewXDPTaps() error {
	if e.xdp == nil {
		return nil
	}
	var longest time.Duration
	for _, t := range e.taps {
		for _, c := range t.captures {
			longest = max(longest, c.lease)
		}
	}
	return e.xdp.CaptureFor(longest)
}

// updateTap tells a bearer's tap, if it has one, of a new version or route. It comes before the paths are told.
func (e *Engine) updateTap(port uint16, b *bearer) {
	t := e.taps[port]
	if t == nil {
		return
	}
	e.collectCaptured(b) // The packets so far belong to the legs as they were.
	e.describeTo(t, port, b)
}

func (e *Engine) describeTo(t *portTap, port uint16, b *bearer) {
	sources := make([]netip.AddrPort, len(b.exits))
	for i, x := range b.exits {
		sources[i] = netip.AddrPortFrom(x.route.Source, x.flow.SourcePort)
	}
	t.SetIngress(e.options.Addr, e.ingress6.addr, port)
	t.SetLegs(b.version, sources)
}

// collectCaptured brings the tap of a bearer up to date with what the kernel has done.
func (e *Engine) collectCaptured(b *bearer) {
	b.port.CountKernelDrops()
	if e.xdp != nil {
		e.xdp.ReadCaptured()
	}
}

// stopCaptures stops those of a bearer that is about to end.
func (e *Engine) stopCaptures(port uint16) {
	for e.taps[port] != nil {
		e.taps[port].captures[0].stop()
	}
}

// Read renews the lease, and takes the oldest packets, until they have at least so many bytes.
func (c *Capture) Read(bytes int) (Captured, error) {
	e := c.engine
	e.mu.Lock()
	defer e.mu.Unlock()
	if c.queue == nil {
		return Captured{}, ErrCaptureExpired
	}
	c.expiry.Reset(c.lease)
	if !c.isStopped {
		if err := e.renewXDPTaps(); err != nil {
			return Captured{}, err
		}
		e.collectCaptured(e.bearers[c.port])
	}
	packets, missed := c.queue.Take(bytes)
	return Captured{Packets: packets, Missed: missed, IsLast: c.isStopped && c.queue.IsEmpty()}, nil
}

// Stop ends the copying. The packets so far can still be read.
func (c *Capture) Stop() {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	c.stop()
}

func (c *Capture) stop() {
	if c.isStopped {
		return
	}
	c.isStopped = true
	e := c.engine
	t := e.taps[c.port]
	b := e.bearers[c.port]
	e.collectCaptured(b)
	t.Detach(c.queue)
	t.captures = slices.DeleteFunc(t.captures, func(each *Capture) bool { return each == c })
	if len(t.captures) > 0 {
		return
	}

	delete(e.taps, c.port)
	e.relay.SetTap(b.version.State.BearerCounters, nil)
	if e.xdp == nil {
		return
	}
	if err := e.xdp.RemoveTap(c.port, t.Tap); err != nil {
		e.log.Warn("XDP may go on copying the packets of a capture that has ended", "port", c.port, "why", err)
	}
}

func (c *Capture) expire() {
	c.engine.mu.Lock()
	defer c.engine.mu.Unlock()
	c.stop()
	c.queue = nil
}
