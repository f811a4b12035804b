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

// The result codes of RFC 6733 which say that a node is full.
const (
	resultOutOfSpace        = 4002
	resultResourcesExceeded = 5006
)

// The experimental results of SGmb (TS 29.061 clauses 17.8 and 20.6) that need more than their class.
const (
	resultOutOfResources = 4121
	resultStopIndication = 5121
	resultServiceArea    = 5123
)

// delayedStartTimeout is how long the answer to a delayed start may take. An eNB may first wait for its
// next MCCH modification period, of up to 10.24 s, and GTP-C may have to repeat the request to the MME.
const delayedStartTimeout = 30 * time.Second

var (
	errNotSent = errors.New("not sent")
	errNoMME   = fmt.Errorf("no MME has confirmed it within %s", delayedStartTimeout)
)

// request sends a request about a session. While the path is down it fails at once, and so
// does not hold up the bearer's other legs.
func (g *gateway) request(ctx context.Context, what action, sessionID string, body []byte) (reAuthAnswer, error) {
	current := g.settings.Load()
	timeout := current.Timeout
	waitsForMMEs := what == actionStart && current.DelayedStart
	if waitsForMMEs {
		timeout = delayedStartTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := g.connection(ctx)
	if err != nil {
		g.driver.metrics.countRequest(g.name, what, err)
		return reAuthAnswer{}, target.Unreachable(fmt.Errorf("%s: %w", what, err))
	}

	// The connection that was waited for may have shown a restart.
	if what == actionUpdate && !g.knows(sessionID) {
		return reAuthAnswer{}, errSessionEnded
	}

	began := time.Now()
	answer, err := g.reAuth(ctx, conn, what, sessionID, body)
	if waitsForMMEs && errors.Is(err, context.DeadlineExceeded) {
		// It may be the MMEs that are silent, so this says nothing of the gateway.
		return answer, target.Unreachable(fmt.Errorf("%s: %w", what, errNoMME))
	}
	g.reportOutcome(conn, began, err)
	switch {
	case err == nil:
		return answer, nil
	case resultOf(err) == 0:
		return answer, target.Unreachable(fmt.Errorf("%s: %w", what, err))
	}
	return answer, fmt.Errorf("%s: %w", what, err)
}

func (g *gateway) knows(sessionID string) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.bySessionID[sessionID] != nil
}

// reportOutcome tells delivery whether a gateway that keeps its connection also answers.
func (g *gateway) reportOutcome(conn *diameter.Conn, began time.Time, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if conn != g.path.conn {
		return
	}
	switch {
	case err == nil || resultOf(err) != 0:
		g.lastAnswer = time.Now()
		g.reports.Reachable(g.name, nil)
	case errors.Is(err, context.DeadlineExceeded):
		g.heartbeatNow.Notify()
		if !g.lastAnswer.After(began) && !g.path.silent {
			g.path.unanswered = fmt.Errorf("the last request had no answer within %s", g.settings.Load().Timeout)
			g.reports.Reachable(g.name, g.path.unanswered)
		}
	}
}

// connection waits only for the first attempt to connect.
func (g *gateway) connection(ctx context.Context) (*diameter.Conn, error) {
	g.mu.Lock()
	firstAttempt := g.path.firstAttempt
	g.mu.Unlock()
	if firstAttempt != nil {
		select {
		case <-firstAttempt:
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", errNotSent, errConnecting)
		}
	}

	g.mu.Lock()
	defer g.mu.Unlock()
	if err := ctx.Err(); err != nil {
		return nil, fmt.Errorf("%w: %w", errNotSent, noPathError(err))
	}
	if g.path.conn == nil {
		return nil, fmt.Errorf("%w: %w", errNotSent, noPathError(g.path.downReason))
	}
	return g.path.conn, nil
}

// noPathError does not wrap its cause, whose result code would be taken for the answer to a request.
func noPathError(cause error) error { return errors.New("no path to the MBMS-GW: " + cause.Error()) }

// reAuth sends a Re-Auth-Request.
func (g *gateway) reAuth(
	ctx context.Context, conn *diameter.Conn, what action, sessionID string, avps []byte,
) (answer reAuthAnswer, err error) {
	defer func() { g.driver.metrics.countRequest(g.name, what, err) }()
	confirm := g.driver.env.Confirm
	if confirm != nil {
		if err := confirm(ctx); err != nil {
			return reAuthAnswer{}, fmt.Errorf("%w: %w", errNotSent, err)
		}
	}
	g.mu.Lock()
	knownBefore := g.restartInfo
	g.mu.Unlock()

	body := slices.Concat(what.avp(), avps)
	request := g.driver.local.ReAuth(sessionID, g.settings.Load().Peer, body)
	message, err := conn.Request(ctx, request)
	if err != nil {
		return reAuthAnswer{}, err
	}

	answer = decodeAnswer(message.Body)
	reported := message.RestartInfo()
	answer.conn = conn
	answer.restartInfo, _ = knownBefore.Update(reported)
	g.noteReceived(conn, reported)
	_, err = message.Result()
	return answer, err
}

// restartCounterAVP returns our own Restart-Counter, encoded.
func (d *Driver) restartCounterAVP() []byte {
	return diameter.Append(nil, mbms.RestartCounter.Uint32(d.env.Epoch))
}

// restartCounterFor returns our Restart-Counter if a session may have it (TS 29.061 table 20.5a.1).
func (d *Driver) restartCounterFor(r record) []byte {
	if !r.mayUse(featureHeartbeat) {
		return nil
	}
	return d.restartCounterAVP()
}

// resultOf returns the code with which the gateway refused a request, or 0.
func resultOf(err error) uint32 {
	if refusal, refused := errors.AsType[*diameter.Error](err); refused {
		return refusal.Code
	}
	return 0
}

// isUnknownSession reports whether the gateway has said that it does not have a session.
func isUnknownSession(err error) bool {
	code := resultOf(err)
	return code == diameter.UnknownSession || code == resultStopIndication
}

func isPermanentFailure(err error) bool { return resultOf(err)/1000 == 5 }

// diagnose returns the fault of a request that failed, and adds the reason that the rules know to its error.
func (g *gateway) diagnose(err error) (model.Fault, error) {
	code := resultOf(err)
	isProtocolError := code/1000 == 3
	isTransientFailure := code/1000 == 4
	fullResults := []uint32{diameter.TooBusy, resultOutOfSpace, resultOutOfResources, resultResourcesExceeded}
	switch {
	case slices.Contains(fullResults, code):
		return model.Busy, fmt.Errorf("%w: %w", model.ErrResources, err)
	case code == diameter.AuthorizationRejected:
		return model.Rejected, fmt.Errorf("%w: %w", model.ErrNotAuthorized, err)
	case code == resultServiceArea:
		return model.Rejected, fmt.Errorf("%w: %w", model.ErrUnknownArea, err)
	case isProtocolError || isTransientFailure || errors.Is(err, errNoMME):
		return model.Busy, err
	case code != 0 || errors.Is(err, model.ErrUnknownArea):
		return model.Rejected, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.path.fault(), err
}
