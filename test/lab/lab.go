// Package lab runs the real msfc and msfu between an AS and two MB-UPF sites.
//
//	AS 192.0.2.10 --mb2-- gateway --nmb9-- site A 198.51.100.2, by tunnel
//	                              \--n6--- site B 203.0.113.2, by multicast
//
// Each host is a network namespace with no way out. Where namespaces cannot be
// made, the hosts are loopback addresses and both sites take tunnels.
//
// Start with lab.go, which builds and closes a [Lab]. network.go has its links and the default
// configuration, and daemon.go, config.go and admin.go run, configure and query one program.
// core.go, lte.go, cluster.go, mcptt.go and coordination.go each add one thing to a lab.
// media.go and talker.go send voice and count what arrives.
package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/netlab"
)

// The Diameter identities in the lab.
const (
	Realm       = "example.net"
	GatewayHost = "msfc.example.net"
	ASHost      = "as1.example.net"
)

// Options configures a [Lab].
type Options struct {
	// Binaries holds msfc and msfu. By default they are found or built.
	Binaries Binaries
	// Loopback does without namespaces even where they can be made.
	Loopback bool
	// Unwired makes the hosts without links, for a caller that connects them by other means than veths.
	Unwired bool
	// Engine is msfu's; the default is auto.
	Engine string
	// Log, if set, gets a copy of what the programs log.
	Log io.Writer
}

// Node is a host and its address.
type Node struct {
	*netlab.Host
	Addr netip.Addr
}

// At returns the node's address with a port.
func (n Node) At(port uint16) netip.AddrPort { return netip.AddrPortFrom(n.Addr, port) }

// Lab is the hosts and the programs. Nothing runs until [Lab.Start].
type Lab struct {
	// Dir holds the configuration, state and logs.
	Dir string
	// Loopback says why the lab is on loopback. It is nil if the lab has network namespaces.
	Loopback                  error
	AS, Gateway, SiteA, SiteB Node
	MSFC, MSFU                *Daemon
	Binaries                  Binaries

	cleanups []func() error
}

// New builds the network and the configuration files.
func New(ctx context.Context, options Options) (_ *Lab, err error) {
	l := &Lab{Loopback: netlab.Available()}
	if options.Loopback {
		l.Loopback = errors.New("loopback was requested")
	}
	l.Dir, err = os.MkdirTemp("", "msflab-")
	if err != nil {
		return nil, err
	}
	l.Defer(func() error { return os.RemoveAll(l.Dir) })
	defer func() {
		if err != nil {
			err = errors.Join(err, l.Close())
		}
	}()
	if options.Binaries == (Binaries{}) {
		options.Binaries, err = FindBinaries(ctx, l.Dir)
		if err != nil {
			return nil, err
		}
	}
	l.Binaries = options.Binaries
	if l.Loopback != nil && options.Engine == "xdp" {
		return nil, fmt.Errorf("XDP needs network namespaces, and the lab is on loopback: %w", l.Loopback)
	}
	if l.Loopback != nil {
		l.useLoopback()
	} else if err := l.wire(options.Unwired); err != nil {
		return nil, err
	}
	l.configure(options)
	return l, nil
}

// Defer adds a step to [Lab.Close]. The last one added runs first.
func (l *Lab) Defer(cleanup func() error) { l.cleanups = append(l.cleanups, cleanup) }

// Start starts both programs, and waits until they are ready.
func (l *Lab) Start(ctx context.Context) error {
	for _, d := range []*Daemon{l.MSFU, l.MSFC} {
		if err := d.Start(ctx); err != nil {
			return err
		}
		if err := d.Await(ctx, "/readyz"); err != nil {
			return err
		}
	}
	return nil
}

// Close ends the programs and removes all that the lab made.
func (l *Lab) Close() (err error) {
	for _, cleanup := range slices.Backward(l.cleanups) {
		err = errors.Join(err, cleanup())
	}
	l.cleanups = nil
	return err
}

// DialMB2 opens a TCP connection from the AS to MSF-C.
func (l *Lab) DialMB2(ctx context.Context) (conn net.Conn, err error) {
	dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(l.AS.At(0)), Timeout: 10 * time.Second}
	err = l.AS.Do(func() error {
		conn, err = dialer.DialContext(ctx, "tcp", l.Gateway.At(DiameterPort).String())
		return err
	})
	return conn, err
}

// Connect connects an AS, by default [ASHost].
func (l *Lab) Connect(ctx context.Context, options mb2.ClientOptions) (*mb2.Client, error) {
	conn, err := l.DialMB2(ctx)
	if err != nil {
		return nil, fmt.Errorf("connect to msfc: %w", err)
	}
	options.Realm = Realm
	if options.Host == "" {
		options.Host = ASHost
	}
	return mb2.NewClient(ctx, conn, options)
}

// VoiceBearer asks for a bearer fit for one talk group.
func VoiceBearer(sais ...uint16) mb2.BearerRequest {
	qos := &mb2.QoS{
		QCI:               65,
		GuaranteedBitrate: 64000,
		MaxBitrate:        64000,
		Priority:          5,
		MayPreempt:        true,
		Protected:         true,
	}
	return mb2.BearerRequest{SAIs: sais, QoS: qos}
}
