package mbmsgw

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Result codes of RFC 6733 that say that a node is full.
const (
	outOfSpace        = 4002
	resourcesExceeded = 5006
)

var errNotSent = errors.New("not sent")

// ask sends a request about a session. While the path is down it fails at once, and so
// does not hold up the bearer's other legs.
func (g *gateway) ask(ctx context.Context, what action, session string, body []byte) (answer, error) {
	ctx, cancel := context.WithTimeout(ctx, g.settings.Load().Timeout)
	defer cancel()
	conn, err := g.connection(ctx)
	if err != nil {
		g.all.metrics.count(g.name, what, err)
		return answer{}, target.Unreachable(fmt.Errorf("%s: %w", what, err))
	}
	began := time.Now()
	a, err := g.exchange(ctx, conn, what, session, body)
	g.noteOutcome(conn, began, err)
	switch {
	case err == nil:
		return a, nil
	case resultOf(err) == 0:
		return a, target.Unreachable(fmt.Errorf("%s: %w", what, err))
	}
	return a, fmt.Errorf("%s: %w", what, err)
}

// noteOutcome reports a gateway that keeps its connection, and still does not answer.
func (g *gateway) noteOutcome(conn *diameter.Conn, began time.Time, err error) {
	g.mu.Lock()
	defer g.mu.Unlock()
	switch {
	case conn != g.path.conn:
	case err == nil || resultOf(err) != 0:
		g.answered = time.Now()
		g.reports.Reachable(g.name, nil)
	case errors.Is(err, context.DeadlineExceeded):
		signal(g.probe)
		if !g.answered.After(began) {
			g.reports.Reachable(g.name, fmt.Errorf("no answer within %s", g.settings.Load().Timeout))
		}
	}
}

// connection waits only for the first attempt to connect.
func (g *gateway) connection(ctx context.Context) (*diameter.Conn, error) {
	g.mu.Lock()
	tried := g.path.tried
	g.mu.Unlock()
	if tried != nil {
		select {
		case <-tried:
		case <-ctx.Done():
			return nil, fmt.Errorf("%w: %w", errNotSent, errConnecting)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.path.conn == nil || ctx.Err() != nil {
		return nil, fmt.Errorf("%w: %w", errNotSent, noPath(cmp.Or(ctx.Err(), g.path.why)))
	}
	return g.path.conn, nil
}

// noPath does not wrap its cause, whose result code would seem the answer to a request.
func noPath(why error) error { return errors.New("no path to the MBMS-GW: " + why.Error()) }

// exchange sends a Re-Auth-Request. The counter in its answer is that of the gateway
// as it was when it answered, if that is known.
func (g *gateway) exchange(ctx context.Context, conn *diameter.Conn, what action, session string, body []byte) (a answer, err error) {
	defer func() { g.all.metrics.count(g.name, what, err) }()
	confirm := g.all.env.Confirm
	if confirm != nil {
		if err := confirm(ctx); err != nil {
			return a, fmt.Errorf("%w: %w", errNotSent, err)
		}
	}
	g.mu.Lock()
	before := g.counter
	g.mu.Unlock()
	body = diameter.Append(append(diameter.Append(nil, mbms.Action.Uint32(uint32(what))), body...), mbms.RestartCounter.Uint32(g.all.env.Epoch))
	m, err := conn.Request(ctx, g.all.local.ReAuth(session, g.settings.Load().Peer, body))
	if err != nil {
		return a, err
	}
	a = readAnswer(m.Body)
	g.hear(a.counter)
	a.counter = cmp.Or(a.counter, before)
	_, err = m.Result()
	return a, err
}

// resultOf returns the code with which the gateway refused a request, or 0.
func resultOf(err error) uint32 {
	if refusal, refused := errors.AsType[*diameter.Error](err); refused {
		return refusal.Code
	}
	return 0
}

// diagnose puts a failed request in the rules' terms.
func (g *gateway) diagnose(err error) (model.Fault, error) {
	code := resultOf(err)
	switch {
	case code == diameter.TooBusy || code == outOfSpace || code == resourcesExceeded:
		return model.Busy, fmt.Errorf("%w: %w", model.ErrResources, err)
	case code == diameter.AuthorizationRejected:
		return model.Rejected, fmt.Errorf("%w: %w", model.ErrNotAuthorized, err)
	case code/1000 == 3 || code/1000 == 4:
		return model.Busy, err
	case code != 0:
		return model.Rejected, err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.path.fault(), err
}
