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
	// maxFramesPerSlice ends a worker's time slice: no more is read once its copies would fill
	// so many frames of frameBytes.
	maxFramesPerSlice, frameBytes = 1024, 1500
)

// worker serves many ports from one epoll set and one set of buffers, so that
// an idle bearer costs a socket and no goroutine. The scheduler gives each
// time slice to one server, whose ports are then read round-robin.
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
	// events has room for all of the worker's sockets, so that none waits unseen behind another server's.
	events []unix.EpollEvent

	// The headers of the messages stand together, and apart from the buffers, whose pages
	// cost nothing until they are used.
	messages [batchSize]message
	slots    [batchSize]slot
	buffers  []byte
	payloads [][]byte
	// gaveProcessorWork means that the time slice has given a processor work.
	gaveProcessorWork bool
}

// slot is what comes with one message.
type slot struct {
	vector   unix.Iovec
	from     sockaddr
	controls receivedControls
	plan     *Plan
	// segment is the length of each datagram in the message, but the last.
	segment int
	// waited is how long the message lay in its socket.
	waited time.Duration
	// stamp is when the host received it, in the time since 1970, or 0.
	stamp time.Duration
}

// readyPorts has the sockets of one AS that may have datagrams for one worker. It belongs to the worker's goroutine.
type readyPorts struct {
	share
	fifo[*portSocket]
}

// newWorker returns a worker for at most so many ports.
func newWorker(r *Relay, ports int) (w *worker, err error) {
	w = &worker{
		relay:   r,
		sender:  r.newSender(),
		clock:   forward.NewClock(),
		ready:   map[string]*readyPorts{},
		events:  make([]unix.EpollEvent, 2*ports+1),
		buffers: make([]byte, batchSize*bufferStride),
	}
	w.epoll, err = unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create epoll set: %w", err)
	}
	w.stopper, err = unix.Eventfd(0, unix.EFD_CLOEXEC)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("create eventfd: %w", err), unix.Close(w.epoll))
	}
	if err := w.poll(w.stopper, stopEvent); err != nil {
		return nil, errors.Join(err, w.close())
	}
	for i := range w.messages {
		s := &w.slots[i]
		s.vector.Base = &w.buffers[i*bufferStride]
		s.vector.SetLen(maxDatagram)
		w.messages[i].Msghdr = unix.Msghdr{
			Iov:     &s.vector,
			Iovlen:  1,
			Name:    (*byte)(unsafe.Pointer(&s.from)),
			Control: (*byte)(unsafe.Pointer(&s.controls)),
		}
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
	edgeTriggered := &unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLET, Fd: event}
	if err := unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, fd, edgeTriggered); err != nil {
		return fmt.Errorf("add to epoll set: %w", err)
	}
	return nil
}

// stopPolling must come before a socket is closed. While epoll_wait looks at a socket, it keeps that
// socket bound, even after close has returned. Removal from the set waits for it to finish.
func (w *worker) stopPolling(fd int) {
	_ = unix.EpollCtl(w.epoll, unix.EPOLL_CTL_DEL, fd, nil) // A socket that was never served is not in the set.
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
		w.runSlice()
		// If this goroutine went on, or blocked in epoll, the runtime could leave the processors waiting for 10 ms.
		if len(w.scheduler.active) > 0 || w.gaveProcessorWork {
			w.gaveProcessorWork = false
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
		socket := port.socketOf(event.Fd)
		if plan != nil && !socket.isReady {
			socket.isReady = true
			plan.ready.push(socket)
			w.scheduler.activate(plan.ready)
		}
	}
	return true
}

// runSlice takes one batch from the ports of the AS that has had the least time, and sends what they gave together.
func (w *worker) runSlice() {
	ready, found := w.scheduler.next()
	if !found {
		return
	}
	began := w.clock.Now()
	messages := w.receive(ready)
	w.admit(messages)
	w.sender.Flush()
	w.scheduler.charge(ready, time.Duration(w.clock.Now()-began), !ready.isEmpty())
}

// receive returns how many messages it has filled.
func (w *worker) receive(ready *readyPorts) (used int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	wall := time.Duration(time.Now().UnixNano())
	var frames int
	for range batchSize {
		isFull := used >= batchSize || frames >= maxFramesPerSlice
		if isFull || ready.isEmpty() {
			break
		}
		socket := ready.pop()
		if !socket.isOpen || socket.port.plan.Load() == nil {
			socket.isReady = false
			continue
		}

		asked := min(readSize, batchSize-used)
		n, _ := transfer(unix.SYS_RECVMMSG, socket.fd, w.messages[used:used+asked]) // There may be nothing after all.
		// The plan is read again, since a packet that came after a change must follow it.
		plan := socket.port.plan.Load()
		for i := range n {
			frames += w.fillSlot(used+i, plan, wall)
		}

		isEmpty := n < asked
		isBehind := n > 0 && w.slots[used].waited > maxProcessedWait
		socket.adjustBuffer(isBehind, isEmpty)
		used += n
		socket.isReady = !isEmpty
		if socket.isReady {
			plan.ready.push(socket)
			w.scheduler.activate(plan.ready)
		}
	}
	return used
}

// fillSlot fills in the slot of a message that has come, and returns about how many frames its copies will fill.
func (w *worker) fillSlot(i int, plan *Plan, wall time.Duration) (frames int) {
	m := &w.messages[i]
	s := &w.slots[i]
	stamp, segment := s.controls.parse(int(m.Controllen))
	m.rearm()
	s.plan = plan
	s.segment = cmp.Or(segment, maxDatagram)
	s.stamp = stamp
	s.waited = 0
	if stamp != 0 {
		s.waited = max(wall-stamp, 0)
	}
	return (1 + int(m.length)/min(s.segment, frameBytes)) * len(plan.legs)
}
