package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// Webhook receives the alarms of one or more msfc, and keeps them.
type Webhook struct {
	// URL is the value for alarms.webhook.
	URL string

	mu       sync.Mutex
	received []api.AlarmNotification
	failing  bool
	// arrived is closed and replaced at each notification.
	arrived chan struct{}
}

// AddWebhook starts a receiver on the loopback address of an msfc's host, and names it in that msfc's
// configuration. Call it before the msfc starts, or reload it.
func (l *Lab) AddWebhook(msfc *Daemon) (*Webhook, error) {
	var listener net.Listener
	err := msfc.host.Do(func() (err error) {
		listener, err = net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		return err
	})
	if err != nil {
		return nil, err
	}

	w := &Webhook{URL: "http://" + listener.Addr().String() + "/msf", arrived: make(chan struct{})}
	server := &http.Server{Handler: http.HandlerFunc(w.receive), ReadHeaderTimeout: time.Minute}
	var serving sync.WaitGroup
	serving.Go(func() { _ = server.Serve(listener) }) // It always ends with an error.
	l.Defer(func() error {
		defer serving.Wait()
		return server.Close()
	})
	msfc.Set("alarms.webhook", strconv.Quote(w.URL))
	return w, nil
}

func (w *Webhook) receive(response http.ResponseWriter, request *http.Request) {
	var notification api.AlarmNotification
	if err := json.NewDecoder(request.Body).Decode(&notification); err != nil {
		http.Error(response, err.Error(), http.StatusBadRequest)
		return
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	if w.failing {
		response.WriteHeader(http.StatusServiceUnavailable)
		return
	}
	w.received = append(w.received, notification)
	close(w.arrived)
	w.arrived = make(chan struct{})
}

// SetFailing makes the receiver refuse each notification, or take them again.
func (w *Webhook) SetFailing(failing bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.failing = failing
}

// Received returns the notifications that it has taken, in their order.
func (w *Webhook) Received() []api.AlarmNotification {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.received)
}

// Await returns the first notification that matches, of all that have come or come within a minute. what
// describes it, for the error.
func (w *Webhook) Await(what string, matches func(api.AlarmNotification) bool) (api.AlarmNotification, error) {
	timeout := time.After(time.Minute)
	for {
		w.mu.Lock()
		received := w.received
		arrived := w.arrived
		w.mu.Unlock()

		i := slices.IndexFunc(received, matches)
		if i >= 0 {
			return received[i], nil
		}
		select {
		case <-arrived:
		case <-timeout:
			return api.AlarmNotification{}, fmt.Errorf("the webhook has not had %s, but only %+v", what, received)
		}
	}
}

// AwaitClear waits for the clear of the alarm with this ID.
func (w *Webhook) AwaitClear(id string) (api.AlarmNotification, error) {
	return w.Await("the clear of "+id, func(n api.AlarmNotification) bool {
		return n.ID == id && n.State == api.AlarmCleared
	})
}
