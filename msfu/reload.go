package msfu

import (
	"context"
	"log/slog"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/pfcp"
)

// newReloader returns a reloader that applies who may use the admin endpoint, and who may control
// the node. Any other key concerns the engine or a socket, and needs a restart.
func newReloader(c *Config, admin *daemon.Admin, endpoint *pfcp.Endpoint, log *slog.Logger) *daemon.Reloader {
	liveKeys := []string{"admin.tls.*", "admin.users", "pfcp.controllers"}
	source := c.source

	reload := func(context.Context) (daemon.Report, *config.Source) {
		var next *Config
		changes, err := source.Reload(liveKeys, func(top *config.Section) {
			next = &Config{}
			next.read(top)
		})
		if err != nil {
			return daemon.FailedReport(err), source
		}
		if err := admin.Update(next.admin); err != nil {
			return daemon.FailedReport(err), source
		}
		endpoint.SetPeers(next.controllers)
		source = next.source
		return daemon.Report{Applied: changes.Live, Restart: changes.Restart, Warnings: next.Warnings()}, source
	}
	return daemon.NewReloader("msfu", source, log, reload)
}
