package standin

import (
	"cmp"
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
	if c.o.NoSubscription {
		return problem(http.StatusBadRequest, "")
	}
	var body struct {
		AFID string       `json:"afId"`
		Sub  Subscription `json:"subscription"`
	}
	if err := cmp.Or(decodeForNEF(r, &body, &body.AFID), body.Sub.check()); err != nil {
		return c.mistake(r, err.Error())
	}
	for _, s := range c.sessionsOf(body.Sub.Session.TMGI) {
		if !s.LocationDependent || body.Sub.AreaSession == s.areaSession() {
			s.Subscription = body.Sub
			c.subscribed(r, s)
			out := answer(http.StatusCreated, map[string]Subscription{"subscription": s.Subscription})
			out.location = s.Subscription.Self
			return out
		}
	}
	return problem(http.StatusNotFound, "UNKNOWN_MBS_SESSION")
}

// subscribed names a new subscription. A broadcast starts at once, so its report races the answer.
func (c *Core) subscribed(r call, s *Session) {
	if s.Subscription.URI == "" {
		return
	}
	service := map[bool]string{false: "nmbsmf-mbssession", true: "3gpp-mbs-session"}[r.nef]
	s.Subscription.Self = fmt.Sprintf("%s/%s/v1/mbs-sessions/subscriptions/%d", c.root, service, s.Ref)
	select {
	case <-c.closing:
	default:
		to := s.Subscription
		if !c.o.Silent && time.Until(s.Start) <= 0 {
			// The session may be gone by then.
			c.working.Go(func() { _ = c.notify(context.Background(), to, report{Type: deliveryStatus, Status: "STARTED"}) })
		}
	}
}

func (c *Core) unsubscribe(r call) reply {
	s, unknown := c.find(r)
	if s == nil {
		return unknown
	}
	s.Subscription = Subscription{}
	return reply{status: http.StatusNoContent}
}

// notify sends a report, if it has been subscribed to.
func (c *Core) notify(ctx context.Context, to Subscription, r report) error {
	r.Time = time.Now()
	if !slices.Contains(to.Events, event{r.Type}) {
		return nil
	}
	return accepted(c.post(ctx, to.URI, answer(0, map[string]reports{"eventList": {[]report{r}, to.Correlation}})))
}

func accepted(status int, err error) error {
	if err == nil && status != http.StatusNoContent {
		err = fmt.Errorf("the notification got status %d", status)
	}
	return err
}

// Report sends a delivery status, STARTED or TERMINATED.
func (c *Core) Report(ctx context.Context, s Session, status string) error {
	return c.notify(ctx, s.Subscription, report{Type: deliveryStatus, Status: status})
}

// MoveTunnel gives a session another ingress tunnel, and closes the old one once that is known.
func (c *Core) MoveTunnel(ctx context.Context, ref int) error {
	c.mu.Lock()
	s := c.sessions[ref]
	if s == nil {
		c.mu.Unlock()
		return errors.New("no such session")
	}
	old := s.flow
	err := c.connect(s)
	moved := *s
	c.mu.Unlock()
	defer old.stop()
	return cmp.Or(err, c.notify(ctx, moved.Subscription, report{Type: tunnelChange, Tunnels: map[string][]Tunnel{"ingressTunAddr": tunnels(moved.Ingress)}}))
}

// Drop ends a session, and tells nobody.
func (c *Core) Drop(ref int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.release(c.sessions[ref])
}
