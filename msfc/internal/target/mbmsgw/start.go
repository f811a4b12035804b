package mbmsgw

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

var (
	errSessionEnded = target.Unreachable(errors.New("the MBMS-GW has just lost or ended the session"))
	errStartPending = target.Unreachable(fmt.Errorf("start: %w", target.ErrPending))
)

// startRequest is one start, from when it is built until its result is recorded.
type startRequest struct {
	session  *session
	settings *settings
	bearer   model.Bearer
	leg      model.Leg
	// sent is the record for which body was built. mayHaveExisted is the session's mayExist before.
	sent           record
	body           []byte
	mayHaveExisted bool
	// earlierFeatures are those of an earlier answer in the same Diameter session.
	earlierFeatures *features

	// done is set with answer and err. For a delayed start, they need gateway.mu.
	done   bool
	answer reAuthAnswer
	err    error
}

// Open implements [target.Network]. For a gateway that waits for its MMEs before it answers, it returns
// [target.ErrPending] at once, and the result when it is called again.
func (g *gateway) Open(ctx context.Context, b model.Bearer, leg model.Leg) error {
	start, err := g.beginStart(b, leg)
	if err != nil {
		return err
	}
	if !start.done {
		start.answer, start.err = g.request(ctx, actionStart, start.sent.ID, start.body)
	}

	if start.err != nil {
		fault, err := g.diagnose(start.err)
		return g.handleFailedStart(ctx, start, fault, err)
	}
	g.noteAgreed(start)
	if err := start.checkAnswer(); err != nil {
		return g.handleFailedStart(ctx, start, model.Rejected, err)
	}
	g.markStarted(start, b, leg)
	return nil
}

// checkAnswer returns why a session that the gateway has accepted must not be given media.
func (start *startRequest) checkAnswer() error {
	if start.answer.tunnelErr != nil && start.bearer.Local == nil {
		return fmt.Errorf("start: the answer is of no use: %w", start.answer.tunnelErr)
	}
	if _, err := start.understoodAVPs(); err != nil {
		return fmt.Errorf("start: %w", err)
	}
	return nil
}

// understoodAVPs returns the session's AVPs without those that the gateway has passed over, for lack of a feature.
func (start *startRequest) understoodAVPs() ([]byte, error) {
	common := start.agreedFeatures()
	if start.sent.Features != nil {
		common &= *start.sent.Features
	}
	return start.settings.sessionAVPs(start.bearer, start.leg, record{Features: &common})
}

// beginStart returns a start to send, or one that is done: it was delayed, or cannot be sent.
func (g *gateway) beginStart(b model.Bearer, leg model.Leg) (*startRequest, error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	s := g.sessionOf(b.ID, leg)
	s.awaitsRetry = true
	start := s.delayedStart
	switch {
	case s.ID != recordOf(leg).ID:
		return nil, errSessionEnded // The new Session-Id must be stored first.
	case start != nil && !start.done:
		return nil, errStartPending
	case start != nil:
		s.delayedStart = nil
		return start, nil
	}

	start = g.newStart(s, b, leg)
	if start.done {
		return start, nil
	}
	// Until it is accepted, the session belongs to no run of the gateway.
	s.record = s.unstarted()
	s.TransferStart = start.sent.TransferStart
	s.mayExist = true
	s.up = false
	s.terminated = false

	failsAtOnce := g.path.conn == nil && g.path.firstAttempt == nil
	if !start.settings.DelayedStart || failsAtOnce {
		return start, nil
	}
	s.delayedStart = start
	g.spawn(func(ctx context.Context) { g.sendDelayedStart(ctx, start) })
	return nil, errStartPending
}

// newStart builds a start. A session that the gateway or its MMEs may know already is started as a
// re-establishment. It needs g.mu.
func (g *gateway) newStart(s *session, b model.Bearer, leg model.Leg) *startRequest {
	current := g.settings.Load()
	sent := s.unstarted()
	sent.Features = g.lastAgreed
	sent.ExpectsCellList = sent.ExpectsCellList || g.cellListAgreed || current.ListsSAI0
	avps, err := current.sessionAVPs(b, leg, sent)
	if err != nil {
		err = fmt.Errorf("start: %w: %w", errNotSent, err)
		return &startRequest{session: s, sent: sent, mayHaveExisted: s.mayExist, done: true, err: err}
	}

	now := time.Now()
	reestablishes := sent.Reestablishes || s.mayExist
	if !reestablishes || sent.TransferStart == 0 {
		sent.TransferStart = current.transferStart(b, now)
	}
	body := slices.Concat(avps, timeToDataAVP(b.Start.Sub(now)), sent.TransferStart.avp(avpDataStart))
	if reestablishes {
		body = diameter.Append(body, avpFlags.Uint32(flagReestablishment))
	}
	body = diameter.Append(body, mbms.FeaturesOf(uint32(ourFeatures)))
	body = append(body, g.driver.restartCounterFor(sent)...)

	return &startRequest{
		session: s, settings: current, bearer: b, leg: leg,
		sent: sent, body: body, mayHaveExisted: s.mayExist, earlierFeatures: s.Features,
	}
}

// sendDelayedStart waits for the answer apart from delivery's workers, so that no other call waits for it.
func (g *gateway) sendDelayedStart(ctx context.Context, start *startRequest) {
	select {
	case g.delayedStarts <- struct{}{}:
		defer func() { <-g.delayedStarts }()
	case <-ctx.Done():
		return
	}
	answer, err := g.request(ctx, actionStart, start.sent.ID, start.body)

	g.mu.Lock()
	defer g.mu.Unlock()
	start.answer = answer
	start.err = err
	start.done = true
	g.reports.Changed(g.name, start.bearer.ID)
}

// markStarted records a start that has succeeded. b and leg are what is desired by now.
func (g *gateway) markStarted(start *startRequest, b model.Bearer, leg model.Leg) {
	avps, _ := start.understoodAVPs() // It has worked for checkAnswer.
	_, areaErr := start.settings.areaOf(start.bearer, start.leg)

	g.mu.Lock()
	defer g.mu.Unlock()
	if areaErr != nil && !start.settings.ListsSAI0 && !g.warnedOfSAI0 {
		g.warnedOfSAI0 = true
		g.log.Warn("a session has SAI 0 and its cells. Such a request fails until the MBMS-GW has agreed to cell lists",
			"why", withCellListAdvice(areaErr, record{}))
	}
	s := start.session
	if s.ID != start.sent.ID {
		return
	}
	s.Features = new(start.agreedFeatures())
	s.FixedDigest = fixedDigest(start.bearer, start.leg)
	s.Reestablishes = false
	s.Replaces = ""
	s.tunnel = start.answer.tunnel
	g.markAccepted(s, start.settings, avps, start.answer)
	if s.up && g.isOutdated(s.record, b, leg) {
		s.needsUpdate = true
	}
}

// noteAgreed takes in the features of the answer to a start.
func (g *gateway) noteAgreed(start *startRequest) {
	agreed := start.agreedFeatures()
	g.mu.Lock()
	defer g.mu.Unlock()
	if start.session.ID == start.sent.ID {
		start.session.ExpectsCellList = false // The answer has settled it.
	}
	if start.answer.conn != g.path.conn {
		return
	}
	if g.lastAgreed == nil && !agreed.has(featureCellList) {
		g.log.Warn("the MBMS-GW takes no cell lists; a bearer is broadcast in the whole of its SAIs")
	}
	g.lastAgreed = &agreed
	g.cellListAgreed = agreed.has(featureCellList)
	g.setHeartbeatAgreed(agreed.has(featureHeartbeat))
}

// agreedFeatures returns none if the gateway has listed none in this Diameter session (TS 29.061 clause 20.7).
func (start *startRequest) agreedFeatures() features {
	switch {
	case start.answer.features != nil:
		return *start.answer.features & ourFeatures
	case start.earlierFeatures != nil:
		return *start.earlierFeatures
	}
	return 0
}

// handleFailedStart returns err, which is for the rules.
func (g *gateway) handleFailedStart(ctx context.Context, start *startRequest, fault model.Fault, err error) error {
	refusedOrNotSent := errors.Is(start.err, errNotSent) || resultOf(start.err) != 0

	s := start.session
	g.mu.Lock()
	if s.ID != start.sent.ID {
		g.mu.Unlock()
		return err
	}
	s.mayExist = start.mayHaveExisted || !refusedOrNotSent
	s.fault = fault
	before := *s
	g.mu.Unlock()

	// What the gateway still has of the session may be the very reason why it refuses.
	if fault != model.Rejected || len(before.sessionsToStop()) == 0 {
		return err
	}
	stopErr := g.stopSessions(ctx, &before)

	g.mu.Lock()
	defer g.mu.Unlock()
	if stopErr == nil && s.ID == before.ID {
		g.prepareNewSession(s)
		s.fault = fault
	}
	return err
}
