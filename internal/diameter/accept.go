package diameter

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"
)

// These limit the connections that have not yet sent their CER. All addresses that belong to no peer count
// as one address, so that unknown hosts cannot keep a peer out.
const (
	maxHandshakesPerAddress = 64
	maxHandshakeAddresses   = 1024
)

// acceptRetryPause is the pause after a failure to accept, such as when file descriptors have run out.
const acceptRetryPause = 100 * time.Millisecond

// accept serves a listener until it is closed. The goroutine of each connection joins the group.
func (n *Node) accept(ctx context.Context, listener net.Listener, group *sync.WaitGroup) {
	if original, ok := listener.(tlsListener); ok {
		latestConfig := func() *tls.Config { return cmp.Or(n.currentTLS(), original.config()) }
		listener = tlsListener{Listener: original.Listener, config: latestConfig}
	}
	for {
		transport, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			n.options.Log.Error("cannot accept a connection", "error", err)
			time.Sleep(acceptRetryPause)
			continue
		}

		c := newConn(transport, &n.options.Settings)
		release, err := n.reserveHandshake(addrOf(transport.RemoteAddr()))
		if err != nil {
			n.refuse(c, err)
			continue
		}
		group.Go(func() {
			p, err := n.acceptHandshake(ctx, c)
			release()
			if err != nil {
				n.noteRefusedCertificate(transport.RemoteAddr(), err)
				n.refuse(c, err)
				return
			}
			n.serve(ctx, p, c)
		})
	}
}

func (n *Node) refuse(c *Conn, why error) {
	c.fail(why)
	n.options.Log.Warn("connection refused", "address", c.transport.RemoteAddr(), "peer", c.Peer.Host, "why", why)
}

func (p Peer) comesFrom(addr netip.Addr) bool {
	return slices.ContainsFunc(p.From, func(from netip.Prefix) bool { return from.Contains(addr) })
}

// reserveHandshake counts a connection against the limits, until release is called.
func (n *Node) reserveHandshake(from netip.Addr) (release func(), err error) {
	n.mu.Lock()
	defer n.mu.Unlock()

	var bucket netip.Addr // It stays zero for an address of no peer.
	for _, p := range n.peers {
		if p.config.comesFrom(from) {
			bucket = from
		}
	}
	count := n.handshakes[bucket]
	tooManyAddresses := count == 0 && len(n.handshakes) >= maxHandshakeAddresses
	if count >= maxHandshakesPerAddress || tooManyAddresses {
		return nil, errors.New("too many connections have not sent their CER")
	}

	n.handshakes[bucket]++
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.handshakes[bucket]--
		if n.handshakes[bucket] == 0 {
			delete(n.handshakes, bucket)
		}
	}, nil
}

// acceptHandshake answers the CER of a new connection, and makes the connection its peer's.
func (n *Node) acceptHandshake(ctx context.Context, c *Conn) (*peer, error) {
	endHandshake := c.beginHandshake(ctx)
	p, answerErr := n.answerCER(ctx, c)
	endErr := endHandshake()

	err := errors.Join(answerErr, endErr)
	if err != nil && p != nil {
		n.clearConn(p, c)
	}
	return p, err
}

// answerCER also returns the peer with an error, if the connection may have become that peer's.
func (n *Node) answerCER(ctx context.Context, c *Conn) (*peer, error) {
	request, err := c.receive(maxHandshakeBytes)
	if request == nil {
		return nil, fmt.Errorf("no CER: %w", err)
	}
	if !request.isRequest() || request.Command() != capabilitiesExchange {
		return nil, errors.Join(errors.New("the first message is not a CER"), err)
	}

	// A malformed CER is answered with its error.
	var p *peer
	if err == nil {
		p, err = n.admit(ctx, c, request)
	}
	writeErr := c.writeNow(c.cea(request, err))
	return p, errors.Join(err, writeErr)
}

// admit decides whether the sender of a CER may connect.
func (n *Node) admit(ctx context.Context, c *Conn, request *Message) (*peer, error) {
	from, avps := readCER(request)
	c.Peer = from
	if from.Host == "" {
		return nil, avps.Err()
	}
	p, err := n.findPeer(c)
	if err != nil {
		// Only the log gets the reason, so that the answer does not reveal which names exist.
		return nil, fmt.Errorf("%w: %w", err, &Error{Code: UnknownPeer, Text: "unknown peer"})
	}
	if err := c.checkCapabilities(avps); err != nil {
		return nil, err
	}
	c.notePeerRestartInfo(request)
	return p, n.adoptConn(ctx, p, c)
}

// findPeer returns the peer that an accepted connection claims to be, if the configuration allows that.
func (n *Node) findPeer(c *Conn) (*peer, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	p := n.peers[Fold(c.Peer.Host)]
	if p == nil {
		return nil, errors.New("no peer of that name may connect")
	}
	return p, p.config.checkAccepted(c)
}

// adoptConn makes an accepted connection the peer's, unless the peer has a better one.
func (n *Node) adoptConn(ctx context.Context, p *peer, c *Conn) error {
	var lostElection bool
	for {
		existing, rivalDial := n.tryAdoptConn(p, c)
		switch {
		case existing == nil && rivalDial == nil:
			return nil
		case rivalDial != nil:
			lostElection = true
			awaitDial(rivalDial)
		case lostElection:
			return &Error{Code: ElectionLost, Text: "the connection that this node opened stays"}
		case existing.isAlive(ctx):
			return &Error{Code: UnableToComply, Text: "this peer has a live connection already"}
		default:
			// A peer that has restarted need not wait for the watchdog to end its old connection.
			existing.fail(errors.New("the peer has connected again"))
			n.clearConn(p, existing)
		}
	}
}

// tryAdoptConn returns what stands in the way: the peer's connection, or our own attempt to dial it. If
// both are nil, c has become the peer's connection.
func (n *Node) tryAdoptConn(p *peer, c *Conn) (existing *Conn, rivalDial *attempt) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if p.conn != nil {
		return p.conn, nil
	}
	if p.dial != nil {
		// Of two nodes that dial each other, the one with the higher name keeps the
		// connection that it accepted (RFC 6733 section 5.6.4).
		winsElection := Fold(n.options.Host) > p.host
		if !winsElection {
			p.dial.contested = true
			return nil, p.dial
		}
		p.dial.cancel()
	}
	p.conn = c
	return nil, nil
}

// awaitDial waits for our own attempt to end. It cancels one that hangs, which must not keep out a peer
// that can reach us.
func awaitDial(dial *attempt) {
	select {
	case <-dial.done:
	case <-time.After(disconnectTimeout):
		dial.cancel()
		<-dial.done
	}
}
