package mb2server

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// pathCheckInterval is the time between two calls of checkPath.
func (n *notifier) pathCheckInterval() time.Duration {
	current := n.settings()
	interval := time.Minute
	for _, period := range []time.Duration{n.heartbeatPeriod(), current.PathFailure} {
		if period > 0 {
			interval = min(interval, period/4)
		}
	}
	return interval
}

// checkPath sends a heartbeat if one is due, and takes away the TMGIs of an AS that
// has been out of reach for too long (TS 23.007 clause 29).
func (n *notifier) checkPath(ctx context.Context) {
	current := n.settings()
	period := n.heartbeatPeriod()
	usesHeartbeats := period > 0 && n.term.Peers.Get(n.as.owner).Heartbeat
	if usesHeartbeats && n.as.silence() >= period && time.Since(n.lastHeartbeat) >= period {
		n.lastHeartbeat = time.Now()
		n.sendHeartbeat(ctx)
	}

	// The AS's own connection has a watchdog. Behind an agent only heartbeats can tell whether the
	// AS is there, and without them the connection to the agent has to do.
	isConnected := n.node.Conn(n.as.host) != nil
	if isConnected || (!usesHeartbeats && n.route(0) != nil) {
		n.pathWorkedAt = time.Now()
	}

	outOfReach := min(time.Since(n.pathWorkedAt), n.as.silence())
	if current.PathFailure != 0 && outOfReach >= current.PathFailure {
		n.revokeTMGIs(ctx, current.PathFailure)
	}
}

func (n *notifier) revokeTMGIs(ctx context.Context, after time.Duration) {
	held := len(n.term.Rules.Held(n.as.owner))
	if held == 0 {
		return
	}
	n.log.Warn("path failure: releasing the peer's TMGIs", "peer", n.as.host, "tmgis", held, "after", after)
	if err := n.term.Rules.Revoke(ctx, n.as.owner); err != nil {
		n.log.Error("cannot release the peer's TMGIs; will try again", "peer", n.as.host, "error", err)
	}
}

// sendHeartbeat tries each route to the AS until one answers.
func (n *notifier) sendHeartbeat(ctx context.Context) {
	for attempt := 0; attempt <= len(n.as.config().Via); attempt++ {
		conn := n.route(attempt)
		triedAll := attempt > 0 && conn == n.route(0)
		if conn == nil || triedAll {
			return
		}
		answered, err := n.sendHeartbeatOn(ctx, conn)
		if answered {
			return
		}
		n.log.Debug("heartbeat not answered", "peer", n.as.host, "why", err)
	}
}

// sendHeartbeatOn sends a notification that has only our Restart-Counter.
func (n *notifier) sendHeartbeatOn(ctx context.Context, conn *diameter.Conn) (answered bool, err error) {
	request, err := n.newNotificationRequest(mb2.Notification{}, diameter.DefaultPriority)
	if err != nil {
		return false, err
	}
	return n.send(ctx, conn, request)
}
