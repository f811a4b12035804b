package mb2server

import (
	"context"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
)

// watchPath sends a heartbeat if one is due, and takes away the TMGIs of an AS that
// has been out of reach for too long (TS 23.007 clause 29).
func (n *notifier) watchPath(ctx context.Context) {
	o := n.now()
	beats := o.Heartbeat > 0 && n.Term.Peers.Get(n.as.owner).Heartbeat
	if beats && time.Since(n.as.lastHeard()) >= o.Heartbeat && time.Since(n.asked) >= o.Heartbeat {
		n.asked = time.Now()
		n.beat(ctx)
	}
	// A connection of its own has a watchdog. Behind an agent, only heartbeats could tell.
	if n.node.Conn(n.as.Host) != nil || !beats && n.route(0) != nil {
		n.alive = time.Now()
	}
	if o.PathFailure == 0 || min(time.Since(n.alive), time.Since(n.as.lastHeard())) < o.PathFailure {
		return
	}
	held := len(n.Rules.Held(n.as.owner))
	if held > 0 {
		n.o.Log.Warn("path failure: releasing the peer's TMGIs", "peer", n.as.Host, "tmgis", held, "after", o.PathFailure)
		if err := n.Rules.Revoke(ctx, n.as.owner); err != nil {
			n.o.Log.Error("cannot release the peer's TMGIs; will try again", "peer", n.as.Host, "error", err)
		}
	}
}

// beat tries each way to the AS until one answers.
func (n *notifier) beat(ctx context.Context) {
	for attempt := 0; ; attempt++ {
		conn := n.route(attempt)
		if conn == nil || attempt > len(n.as.terms().Via) || attempt > 0 && conn == n.route(0) {
			return
		}
		request, err := n.request(mb2.Notification{})
		if err == nil {
			var answered bool
			answered, err = n.exchange(ctx, conn, request)
			if answered {
				return
			}
		}
		n.o.Log.Debug("heartbeat not answered", "peer", n.as.Host, "why", err)
	}
}

func (as *client) lastHeard() time.Time {
	as.mu.Lock()
	defer as.mu.Unlock()
	return as.heard
}
