package socket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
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
)

// worker serves many ports from one epoll set and one set of buffers, so that
// an idle bearer costs a socket and no goroutine.
type worker struct {
	relay          *Relay
	epoll, stopper int
	sender         *Sender
	clock          forward.Clock

	// mu guards the worker's ports. It is held while they are read, so that a
	// descriptor cannot become another's.
	mu sync.Mutex

	// The headers of the messages stand together, and apart from the buffers, whose pages
	// cost nothing until they are used.
	messages [batchSize]message
	slots    [batchSize]slot
	buffers  []byte
	payloads [][]byte
}

// slot is what comes with one message.
type slot struct {
	vector unix.Iovec
	from   name
	merged control
	plan   *Plan
}

func newWorker(r *Relay) (w *worker, err error) {
	w = &worker{relay: r, sender: r.NewSender(), clock: forward.NewClock(), buffers: make([]byte, batchSize*bufferStride)}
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
		w.messages[i].Msghdr = unix.Msghdr{Iov: &s.vector, Iovlen: 1, Name: (*byte)(unsafe.Pointer(&s.from)), Control: (*byte)(unsafe.Pointer(&s.merged))}
		w.messages[i].rearm()
	}
	return w, nil
}

// rearm restores the lengths that receiving changes.
func (m *message) rearm() {
	m.Namelen = unix.SizeofSockaddrInet6
	m.SetControllen(int(unsafe.Sizeof(control{})))
}

func (w *worker) poll(fd int, event int32) error {
	if err := unix.EpollCtl(w.epoll, unix.EPOLL_CTL_ADD, fd, &unix.EpollEvent{Events: unix.EPOLLIN, Fd: event}); err != nil {
		return fmt.Errorf("add to epoll set: %w", err)
	}
	return nil
}

func (w *worker) stop() error {
	_, err := unix.Write(w.stopper, binary.NativeEndian.AppendUint64(nil, 1))
	return err
}

func (w *worker) close() error { return errors.Join(unix.Close(w.epoll), unix.Close(w.stopper)) }

// run takes one batch from each ready port in turn, and sends what they gave together.
func (w *worker) run() {
	var events [batchSize]unix.EpollEvent
	for {
		n, _ := unix.EpollWait(w.epoll, events[:], -1) // Only a signal can fail it.
		ready := events[:max(n, 0)]
		if slices.ContainsFunc(ready, func(e unix.EpollEvent) bool { return e.Fd == stopEvent }) {
			return
		}
		for len(ready) > 0 {
			n, ready = w.receive(ready)
			w.admit(n)
			w.sender.Flush()
		}
	}
}

// receive fills so many messages, and returns the ports that it had no room for.
func (w *worker) receive(ready []unix.EpollEvent) (used int, rest []unix.EpollEvent) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for ; len(ready) > 0 && used < batchSize; ready = ready[1:] {
		port := w.relay.port(uint16(ready[0].Fd))
		if plan := port.plan.Load(); plan != nil {
			n, _ := transfer(unix.SYS_RECVMMSG, port.fd, w.messages[used:]) // There may be nothing after all.
			// The plan is read again, since a packet that came after a change must follow it.
			for plan = port.plan.Load(); n > 0; n, used = n-1, used+1 {
				w.slots[used].plan = plan
			}
		}
	}
	return used, ready
}

// admit queues the datagrams of the first n messages, if their bearers take them.
func (w *worker) admit(n int) {
	var all forward.Tally
	for i, now := 0, w.clock.Now(); i < n; {
		var received forward.Tally
		plan := w.slots[i].plan
		for w.payloads = w.payloads[:0]; i < n && w.slots[i].plan == plan; i++ {
			received.Add(w.split(i, now))
		}
		plan.account.Received.Add(received)
		all.Add(received)
		w.sender.Queue(plan, forward.AllLegs, w.payloads)
	}
	w.relay.received.Add(all)
}

// split adds to the payloads those of a message's datagrams that pass.
func (w *worker) split(i int, now uint64) (received forward.Tally) {
	m, s := &w.messages[i], &w.slots[i]
	plan, rest, size := s.plan, w.buffers[i*bufferStride:][:m.length], maxDatagram
	if m.Controllen > 0 && s.merged.Level == unix.SOL_UDP && s.merged.Type == unix.UDP_GRO {
		size = max(int(binary.NativeEndian.Uint32(s.merged.value[:])), 1)
	}
	m.rearm()
	for allowed, more := plan.allows(s.from.addr()), true; more; more = len(rest) > 0 {
		payload := rest[:min(size, len(rest))]
		rest = rest[len(payload):]
		received.Add(forward.Tally{Packets: 1, Bytes: uint64(len(payload))})
		switch {
		case !allowed:
			w.relay.drop(plan.account.Ledger, forward.SenderNotAllowed, 1)
		case len(plan.legs) == 0:
			w.relay.drop(plan.account.Ledger, forward.NoLegs, 1)
		case !plan.policer.Admits(plan.account, now, len(payload)):
			w.relay.drop(plan.account.Ledger, forward.OverRate, 1)
		default:
			w.payloads = append(w.payloads, payload)
		}
	}
	return received
}
