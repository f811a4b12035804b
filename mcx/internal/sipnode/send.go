package sipnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"github.com/emiago/sipgo/sip"
)

const (
	// maxDatagram is the longest request that goes by UDP first (RFC 3261 18.1.1), less room for the Via.
	maxDatagram = 1300 - 130
	// sendTimeout bounds a request over all its servers. It is Timer F of RFC 3261 17.1.2.2.
	sendTimeout = 32 * time.Second
)

// Send sends a request and waits for its answer. Any answer but success is a [*Refusal].
func (n *Node) Send(ctx context.Context, m Outgoing) error {
	request, err := m.request()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, sendTimeout, errNoResponse)
	defer cancel()
	response, err := n.sendToHop(ctx, request, m.Next)
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", m.Next, err)
	case response.IsSuccess():
		return nil
	}
	warning := response.GetHeader("Warning")
	if warning == nil {
		return &Refusal{Status: response.StatusCode, Warning: response.Reason}
	}
	return &Refusal{Status: response.StatusCode, Warning: warning.Value()}
}

func (n *Node) sendToHop(ctx context.Context, request *sip.Request, hop Hop) (*sip.Response, error) {
	select {
	case <-n.serving:
	case <-n.work.stopped:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	servers, err := n.locator.locate(ctx, hop)
	if err != nil {
		return nil, err
	}

	var reachable []server
	for _, s := range servers {
		_, err = n.hostFor(s.addr.Addr())
		if err == nil {
			reachable = append(reachable, s)
		}
	}
	if reachable == nil {
		return nil, err
	}
	return n.sendToAny(ctx, request, n.failures.avoidedLast(reachable))
}

// sendToAny goes on to the next server after a failure of the transport, a 503, or no response at all
// (RFC 3263 4.3).
func (n *Node) sendToAny(
	ctx context.Context, request *sip.Request, servers []server,
) (response *sip.Response, err error) {
	for i, s := range servers {
		connectTimeout := n.timeouts.connect
		if i == len(servers)-1 {
			connectTimeout = n.timeouts.answer
		}
		response, err = n.sendToServer(ctx, request, s, connectTimeout)
		if err == nil && response.StatusCode != Unavailable {
			// Only this shows that the others were at fault, and not a silent handset behind them all.
			for _, failed := range servers[:i] {
				n.failures.add(failed)
			}
			n.failures.forget(s)
			return response, nil
		}
		if ctx.Err() != nil || errors.Is(err, errNoFinalResponse) {
			break
		}
		if i < len(servers)-1 {
			n.options.Log.Warn("a SIP server has not taken a request, so the next is tried",
				"server", s, "why", cmp.Or[error](err, &Refusal{Status: Unavailable}))
		}
	}
	return response, err
}

// sendToServer waits for a connection for at most connectTimeout.
func (n *Node) sendToServer(
	ctx context.Context, request *sip.Request, to server, connectTimeout time.Duration,
) (*sip.Response, error) {
	switch {
	case to.transport != UDP:
		return n.sendByConnection(ctx, request, to, connectTimeout)
	case len(request.String()) > maxDatagram:
		return n.sendLong(ctx, request, to.addr)
	}
	return n.sendByUDP(ctx, request, to.addr)
}

func (n *Node) sendByConnection(
	ctx context.Context, request *sip.Request, to server, connectTimeout time.Duration,
) (*sip.Response, error) {
	p, err := n.pathByConnection(ctx, to, connectTimeout)
	if err != nil {
		return nil, err
	}
	return n.transact(ctx, request, p)
}

func (n *Node) sendByUDP(ctx context.Context, request *sip.Request, to netip.AddrPort) (*sip.Response, error) {
	p, err := n.pathByUDP(to)
	if err != nil {
		return nil, err
	}
	return n.transact(ctx, request, p)
}

// sendLong tries TCP before UDP (RFC 3261 18.1.1). That clause turns to UDP only if TCP is refused, but
// a firewall may as well drop it.
func (n *Node) sendLong(ctx context.Context, request *sip.Request, to netip.AddrPort) (*sip.Response, error) {
	byTCP := server{transport: TCP, addr: to}
	if !n.failures.avoids(byTCP) {
		response, err := n.sendByConnection(ctx, request, byTCP, n.timeouts.connect)
		timedOut := errors.Is(err, errNoResponse) || errors.Is(err, errNoFinalResponse)
		if err == nil || timedOut || ctx.Err() != nil {
			return response, err
		}
		n.failures.add(byTCP)
		n.options.Log.Info("long SIP requests go by UDP, since TCP has failed", "server", to, "why", err)
		return n.sendByUDP(ctx, request, to)
	}

	response, err := n.sendByUDP(ctx, request, to)
	if errors.Is(err, errNoResponse) {
		// TCP may be back, and be the only way. If this connection opens, the failure is forgotten.
		_, _ = n.connect(byTCP)
	}
	return response, err
}
