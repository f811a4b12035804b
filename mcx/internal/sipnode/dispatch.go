package sipnode

import (
	"cmp"
	"context"
	"net/netip"
	"strings"

	"github.com/emiago/sipgo/sip"
)

// take is given every message, with the way back to its sender. It does not wait for the handler.
func (n *Node) take(f frame, back path) {
	message, fault := f.parse()
	switch message := message.(type) {
	case *sip.Response:
		n.matchResponse(message, back.remote)
	case *sip.Request:
		n.takeRequest(message, back)
	default:
		n.refuseUnreadable(f.head, fault, back)
	}
}

// refuseUnreadable answers if it finds the headers by which the sender can match a response.
func (n *Node) refuseUnreadable(head []byte, fault *Refusal, back path) {
	if !n.filter.trusts(back.remote) {
		return
	}
	reason := "malformed"
	if fault.Status == messageTooLarge {
		reason = "too_big"
	}
	n.unreadable.WithLabelValues(reason).Inc()
	n.options.Log.Warn("a SIP message cannot be read",
		"from", back.remote, "transport", back.transport, "why", fault.Warning)

	request := salvage(head)
	canBeMatched := request.Via() != nil && request.CSeq() != nil
	if canBeMatched && !isResponse(head) && !request.IsAck() {
		back = noteSource(request, back)
		_ = back.WriteMsg(respond(request, fault)) // The sender times out instead.
	}
}

// noteSource records where a request came from (RFC 3261 18.2.1), and returns the way for its
// responses (18.2.2, and RFC 3581).
func noteSource(request *sip.Request, back path) path {
	request.SetSource(back.remote.String())
	request.SetTransport(strings.ToUpper(back.transport))
	via := request.Via()
	host := back.remote.Addr().WithZone("").String()
	if strings.Trim(via.Host, "[]") != host {
		via.Params.Add("received", host)
	}
	if back.transport == UDP && !via.Params.Has("rport") {
		back.remote = netip.AddrPortFrom(back.remote.Addr(), cmp.Or(uint16(via.Port), defaultPort))
	}
	return back
}

func (n *Node) takeRequest(request *sip.Request, back path) {
	responses := noteSource(request, back)
	if !n.filter.trusts(back.remote) {
		if !request.IsAck() {
			_ = back.WriteMsg(n.filter.refuse(request)) // Nothing depends on the answer.
		}
		return
	}
	_ = n.work.start(func(context.Context) { n.serveRequest(request, responses) }) // The node may be closing.
}

// serveRequest answers a request once, and its retransmissions with the same response.
func (n *Node) serveRequest(request *sip.Request, back path) {
	key, err := sip.ServerTxKeyMake(request)
	if err != nil {
		if !request.IsAck() {
			fault := malformed("the Via has no branch of RFC 3261, and the From's tag or the Call-ID is missing")
			_ = back.WriteMsg(respond(request, fault)) // The sender times out instead.
		}
		return
	}
	tx, isNew := n.serverTransaction(key, request, back)
	switch {
	case isNew:
		_ = tx.Respond(n.answer(request, n.handle)) // The sender asks again.
		tx.TerminateGracefully()
	case tx != nil:
		_ = tx.Receive(request) // It only refuses another method under the same key.
	}
}

// serverTransaction returns nil for an ACK that belongs to none.
func (n *Node) serverTransaction(key string, request *sip.Request, back path) (tx *sip.ServerTx, isNew bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	tx = n.received[key]
	if tx != nil || request.IsAck() {
		return tx, false
	}
	tx = sip.NewServerTx(key, request, back, sip.DefaultLogger())
	if err := tx.Init(); err != nil {
		return nil, false
	}
	tx.OnTerminate(func(string, error) {
		n.mu.Lock()
		defer n.mu.Unlock()
		delete(n.received, key)
	})
	n.received[key] = tx
	return tx, true
}
