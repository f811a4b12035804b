package sbi

import (
	"io"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

func listenOnLoopback(t *testing.T) net.Listener {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	check.OK(t, err)
	return check.Close(t, listener)
}

func TestWhatWasNotDeliveredEndsWithItsConnection(t *testing.T) {
	listener := listenOnLoopback(t)
	ours := check.Must(newConnections(nil).dial(t.Context(), "tcp", listener.Addr().String()))
	theirs := check.Close(t, check.Must(listener.Accept()))

	check.OK(t, ours.SetWriteDeadline(time.Now().Add(100*time.Millisecond)))
	_, err := ours.Write(make([]byte, 64<<20))
	check.Is(t, "the producer reads nothing", err, os.ErrDeadlineExceeded)

	check.OK(t, ours.Close())
	_, err = io.Copy(io.Discard, theirs)
	check.Is(t, "the rest", err, syscall.ECONNRESET)
}

// Go opens a second connection when the first has no stream left, and goes on using both.
func TestTheEndOfAConnectionIsNoticedAfterASecondHasComeAndGone(t *testing.T) {
	listener := listenOnLoopback(t)
	connections := newConnections(nil)
	open := func() *conn {
		dialled := check.Must(connections.dial(t.Context(), "tcp", listener.Addr().String()))
		c := unwrapConn(dialled)
		connections.use(c)
		return c
	}
	first := open()
	second := open()

	check.OK(t, second.Close())
	beforeRestart := connections.use(first)
	check.OK(t, first.Close())

	check.Equal(t, "a new generation has begun", connections.Generation() > beforeRestart, true)
}
