package diameter

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// A one-to-one SCTP socket behaves as a stream, so package net can poll it, with
// deadlines that work. It takes it for TCP.

// sctpSocket returns a socket whose messages carry Diameter's payload identifier.
func sctpSocket(at netip.AddrPort) (*os.File, unix.Sockaddr, error) {
	const (
		noDelay, defaultSendParam = 3, 10 // Options, from linux/sctp.h.
		payloadDiameter           = 46
	)
	family := unix.AF_INET6
	address := unix.Sockaddr(&unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port())})
	if at.Addr().Is4() {
		family, address = unix.AF_INET, &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_SCTP)
	if err != nil {
		return nil, nil, fmt.Errorf("this kernel gives no SCTP socket (try modprobe sctp): %w", err)
	}
	var sendInfo [32]byte // struct sctp_sndrcvinfo
	binary.BigEndian.PutUint32(sendInfo[8:], payloadDiameter)
	if err := errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, MaxLength),
		unix.SetsockoptInt(fd, unix.IPPROTO_SCTP, noDelay, 1),
		unix.SetsockoptString(fd, unix.IPPROTO_SCTP, defaultSendParam, string(sendInfo[:])),
	); err != nil {
		return nil, nil, errors.Join(fmt.Errorf("set SCTP options: %w", err), unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "sctp"), address, nil
}

// control runs a call on a socket without making it blocking, as File.Fd would.
func control(file *os.File, call func(fd int) error) (err error) {
	raw, rawErr := file.SyscallConn()
	if rawErr == nil {
		rawErr = raw.Control(func(fd uintptr) { err = call(int(fd)) })
	}
	return errors.Join(err, rawErr)
}

func listenSCTP(at netip.AddrPort) (net.Listener, error) {
	file, address, err := sctpSocket(at)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	if err := control(file, func(fd int) error {
		if err := unix.Bind(fd, address); err != nil {
			return err
		}
		return unix.Listen(fd, unix.SOMAXCONN)
	}); err != nil {
		return nil, fmt.Errorf("listen sctp %s: %w", at, err)
	}
	listener, err := net.FileListener(file)
	return sctpListener{listener}, err
}

type sctpListener struct{ net.Listener }

func (l sctpListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil {
		return nil, err
	}
	return sctpConn{conn}, nil
}

func dialSCTP(ctx context.Context, host string, port uint16) (net.Conn, error) {
	addrs, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
	if err != nil {
		return nil, err
	}
	to := netip.AddrPortFrom(addrs[0].Unmap(), port)
	file, address, err := sctpSocket(to)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	defer context.AfterFunc(ctx, func() { _ = file.SetDeadline(time.Now()) })() // It fails only once we are done.
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, err
	}
	waitErr := raw.Write(func(fd uintptr) bool {
		pending, _ := unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_ERROR)
		if pending != 0 {
			err = unix.Errno(pending)
		} else if err = unix.Connect(int(fd), address); errors.Is(err, unix.EISCONN) {
			err = nil
		}
		return !errors.Is(err, unix.EINPROGRESS) && !errors.Is(err, unix.EALREADY)
	})
	if waitErr != nil {
		err = waitErr
	}
	if err != nil {
		return nil, fmt.Errorf("dial sctp %s: %w", to, err)
	}
	conn, err := net.FileConn(file)
	return sctpConn{conn}, err
}

// sctpConn hides the vectored write of a TCP connection, so that each Diameter
// message is one SCTP message.
type sctpConn struct{ net.Conn }

// Write splits only a message that the socket's buffer cannot hold.
func (c sctpConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if !errors.Is(err, unix.EMSGSIZE) || len(b) < 2 {
		return n, err
	}
	if n, err = c.Write(b[:len(b)/2]); err != nil {
		return n, err
	}
	rest, err := c.Write(b[n:])
	return n + rest, err
}
