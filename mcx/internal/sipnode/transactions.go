package sipnode

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"net"
	"net/netip"
	"strings"
	"sync/atomic"
	"time"

	"github.com/emiago/sipgo/sip"
)

// The two ways in which a request times out. RFC 3263 4.3 has only the first lead to another server.
var (
	errNoResponse      = errors.New("timed out with no response")
	errNoFinalResponse = errors.New("timed out with no final response")
)

// path is the way to one peer. It implements [sip.Connection], but leaves closing to the node.
type path struct {
	transport     string
	local, remote netip.AddrPort
	write         func(message []byte, to netip.AddrPort) error
	// connection is nil for UDP.
	connection *connection
}

func (p path) WriteMsg(message sip.Message) error {
	var text bytes.Buffer
	message.StringWrite(&text)
	return p.write(text.Bytes(), p.remote)
}

func (p path) LocalAddr() net.Addr  { return net.UDPAddrFromAddrPort(p.local) }
func (path) Ref(int) int            { return 1 }
func (path) TryClose() (int, error) { return 1, nil }
func (path) Close() error           { return nil }

// sentRequest is a request that waits for its final response.
type sentRequest struct {
	// proceeding means that a provisional response has come.
	proceeding atomic.Bool
	// final keeps the first final response, so that no reader waits for a sender.
	final chan *sip.Response
}

func (s *sentRequest) receive(response *sip.Response) {
	if response.IsProvisional() {
		s.proceeding.Store(true)
		return
	}
	select {
	case s.final <- response:
	default:
	}
}

// transact sends a copy of a request as a new transaction, and waits for its final response.
func (n *Node) transact(ctx context.Context, request *sip.Request, p path) (*sip.Response, error) {
	request = request.Clone()
	request.SetTransport(strings.ToUpper(p.transport))
	request.PrependHeader(&sip.ViaHeader{
		ProtocolName:    "SIP",
		ProtocolVersion: "2.0",
		Transport:       request.Transport(),
		Host:            p.local.Addr().Unmap().WithZone("").String(),
		Port:            int(p.local.Port()),
		Params:          sip.HeaderParams{{K: "branch", V: sip.RFC3261BranchMagicCookie + rand.Text()}, {K: "rport"}},
	})
	key, err := sip.ClientTxKeyMake(request)
	if err != nil {
		return nil, err
	}
	tx := sip.NewClientTx(key, request, p, sip.DefaultLogger())
	defer tx.Terminate()

	sent := &sentRequest{final: make(chan *sip.Response, 1)}
	stopAwaiting := n.await(key, sent, p.remote.Addr().WithZone(""))
	defer stopAwaiting()
	if err := tx.Init(); err != nil {
		return nil, err
	}
	return n.awaitFinal(ctx, sent, tx, p.connection)
}

// awaitFinal leaves it to tx to repeat a datagram (RFC 3261 17.1.2.2). c is nil for UDP.
func (n *Node) awaitFinal(
	ctx context.Context, sent *sentRequest, tx *sip.ClientTx, c *connection,
) (*sip.Response, error) {
	var ended <-chan struct{}
	if c != nil {
		ended = c.ended
	}
	select {
	case response := <-sent.final:
		return response, nil
	case <-ended:
		// A peer may close the connection as soon as it has answered.
		if len(sent.final) > 0 {
			return <-sent.final, nil
		}
		return nil, c.err
	case <-time.After(n.timeouts.answer):
		if sent.proceeding.Load() {
			return nil, errNoFinalResponse
		}
		return nil, errNoResponse
	case <-tx.Done():
		return nil, cmp.Or(tx.Err(), errNoResponse)
	case <-n.work.stopped:
		return nil, net.ErrClosed
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// await has the responses with a key given to sent.
func (n *Node) await(key string, sent *sentRequest, host netip.Addr) (stop func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sent[key] = sent
	n.awaited[host]++
	return func() {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.sent, key)
		n.awaited[host]--
		if n.awaited[host] == 0 {
			delete(n.awaited, host)
		}
	}
}

func (n *Node) takesResponsesFrom(source netip.AddrPort) bool {
	n.mu.Lock()
	isAwaited := n.awaited[source.Addr().WithZone("")] > 0
	n.mu.Unlock()
	return isAwaited || n.filter.trusts(source)
}

// matchResponse drops a response for which nothing waits (RFC 3261 17.1.3 and 18.1.2).
func (n *Node) matchResponse(response *sip.Response, from netip.AddrPort) {
	key, err := sip.ClientTxKeyMake(response)
	if err != nil || !n.takesResponsesFrom(from) {
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	if sent, ok := n.sent[key]; ok {
		sent.receive(response)
	}
}
