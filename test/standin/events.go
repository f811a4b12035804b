package standin

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"
)

const (
	tmgiExpiry     = "MBS_REL_TMGI_EXPIRY"
	deliveryStatus = "BROADCAST_DELIVERY_STATUS"
	tunnelChange   = "INGRESS_TUNNEL_ADD_CHANGE"
)

type report struct {
	Type    string              `json:"eventType"`
	Time    time.Time           `json:"timeStamp"`
	Status  string              `json:"broadcastDelStatus,omitempty"`
	Tunnels map[string][]Tunnel `json:"ingressTunAddrInfo,omitempty"`
}

type reports struct {
	List        []report `json:"eventReportList"`
	Correlation string   `json:"notifyCorrelationId"`
}

func (c *Core) subscribe(r call) reply {
	if c.options.NoSubscription {
		return problem(http.StatusBadRequest, "")
	}
	var body struct {
		AFID         string       `json:"afId"`
		Subscription Subscription `json:"subscription"`
	}
	if err := decodeBody(r, &body, &body.AFID); err != nil {
		return c.rejectMalformed(r, err.Error())
	}
	subscription := body.Subscription
	if err := subscription.check(); err != nil {
		return c.rejectMalformed(r, err.Error())
	}

	for _, s := range c.sessionsOf(subscription.Session.TMGI) {
		if s.LocationDependent && subscription.AreaSession != s.areaSession() {
			continue
		}
		s.Subscription = subscription
		c.confirmSubscription(r, s)
		created := answer(http.StatusCreated, map[string]Subscription{"subscription": s.Subscription})
		created.location = s.Subscription.Self
		return created
	}
	return problem(http.StatusNotFound, "UNKNOWN_MBS_SESSION")
}

// confirmSubscription gives a session's new subscription its URI. A broadcast starts at once,
// so the report that says so races the answer.
func (c *Core) confirmSubscription(r call, s *Session) {
	if s.Subscription.URI == "" {
		return
	}
	service := "nmbsmf-mbssession"
	if r.nef {
		service = "3gpp-mbs-session"
	}
	s.Subscription.Self = fmt.Sprintf("%s/%s/v1/mbs-sessions/subscriptions/%d", c.root, service, s.Ref)

	startsLater := time.Until(s.Start) > 0
	if c.isClosing() || c.options.Silent || startsLater {
		return
	}
	subscription := s.Subscription
	c.goroutines.Go(func() {
		// The report may be refused, since the session may be gone by then.
		_ = c.notify(context.Background(), subscription, report{Type: deliveryStatus, Status: "STARTED"})
	})
}

func (c *Core) isClosing() bool {
	select {
	case <-c.closing:
		return true
	default:
		return false
	}
}

func (c *Core) unsubscribe(r call) reply {
	s, notFound := c.find(r)
	if s == nil {
		return notFound
	}
	s.Subscription = Subscription{}
	return reply{status: http.StatusNoContent}
}

// notify sends a report, if it has been subscribed to.
func (c *Core) notify(ctx context.Context, to Subscription, r report) error {
	r.Time = time.Now()
	if !slices.Contains(to.Events, event{Type: r.Type}) {
		return nil
	}
	body := map[string]reports{"eventList": {List: []report{r}, Correlation: to.Correlation}}
	return c.post(ctx, to.URI, encodeJSON(body))
}

// Report sends a delivery status, STARTED or TERMINATED.
func (c *Core) Report(ctx context.Context, s Session, status string) error {
	return c.notify(ctx, s.Subscription, report{Type: deliveryStatus, Status: status})
}

// MoveTunnel gives a session another ingress tunnel, and closes the old one after the notification.
func (c *Core) MoveTunnel(ctx context.Context, ref int) error {
	c.mu.Lock()
	s := c.sessions[ref]
	if s == nil {
		c.mu.Unlock()
		return errors.New("no such session")
	}
	old := s.flow
	err := c.openIngress(s)
	moved := *s
	c.mu.Unlock()
	defer old.stop()
	if err != nil {
		return err
	}

	change := report{Type: tunnelChange, Tunnels: map[string][]Tunnel{"ingressTunAddr": tunnels(moved.Ingress)}}
	return c.notify(ctx, moved.Subscription, change)
}

// Drop ends a session, and tells nobody.
func (c *Core) Drop(ref int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.release(c.sessions[ref])
}
