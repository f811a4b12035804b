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
	"github.com/msf-gateway/msf/msfc/internal/tracehttp"
)

// The paths of the callbacks. Each is followed by a secret that only the core was given.
const (
	sessionsPath = "/msf-notify/v1/sessions/"
	tmgisPath    = "/msf-notify/v1/tmgis/"
)

// storeTimeout is how long the answer to a notification waits for its effect to be stored.
const storeTimeout = time.Second

type notification struct {
	Events reportsJSON `json:"eventList"`
	// TMGIs is what a NEF says has expired.
	TMGIs []tmgiJSON `json:"tmgis"`
}

// callback applies a notification, with t.mu. It returns the bearer that this concerns, if there is one.
type callback func(notification) (id model.ID, concernsBearer bool)

func (d *Driver) handler() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST "+sessionsPath+"{token}", d.callbackHandler((*Target).findSessionCallback))
	mux.HandleFunc("POST "+tmgisPath+"{token}", d.callbackHandler((*Target).findTMGICallback))
	mux.HandleFunc("/", d.answerNotFound)
	return tracehttp.Handler(d.env.Tap, mux)
}

// callbackHandler reads a body only from a caller that has the secret.
func (d *Driver) callbackHandler(find func(t *Target, token string) callback) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		for _, t := range d.allTargets() {
			t.mu.Lock()
			apply := find(t, r.PathValue("token"))
			t.mu.Unlock()
			if apply != nil {
				tracehttp.NamePeer(w, t.settings().Name)
				d.handleNotification(w, r, t, apply)
				return
			}
		}
		d.answerNotFound(w, r)
	}
}

func (d *Driver) handleNotification(w http.ResponseWriter, r *http.Request, t *Target, apply callback) {
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, sbi.MaxBody))
	if _, tooLong := errors.AsType[*http.MaxBytesError](err); tooLong {
		d.answer(w, http.StatusRequestEntityTooLarge, "the limit is "+strconv.Itoa(sbi.MaxBody)+" octets")
		return
	}
	var received notification
	readable := err == nil && json.Unmarshal(body, &received) == nil
	if !readable || len(received.Events.Reports)+len(received.TMGIs) == 0 {
		d.answer(w, http.StatusBadRequest, "want JSON with eventList.eventReportList or tmgis")
		return
	}

	t.mu.Lock()
	id, concernsBearer := apply(received)
	t.mu.Unlock()
	if concernsBearer {
		ctx, cancel := context.WithTimeout(r.Context(), storeTimeout)
		defer cancel()
		if err := d.reports.Store(ctx, t.settings().Name, id); err != nil {
			t.reportChange(id) // It is stored later, since the core would not send it again.
		}
	}
	d.answer(w, http.StatusNoContent, "")
}

func (d *Driver) answerNotFound(w http.ResponseWriter, _ *http.Request) {
	d.answer(w, http.StatusNotFound, "no such callback")
}

// answer sends a status, with a ProblemDetails body unless detail is empty.
func (d *Driver) answer(w http.ResponseWriter, status int, detail string) {
	d.metrics.notifications.WithLabelValues(strconv.Itoa(status)).Inc()
	sbi.SetSender(w.Header(), d.instanceID())
	if detail == "" {
		w.WriteHeader(status)
		return
	}
	w.Header().Set("Content-Type", "application/problem+json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(problemJSON{Status: status, Detail: detail}) // The caller may have gone.
}

// findSessionCallback returns nil unless the token is that of one of the target's sessions.
func (t *Target) findSessionCallback(token string) callback {
	s := t.byToken[token]
	if s == nil {
		return nil
	}
	return func(received notification) (model.ID, bool) {
		t.applyEvents(s, received.Events)
		return s.leg.id, true
	}
}

// findTMGICallback returns nil unless the token is the one with which this NEF reports expired TMGIs.
func (t *Target) findTMGICallback(token string) callback {
	called := t.driver.callbackRoot() + tmgisPath + token
	if t.api.expiryURI == "" || subtle.ConstantTimeCompare([]byte(t.api.expiryURI), []byte(called)) == 0 {
		return nil
	}
	return func(received notification) (model.ID, bool) {
		for _, listed := range received.TMGIs {
			tmgi, err := listed.parse()
			if err == nil && t.issued[tmgi] != nil {
				t.markExpired(t.issued[tmgi])
			}
		}
		return model.ID{}, false
	}
}

// applyEvents applies a core's reports to a session. Those that we do not know are skipped.
func (t *Target) applyEvents(s *session, events reportsJSON) {
	for _, report := range events.Reports {
		switch {
		case report.Type == eventDeliveryStatus && report.Status == "STARTED":
			s.OnAir = true
		case report.Type == eventDeliveryStatus && report.Status == "TERMINATED":
			s.OnAir = false
			s.Stopped = true
		case report.Type == eventTunnelChange:
			t.replaceTunnels(s, report.Tunnel.Addresses)
		case report.Type == eventTMGIExpiry && s.Location == "":
			s.Stopped = true
		case report.Type == eventTMGIExpiry:
			t.sessionExpired(s)
		}
	}
}

// sessionExpired handles a session that the core has released because its TMGI ran out.
func (t *Target) sessionExpired(s *session) {
	if s.issued != nil {
		t.markExpired(s.issued)
	} else if s.isCurrent() && !t.settings().BySSM {
		s.tmgiExpired = true
	}
	t.forgetLocation(s)
}
