package msfctl

import (
	"io"
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestLogLevelIsShownWithoutAnArgumentAndSetWithOne(t *testing.T) {
	requests := make(chan string, 2)
	serve(t, func(w http.ResponseWriter, r *http.Request) {
		requests <- r.Method + " " + r.URL.String()
		_, _ = io.WriteString(w, `{"level": "debug", "at_start": "info"}`)
	})
	check.Contains(t, run(t, success, "log-level"), "is debug", "a restart goes back to info")
	check.Equal(t, "the request", <-requests, "GET /api/v1/log-level")
	run(t, success, "log-level", "DEBUG", "--for", "10m")
	check.Equal(t, "the request", <-requests, "PUT /api/v1/log-level?for=10m0s&level=debug")

	check.Contains(t, run(t, badUsage, "log-level", "loud"), "debug, info, warn, error")
	check.Contains(t, run(t, badUsage, "log-level", "--for", "1m"), "needs a LEVEL")
	check.Contains(t, run(t, badUsage, "log-level", "--server", "127.0.0.1:1,127.0.0.1:2"), "one at a time")
}
