package standin

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"time"
)

// Dialer opens a connection from the core's host.
type Dialer func(ctx context.Context, network, address string) (net.Conn, error)

// Fault is what goes wrong with one request. The zero one is nothing.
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

// Inject sets what is asked before each request, by the name of its operation:
// allocate, refresh, deallocate, create, update, delete, subscribe, unsubscribe,
// discover, token, register, heartbeat or deregister.
func (c *Core) Inject(fault func(operation string) Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault = fault
}

// call is a request that is being worked on, with Core.mu.
type call struct {
	*http.Request
	body []byte
	nef  bool
	// untold means that the caller will not get the body, and unlocated not the Location either.
	untold, unlocated bool
}

// reply is an answer. One without a status resets the stream.
type reply struct {
	status   int
	location string
	body     json.RawMessage
}

type problemDetails struct {
	Status int    `json:"status"`
	Cause  string `json:"cause,omitempty"`
	Detail string `json:"detail,omitempty"`
}

func answer[T any](status int, body T) reply {
	text, err := json.Marshal(body)
	if err != nil {
		panic(err)
	}
	return reply{status: status, body: text}
}

func problem(status int, cause string) reply {
	return answer(status, problemDetails{Status: status, Cause: cause})
}

// mistake refuses a request that is wrong in itself.
func (c *Core) mistake(r call, what string) reply {
	c.mistakes = append(c.mistakes, fmt.Sprintf("%s %s: %s in %s", r.Method, r.URL.Path, what, r.body))
	return answer(http.StatusBadRequest, problemDetails{http.StatusBadRequest, "ERROR_INPUT_PARAMETERS", what})
}

// strictly decodes JSON that has only known members.
func strictly[T any](text []byte) (value T, err error) {
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.DisallowUnknownFields()
	err = decoder.Decode(&value)
	return value, err
}

func (c *Core) route() {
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
	on("GET /nnrf-disc/v1/nf-instances", "discover", c.discover)
	on("POST /oauth2/token", "token", c.token)
	on("PUT /nnrf-nfm/v1/nf-instances/{id}", "register", c.register)
	on("PATCH /nnrf-nfm/v1/nf-instances/{id}", "heartbeat", c.heartbeat)
	on("DELETE /nnrf-nfm/v1/nf-instances/{id}", "deregister", c.deregister)
	on("/", "unknown", func(r call) reply { return c.mistake(r, "no such resource") })
}

func (c *Core) handle(w http.ResponseWriter, r *http.Request, operation string, work func(call) reply) {
	body, err := io.ReadAll(io.LimitReader(r.Body, 64<<20))
	if err != nil {
		return
	}
	if c.o.Observe != nil {
		c.o.Observe(r, body)
	}
	if operation == "allocate" && bytes.Contains(body, []byte(`"tmgiList"`)) {
		operation = "refresh"
	}
	c.mu.Lock()
	c.calls[operation]++
	inject := c.fault
	life := c.restarts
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
	out := problem(fault.Status, fault.Cause)
	if fault.Status == 0 {
		out = c.perform(call{r, body, strings.HasPrefix(r.URL.Path, "/3gpp-"), fault.Lose || fault.Body != "", fault.Lose}, life, work)
	}
	if fault.Lose || out.status == 0 {
		panic(http.ErrAbortHandler)
	}
	for name, values := range fault.Header {
		w.Header()[name] = values
	}
	if out.location != "" {
		w.Header().Set("Location", out.location)
	}
	w.Header().Set("Content-Type", "application/json")
	if out.status >= http.StatusBadRequest {
		w.Header().Set("Content-Type", "application/problem+json")
	}
	w.WriteHeader(out.status)
	_, _ = io.WriteString(w, cmp.Or(fault.Body, string(out.body))) // The client may have gone.
}

func (c *Core) perform(r call, life int, work func(call) reply) reply {
	c.mu.Lock()
	defer c.mu.Unlock()
	if life != c.restarts {
		return reply{}
	}
	mbs := r.nef || strings.HasPrefix(r.URL.Path, "/nmbsmf-")
	if c.o.Tokens && mbs && !c.tokens[strings.TrimPrefix(r.Header.Get("Authorization"), "Bearer ")] {
		return problem(http.StatusUnauthorized, "")
	}
	want := map[string]string{http.MethodPost: "application/json", http.MethodPatch: "application/json-patch+json"}[r.Method]
	if mbs && r.Header.Get("Content-Type") != want {
		return c.mistake(r, "wrong Content-Type")
	}
	return work(r)
}

// post sends a notification, and returns the status of its answer.
func (c *Core) post(ctx context.Context, uri string, body reply) (int, error) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, uri, bytes.NewReader(body.body))
	if err != nil {
		return 0, err
	}
	request.Header.Set("Content-Type", "application/json")
	response, err := c.client.RoundTrip(request)
	if err != nil {
		return 0, err
	}
	return response.StatusCode, response.Body.Close()
}
