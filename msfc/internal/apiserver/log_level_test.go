package apiserver

import (
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/test/check"
)

func TestChangeOfLogLevelIsAnOperatorsActThatAStandbyTakes(t *testing.T) {
	r := newRig(t)
	r.set(func() { r.standby = true })
	check.Contains(t, r.call(http.StatusBadRequest, http.MethodPut, "/log-level?for=1m"), "level: is missing")
	check.Contains(t, r.call(http.StatusBadRequest, http.MethodPut, "/log-level?level=loud"), "debug, info")
	check.Contains(t, r.call(http.StatusOK, http.MethodGet, "/log-level"), `"level":"error"`)

	r.call(http.StatusOK, http.MethodPut, "/log-level?level=debug&for=10m")
	check.Contains(t, r.call(http.StatusOK, http.MethodGet, "/log-level"), `"level":"debug"`, `"then":"error"`)
	check.Contains(t, r.call(http.StatusOK, http.MethodGet, "/events"), "set log level to debug for 10m0s: done")
}
