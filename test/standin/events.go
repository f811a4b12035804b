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
	if err := subscription.check(c.options.Quirks); err != nil {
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
	s.Subscription.Expires = c.grant(s.Subscription.Expires)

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

// grant returns the expiry of a subscription, for the one that was asked for. Either may be zero.
func (c *Core) grant(asked time.Time) time.Time {
	latest := time.Now().Add(c.options.SubscriptionLifetime).UTC()
	if c.options.SubscriptionLifetime > 0 && (asked.IsZero() || asked.After(latest)) {
		return latest
	}
	return asked
}

func (s Subscription) hasExpired() bool { return !s.Expires.IsZero() && time.Now().After(s.Expires) }

func (c *Core) renew(r call) reply {
	steps, err := decodeStrictly[[]patchStep](r.body)
	replacesExpiry := len(steps) == 1 && steps[0].Op == "replace" && steps[0].Path == "/expiryTime"
	if err != nil || !replacesExpiry {
		return c.rejectMalformed(r, "not a new expiry")
	}
	asked, err := decodeStrictly[time.Time](steps[0].Value)
	if err != nil {
		return c.rejectMalformed(r, err.Error())
	}
	s, _ := c.find(r)
	if s == nil || s.Subscription.URI == "" || s.Subscription.hasExpired() {
		return problem(http.StatusNotFound, "SUBSCRIPTION_NOT_FOUND")
	}
	s.Subscription.Expires = c.grant(asked)
	return answer(http.StatusOK, s.Subscription)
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

// notify sends a report, if it has been subscribed to and the subscription has not expired.
func (c *Core) notify(ctx context.Context, to Subscription, r report) error {
	r.Time = time.Now()
	if !slices.Contains(to.Events, event{Type: r.Type}) || to.hasExpired() {
		return nil
	}
	body := map[string]reports{"eventList": {List: []report{r}, Correlation: to.Correlation}}
	return c.post(ctx, to.URI, encodeJSON(body))
}

// Report sends a delivery status, STARTED or TERMINATED.
func (c *Core) Report(ctx context.Context, s Session, status string) error {
	return c.notify(ctx, s.Subscription, report{Type: deliveryStatus, Status: status})
}

// MoveTunnel gives a session other ingress tunnels, and closes the old ones after the notification.
func (c *Core) MoveTunnel(ctx context.Context, ref int) error {
	c.mu.Lock()
	s := c.sessions[ref]
	if s == nil {
		c.mu.Unlock()
		return errors.New("no such session")
	}
	old := s.flows
	err := c.openIngress(s)
	moved := *s
	c.mu.Unlock()
	defer stopFlows(old)
	if err != nil {
		return err
	}

	change := report{Type: tunnelChange, Tunnels: map[string][]Tunnel{"ingressTunAddr": tunnels(moved.Tunnels)}}
	return c.notify(ctx, moved.Subscription, change)
}

// Drop ends a session, and tells nobody.
func (c *Core) Drop(ref int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.release(c.sessions[ref])
}
