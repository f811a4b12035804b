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

// The limits on connections that have not sent their CER yet. All the addresses of
// no peer count as one, so strangers cannot keep a peer out.
const (
	maxGreetingPerAddress = 64
	maxGreetingAddresses  = 1024
)

func (n *Node) accept(ctx context.Context, listener net.Listener, group *sync.WaitGroup) {
	if secure, ok := listener.(secureListener); ok {
		listener = secureListener{secure.Listener, func() *tls.Config { return cmp.Or(n.credentials(), secure.config()) }}
	}
	for {
		transport, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			n.o.Log.Error("cannot accept a connection", "error", err)
			time.Sleep(100 * time.Millisecond) // Descriptors may have run out.
			continue
		}
		c := newConn(transport, &n.o.Settings)
		release, err := n.reserve(addrOf(transport.RemoteAddr()))
		if err != nil {
			n.refuse(c, err)
			continue
		}
		group.Go(func() {
			p, err := n.greet(ctx, c)
			release()
			if err != nil {
				n.refuse(c, err)
				return
			}
			n.serve(ctx, p, c)
		})
	}
}

func (n *Node) refuse(c *Conn, why error) {
	c.fail(why)
	n.o.Log.Warn("connection refused", "address", c.transport.RemoteAddr(), "peer", c.Peer.Host, "why", why)
}

func (p Peer) comesFrom(addr netip.Addr) bool {
	return slices.ContainsFunc(p.From, func(from netip.Prefix) bool { return from.Contains(addr) })
}

// reserve counts a connection against the limits, until release is called.
func (n *Node) reserve(from netip.Addr) (release func(), err error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	var bucket netip.Addr
	for _, p := range n.peers {
		if p.terms.comesFrom(from) {
			bucket = from
		}
	}
	count := n.greeting[bucket]
	if count >= maxGreetingPerAddress || count == 0 && len(n.greeting) >= maxGreetingAddresses {
		return nil, errors.New("too many connections have not sent their CER")
	}
	n.greeting[bucket]++
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.greeting[bucket]--
		if n.greeting[bucket] == 0 {
			delete(n.greeting, bucket)
		}
	}, nil
}

// greet answers the CER of a new connection, and makes it its peer's.
func (n *Node) greet(ctx context.Context, c *Conn) (p *peer, err error) {
	end := c.handshake(ctx)
	defer func() {
		err = errors.Join(err, end())
		if err != nil && p != nil {
			n.vacate(p, c)
		}
	}()
	request, err := readMessage(c.reader, maxHandshake)
	if request == nil {
		return nil, fmt.Errorf("no CER: %w", err)
	}
	if !request.isRequest() || request.Command() != capabilitiesExchange {
		return nil, errors.Join(errors.New("the first message is not a CER"), err)
	}
	if err == nil {
		p, err = n.admit(ctx, c, request)
	}
	return p, errors.Join(err, c.writeNow(c.cea(request, err)))
}

func (n *Node) admit(ctx context.Context, c *Conn, request *Message) (*peer, error) {
	from, g := readCER(request)
	c.Peer = from
	if from.Host == "" {
		return nil, g.Err()
	}
	n.mu.Lock()
	p := n.peers[Fold(from.Host)]
	why := errors.New("no peer of that name may connect")
	if p != nil {
		why = p.terms.admits(c)
	}
	n.mu.Unlock()
	if why != nil {
		// The log has the reason. The answer does not tell a stranger which names exist.
		return nil, fmt.Errorf("%w: %w", why, &Error{Code: UnknownPeer, Text: "unknown peer"})
	}
	if err := c.agree(g); err != nil {
		return nil, err
	}
	return p, n.seat(ctx, p, c)
}

// seat makes c the peer's connection, unless it has a better one.
func (n *Node) seat(ctx context.Context, p *peer, c *Conn) error {
	for lost := (*attempt)(nil); ; {
		n.mu.Lock()
		old := p.conn
		dial := p.dial
		// Of two nodes that dial each other, the one with the higher name keeps the
		// connection that it accepted (RFC 6733 section 5.6.4).
		if old == nil && (dial == nil || Fold(n.o.Host) > p.host) {
			p.conn = c
			if dial != nil {
				dial.abandon()
			}
			n.mu.Unlock()
			return nil
		}
		if old == nil {
			lost = dial
			dial.contested = true
		}
		n.mu.Unlock()
		switch {
		case old == nil:
			// A dial that hangs must not keep out a peer that can reach us.
			select {
			case <-dial.over:
			case <-time.After(farewell):
				dial.abandon()
				<-dial.over
			}
		case lost != nil:
			return &Error{Code: ElectionLost, Text: "the connection that this node opened stays"}
		case old.answers(ctx):
			return &Error{Code: UnableToComply, Text: "this peer has a live connection already"}
		default:
			// A peer that has restarted need not wait for the watchdog.
			old.fail(errors.New("the peer has connected again"))
			n.vacate(p, old)
		}
	}
}
