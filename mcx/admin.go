package mcx

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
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
