package msfc

import (
	"context"
	"fmt"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// liveKeys are those that a reload applies. Any other needs a restart.
// used holds the places in [targetTypes] of the types that the process has had a target of.
func (c *Config) liveKeys(used map[int]bool) []string {
	keys := []string{
		"admin.tls.*", "admin.users", "areas", "areas_file", "targets", "overlap", "tmgi", "fec", "pfcp.user_planes",
		"diameter.peers", "diameter.tls", "diameter.heartbeat", "diameter.path_failure", "diameter.mb2u_security",
	}
	for i, ofType := range c.signalledTypes() {
		keys = append(keys, ofType.LiveKeys(used[i])...)
	}
	return keys
}

// reload applies the configuration file as it is now, and logs the outcome. Once it has
// begun, ctx only ends the wait for removed targets.
func (g *gateway) reload(ctx context.Context) daemon.Report { return g.reloader.Reload(ctx) }

func (g *gateway) apply(ctx context.Context) (daemon.Report, *config.Source) {
	was := g.config.Load()
	for _, t := range was.rules.Targets {
		g.usedTypes[typeIndex(t.Type)] = true
	}
	var c *Config
	changes, err := was.source.Reload(was.liveKeys(g.usedTypes), func(top *config.Section) {
		c = &Config{}
		c.read(top)
	})
	if err != nil {
		return daemon.Refusal(err), was.source
	}

	g.changing.Lock()
	defer g.changing.Unlock()
	t := g.current()
	report := daemon.Report{Applied: changes.Live, Restart: changes.Restart, Warnings: c.Warnings()}
	if t != nil {
		// The rules know a new peer before the server lets it in.
		if err := t.reconfigure(c, &report); err != nil {
			return daemon.Refusal(err), was.source
		}
	}
	g.config.Store(c)
	server := g.server.Load()
	if server != nil {
		server.Reconfigure(c.mb2)
	}
	if err := g.admin.Update(c.admin); err != nil {
		report.Warnings = append(report.Warnings, err.Error())
	}
	if t != nil {
		report.Warnings = append(append(report.Warnings, t.orphans(was, c)...), t.awaitRetired(ctx)...)
	}
	return report, c.source
}

// orphans tells of the TMGIs of the peers that a reload has removed.
func (t *term) orphans(was, now *Config) (warnings []string) {
	for _, p := range was.mb2.Peers {
		owner := model.Owner(p.Host)
		if _, stays := now.rules.Policies[owner]; stays {
			continue
		}
		held := len(t.rules.Held(owner))
		if held > 0 {
			warnings = append(warnings, fmt.Sprintf("peer %s is removed, and still holds TMGIs (%d); their bearers go on until they expire, or msfctl releases them", p.Host, held))
		}
	}
	return warnings
}
