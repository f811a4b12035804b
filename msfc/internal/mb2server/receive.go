package mb2server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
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

// newRequest is a request from a known AS that is no retransmission.
type newRequest struct {
	requester
	as        sender
	key       requestKey
	term      *Term
	arrivedAt time.Time
}

// receive takes a request off its connection. It leaves all waiting and all decoding to the queue.
func (s *Server) receive(conn *diameter.Conn, message *diameter.Message) {
	from := requester{conn: conn, message: message}
	arrivedAt := time.Now()
	as, priority, err := s.identify(conn, message)
	if err != nil {
		s.reportUnidentified(from, err)
		s.answer(from, err, nil)
		return
	}
	term := s.term.Load()
	if term == nil {
		as.noteTurnedAway(conn, message)
		refusal := s.standbyRefusal()
		s.reportTurnedAway(as.client, message, refusal)
		s.answer(from, refusal, nil)
		return
	}

	// This comes before all that may refuse the request, since only an AS's first message need show its restart.
	generation := s.noteRestartInfo(term, as.client, conn, message)

	key := requestKey{owner: as.owner, id: requestID{digest: message.Digest(), generation: generation}}
	body, isRetransmission, err := s.answers.begin(key, from)
	if isRetransmission {
		s.metrics.duplicates.Inc()
		waitsForOriginal := body == nil && err == nil
		if !waitsForOriginal {
			s.answer(from, err, body)
		}
		return
	}

	r := newRequest{requester: from, as: as, key: key, term: term, arrivedAt: arrivedAt}
	if !as.limiter.Load().Allow() {
		limit := fmt.Sprintf("the peer may send %d requests a second", as.config().MaxRate)
		s.refuse(r, CauseMaxRate, tooBusy(limit))
		return
	}
	s.queue.add(&job{
		summary:  summarize(message.Body, priority),
		owner:    as.owner,
		priority: priority,
		run:      func(ctx context.Context, begun func()) { s.handle(ctx, r, begun) },
		shed:     func() { s.refuse(r, CauseOverload, tooBusy("overloaded or shutting down")) },
	})
}

func tooBusy(text string) error { return &diameter.Error{Code: diameter.TooBusy, Text: text} }

// handle decodes, serves and answers a request.
func (s *Server) handle(ctx context.Context, r newRequest, begun func()) {
	request, err := r.as.decode(r.message.Body)
	if err != nil {
		s.refuse(r, causeMalformed, err)
		return
	}
	ctx, end, err := r.term.Peers.restartsOf(r.as.owner).begin(ctx, r.key.id.generation)
	if err != nil {
		s.refuse(r, causeRestarted, err)
		return
	}
	defer end()
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	if len(request.Bearers) > 0 {
		answered := r.as.inFlight.add()
		defer answered()
	}

	answer, stillLeads := s.serveAsLeader(ctx, r, request, begun)
	if errors.Is(context.Cause(ctx), errRestarted) {
		s.refuse(r, causeRestarted, errRestarted)
		return
	}
	if !stillLeads {
		s.refuse(r, CauseNoLeader, tooBusy("this msfc no longer leads; the request may have been carried out"))
		return
	}
	body, err := answer.MarshalBinary()
	if err != nil {
		s.log.Error("cannot encode an answer", "peer", r.as.host, "error", err)
		s.refuse(r, causeSystemError, err)
	} else {
		s.finish(r, nil, body)
	}
	took := time.Since(r.arrivedAt)
	s.metrics.duration.Observe(took.Seconds())
	s.log.LogAttrs(ctx, slog.LevelDebug, "request answered", slog.String("peer", r.as.host),
		slog.Int("bearer_requests", len(request.Bearers)), slog.Duration("took", took))
}

// serveAsLeader confirms that this msfc leads before it serves a request, so that a deposed leader
// begins nothing. It confirms that again afterwards, since a deposed leader's refusal may be out
// of date, and its failure may have been a success.
func (s *Server) serveAsLeader(
	ctx context.Context, r newRequest, request mb2.Request, begun func(),
) (answer *mb2.Answer, stillLeads bool) {
	if err := r.term.Confirm(ctx); err != nil {
		return nil, false
	}
	origin := bearer.Request{ID: r.key.id.digest.String(), Repeated: r.message.IsRepeated(), Begun: begun}
	answer = s.serve(ctx, r, request, origin)
	if err := r.term.Confirm(context.WithoutCancel(ctx)); err != nil {
		return nil, false
	}
	return answer, true
}

// finish answers a request, and the retransmissions that wait for it.
func (s *Server) finish(r newRequest, err error, body []byte) {
	retransmissions := s.answers.complete(r.key, body)
	s.answer(r.requester, err, body)
	for _, waiting := range retransmissions {
		s.answer(waiting, err, body)
	}
}

func (s *Server) answer(to requester, err error, body []byte) {
	code := uint32(diameter.Success)
	if refusal, ok := errors.AsType[*diameter.Error](err); ok {
		code = refusal.Code
		if code != diameter.RedirectIndication {
			s.log.Warn("request refused", "peer", to.conn.Peer.Host, "result", code, "why", refusal.Text)
		}
	} else if err != nil {
		code = diameter.UnableToComply
	}
	s.metrics.requests.WithLabelValues(strconv.Itoa(int(code))).Inc()
	to.conn.Answer(to.message, err, body)
}
