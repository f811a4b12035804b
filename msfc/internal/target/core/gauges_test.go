package core

import (
	"net/http"
	"net/http/httptest"
	"net/url"
	"testing"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
	"github.com/msf-gateway/msf/test/check"
)

func TestACoresClockIsReadFromTheDateOfItsAnswers(t *testing.T) {
	core := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Date", time.Now().Add(-time.Hour).UTC().Format(http.TimeFormat))
		w.WriteHeader(http.StatusForbidden)
	}))
	core.Config.Protocols = new(http.Protocols)
	core.Config.Protocols.SetUnencryptedHTTP2(true)
	core.Start()
	t.Cleanup(core.Close)

	client := sbi.Options{URL: check.Must(url.Parse(core.URL))}
	target := openDriver(t, Options{Targets: []TargetOptions{{Name: "core", Client: client, Timeout: check.Timeout}}})
	check.Equal(t, "the offset before any answer", target.Gauges().ClockOffset, 0)
	// An answer that is slow, as on a busy host, is not read.
	check.Eventually(t, "the offset is known", func() bool {
		_, _ = target.Allocate(t.Context(), 1) // A refusal has a date too.
		return target.Gauges().ClockOffset.Round(time.Minute) == -time.Hour
	})
}
