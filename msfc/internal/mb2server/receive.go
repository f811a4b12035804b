package mb2server

import (
	"context"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// requester is one arrival of a request, and the way back.
type requester struct {
	conn    *diameter.Conn
	message *diameter.Message
}

// arrival is a request that is neither refused nor known.
type arrival struct {
	requester
	as     *client
	origin diameter.Identity
	key    requestKey
	term   *Term
	at     time.Time
}

// receive takes a request off its connection. It leaves all waiting and all decoding to the queue.
func (s *Server) receive(conn *diameter.Conn, m *diameter.Message) {
	from := requester{conn, m}
	began := time.Now()
	as, envelope, err := s.identify(conn, m)
	if err != nil {
		s.answer(from, err, nil)
		return
	}
	term := s.term.Load()
	if term == nil {
		s.answer(from, s.turnAway(), nil)
		return
	}
	a := arrival{requester: from, as: as, origin: envelope.Origin, key: requestKey{as.owner, m.Digest()}, term: term, at: began}
	body, known, err := s.answers.join(a.key, from)
	if known {
		s.metrics.duplicates.Inc()
		if body != nil || err != nil {
			s.answer(from, err, body)
		}
		return
	}
	if !as.limiter.Load().Allow() {
		s.finish(a, diameter.Errorf(diameter.TooBusy, "the peer may send %d requests a second", as.terms().MaxRate), nil)
		return
	}
	s.queue.add(&job{
		summary: summarize(m.Body, envelope.Priority), owner: as.owner, priority: envelope.Priority,
		shed: func() { s.finish(a, &diameter.Error{Code: diameter.TooBusy, Text: "overloaded or shutting down"}, nil) },
		run:  func(ctx context.Context, begun func()) { s.carryOut(ctx, a, begun) },
	})
}

// carryOut decodes, serves and answers a request.
func (s *Server) carryOut(ctx context.Context, a arrival, begun func()) {
	request, err := a.as.decode(a.message.Body)
	if err != nil {
		s.finish(a, err, nil)
		return
	}
	ctx, cancel := context.WithTimeout(ctx, requestTime)
	defer cancel()
	if len(request.Bearers) > 0 {
		defer a.as.answering.begin()()
	}
	// Before, so that nothing is begun in doubt. After, since a deposed leader's
	// refusal may be out of date, and its failure may be a success.
	var answer *mb2.Answer
	if a.term.Confirm(ctx) == nil {
		message := bearer.Request{ID: a.key.digest.String(), Repeated: a.message.IsRepeated(), Begun: begun}
		answer = s.serve(ctx, a.term, a.as, a.origin, request, message)
	}
	if answer == nil || a.term.Confirm(context.WithoutCancel(ctx)) != nil {
		s.finish(a, &diameter.Error{Code: diameter.TooBusy, Text: "this msfc no longer leads; the request may have been carried out"}, nil)
		return
	}
	body, err := answer.MarshalBinary()
	if err != nil {
		s.o.Log.Error("cannot encode an answer", "peer", a.as.Host, "error", err)
		body = nil
	}
	s.finish(a, err, body)
	s.metrics.duration.Observe(time.Since(a.at).Seconds())
}

// decode takes an AS's long requests one at a time, so that they leave the other processors free.
func (as *client) decode(body []byte) (request mb2.Request, err error) {
	const long = 4 << 10
	if len(body) > long {
		as.decoding.Lock()
		defer as.decoding.Unlock()
	}
	err = request.UnmarshalBinary(body)
	return request, err
}

// finish answers a request, and its retransmissions.
func (s *Server) finish(a arrival, err error, body []byte) {
	repeats := s.answers.settle(a.key, body)
	s.answer(a.requester, err, body)
	for _, repeat := range repeats {
		s.answer(repeat, err, body)
	}
}

func (s *Server) answer(to requester, err error, body []byte) {
	code := uint32(diameter.Success)
	if refusal, ok := errors.AsType[*diameter.Error](err); ok {
		code = refusal.Code
		if code != diameter.RedirectIndication {
			s.o.Log.Warn("request refused", "peer", to.conn.Peer.Host, "result", code, "why", refusal.Text)
		}
	} else if err != nil {
		code = diameter.UnableToComply
	}
	s.metrics.requests.WithLabelValues(strconv.Itoa(int(code))).Inc()
	to.conn.Answer(to.message, err, body)
}

// identify returns the AS that a request speaks for, if it may.
func (s *Server) identify(conn *diameter.Conn, m *diameter.Message) (*client, diameter.Envelope, error) {
	if m.Command() != mb2.CommandAction {
		return nil, diameter.Envelope{}, diameter.Errorf(diameter.CommandUnsupported, "a BM-SC does not take command %d", m.Command())
	}
	e, err := m.Envelope()
	if err != nil {
		return nil, e, err
	}
	origin := diameter.Fold(e.Origin.Host)
	neighbour := diameter.Fold(conn.Peer.Host)
	as := s.now().clients[origin]
	if as == nil || origin != neighbour && !slices.Contains(as.terms().Via, neighbour) {
		return nil, e, diameter.Errorf(diameter.AuthorizationRejected, "%s is not an AS that this connection may speak for", origin)
	}
	// A direct peer may still name the BM-SC that this gateway has replaced.
	if origin != neighbour {
		if err := s.checkRoute(as, e); err != nil {
			return nil, e, err
		}
	}
	as.hear(neighbour)
	return as, e, nil
}

// checkRoute checks a request that an agent has brought. Each agent records who gave
// it the request, so a host that pretends to be the AS shows up as a hop.
func (s *Server) checkRoute(as *client, e diameter.Envelope) error {
	self := diameter.Fold(s.o.Host)
	for _, hop := range e.Route {
		hop = diameter.Fold(hop)
		switch {
		case hop == self:
			return &diameter.Error{Code: diameter.LoopDetected, Text: "the request has been here before"}
		case hop != as.Host && !slices.Contains(as.terms().Via, hop):
			return diameter.Errorf(diameter.AuthorizationRejected, "the request passed %s, which is not among the agents of this AS", hop)
		}
	}
	to := e.Destination
	if s.o.Leader != nil && diameter.Fold(to.Host) != self {
		to.Host = "" // It may name the standby that redirected it, or the leader before.
	}
	switch {
	case to.Host != "" && diameter.Fold(to.Host) != self:
		return diameter.Errorf(diameter.UnableToDeliver, "this node is %s", s.o.Host)
	case to.Host == "" && diameter.Fold(to.Realm) != diameter.Fold(s.o.Realm):
		return diameter.Errorf(diameter.RealmNotServed, "this node's realm is %s", s.o.Realm)
	}
	return nil
}

func (as *client) hear(neighbour string) {
	as.mu.Lock()
	defer as.mu.Unlock()
	as.heard = time.Now()
	as.neighbour = neighbour
}
