// Package memnet has connections in memory, on which a test under synctest can wait.
package memnet

import (
	"net"

	"google.golang.org/grpc/test/bufconn"
)

// bufferSize is what a connection holds in each direction, so that no test's write blocks.
const bufferSize = 4 << 20

// Listener gives connections that seem to come from 192.0.2.2.
type Listener struct {
	*bufconn.Listener
	name string
}

// Listen returns a listener, which is reached by its Dial.
func Listen(name string) Listener {
	return Listener{Listener: bufconn.Listen(bufferSize), name: name}
}

// Addr returns an address whose text is the listener's name.
func (l Listener) Addr() net.Addr { return &net.UnixAddr{Net: "memory", Name: l.name} }

// Accept fails only when the listener is closed.
func (l Listener) Accept() (net.Conn, error) {
	accepted, err := l.Listener.Accept()
	if err != nil {
		return nil, net.ErrClosed
	}
	return conn{Conn: accepted}, nil
}

type conn struct{ net.Conn }

func (conn) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, 2), Port: 3868} }
