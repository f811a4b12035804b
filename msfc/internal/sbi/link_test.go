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

func TestWhatWasNotDeliveredEndsWithItsConnection(t *testing.T) {
	listener := check.Close(t, check.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})))
	ours := check.Must(newLink(nil).dial(t.Context(), "tcp", listener.Addr().String()))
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
	listener := check.Close(t, check.Must(net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})))
	link := newLink(nil)
	open := func() *conn {
		c := ours(check.Must(link.dial(t.Context(), "tcp", listener.Addr().String())))
		link.use(c)
		return c
	}
	first := open()
	second := open()
	check.OK(t, second.Close())
	beforeRestart := link.use(first)
	check.OK(t, first.Close())
	check.Equal(t, "a new era has begun", link.Era() > beforeRestart, true)
}
