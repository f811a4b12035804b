package mb2server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

const (
	noticesPerMessage = 256
	answerTimeout     = 5 * time.Second
	// maxRefusals is how often the AS may refuse a notification with a permanent failure before
	// it is dropped, so that it does not block those behind it.
	maxRefusals = 5
	// firstPermanentFailure is where that class of result codes begins (RFC 6733 section 7.1.5).
	firstPermanentFailure = 5000
)

// resend is the pause before a notification that has failed is sent again.
var resend = backoff.Policy{First: time.Second, Longest: 30 * time.Second}

var errNoRoute = errors.New("no connection leads to the AS")

// notifier sends one AS its notifications and heartbeats, one at a time, and watches the path to it.
type notifier struct {
	*Server
	term *Term
	as   *client

	// batch holds the notices that are being delivered.
	batch []model.Notice
	// unanswered is the request that carried the batch, if it may have arrived.
	unanswered *diameter.Message
	// failures counts the attempts in a row that have failed, and refusals those that the AS refused.
	failures, refusals int

	pathWorkedAt, lastHeartbeat time.Time
}

func (n *notifier) run(ctx context.Context) {
	posted := n.term.Outbox.Posted(n.as.owner)
	interval := n.pathCheckInterval()
	pathCheck := time.NewTicker(interval)
	defer pathCheck.Stop()

	// While resendDue is set, new notices wait behind the batch that has failed.
	var resendDue <-chan time.Time
	for ctx.Err() == nil {
		configured := n.pathCheckInterval()
		if configured != interval {
			interval = configured
			pathCheck.Reset(interval)
		}
		if resendDue == nil {
			// Without a route there is no need for a timer, since a new connection wakes the notifier.
			err := n.deliverAll(ctx)
			if err != nil && !errors.Is(err, errNoRoute) {
				resendDue = time.After(resend.Delay(n.failures))
			}
		}

		select {
		case <-posted:
		case <-n.as.wakeNotifier:
			resendDue = nil
		case <-resendDue:
			resendDue = nil
		case <-pathCheck.C:
			n.checkPath(ctx)
		case <-ctx.Done():
		}
	}
}

// deliverAll sends notices until none is left, or a batch fails.
func (n *notifier) deliverAll(ctx context.Context) error {
	for ctx.Err() == nil {
		// A restart comes first, since it makes the notices void.
		err := n.applyRestart(ctx)
		if err == nil && !n.chooseBatch(ctx) {
			return nil
		}
		if err == nil {
			err = n.deliverBatch(ctx)
		}
		if errors.Is(err, errNoRoute) {
			return err
		}
		if err != nil {
			n.failures++
			if n.failures == 1 && ctx.Err() == nil {
				n.log.Warn("notification not delivered; will try again", "peer", n.as.host, "why", err)
			}
			return err
		}
		n.failures = 0
		n.refusals = 0
	}
	return nil
}

// applyRestart releases what the AS held before a restart. It looks at the AS's connection too, which
// may be older than this msfc's term.
func (n *notifier) applyRestart(ctx context.Context) error {
	n.term.Peers.noteConnection(n.as.owner, n.node.Conn(n.as.host))
	_, err := n.term.Peers.update(ctx, n.as.owner, func(*model.Peer) {})
	if err != nil {
		return fmt.Errorf("cannot release what the AS held before its restart: %w", err)
	}
	return nil
}

// chooseBatch reports whether there is anything to deliver. It keeps a batch that may have
// arrived, so that the AS can recognize the retransmission.
func (n *notifier) chooseBatch(ctx context.Context) bool {
	waiting := n.term.Outbox.Notices(n.as.owner, noticesPerMessage)
	if len(waiting) == 0 {
		return false
	}
	if n.unanswered == nil || !startsWith(waiting, n.batch) {
		n.unanswered = nil
		n.batch = waiting
		n.as.inFlight.wait(ctx)
	}
	return true
}

func startsWith(all, first []model.Notice) bool {
	sameSerial := func(a, b model.Notice) bool { return a.Serial == b.Serial }
	return len(all) >= len(first) && slices.EqualFunc(all[:len(first)], first, sameSerial)
}

// deliverBatch takes the batch out of the outbox once the AS has accepted it, or keeps refusing it.
func (n *notifier) deliverBatch(ctx context.Context) error {
	if err := n.sendBatch(ctx); err != nil {
		refusal, refused := errors.AsType[*diameter.Error](err)
		if !refused || refusal.Code < firstPermanentFailure {
			return err
		}
		// The count goes on if the store then fails to drop the notices.
		n.refusals++
		if n.refusals < maxRefusals {
			return err
		}
		n.log.Error("notifications dropped: the AS keeps refusing them",
			"peer", n.as.host, "count", len(n.batch), "why", err)
	}
	return n.term.Outbox.Delivered(n.batch)
}

// sendBatch sends the batch, as a retransmission if it may have arrived before.
func (n *notifier) sendBatch(ctx context.Context) error {
	notification := notificationOf(n.batch, n.as.config().ExtendedEvents)
	if len(notification.Expired) == 0 && len(notification.Events) == 0 {
		return nil
	}
	conn := n.route(n.failures)
	if conn == nil {
		return errNoRoute
	}
	request, err := n.newNotificationRequest(notification, priorityOf(n.batch, n.as.config().ExtendedEvents))
	if err != nil {
		return err
	}
	if n.unanswered != nil {
		request = n.unanswered.Retransmission()
	}

	answered, err := n.send(ctx, conn, request)
	n.unanswered = request
	if answered {
		n.unanswered = nil
	}
	result := "delivered"
	if err != nil {
		result = "failed"
	}
	n.metrics.notifications.WithLabelValues(result).Inc()
	return err
}

func (n *notifier) newNotificationRequest(notification mb2.Notification, priority uint8) (*diameter.Message, error) {
	notification.RestartCounter = &n.epoch
	body, err := notification.MarshalBinary()
	peer := n.term.Peers.Get(n.as.owner)
	to := diameter.Identity{Host: cmp.Or(peer.Host, n.as.host), Realm: cmp.Or(peer.Realm, n.identity.Realm)}
	return n.local.Request(mb2.CommandNotification, to, priority, body), err
}

// route picks a connection: the AS's own, then the agent that it used last, then its other agents.
// Each further attempt takes the next. It returns nil if there is none.
func (n *notifier) route(attempt int) *diameter.Conn {
	_, lastNeighbour := n.as.lastContact()
	hosts := append([]string{n.as.host, lastNeighbour}, n.as.config().Via...)
	var conns []*diameter.Conn
	for _, host := range hosts {
		conn := n.node.Conn(host)
		if conn != nil && !slices.Contains(conns, conn) {
			conns = append(conns, conn)
		}
	}
	if len(conns) == 0 {
		return nil
	}
	return conns[attempt%len(conns)]
}

// send sends a request, and reports whether the AS itself answered.
func (n *notifier) send(ctx context.Context, conn *diameter.Conn, request *diameter.Message) (bool, error) {
	requestCtx, cancel := context.WithTimeout(ctx, answerTimeout)
	defer cancel()
	if err := n.term.Confirm(requestCtx); err != nil {
		return false, err
	}
	message, err := conn.Request(requestCtx, request)
	if err != nil {
		n.as.unanswered.Add(1)
		return false, err
	}

	from, resultErr := message.Result()
	neighbour := diameter.Fold(conn.Peer.Host)
	if neighbour != n.as.host && !n.isAnswerOfAS(from, resultErr) {
		n.as.unanswered.Add(1)
		// The error is not wrapped: whatever an agent answers, the AS has refused nothing.
		return false, fmt.Errorf("%s answered in place of the AS: %s", from.Host, fmt.Sprint(resultErr))
	}
	n.as.noteHeard(neighbour)

	n.noteRestartInfo(n.term, n.as, conn, message)
	return true, resultErr
}

// isAnswerOfAS reports whether an answer that an agent has brought is from the AS. The AS's alias may be the
// agent's own name, under which the agent also reports that it cannot deliver a request.
func (n *notifier) isAnswerOfAS(from diameter.Identity, resultErr error) bool {
	host := diameter.Fold(from.Host)
	if host == n.as.host {
		return true
	}
	refusal, refused := errors.AsType[*diameter.Error](resultErr)
	mayBeOfAgent := refused && refusal.IsProtocolError()
	return host != "" && host == n.term.Peers.Get(n.as.owner).Alias && !mayBeOfAgent
}
