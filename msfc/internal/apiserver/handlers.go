package apiserver

import (
	"bytes"
	"encoding/json"
	"errors"
	"net/http"
	"time"

	"github.com/msf-gateway/msf/internal/api"
)

// httpError is an error with its HTTP status. Any other error is a fault of the system, and gets 503.
type httpError struct {
	status  int
	problem api.Problem
}

func (e httpError) Error() string { return e.problem.Error }

func newHTTPError(status int, text string) error {
	return httpError{status: status, problem: api.Problem{Error: text}}
}

// handleErrors adapts a function that writes its own response, unless it returns an error.
func handleErrors(serve func(http.ResponseWriter, *request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		err := serve(w, newRequest(r))
		if err == nil {
			return
		}
		if known, ok := errors.AsType[httpError](err); ok {
			writeJSON(w, known.status, known.problem)
			return
		}
		writeJSON(w, http.StatusServiceUnavailable, api.Problem{Error: err.Error()})
	}
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // The client may have gone.
}

// jsonHandler adapts a function that returns the body of its response.
func jsonHandler[T any](serve func(*request) (T, error)) http.HandlerFunc {
	return handleErrors(func(w http.ResponseWriter, r *request) error {
		body, err := serve(r)
		if err != nil {
			return err
		}
		writeJSON(w, http.StatusOK, body)
		return nil
	})
}

// largeJSON is [jsonHandler] for a body that may take long to encode. It encodes into memory, so that a
// slow client does not hold the listing semaphore.
func largeJSON[T any](s *server, serve func(*request) (T, error)) http.HandlerFunc {
	return handleErrors(func(w http.ResponseWriter, r *request) error {
		body, err := serve(r)
		if err != nil {
			return err
		}
		var encoded bytes.Buffer
		err = s.listing.do(r.Context(), func() {
			_ = json.NewEncoder(&encoded).Encode(body) // No member can fail to encode.
		})
		if err != nil {
			return err
		}
		w.Header().Set("Content-Type", "application/json")
		_, _ = encoded.WriteTo(w) // The client may have gone.
		return nil
	})
}

// leaderJSON is [jsonHandler] for a route that only the leader can serve.
func leaderJSON[T any](s *server, serve func(*request, *Term) (T, error)) http.HandlerFunc {
	return jsonHandler(requireLeader(s, serve))
}

func requireLeader[T any](s *server, serve func(*request, *Term) (T, error)) func(*request) (T, error) {
	return func(r *request) (T, error) {
		term, err := s.currentTerm()
		if err != nil {
			var none T
			return none, err
		}
		return serve(r, term)
	}
}

// currentTerm returns an error that names the leader if this msfc is a standby.
func (s *server) currentTerm() (*Term, error) {
	term := s.Term()
	if term != nil {
		return term, nil
	}
	problem := api.Problem{Error: "this msfc is a standby, and there is no leader now", Leader: s.Status().Leader}
	if problem.Leader != "" {
		problem.Error = "this msfc is a standby; ask the leader, " + problem.Leader
	}
	return nil, httpError{status: http.StatusServiceUnavailable, problem: problem}
}

// writeChunk writes a part of a long response, and reports whether the client took it in time.
func writeChunk(w http.ResponseWriter, chunk []byte) bool {
	const timeout = 30 * time.Second
	controller := http.NewResponseController(w)
	if err := controller.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
		return false
	}
	if _, err := w.Write(chunk); err != nil {
		return false
	}
	return controller.Flush() == nil
}
