package msfc

import (
	"context"
	"fmt"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// liveKeys lists the keys that a reload applies, besides what is in a tls section. Any other key needs a restart.
// usedTypes holds the indexes in [targetTypes] of the types of which the process has ever had a target.
func (c *Config) liveKeys(usedTypes map[int]bool) []string {
	keys := []string{
		"admin.users", "areas", "areas_file", "targets", "overlap", "tmgi", "fec", "pfcp.user_planes",
		"diameter.peers", "diameter.tls", "diameter.heartbeat", "diameter.path_failure", "diameter.mb2u_security",
		"alarms", "records.keep", "records.max_size",
	}
	for i, typeConfig := range c.signalledTypes() {
		keys = append(keys, typeConfig.LiveKeys(usedTypes[i])...)
	}
	return keys
}

// reload applies the configuration file as it is now, and logs the outcome. Once it has
// begun, ctx only ends the wait for removed targets.
func (g *gateway) reload(ctx context.Context) daemon.Report { return g.reloader.Reload(ctx) }

// applyConfigFile does the work of a reload. It returns the source of the configuration that is in force after it.
func (g *gateway) applyConfigFile(ctx context.Context) (daemon.Report, *config.Source) {
	old := g.config.Load()
	for _, t := range old.rules.Targets {
		g.usedTypes[typeIndex(t.Type)] = true
	}
	var next *Config
	changes, err := old.source.Reload(old.liveKeys(g.usedTypes), func(top *config.Section) {
		next = &Config{}
		next.read(top)
	})
	if err != nil {
		return daemon.FailedReport(err), old.source
	}

	g.changeMu.Lock()
	defer g.changeMu.Unlock()
	report := daemon.Report{Applied: changes.Live, Restart: changes.Restart, Warnings: next.Warnings()}

	// The rules come before the server, so that they know a new peer before the server lets it in.
	l := g.leadership.Load()
	if l != nil {
		if err := l.reconfigure(next, &report); err != nil {
			return daemon.FailedReport(err), old.source
		}
	}
	g.config.Store(next)
	g.records.SetLimits(next.recordLimits)
	g.notifier.Reconfigure(next.receivers)
	server := g.server.Load()
	if server != nil {
		server.Reconfigure(next.mb2)
	}
	if err := g.admin.Update(next.admin); err != nil {
		report.Warnings = append(report.Warnings, err.Error())
	}

	if l != nil {
		report.Warnings = append(report.Warnings, l.removedPeerWarnings(old, next)...)
		l.awaitRetiredTargets(ctx)
		report.Warnings = append(report.Warnings, l.retiredTargetWarnings()...)
	}
	return report, next.source
}

// removedPeerWarnings names the peers that a reload has removed, and that still hold TMGIs.
func (l *leadership) removedPeerWarnings(old, next *Config) []string {
	var warnings []string
	for _, peer := range old.mb2.Peers {
		owner := model.Owner(peer.Host)
		if _, stays := next.rules.Policies[owner]; stays {
			continue
		}
		held := len(l.rules.Held(owner))
		if held > 0 {
			warnings = append(warnings, fmt.Sprintf("peer %s is removed, and still holds TMGIs (%d); "+
				"their bearers go on until they expire, or msfctl releases them", peer.Host, held))
		}
	}
	return warnings
}
