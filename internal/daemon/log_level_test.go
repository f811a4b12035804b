package daemon

import (
	"bytes"
	"log/slog"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/test/check"
)

func TestLevelGoesBackToTheLastThatWasSetToStay(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var out bytes.Buffer
		root, _ := newLog(&out, "text", slog.LevelInfo)
		log := root.With("peer", "as1")
		level := LogLevelOf(log)

		log.Debug("before")
		level.Set(LevelChange{Level: slog.LevelWarn})
		level.Set(LevelChange{Level: slog.LevelInfo, For: time.Second})
		level.Set(LevelChange{Level: slog.LevelDebug, For: time.Minute})
		until := time.Now().Add(time.Minute).UTC()
		check.Equal(t, "the status", level.Status(),
			LevelStatus{Level: "debug", Until: until, Then: "warn", AtStart: "info"})
		time.Sleep(59 * time.Second)
		log.Debug("during")
		time.Sleep(time.Second)
		log.Info("after")

		check.Equal(t, "the lines", strings.Count(out.String(), "\n"), 1)
		check.Contains(t, out.String(), "msg=during")
		check.Equal(t, "the status afterwards", level.Status(), LevelStatus{Level: "warn", AtStart: "info"})
	})
}

func TestOnlyAnAdminChangesTheLevelAndThatIsLogged(t *testing.T) {
	var out bytes.Buffer
	log, _ := newLog(&out, "text", slog.LevelInfo)
	serve := func(role string) client {
		a := newConfigDir(t).serve("users: [{name: noc, role: " + role + ", token_file: token}]")
		a.HandleLogLevel(log)
		return newClient(t, a, nil)
	}
	put := func(c client, query string) string {
		return c.send(http.MethodPut, "/api/v1/log-level?"+query, "Authorization", "Bearer "+token)
	}
	reader := serve("read")
	admin := serve("admin")

	check.Contains(t, put(reader, "level=debug"), "403")
	for query, why := range map[string]string{
		"":                       "level: is missing",
		"level=loud":             "debug, info, warn, error",
		"level=debug&for=0s":     "for: 0s is not from 1s",
		"level=debug&level=info": "want one value",
		"level=debug&fro=1m":     "unknown parameter",
	} {
		check.Contains(t, put(admin, query), "400", why)
	}
	check.Contains(t, reader.get("/api/v1/log-level", "Authorization", "Bearer "+token), `"level":"info"`)

	check.Contains(t, put(admin, "level=ERROR&for=1h"), "200", `"level":"error"`, `"then":"info"`)
	check.Equal(t, "warnings are logged", log.Enabled(t.Context(), slog.LevelWarn), false)
	check.Contains(t, out.String(), `action="set log level to error for 1h0m0s" user=noc`)
}
