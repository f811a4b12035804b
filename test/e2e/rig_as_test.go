package e2e

import (
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

// appServer is an AS that is connected to msfc with the product's own client.
type appServer struct {
	*rig
	*mb2.Client
	notifications chan mb2.Notification
}

// newAppServer returns an AS that has no connection yet.
func (r *rig) newAppServer() *appServer {
	return &appServer{rig: r, notifications: make(chan mb2.Notification, 1024)}
}

func (as *appServer) queueNotification(notification mb2.Notification) {
	as.notifications <- notification
}

func (r *rig) connect(host string) *appServer {
	r.Helper()
	as := r.newAppServer()
	options := mb2.ClientOptions{Host: host, Features: mb2.FeatureCellList, Notify: as.queueNotification}
	client, err := r.Connect(r.Context(), options)
	check.OK(r, err)
	as.Client = check.Close(r, client)
	return as
}

// startAndConnect starts the programs, and connects as1.
func (r *rig) startAndConnect() *appServer {
	r.Helper()
	r.start()
	return r.connect(as1)
}

// activate returns a new bearer for voice in some areas, on a new TMGI.
func (as *appServer) activate(sais ...uint16) mb2.BearerResponse {
	as.Helper()
	return as.activateWith(lab.VoiceBearer(sais...))
}

func (as *appServer) activateWith(request mb2.BearerRequest) mb2.BearerResponse {
	as.Helper()
	bearer, err := as.Activate(as.Context(), request)
	check.OK(as, err)
	return bearer
}

// modify applies a change to a bearer, which must succeed.
func (as *appServer) modify(bearer mb2.BearerResponse, change mb2.BearerRequest) mb2.BearerResponse {
	as.Helper()
	change.TMGI = bearer.TMGI
	change.Flow = bearer.Flow
	response, err := as.Modify(as.Context(), change)
	check.OK(as, err)
	return response
}

func (as *appServer) deactivate(bearer mb2.BearerResponse) {
	as.Helper()
	check.OK(as, as.Deactivate(as.Context(), bearer.TMGI, *bearer.Flow))
}

func (as *appServer) allocateTMGI() tmgimap.TMGI {
	as.Helper()
	allocation, err := as.Allocate(as.Context(), 1)
	check.OK(as, err)
	return allocation.TMGIs[0]
}

// ask returns the answer to a request, whose items may have failed.
func (as *appServer) ask(request mb2.Request) *mb2.Answer {
	as.Helper()
	answer, err := as.Do(as.Context(), request)
	check.OK(as, err)
	return answer
}

// resultOf sends a bearer request that may fail.
func (as *appServer) resultOf(request mb2.BearerRequest) mb2.BearerResult {
	as.Helper()
	answer := as.ask(mb2.Request{Bearers: []mb2.BearerRequest{request}})
	return answer.Bearers[0].Result
}

// tryActivate is activate for a bearer that may be refused.
func (as *appServer) tryActivate(sais ...uint16) mb2.BearerResult {
	as.Helper()
	return as.resultOf(lab.VoiceBearer(sais...))
}

func (as *appServer) gatewayRestartCounter() uint32 {
	as.Helper()
	return *as.ask(mb2.Request{}).RestartCounter
}

func (as *appServer) nextNotification() mb2.Notification {
	as.Helper()
	select {
	case notification := <-as.notifications:
		return notification
	case <-time.After(check.Timeout):
		as.Fatal("no notification came")
		return mb2.Notification{}
	}
}

// expectEvent checks the first event of the next notification.
func (as *appServer) expectEvent(want mb2.Event) {
	as.Helper()
	check.Equal(as, "the event", as.nextNotification().Events[0].Event, want)
}

// expectOnlyEvent checks that the next notification has one event, about a bearer and with no diagnostic.
func (as *appServer) expectOnlyEvent(bearer mb2.BearerResponse, event mb2.Event) {
	as.Helper()
	want := []mb2.BearerEvent{{TMGI: bearer.TMGI, Flow: *bearer.Flow, Event: event}}
	check.Equal(as, "the events", as.nextNotification().Events, want)
}

// expectTermination checks that the next notification ends a bearer for a reason.
func (as *appServer) expectTermination(reason mb2.Diagnostic) {
	as.Helper()
	event := as.nextNotification().Events[0]
	check.Equal(as, "the event", event.Event, mb2.EventTerminated)
	check.Equal(as, "its diagnostic", event.Diagnostic, &reason)
}

func refreshRequest(tmgi tmgimap.TMGI) mb2.Request {
	return mb2.Request{Allocation: &mb2.Allocation{Refresh: []tmgimap.TMGI{tmgi}}}
}

// deallocationRequest releases some TMGIs. With none, it releases all that the AS holds.
func deallocationRequest(tmgis ...tmgimap.TMGI) mb2.Request {
	return mb2.Request{Deallocation: &mb2.Deallocation{TMGIs: tmgis}}
}
