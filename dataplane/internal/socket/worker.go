package socket

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

const (
	batchSize   = 64
	maxDatagram = 1 << 16
	// bufferStride keeps the starts of the buffers out of one another's cache sets.
	bufferStride = maxDatagram + 128
	// stopEvent is no port's number.
	stopEvent = -1
	// readSize is how many messages are asked of a port at once. GRO may have merged 64 datagrams into each.
	readSize = 8
	// turnFrames ends a worker's turn: no more is read once its copies would fill so many frames of frameBytes.
	turnFrames, frameBytes = 1024, 1500
	// runSpread is how far apart in time the packets may be that count as having arrived together.
	runSpread = 5 * time.Millisecond
)

// worker serves many ports from one epoll set and one set of buffers, so that
// an idle bearer costs a socket and no goroutine. The servers take turns, and
// within a turn the ports of one server.
type worker struct {
	relay          *Relay
	epoll, stopper int
	sender         *Sender
	clock          forward.Clock

	// mu guards the worker's ports. It is held while they are read, so that a
	// descriptor cannot become another's.
	mu sync.Mutex
	// ready has the ports that wait, by their owner. The map needs mu.
	ready     map[string]*readyPorts
	scheduler scheduler[*readyPorts]
	// events has room for all of the worker's ports, so that none waits unseen behind another server's.
	events []unix.EpollEvent

	// The headers of the messages stand together, and apart from the buffers, whose pages
	// cost nothing until they are used.
	messages [batchSize]message
	slots    [batchSize]slot
	buffers  []byte
	payloads [][]byte
	// fedProcessor means that the turn has given a processor work.
	fedProcessor bool
}

// slot is what comes with one message.
type slot struct {
	vector   unix.Iovec
	from     name
	controls receivedControls
	plan     *Plan
	// segment is the length of each datagram in the message, but the last.
	segment int
	// waited is how long the message lay in its socket.
	waited time.Duration
}

// readyPorts has the ports of one AS that may have datagrams for one worker. It belongs to the worker's goroutine.
type readyPorts struct {
	share
	fifo[*Port]
}

// newWorker returns a worker for at most so many ports.
func newWorker(r *Relay, ports int) (w *worker, err error) {
	w = &worker{relay: r, sender: r.newSender(), clock: forward.NewClock(), buffers: make([]byte, batchSize*bufferStride)}
	w.ready = map[string]*readyPorts{}
	w.events = make([]unix.EpollEvent, ports+1)
	if w.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC); err != nil {
		return nil, fmt.Errorf("create epoll set: %w", err)
	}
	if w.stopper, err = unix.Eventfd(0, unix.EFD_CLOEXEC); err != nil {
		return nil, errors.Join(fmt.Errorf("create eventfd: %w", err), unix.Close(w.epoll))
	}
	if err := w.poll(w.stopper, stopEvent); err != nil {
		return nil, errors.Join(err, w.close())
	}
	for i := range w.messages {
		s := &w.slots[i]
		s.vector.Base = &w.buffers[i*bufferStride]
		s.vector.SetLen(maxDatagram)
		w.messages[i].Msghdr = unix.Msghdr{Iov: &s.vector, Iovlen: 1, Name: (*byte)(unsafe.Pointer(&s.from)), Control: (*byte)(unsafe.Pointer(&s.controls))}
		w.messages[i].rearm()
	}
	return w, nil
}

// rearm restores the lengths that receiving changes.
func (m *message) rearm() {
	m.Namelen = unix.SizeofSockaddrInet6
	m.SetControllen(int(unsafe.Sizeof(receivedControls{})))
}

// poll asks for an event at each arrival. The worker itself remembers which ports it has not read empty.
func (w *worker) poll(fd int, event int32) error {
	if err := unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: event}); err != nil {
		return fmt.Errorf("add to epoll set: %w", err)
	}
	return nil
}

func (w *worker) stop() error {
	_, err := unix.Write(w.stopper, binary.NativeEndian.AppendUint64(nil, 1))
	return err
}

func (w *worker) close() error { return errors.Join(unix.Close(w.epoll), unix.Close(w.stopper)) }

func (w *worker) readyPortsOf(owner string) *readyPorts {
	w.mu.Lock()
	defer w.mu.Unlock()
	ready := w.ready[owner]
	if ready == nil {
		ready = &readyPorts{}
		w.ready[owner] = ready
	}
	return ready
}

func (w *worker) run() {
	for w.findReadyPorts() {
		w.turn()
		// If this goroutine went on, or blocked in epoll, the runtime could leave the processors waiting for 10 ms.
		if len(w.scheduler.active) > 0 || w.fedProcessor {
			w.fedProcessor = false
			runtime.Gosched()
		}
	}
}

// findReadyPorts waits for a datagram, unless some are known to wait. It reports false if the worker is to stop.
func (w *worker) findReadyPorts() bool {
	timeout := -1
	if len(w.scheduler.active) > 0 {
		timeout = 0
	}
	n, _ := unix.EpollWait(w.epoll, w.events, timeout) // Only a signal can fail it.
	for _, event := range w.events[:max(n, 0)] {
		if event.Fd == stopEvent {
			return false
		}
		port := w.relay.port(uint16(event.Fd))
		plan := port.plan.Load()
		if plan != nil && !port.isReady {
			port.isReady = true
			plan.ready.push(port)
			w.scheduler.activate(plan.ready)
		}
	}
	return true
}

// turn takes one batch from the ports of the AS that has had the least time, and sends what they gave together.
func (w *worker) turn() {
	ready, found := w.scheduler.next()
	if !found {
		return
	}
	began := w.clock.Now()
	w.admit(w.receive(ready))
	w.sender.Flush()
	w.scheduler.charge(ready, time.Duration(w.clock.Now()-began), !ready.isEmpty())
}

// receive returns how many messages it has filled.
func (w *worker) receive(ready *readyPorts) (used int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	wall := time.Duration(time.Now().UnixNano())
	frames := 0
	for reads := 0; reads < batchSize && used < batchSize && frames < turnFrames && !ready.isEmpty(); reads++ {
		port := ready.pop()
		if port.plan.Load() == nil {
			port.isReady = false
			continue
		}
		asked := min(readSize, batchSize-used)
		n, _ := transfer(unix.SYS_RECVMMSG, port.fd, w.messages[used:used+asked]) // There may be nothing after all.
		// The plan is read again, since a packet that came after a change must follow it.
		plan := port.plan.Load()
		for i := range n {
			frames += w.describe(used+i, plan, wall)
		}
		isEmpty := n < asked
		port.fitBuffer(n > 0 && w.slots[used].waited > maxProcessedWait, isEmpty)
		used += n
		port.isReady = !isEmpty
		if port.isReady {
			plan.ready.push(port)
			w.scheduler.activate(plan.ready)
		}
	}
	return used
}

// describe fills in the slot of a message that has come, and returns about how many frames its copies will fill.
func (w *worker) describe(i int, plan *Plan, wall time.Duration) (frames int) {
	m := &w.messages[i]
	s := &w.slots[i]
	stamp, segment := s.controls.parse(int(m.Controllen))
	m.rearm()
	s.plan = plan
	s.segment = cmp.Or(segment, maxDatagram)
	s.waited = 0
	if stamp != 0 {
		s.waited = max(wall-stamp, 0)
	}
	return (1 + int(m.length)/min(s.segment, frameBytes)) * len(plan.legs)
}

// admit queues the datagrams of the first n messages, if their bearers take them.
func (w *worker) admit(n int) {
	var all forward.Tally
	now := w.clock.Now()
	for i := 0; i < n; {
		var received forward.Tally
		first := &w.slots[i]
		w.payloads = w.payloads[:0]
		for ; i < n && w.slots[i].plan == first.plan && first.waited-w.slots[i].waited < runSpread; i++ {
			received.Add(w.split(i, now))
		}
		first.plan.account.Received.Add(received)
		all.Add(received)
		if first.plan.processed != nil && len(w.payloads) > 0 {
			w.fedProcessor = true
		}
		w.sender.Queue(first.plan, w.payloads, time.Duration(now)-first.waited)
	}
	w.relay.received.Add(all)
}

// split adds to the payloads those of a message's datagrams that pass.
func (w *worker) split(i int, now uint64) (received forward.Tally) {
	s := &w.slots[i]
	plan := s.plan
	rest := w.buffers[i*bufferStride:][:w.messages[i].length]
	for allowed, more := plan.allows(s.from.addr()), true; more; more = len(rest) > 0 {
		payload := rest[:min(s.segment, len(rest))]
		rest = rest[len(payload):]
		received.Add(forward.Tally{Packets: 1, Bytes: uint64(len(payload))})
		switch {
		case !allowed:
			w.relay.drop(plan.account.Ledger, forward.SenderNotAllowed, 1)
		case len(plan.legs) == 0:
			w.relay.drop(plan.account.Ledger, forward.NoLegs, 1)
		case s.waited > maxPlainWait:
			w.relay.drop(plan.account.Ledger, forward.TooLate, 1)
		case !plan.policer.Admits(plan.account, now, len(payload)):
			w.relay.drop(plan.account.Ledger, forward.OverRate, 1)
		default:
			w.payloads = append(w.payloads, payload)
		}
	}
	return received
}
