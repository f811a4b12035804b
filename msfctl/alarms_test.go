package msfctl

import (
	"encoding/json"
	"fmt"
	"net/http"
	"testing"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
)

func TestAlarmsShowTheirCauseAndRemedyAsText(t *testing.T) {
	serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == api.Root+"/status" {
			check.Must(fmt.Fprint(w, `{"alarms": {"minor": 2, "major": 0, "critical": 1}}`))
			return
		}
		check.Equal(t, "the filters", r.FormValue("severity")+" "+r.FormValue("kind"), "major target")
		a := api.Alarm{Severity: "major", Kind: "target", Subject: "upf", Cause: "refused", Text: "\x1b[2J"}
		a.Remedy = "wait"
		check.OK(t, json.NewEncoder(w).Encode(api.Page[api.Alarm]{Items: []api.Alarm{a}, Total: 1}))
	})

	check.Equal(t, "the table", run(t, success, "alarms", "--severity", "major", "--kind", "target"), ""+
		"SEVERITY  KIND    SUBJECT  SINCE  TIMES  BEARERS  CAUSE AND REMEDY\n"+
		"major     target  upf      -      0      -        refused: \\x1b[2J\n"+
		"                                                  remedy: wait\n")
	check.Contains(t, run(t, success, "status"), "  1 critical, 2 minor\n")
}
