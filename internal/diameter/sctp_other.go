//go:build !linux

package diameter

import (
	"context"
	"errors"
	"net"
	"net/netip"
)

var errNoSCTP = errors.New("SCTP needs Linux")

func listenSCTP(netip.AddrPort) (net.Listener, error) { return nil, errNoSCTP }

func dialSCTP(context.Context, string, uint16) (net.Conn, error) { return nil, errNoSCTP }

func isSCTP(net.Conn) bool { return false }
