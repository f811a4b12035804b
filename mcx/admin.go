package mcx

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"net/http"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/mcx/internal/server"
)

func writeJSON[T any](w http.ResponseWriter, status int, value T) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(value) // The client may have gone.
}

// reloader returns what reloads the file. The admin section and the keys in live take effect at once,
// the latter through apply.
func (c *Config) reloader(admin *daemon.Admin, log *slog.Logger, live []string, apply func(*Config)) *daemon.Reloader {
	live = slices.Concat(live, []string{"admin.users"})
	source := c.source
	return daemon.NewReloader("msfmcx", source, log, func(context.Context) (daemon.Report, *config.Source) {
		next := &Config{}
		changes, err := source.Reload(live, func(top *config.Section) { next.read(top) })
		if err != nil {
			return daemon.FailedReport(err), source
		}
		if err := admin.Update(next.admin); err != nil {
			return daemon.FailedReport(err), source
		}

		source = next.source
		apply(next)
		return daemon.Report{Applied: changes.Live, Restart: changes.Restart, Warnings: source.Warnings}, source
	})
}

// serveJSON adds a route that any reader may use, and that answers with the result of state.
func serveJSON[T any](admin *daemon.Admin, pattern string, state func() T) {
	admin.Handle(pattern, daemon.Reader, func(w http.ResponseWriter, _ *http.Request) {
		writeJSON(w, http.StatusOK, state())
	})
}

// serveControlRoutes adds the routes by which an operator sends subchannel control messages.
func serveControlRoutes(admin *daemon.Admin, core *server.Server) {
	admin.Handle("POST /api/v1/page", daemon.Administrator, controlHandler("group", core.Page))
	admin.Handle("POST /api/v1/announce", daemon.Administrator, controlHandler("bearer", core.AnnounceOnBearers))
}

// controlHandler gives send the name in a parameter, and answers with the bearers that carried the message.
func controlHandler(parameter string, send func(name string) (sentOn []string, known bool)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		sentOn, known := send(r.URL.Query().Get(parameter))
		if !known {
			text := fmt.Sprintf("the parameter %[1]s names no %[1]s that is in use", parameter)
			daemon.Refuse(w, http.StatusNotFound, text)
			return
		}
		writeJSON(w, http.StatusOK, map[string][]string{"sent_on": sentOn})
	}
}
