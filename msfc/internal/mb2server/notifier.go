package mb2server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/mb2"
)

const (
	noticesPerMessage = 256
	answerTime        = 5 * time.Second
	firstResend       = time.Second
	lastResend        = 30 * time.Second
	// maxRefusals is how often the AS may refuse a notification for good before it is
	// dropped, so that it does not block those behind it.
	maxRefusals = 5
)

var errAway = errors.New("no connection leads to the AS")

// notifier sends one AS its notifications and heartbeats, one at a time, and
// watches the path to it.
type notifier struct {
	*Server
	*Term
	as *client

	// unanswered is the request that carried notices, if it may have arrived.
	unanswered *diameter.Message
	notices    []model.Notice
	failures   int
	refusals   int
	// alive is when the path was last known to work, and asked when it was last tested.
	alive, asked time.Time
}

func (n *notifier) run(ctx context.Context) {
	posted := n.Outbox.Posted(n.as.owner)
	look := n.pace()
	ticker := time.NewTicker(look)
	defer ticker.Stop()
	var resend <-chan time.Time
	for ctx.Err() == nil {
		pace := n.pace()
		if pace != look {
			look = pace
			ticker.Reset(look)
		}
		if resend == nil {
			err := n.deliver(ctx)
			if err != nil && !errors.Is(err, errAway) {
				resend = time.After(min(firstResend<<min(n.failures-1, 8), lastResend))
			}
		}
		select {
		case <-posted:
		case <-n.as.reachable:
			resend = nil
		case <-resend:
			resend = nil
		case <-ticker.C:
			n.watchPath(ctx)
		case <-ctx.Done():
		}
	}
}

// pace is the time between two looks at the path.
func (n *notifier) pace() time.Duration {
	look := time.Minute
	for _, period := range []time.Duration{n.now().Heartbeat, n.now().PathFailure} {
		if period > 0 {
			look = min(look, period/4)
		}
	}
	return look
}

// deliver sends notices until none is left or one is not taken.
func (n *notifier) deliver(ctx context.Context) error {
	for ctx.Err() == nil {
		waiting := n.Outbox.Notices(n.as.owner, noticesPerMessage)
		if len(waiting) == 0 {
			return nil
		}
		if n.unanswered == nil || !startsWith(waiting, n.notices) {
			n.unanswered = nil
			n.notices = waiting
			n.as.answering.await(ctx)
		}
		err := n.notify(ctx)
		refusal, ok := errors.AsType[*diameter.Error](err)
		if ok && refusal.Code >= 5000 {
			n.refusals++
			// The count goes on if the store then fails to drop them.
			if n.refusals >= maxRefusals {
				n.o.Log.Error("notifications dropped: the AS keeps refusing them", "peer", n.as.Host, "count", len(n.notices), "why", err)
				err = nil
			}
		}
		if err == nil {
			err = n.Outbox.Delivered(n.notices)
		}
		if errors.Is(err, errAway) {
			return err
		}
		if err != nil {
			n.failures++
			if n.failures == 1 && ctx.Err() == nil {
				n.o.Log.Warn("notification not delivered; will try again", "peer", n.as.Host, "why", err)
			}
			return err
		}
		n.failures = 0
		n.refusals = 0
	}
	return nil
}

func startsWith(all, first []model.Notice) bool {
	return len(all) >= len(first) && slices.EqualFunc(all[:len(first)], first, func(a, b model.Notice) bool { return a.Serial == b.Serial })
}

// notify sends n.notices, as a retransmission if they may have arrived before.
func (n *notifier) notify(ctx context.Context) error {
	news := n.as.notification(n.notices)
	if len(news.Expired)+len(news.Events) == 0 {
		return nil
	}
	conn := n.route(n.failures)
	if conn == nil {
		return errAway
	}
	request, err := n.request(news)
	if err != nil {
		return err
	}
	if n.unanswered != nil {
		request = n.unanswered.Again()
	}
	answered, err := n.exchange(ctx, conn, request)
	n.unanswered = request
	if answered {
		n.unanswered = nil
	}
	n.metrics.notifications.WithLabelValues(map[bool]string{true: "delivered", false: "failed"}[err == nil]).Inc()
	return err
}

func (n *notifier) request(news mb2.Notification) (*diameter.Message, error) {
	news.RestartCounter = &n.o.Epoch
	body, err := news.MarshalBinary()
	peer := n.Term.Peers.Get(n.as.owner)
	to := diameter.Identity{Host: cmp.Or(peer.Host, n.as.Host), Realm: cmp.Or(peer.Realm, n.o.Realm)}
	return n.local.Request(mb2.CommandNotification, to, diameter.DefaultPriority, body), err
}

// route picks a connection: the AS's own, then the agent that it used last. Each
// further attempt takes the next.
func (n *notifier) route(attempt int) *diameter.Conn {
	n.as.mu.Lock()
	last := n.as.neighbour
	n.as.mu.Unlock()
	var conns []*diameter.Conn
	for _, host := range append([]string{n.as.Host, last}, n.as.terms().Via...) {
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

// exchange sends a request, and reports whether the AS itself answered.
func (n *notifier) exchange(ctx context.Context, conn *diameter.Conn, request *diameter.Message) (answered bool, err error) {
	patient, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	if err := n.Confirm(patient); err != nil {
		return false, err
	}
	m, err := conn.Request(patient, request)
	if err != nil {
		return false, err
	}
	from, err := m.Result()
	neighbour := diameter.Fold(conn.Peer.Host)
	if neighbour != n.as.Host && diameter.Fold(from.Host) != n.as.Host {
		// Not wrapped: whatever an agent answers, the AS has refused nothing.
		return false, fmt.Errorf("%s answered in place of the AS: %s", from.Host, fmt.Sprint(err))
	}
	n.as.hear(neighbour)
	var answer mb2.NotificationAnswer
	if answer.UnmarshalBinary(m.Body) == nil && answer.RestartCounter != nil {
		_, greeted := n.Term.Peers.update(ctx, n.as.owner, func(p *model.Peer) {
			p.Restarts = *answer.RestartCounter
			p.Counted = true
		})
		err = errors.Join(err, greeted)
	}
	return true, err
}

// notification words notices for the AS.
func (as *client) notification(notices []model.Notice) (news mb2.Notification) {
	for _, notice := range notices {
		event := mb2.BearerEvent{TMGI: notice.TMGI, Flow: notice.Flow, Event: mb2.EventTerminated}
		switch {
		case notice.Event == model.Expired:
			news.Expired = append(news.Expired, notice.TMGI)
			continue
		case notice.Event == model.Activated && !as.terms().ExtendedEvents:
			continue
		case !as.terms().ExtendedEvents:
		case len(notice.Results) > 0:
			event.Event, event.Protocols = mb2.EventUserPlane, finalResults(notice.Results)
		case notice.Event == model.Activated:
			event.Event = mb2.EventActivated
		case notice.Event == model.ActivationFailed:
			event.Event, event.Diagnostic = mb2.EventActivationFailed, diagnosticOf(notice)
		default:
			event.Diagnostic = diagnosticOf(notice)
		}
		news.Events = append(news.Events, event)
	}
	return news
}
