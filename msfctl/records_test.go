package msfctl

import (
	"encoding/json"
	"net/http"
	"testing"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/test/check"
)

func TestTextStaysTextInASpreadsheet(t *testing.T) {
	marked := []string{
		"=1+1", "+1", "-1", "@SUM(A1)", " =1", "＝1", `"=1`, "000100-001-01", "1E0100", "1-3", "1,2", "007",
		"12345678901234567", "TRUE", "mar-1", "Sep 2",
	}
	for _, text := range marked {
		check.Equal(t, text, csvText(text), "'"+text)
	}
	for _, text := range []string{"", "7", "as1.example.net", "upf-a", "ended by its AS; 5 packets"} {
		check.Equal(t, text, csvText(text), text)
	}
	check.Equal(t, "control characters", csvText("\t=1\x1b[2J\r\n"), `'\t=1\x1b[2J\r\n`)
	check.Equal(t, "a formula after a semicolon", csvText("a;=1+1"), "a;'=1+1")
}

func TestMomentsAreReadInTheLocalZone(t *testing.T) {
	now := time.Date(2027, 1, 9, 12, 0, 0, 0, time.FixedZone("", 3600))
	for text, want := range map[string]string{
		"2h":                        "2027-01-09T09:00:00Z",
		"7d":                        "2027-01-02T11:00:00Z",
		"2027-01-02":                "2027-01-01T23:00:00Z",
		"2027-01-02 08:30":          "2027-01-02T07:30:00Z",
		"2027-01-02T08:30:00-05:00": "2027-01-02T13:30:00Z",
	} {
		check.Equal(t, text, check.Must(parseMoment(text, now)).UTC().Format(time.RFC3339), want)
	}
	check.Contains(t, run(t, 2, "records", "--since", "monday"), "is not a time such as 2h")
	check.Contains(t, run(t, 2, "report", "--since", "1h", "--until", "2h"), "--until must be later")
	check.Contains(t, run(t, 2, "peers", "--output", "csv"), "table, json")
}

func TestRecordsAreFetchedPageByPageAndCannotDriveATerminal(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		page := api.Records{Backlog: "a full\x1b disk"}
		page.Page = api.Page[api.Record]{Items: []api.Record{{Text: "=first\x1b\u009b"}}, Total: 2, Next: "1"}
		if r.URL.Query().Get("after") == "1" {
			page.Page = api.Page[api.Record]{Items: []api.Record{{Text: "second"}}, Total: 2}
		}
		check.OK(t, json.NewEncoder(w).Encode(page))
	})
	records := func(flags ...string) string {
		return run(t, 0, append([]string{"--server", server.URL, "records"}, flags...)...)
	}
	check.Contains(t, records("-o", "csv"), `,'=first\x1b\u009b,`, ",second,")
	check.Contains(t, records("-o", "json"), `"=first\u001b\u009b"`, "second")
	check.Contains(t, records("--limit", "1"), `=first\x1b\u009b`, "1 of 2 are shown")
	check.Contains(t, records(), `out of date, since a full\x1b disk`)
}
