package core

import (
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"strconv"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// The callbacks. Each ends in a secret that only the core was given.
const (
	sessionsPath = "/msf-notify/v1/sessions/"
	tmgisPath    = "/msf-notify/v1/tmgis/"
)

// storeTime is how long the answer to a notification waits for it to be stored.
const storeTime = time.Second

type notification struct {
	Events reportsJSON `json:"eventList"`
	// TMGIs is what a NEF says has expired.
	TMGIs []tmgiJSON `json:"tmgis"`
}

func (c *Cores) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+sessionsPath+"{token}", c.callback((*Target).sessionCallback))
	mux.HandleFunc("POST "+tmgisPath+"{token}", c.callback((*Target).tmgiCallback))
	mux.HandleFunc("/", func(w http.ResponseWriter, _ *http.Request) { c.answer(w, http.StatusNotFound, "no such callback") })
	return mux
}

// receiver takes a notification with t.mu. It returns the bearer that it concerns, if there is one.
type receiver func(notification) (id model.ID, ofBearer bool)

// callback reads a body only from a caller that has the secret.
func (c *Cores) callback(find func(*Target, string) receiver) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, t := range c.list() {
			t.mu.Lock()
			receive := find(t, r.PathValue("token"))
			t.mu.Unlock()
			if receive != nil {
				c.receive(w, r, t, receive)
				return
			}
		}
		c.answer(w, http.StatusNotFound, "no such callback")
	}
}

func (c *Cores) receive(w http.ResponseWriter, r *http.Request, t *Target, receive receiver) {
	var n notification
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, sbi.MaxBody))
	if _, long := errors.AsType[*http.MaxBytesError](err); long {
		c.answer(w, http.StatusRequestEntityTooLarge, "the limit is "+strconv.Itoa(sbi.MaxBody)+" octets")
		return
	}
	if err != nil || json.Unmarshal(body, &n) != nil || len(n.Events.Reports)+len(n.TMGIs) == 0 {
		c.answer(w, http.StatusBadRequest, "want JSON with eventList.eventReportList or tmgis")
		return
	}
	t.mu.Lock()
	id, ofBearer := receive(n)
	t.mu.Unlock()
	if ofBearer {
		ctx, cancel := context.WithTimeout(r.Context(), storeTime)
		defer cancel()
		if err := c.reports.Store(ctx, t.o().Name, id); err != nil {
			t.changed(id) // The core would not send it again.
		}
	}
	c.answer(w, http.StatusNoContent, "")
}

func (c *Cores) answer(w http.ResponseWriter, status int, detail string) {
	c.metrics.notifications.WithLabelValues(strconv.Itoa(status)).Inc()
	if detail == "" {
		w.WriteHeader(status)
		return
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(struct { // The caller may have gone.
		Status int    `json:"status"`
		Detail string `json:"detail"`
	}{status, detail})
}

func (t *Target) sessionCallback(token string) receiver {
	s := t.byToken[token]
	if s == nil {
		return nil
	}
	return func(n notification) (model.ID, bool) {
		t.hear(s, n.Events)
		return s.line.id, true
	}
}

func (t *Target) tmgiCallback(token string) receiver {
	if t.api.expiryURI == "" || subtle.ConstantTimeCompare([]byte(t.api.expiryURI), []byte(t.cores.callbackRoot()+tmgisPath+token)) == 0 {
		return nil
	}
	return func(n notification) (model.ID, bool) {
		for _, j := range n.TMGIs {
			tmgi, err := j.parse()
			if err == nil && t.grants[tmgi] != nil {
				t.grants[tmgi].releasing = true // It is no sign of a restart.
				t.lose(t.grants[tmgi])
			}
		}
		return model.ID{}, false
	}
}

// hear applies a core's reports to a session. Those that we do not know are skipped.
func (t *Target) hear(s *session, events reportsJSON) {
	for _, r := range events.Reports {
		switch {
		case r.Type == deliveryStatus && r.Status == "STARTED":
			s.OnAir = true
		case r.Type == deliveryStatus && r.Status == "TERMINATED":
			s.OnAir = false
			s.Stopped = true
		case r.Type == tunnelChange:
			if tunnel, given := pickTunnel(r.Tunnel.Addresses); given {
				s.Tunnel = tunnel
			} else {
				t.log.Warn("the core has moved a tunnel to no usable address", "tmgi", s.line.id.TMGI, "flow", s.line.id.Flow)
			}
		case r.Type == tmgiExpiry && s.Location == "":
			s.Stopped = true
		case r.Type == tmgiExpiry:
			t.expired(s)
		}
	}
}

// expired handles a session that the core has released because its TMGI ran out.
func (t *Target) expired(s *session) {
	g := s.witness
	switch {
	case g != nil:
		g.releasing = true // It is no sign of a restart.
		t.lose(g)
	case s == s.line.Current && !t.o().BySSM:
		s.tmgiExpired = true
	}
	t.forget(s)
}
