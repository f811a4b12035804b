package xdp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/cilium/ebpf/ringbuf"

	"github.com/msf-gateway/msf/dataplane/internal/bpf"
	"github.com/msf-gateway/msf/dataplane/internal/forward"
	"github.com/msf-gateway/msf/dataplane/internal/tap"
)

// MaxTaps is how many bearers can be captured at once.
const MaxTaps = int(bpf.MSFCaptureLimitMAX_TAPS)

// captureInterval is how often the ring is read while there is a tap.
const captureInterval = 5 * time.Millisecond

// tapState has the layout of struct tap in bpf/src/capture.h.
type tapState struct {
	id     atomic.Uint64
	room   atomic.Int64
	missed atomic.Uint64
}

// captures passes the frames that the programs have copied to their taps. It is opened with the first tap.
type captures struct {
	clock  forward.Clock
	reader sync.WaitGroup
	// stopReader is nil while there is no tap.
	stopReader chan struct{}
	// tapped is a copy of the programs' variable.
	tapped [bpf.MSFCaptureLimitTAPPED_WORDS]uint64

	mu     sync.Mutex
	ring   *ringbuf.Reader
	record ringbuf.Record
	// states is the programs' memory, and taps has the tap for each of its elements, or nil.
	states []tapState
	taps   [MaxTaps]*tap.Tap
	count  int
	// serial counts the taps that there have been. A tap's ID is made of that and of its index.
	serial uint64
}

// AddTap has the programs copy a port's frames to a tap, once [Path.CaptureFor] has been called.
// The caller keeps to [MaxTaps].
func (p *Path) AddTap(port uint16, t *tap.Tap) error {
	if err := p.openCaptures(); err != nil {
		return fmt.Errorf("open the ring for captures: %w", err)
	}
	c := p.captures
	c.mu.Lock()
	defer c.mu.Unlock()

	index := slices.Index(c.taps[:], nil)
	c.serial++
	c.states[index].id.Store(c.serial*uint64(MaxTaps) + uint64(index))
	c.states[index].missed.Store(0)
	c.states[index].room.Store(c.roomOf(t, c.count+1))
	account := uint32(port - p.options.Ports[0])
	if err := p.objects.TapPlaces.Put(account, uint32(index)); err != nil {
		return fmt.Errorf("add a tap: %w", err)
	}
	c.tapped[account/64] |= 1 << (account % 64)
	if err := p.objects.Tapped.Set(&c.tapped); err != nil {
		return errors.Join(fmt.Errorf("add a tap: %w", err), p.objects.TapPlaces.Delete(account))
	}
	c.taps[index] = t
	c.count++
	if c.count == 1 {
		stop := make(chan struct{})
		c.stopReader = stop
		c.reader.Go(func() { c.readUntil(stop) })
	}
	return nil
}

func (p *Path) openCaptures() error {
	if p.captures != nil {
		return nil
	}
	states, err := mmapArray[tapState](p, p.objects.Taps)
	if err != nil {
		return err
	}
	ring, err := ringbuf.NewReader(p.objects.CaptureRing)
	if err != nil {
		return err
	}
	ring.SetDeadline(time.Now()) // A read never waits.
	p.captures = &captures{clock: forward.NewClock(), ring: ring, states: states}
	return nil
}

// CaptureFor lets the taps work for so long from now. After that the programs switch them off by themselves.
func (p *Path) CaptureFor(lease time.Duration) error {
	return p.objects.CapturesUntil.Set(p.captures.clock.Now() + uint64(lease))
}

// RemoveTap undoes [Path.AddTap]. The tap first gets what has been copied for it.
func (p *Path) RemoveTap(port uint16, t *tap.Tap) error {
	c := p.captures
	account := uint32(port - p.options.Ports[0])
	c.tapped[account/64] &^= 1 << (account % 64)
	err := errors.Join(p.objects.Tapped.Set(&c.tapped), p.objects.TapPlaces.Delete(account))
	c.read()

	c.mu.Lock()
	c.taps[slices.Index(c.taps[:], t)] = nil
	c.count--
	wasLast := c.count == 0
	c.mu.Unlock()
	if !wasLast {
		return err
	}
	c.stopReading()
	return errors.Join(err, p.objects.CapturesUntil.Set(uint64(0)))
}

// ReadCaptured gives the taps what has been copied so far. It is for a path that has a tap.
func (p *Path) ReadCaptured() { p.captures.read() }

func (c *captures) readUntil(stop <-chan struct{}) {
	ticker := time.NewTicker(captureInterval)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			c.read()
		case <-stop:
			return
		}
	}
}

func (c *captures) stopReading() {
	if c.stopReader != nil {
		close(c.stopReader)
		c.stopReader = nil
	}
	c.reader.Wait()
}

// read takes the records that are in the ring now, and then gives each tap new room.
func (c *captures) read() {
	c.mu.Lock()
	defer c.mu.Unlock()

	bootTime := c.bootTime()
	for unread := c.ring.AvailableBytes(); unread > 0; unread -= ringSpace(c.record.RawSample) {
		if err := c.ring.ReadInto(&c.record); err != nil {
			break
		}
		c.deliver(c.record.RawSample, bootTime)
	}
	for i, t := range c.taps {
		if t != nil {
			t.Miss(c.states[i].missed.Swap(0))
			c.states[i].room.Store(c.roomOf(t, c.count))
		}
	}
}

// bootTime returns when CLOCK_MONOTONIC was zero, by the wall clock as it is set now.
func (c *captures) bootTime() time.Time {
	now := time.Now()
	return now.Round(0).Add(-time.Duration(c.clock.At(now)))
}

// ringSpace returns how much of a ring a record takes, with the kernel's header and padding.
func ringSpace(record []byte) int { return int(bpf.MSFRingLimitRECORD_HEADER) + (len(record)+7)&^7 }

// roomOf divides half of the ring among the taps. The other half is for what comes while it is being read.
func (c *captures) roomOf(t *tap.Tap, taps int) int64 {
	return int64(min(t.Room(), c.ring.BufferSize()/2/taps))
}

// deliver takes a record, which is a [bpf.MSFCaptured] and then the frame.
func (c *captures) deliver(record []byte, bootTime time.Time) {
	header := (*bpf.MSFCaptured)(unsafe.Pointer(&record[0]))
	index := header.TapId % uint64(MaxTaps)
	t := c.taps[index]
	if t == nil || c.states[index].id.Load() != header.TapId {
		return
	}

	event := tap.Event{Kind: tap.Received, Time: bootTime.Add(time.Duration(header.Time)), Slot: tap.NoSlot}
	switch bpf.MSFCaptureKind(header.Kind) {
	case bpf.MSFCaptureKindCAPTURED_OUT:
		event.Kind = tap.Sent
		event.Slot = uint8(header.Detail)
	case bpf.MSFCaptureKindCAPTURED_DROP:
		event.Kind = tap.Dropped
		event.Reason = forward.Reason(header.Detail)
	}
	t.AddPacket(event, packetIn(record[unsafe.Sizeof(*header):]))
}

// packetIn returns a frame without its Ethernet header, tags and padding. The programs have checked or
// written the lengths in it.
func packetIn(frame []byte) []byte {
	const addresses, etherType, tag = 12, 2, 4
	const vlan, serviceVLAN, ipv4 = 0x8100, 0x88A8, 0x0800
	rest := frame[addresses:]
	kind := binary.BigEndian.Uint16(rest)
	for kind == vlan || kind == serviceVLAN {
		rest = rest[tag:]
		kind = binary.BigEndian.Uint16(rest)
	}
	packet := rest[etherType:]
	length := forward.IPv6Header + int(binary.BigEndian.Uint16(packet[4:]))
	if kind == ipv4 {
		length = int(binary.BigEndian.Uint16(packet[2:]))
	}
	return packet[:min(length, len(packet))]
}

// close may be called on nil.
func (c *captures) close() error {
	if c == nil {
		return nil
	}
	c.stopReading()
	return c.ring.Close()
}
