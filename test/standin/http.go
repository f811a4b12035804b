package standin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"strings"
	"time"
)

// Dialer opens a connection from the core's host.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

// Fault is what goes wrong with one request. With the zero value, nothing does.
type Fault struct {
	// Delay comes before the work.
	Delay time.Duration
	// Status, unless 0, is answered with Cause and Header, and nothing is done.
	Status int
	Cause  string
	Header http.Header
	// Lose does the work, and resets the stream.
	Lose bool
	// Body does the work, and is sent in place of the right one.
	Body string
}

// Inject sets a function that chooses the fault of each request, by the name of its operation:
// allocate, refresh, deallocate, create, update, delete, subscribe, renew, unsubscribe,
// discover, token, register, heartbeat or deregister.
func (c *Core) Inject(fault func(operation string) Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault = fault
}

// call is a request that is being carried out. Core.mu is held meanwhile.
type call struct {
	*http.Request
	body []byte
	// nef means that the request is for the NEF, and not for the MB-SMF or the NRF.
	nef bool
	// bodyLost means that the client will not get the answer's body, and locationLost not its Location either.
	bodyLost, locationLost bool
}

// encodeJSON panics on failure, since the values are the stand-in's own.
func encodeJSON[T any](value T) []byte {
	text, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return text
}

// reply is an answer. One without a status resets the stream.
type reply struct {
	status    int
	location  string
	challenge string
	body      json.RawMessage
}

type problemDetails struct {
	Status int    `json:"status"`
	Cause  string `json:"cause,omitempty"`
	Detail string `json:"detail,omitempty"`
}

func answer[T any](status int, body T) reply { return reply{status: status, body: encodeJSON(body)} }

func problem(status int, cause string) reply {
	return answer(status, problemDetails{Status: status, Cause: cause})
}

// rejectMalformed refuses a request that no client should send, and records it for [Core.Mistakes].
func (c *Core) rejectMalformed(r call, what string) reply {
	c.mistakes = append(c.mistakes, fmt.Sprintf("%s %s: %s in %s", r.Method, r.URL.Path, what, r.body))
	details := problemDetails{Status: http.StatusBadRequest, Cause: "ERROR_INPUT_PARAMETERS", Detail: what}
	return answer(details.Status, details)
}

// decodeStrictly decodes JSON that has only known members.
func decodeStrictly[T any](text []byte) (value T, err error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&value)
	return value, err
}

func (c *Core) addRoutes() {
	c.mux = http.NewServeMux()
	on := func(pattern, operation string, work func(call) reply) {
		c.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) { c.handle(w, r, operation, work) })
	}
	on("POST /nmbsmf-tmgi/v1/tmgi", "allocate", c.allocate)
	on("DELETE /nmbsmf-tmgi/v1/tmgi", "deallocate", c.deallocate)
	on("POST /3gpp-mbs-tmgi/v1/allocate", "allocate", c.allocate)
	on("POST /3gpp-mbs-tmgi/v1/deallocate", "deallocate", c.deallocate)
	for _, root := range []string{"/nmbsmf-mbssession/v1/mbs-sessions", "/3gpp-mbs-session/v1/mbs-sessions"} {
		on("POST "+root, "create", c.create)
		on("PATCH "+root+"/{ref}", "update", c.update)
		on("DELETE "+root+"/{ref}", "delete", c.remove)
		on("POST "+root+"/subscriptions", "subscribe", c.subscribe)
		on("DELETE "+root+"/subscriptions/{ref}", "unsubscribe", c.unsubscribe)
	}
	on("PATCH /nmbsmf-mbssession/v1/mbs-sessions/subscriptions/{ref}", "renew", c.renew)
	on("GET /nnrf-disc/v1/nf-instances", "discover", c.discover)
	on("POST /oauth2/token", "token", c.token)
	on("PUT /nnrf-nfm/v1/nf-instances/{id}", "register", c.register)
	on("PATCH /nnrf-nfm/v1/nf-instances/{id}", "heartbeat", c.heartbeat)
	on("DELETE /nnrf-nfm/v1/nf-instances/{id}", "deregister", c.deregister)
	on("/", "unknown", func(r call) reply { return c.rejectMalformed(r, "no such resource") })
}

func (c *Core) handle(w http.ResponseWriter, r *http.Request, operation string, work func(call) reply) {
	body, err := io.ReadAll(io.LimitReader(r.Body, 64<<20))
	if err != nil {
		return
	}
	if c.options.Observe != nil {
		c.options.Observe(r, body)
	}
	if operation == "allocate" && bytes.Contains(body, []byte(`"tmgiList"`)) {
		operation = "refresh"
	}

	c.mu.Lock()
	c.calls[operation]++
	inject := c.fault
	restartsAtArrival := c.restarts
	c.mu.Unlock()

	var fault Fault
	if inject != nil {
		fault = inject(operation)
	}
	if fault.Delay > 0 {
		select {
		case <-time.After(fault.Delay):
		case <-c.closing:
		}
	}
	if fault.Status != 0 {
		writeReply(w, problem(fault.Status, fault.Cause), fault)
		return
	}

	request := call{
		Request:      r,
		body:         body,
		nef:          strings.HasPrefix(r.URL.Path, "/3gpp-"),
		bodyLost:     fault.Lose || fault.Body != "",
		locationLost: fault.Lose,
	}
	writeReply(w, c.execute(request, restartsAtArrival, work), fault)
}

// writeReply sends a reply as a fault changes it.
func writeReply(w http.ResponseWriter, out reply, fault Fault) {
	if fault.Lose || out.status == 0 {
		panic(http.ErrAbortHandler) // That is how a handler resets its stream.
	}
	maps.Copy(w.Header(), fault.Header)
	if out.location != "" {
		w.Header().Set("Location", out.location)
	}
	if out.challenge != "" {
		w.Header().Set("WWW-Authenticate", out.challenge)
	}
	w.Header().Set("Content-Type", "application/json")
	if out.status >= http.StatusBadRequest {
		w.Header().Set("Content-Type", "application/problem+json")
	}
	w.WriteHeader(out.status)
	_, _ = io.WriteString(w, cmp.Or(fault.Body, string(out.body))) // The client may have gone.
}

// execute checks a request's headers and carries it out, unless the core has restarted since it arrived.
func (c *Core) execute(r call, restartsAtArrival int, work func(call) reply) reply {
	c.mu.Lock()
	defer c.mu.Unlock()
	if restartsAtArrival != c.restarts {
		return reply{}
	}
	if err := c.checkHeaders(r.Header); err != nil {
		return c.rejectMalformed(r, err.Error())
	}
	if refusal, ok := c.authorize(r); !ok {
		return refusal
	}
	isMBS := r.nef || strings.HasPrefix(r.URL.Path, "/nmbsmf-")
	if isMBS && r.Header.Get("Content-Type") != contentTypeOf(r.Method) {
		return c.rejectMalformed(r, "wrong Content-Type")
	}
	return work(r)
}

func contentTypeOf(method string) string {
	switch method {
	case http.MethodPost:
		return "application/json"
	case http.MethodPatch:
		return "application/json-patch+json"
	default:
		return ""
	}
}

// post sends a notification, and fails unless it is accepted.
func (c *Core) post(ctx context.Context, uri string, body []byte) error {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, uri, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := c.client.RoundTrip(request)
	if err != nil {
		return err
	}
	if err := response.Body.Close(); err != nil {
		return err
	}
	if response.StatusCode != http.StatusNoContent {
		return fmt.Errorf("the notification got status %d", response.StatusCode)
	}
	return nil
}
