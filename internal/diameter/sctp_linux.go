package diameter

import (
	"cmp"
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
// deadlines that work. Package net treats it as a TCP socket.

// sctpSocket returns a socket whose messages carry Diameter's payload identifier.
func sctpSocket(at netip.AddrPort) (*os.File, unix.Sockaddr, error) {
	const (
		sctpNoDelay          = 3  // SCTP_NODELAY in linux/sctp.h
		sctpDefaultSendParam = 10 // SCTP_DEFAULT_SEND_PARAM
		payloadDiameter      = 46
	)
	family := unix.AF_INET6
	address := unix.Sockaddr(&unix.SockaddrInet6{Addr: at.Addr().As16(), Port: int(at.Port())})
	if at.Addr().Is4() {
		family = unix.AF_INET
		address = &unix.SockaddrInet4{Addr: at.Addr().As4(), Port: int(at.Port())}
	}
	fd, err := unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, unix.IPPROTO_SCTP)
	if err != nil {
		return nil, nil, fmt.Errorf("this kernel gives no SCTP socket (try modprobe sctp): %w", err)
	}

	var sendInfo [32]byte // This is a struct sctp_sndrcvinfo, whose sinfo_ppid is at offset 8.
	binary.BigEndian.PutUint32(sendInfo[8:], payloadDiameter)
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_SNDBUF, MaxLength),
		unix.SetsockoptInt(fd, unix.IPPROTO_SCTP, sctpNoDelay, 1),
		unix.SetsockoptString(fd, unix.IPPROTO_SCTP, sctpDefaultSendParam, string(sendInfo[:])),
	)
	if err != nil {
		closeErr := unix.Close(fd)
		return nil, nil, errors.Join(fmt.Errorf("set SCTP options: %w", err), closeErr)
	}
	return os.NewFile(uintptr(fd), "sctp"), address, nil
}

// control runs a call on a socket without making it blocking, as File.Fd would.
func control(file *os.File, call func(fd int) error) error {
	raw, err := file.SyscallConn()
	if err != nil {
		return err
	}
	var callErr error
	err = raw.Control(func(fd uintptr) { callErr = call(int(fd)) })
	return errors.Join(callErr, err)
}

func listenSCTP(at netip.AddrPort) (net.Listener, error) {
	file, address, err := sctpSocket(at)
	if err != nil {
		return nil, err
	}
	defer file.Close()

	err = control(file, func(fd int) error {
		if err := unix.Bind(fd, address); err != nil {
			return err
		}
		return unix.Listen(fd, unix.SOMAXCONN)
	})
	if err != nil {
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

	// A deadline in the past interrupts the wait. Setting it fails only once the file is closed.
	stop := context.AfterFunc(ctx, func() { _ = file.SetDeadline(time.Now()) })
	defer stop()
	raw, err := file.SyscallConn()
	if err != nil {
		return nil, err
	}
	// Write calls the function again whenever the socket becomes writable, until it returns true.
	var connectErr error
	waitErr := raw.Write(func(fd uintptr) bool {
		connectErr = tryConnect(int(fd), address)
		inProgress := errors.Is(connectErr, unix.EINPROGRESS) || errors.Is(connectErr, unix.EALREADY)
		return !inProgress
	})
	if err := cmp.Or(waitErr, connectErr); err != nil {
		return nil, fmt.Errorf("dial sctp %s: %w", to, err)
	}

	conn, err := net.FileConn(file)
	return sctpConn{conn}, err
}

// tryConnect starts a non-blocking connect, or returns the state of one that has been started.
func tryConnect(fd int, address unix.Sockaddr) error {
	pending, _ := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_ERROR) // If this fails, so does Connect.
	if pending != 0 {
		return unix.Errno(pending)
	}
	err := unix.Connect(fd, address)
	if errors.Is(err, unix.EISCONN) {
		return nil
	}
	return err
}

// sctpConn hides the vectored write of a TCP connection, so that each Diameter
// message is one SCTP message.
type sctpConn struct{ net.Conn }

func isSCTP(transport net.Conn) bool {
	_, ok := transport.(sctpConn)
	return ok
}

// Write splits only a message that the socket's buffer cannot hold.
func (c sctpConn) Write(b []byte) (int, error) {
	n, err := c.Conn.Write(b)
	if !errors.Is(err, unix.EMSGSIZE) || len(b) < 2 {
		return n, err
	}
	n, err = c.Write(b[:len(b)/2])
	if err != nil {
		return n, err
	}
	rest, err := c.Write(b[n:])
	return n + rest, err
}
