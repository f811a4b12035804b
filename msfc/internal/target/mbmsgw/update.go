package mbmsgw

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Update implements [target.Network]. It is no error if the gateway has lost the session, or if the
// change needs a new session: the leg is then observed as not open.
func (g *gateway) Update(ctx context.Context, b model.Bearer, leg model.Leg) error {
	current := g.settings.Load()
	g.mu.Lock()
	s := g.sessionOf(b.ID, leg)
	s.awaitsRetry = true
	before := *s
	g.mu.Unlock()
	if !before.up {
		return nil
	}

	avps, err := current.sessionAVPs(b, leg, before.record)
	if err != nil {
		return fmt.Errorf("update: %w", err)
	}
	if fixedDigest(b, leg) != before.FixedDigest {
		return g.stopForChange(ctx, s, &before)
	}

	transferStart := current.transferStart(b, time.Now())
	// The time to the data transfer is 0 in every update (TS 29.061 clause 20.4.1).
	times := slices.Concat(timeToDataAVP(0), transferStart.avp(avpDataStart))
	body := slices.Concat(avps, times, g.driver.restartCounterFor(before.record))
	answer, err := g.request(ctx, actionUpdate, before.ID, body)
	if err != nil {
		return g.handleFailedUpdate(s, &before, digest(avps), err)
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if s.ID == before.ID {
		s.TransferStart = transferStart
		g.markAccepted(s, current, avps, answer)
	}
	return nil
}

// stopForChange stops a session that no update can make into the desired one. The rules then open the leg again.
func (g *gateway) stopForChange(ctx context.Context, s, before *session) error {
	err := g.stopSessions(ctx, before)
	var fault model.Fault
	if err != nil {
		fault, err = g.diagnose(err)
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case s.ID != before.ID:
		return nil
	case err == nil:
		g.prepareNewSession(s)
		return nil
	case fault == model.Rejected && before.evidence == noEvidence:
		g.prepareReplacement(s)
		return nil
	}
	s.fault = fault
	return err
}

// handleFailedUpdate returns the error for the rules, or nil if the session is to be re-established.
func (g *gateway) handleFailedUpdate(s, before *session, sentDigest string, updateErr error) error {
	fault, err := g.diagnose(updateErr)
	// TS 23.007 clause 17A.1 names no result for an update of an unknown session. So a refusal is taken
	// for that too, unless the session is known to be there and the gateway may object to the change.
	changesNothing := sentDigest == before.Digest || before.isOfFirstRelease() && before.needsUpdate
	mayBeLost := before.evidence == noEvidence && resultOf(updateErr) != resultServiceArea

	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case s.ID != before.ID:
		return nil
	case isUnknownSession(updateErr):
		g.foundLost++
		g.prepareReestablishment(s)
		return nil
	case fault == model.Rejected && (changesNothing || mayBeLost):
		g.foundLost++
		g.prepareReplacement(s)
		return nil
	}
	s.fault = fault
	return err
}

// prepareReplacement is for a session that the gateway has probably lost. If it has not, it must still take the
// re-establishment in that session's place (TS 23.007 clause 20.2.3.3). It needs g.mu.
func (g *gateway) prepareReplacement(s *session) {
	replaced := s.ID
	g.prepareReestablishment(s)
	s.Replaces = replaced
}

// markAccepted records a start or an update that has succeeded. It needs g.mu.
func (g *gateway) markAccepted(s *session, sentWith *settings, avps []byte, answer reAuthAnswer) {
	s.record = s.withRestartInfo(answer.restartInfo)
	s.Host = sentWith.peerHost()
	s.Origin = g.driver.local.Host
	s.Digest = digest(avps)

	s.up = true
	s.needsUpdate = false
	s.awaitsRetry = false
	s.fault = ""
	if answer.tunnel.IsValid() {
		s.tunnel = answer.tunnel
	}

	// The gateway may have restarted since it answered.
	s.evidence = noEvidence
	if answer.conn == g.path.conn {
		s.evidence = accepted
	}
	g.compareWithGateway(s)
}
