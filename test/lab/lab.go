// Package lab runs the real msfc and msfu between an AS and two MB-UPF sites.
//
//	AS 192.0.2.10 --mb2-- gateway --nmb9-- site A 198.51.100.2, by tunnel
//	                              \--n6--- site B 203.0.113.2, by multicast
//
// Each host is a network namespace with no way out. Where namespaces cannot be
// made, the hosts are loopback addresses and both sites take tunnels.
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
	// Unwired makes the hosts without links, for a caller that has others than veths.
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
	// Loopback says why the lab has no namespaces, or is nil.
	Loopback                  error
	AS, Gateway, SiteA, SiteB Node
	MSFC, MSFU                *Daemon
	Binaries                  Binaries

	undo []func() error
}

// New builds the network and the configuration files.
func New(ctx context.Context, o Options) (_ *Lab, err error) {
	l := &Lab{Loopback: netlab.Available()}
	if o.Loopback {
		l.Loopback = errors.New("asked for")
	}
	if l.Dir, err = os.MkdirTemp("", "msflab-"); err != nil {
		return nil, err
	}
	l.Defer(func() error { return os.RemoveAll(l.Dir) })
	defer func() {
		if err != nil {
			err = errors.Join(err, l.Close())
		}
	}()
	if o.Binaries == (Binaries{}) {
		if o.Binaries, err = FindBinaries(ctx, l.Dir); err != nil {
			return nil, err
		}
	}
	l.Binaries = o.Binaries
	if l.Loopback != nil && o.Engine == "xdp" {
		return nil, fmt.Errorf("XDP needs network namespaces, and the lab is on loopback: %w", l.Loopback)
	}
	if l.Loopback != nil {
		l.useLoopback()
	} else if err := l.wire(o.Unwired); err != nil {
		return nil, err
	}
	l.configure(o)
	return l, nil
}

// Defer adds a step to [Lab.Close]. The last one added runs first.
func (l *Lab) Defer(undo func() error) { l.undo = append(l.undo, undo) }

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
	for _, undo := range slices.Backward(l.undo) {
		err = errors.Join(err, undo())
	}
	l.undo = nil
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
func (l *Lab) Connect(ctx context.Context, o mb2.ClientOptions) (*mb2.Client, error) {
	conn, err := l.DialMB2(ctx)
	if err != nil {
		return nil, fmt.Errorf("connect to msfc: %w", err)
	}
	o.Realm = Realm
	if o.Host == "" {
		o.Host = ASHost
	}
	return mb2.NewClient(ctx, conn, o)
}

// VoiceBearer asks for a bearer fit for one talk group.
func VoiceBearer(sais ...uint16) mb2.BearerRequest {
	return mb2.BearerRequest{SAIs: sais, QoS: &mb2.QoS{QCI: 65, GuaranteedBitrate: 64000, MaxBitrate: 64000, Priority: 5, MayPreempt: true, Protected: true}}
}
