package socket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

const (
	batchSize   = 64
	maxDatagram = 1 << 16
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

	// mu guards the relay's entries for the worker's ports. It is held while one is read,
	// so that its descriptor cannot become another's.
	mu sync.Mutex

	// The first so many messages hold payloads that the sender has yet to flush.
	used     int
	messages [batchSize]message
	slots    []slot
	payloads [][]byte
}

// slot is where one message is received. Its pages cost nothing until they are used.
type slot struct {
	vector unix.Iovec
	from   name
	merged control
	data   [maxDatagram]byte
}

func newWorker(r *Relay) (w *worker, err error) {
	w = &worker{relay: r, sender: r.NewSender(), clock: forward.NewClock(), slots: make([]slot, batchSize)}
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
		s.vector.Base = &s.data[0]
		s.vector.SetLen(len(s.data))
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
		ready, _ := unix.EpollWait(w.epoll, events[:], -1) // Only a signal can fail it.
		for _, event := range events[:max(ready, 0)] {
			if event.Fd == stopEvent {
				return
			}
			if w.used > batchSize*3/4 {
				w.flush()
			}
			if plan, n := w.receive(uint16(event.Fd)); n > 0 {
				w.admit(plan, n)
			}
		}
		w.flush()
	}
}

func (w *worker) flush() {
	w.sender.Flush()
	w.used = 0
}

func (w *worker) receive(number uint16) (*Plan, int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	port := w.relay.ports[number-w.relay.first]
	if port == nil {
		return nil, 0
	}
	n, _ := transfer(unix.SYS_RECVMMSG, port.fd, w.messages[w.used:]) // There may be nothing after all.
	return port.plan.Load(), n
}

// admit queues the datagrams of the next n messages, if the bearer takes them.
func (w *worker) admit(plan *Plan, n int) {
	var received forward.Tally
	payloads, now := w.payloads[:0], w.clock.Now()
	for range n {
		m, s := &w.messages[w.used], &w.slots[w.used]
		w.used++
		rest, size := s.data[:m.length], maxDatagram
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
				payloads = append(payloads, payload)
			}
		}
	}
	w.relay.received.Add(received)
	plan.account.Received.Add(received)
	w.sender.Queue(plan, forward.AllLegs, payloads)
	w.payloads = payloads
}
