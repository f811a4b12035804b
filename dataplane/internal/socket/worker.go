package socket

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"os"
	"sync"
	"syscall"

	"golang.org/x/net/ipv4"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/forward"
)

const (
	batchSize   = 64
	maxDatagram = 1 << 16
)

// worker serves many ports from one epoll set and one set of buffers, so that
// an idle bearer costs a socket and no goroutine.
type worker struct {
	epoll  *os.File
	raw    syscall.RawConn
	sender *Sender

	mu    sync.Mutex
	ports map[uint16]*Port

	messages [batchSize]ipv4.Message
	payloads [batchSize][]byte
}

func newWorker(sender *Sender) (*worker, error) {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create epoll set: %w", err)
	}
	if err := unix.SetNonblock(fd, true); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	w := &worker{epoll: os.NewFile(uintptr(fd), "epoll"), sender: sender, ports: map[uint16]*Port{}}
	if w.raw, err = w.epoll.SyscallConn(); err != nil {
		return nil, errors.Join(err, w.epoll.Close())
	}
	for i := range w.messages {
		w.messages[i].Buffers = [][]byte{make([]byte, maxDatagram)}
	}
	return w, nil
}

func (w *worker) add(p *Port) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	var inner, added error
	outer := w.raw.Control(func(epoll uintptr) {
		inner = p.socket.raw.Control(func(fd uintptr) {
			added = unix.EpollCtl(int(epoll), unix.EPOLL_CTL_ADD, int(fd), &unix.EpollEvent{Events: unix.EPOLLIN, Fd: int32(p.number)})
		})
	})
	if err := cmp.Or(outer, inner, added); err != nil {
		return fmt.Errorf("poll port %d: %w", p.number, err)
	}
	w.ports[p.number] = p
	return nil
}

// remove forgets a port. Closing its socket takes it out of the epoll set.
func (w *worker) remove(p *Port) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.ports, p.number)
}

// run serves one batch from each ready port in turn, until the epoll set is closed.
func (w *worker) run() {
	var (
		events [128]unix.EpollEvent
		ready  int
	)
	poll := func(epoll uintptr) bool {
		var err error
		ready, err = unix.EpollWait(int(epoll), events[:], 0)
		return ready > 0 || errors.Is(err, unix.EINTR)
	}
	for w.raw.Read(poll) == nil {
		for _, event := range events[:max(ready, 0)] {
			w.mu.Lock()
			port := w.ports[uint16(event.Fd)]
			w.mu.Unlock()
			if port != nil {
				w.serve(port)
			}
		}
	}
}

func (w *worker) serve(port *Port) {
	n, err := port.socket.batch.ReadBatch(w.messages[:], unix.MSG_DONTWAIT)
	if err != nil {
		return // The port was closed, or the kernel found the datagram damaged.
	}
	plan, counters := port.plan.Load(), w.sender.counters
	counters.received.Add(uint64(n))
	payloads := w.payloads[:0]
	for _, m := range w.messages[:n] {
		switch from, _ := m.Addr.(*net.UDPAddr); {
		case !plan.Bearer.Allows(from.AddrPort().Addr().Unmap().WithZone("")):
			counters.drop(forward.SenderNotAllowed, 1)
		case len(plan.Exits) == 0:
			counters.drop(forward.NoLegs, 1)
		default:
			payloads = append(payloads, m.Buffers[0][:m.N])
		}
	}
	w.sender.Send(plan, forward.AllLegs, payloads)
}
