package msfc

import (
	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/alarm"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/record"
)

var (
	bearerHealthDesc = describe("msfc_bearer_health", "Bearers, by their health.", "health")
	legHealthDesc    = describe("msfc_leg_health", "Legs that should carry media, by their health.", "target", "health")
	targetHealthDesc = describe("msfc_target_health", "1 for the health that a target has.", "target", "health")
)

// newHealthMonitor returns a monitor whose findings go to the events, the records and the alarms.
func (g *gateway) newHealthMonitor() *health.Monitor {
	return health.New(health.Listeners{
		Changed:    g.recordHealth,
		LegChanged: g.events.ObserveLeg,
		Conditions: func(conditions []alarm.Condition) { g.alarms.Set(alarm.HealthSource, conditions) },
	})
}

func (g *gateway) recordHealth(id model.ID, report health.Report) {
	legs := make([]record.LegHealth, len(report.Legs))
	for i, leg := range report.Legs {
		legs[i] = record.LegHealth{Target: leg.Target, Health: leg.Health, Cause: leg.Cause}
	}
	g.records.SetHealth(id, report.Health, report.Cause, legs)
}

func collectHealth(out scrape, monitor *health.Monitor) {
	bearers := monitor.Bearers(health.Filter{}, false, health.Position{}, 0)
	for grade, count := range bearers.Health {
		out.gauge(bearerHealthDesc, float64(count), string(grade))
	}
	for _, report := range monitor.Targets() {
		for _, grade := range api.Healths() {
			out.gauge(targetHealthDesc, oneIf(report.Health == grade), report.Target.Name, string(grade))
			if grade != api.Idle {
				out.gauge(legHealthDesc, float64(report.Legs[grade]), report.Target.Name, string(grade))
			}
		}
	}
}
