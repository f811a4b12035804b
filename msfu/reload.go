package msfu

import (
	"context"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
)

// newReloader returns a reloader that applies who may use the admin endpoint, who may control the node,
// and its IPv6 address. Any other key concerns the engine or a socket, and needs a restart.
func (n *node) newReloader() *daemon.Reloader {
	liveKeys := []string{"admin.users", "pfcp.controllers", "mb2u.address6"}
	source := n.config.source

	reload := func(context.Context) (daemon.Report, *config.Source) {
		var next *Config
		changes, err := source.Reload(liveKeys, func(top *config.Section) {
			next = &Config{}
			next.read(top)
		})
		if err != nil {
			return daemon.FailedReport(err), source
		}
		if err := n.admin.Update(next.admin); err != nil {
			return daemon.FailedReport(err), source
		}
		n.endpoint.SetPeers(next.controllers)
		if err := n.plane.setOwn6(next.mb2u.own6); err != nil {
			n.log.Error("mb2u.address6 has not been changed in full", "error", err)
		}
		source = next.source
		return daemon.Report{Applied: changes.Live, Restart: changes.Restart, Warnings: next.Warnings()}, source
	}
	return daemon.NewReloader("msfu", source, n.log, reload)
}
