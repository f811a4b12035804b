package apiserver

import (
	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/health"
)

func (s *server) listTargets(r *request, term *Term) (api.Page[api.Target], error) {
	wantedHealth := r.health()
	var targets []api.Target
	for _, report := range term.Health.Targets() {
		targets = append(targets, describeTarget(report))
	}
	fields := func(t api.Target) []string { return []string{t.Name, t.Type, t.Address} }
	wanted := func(t api.Target) bool { return matchesFilter(wantedHealth, t.Health) }
	return pageByName(r, targets, fields, wanted)
}

func describeTarget(report health.TargetReport) api.Target {
	return api.Target{
		Name:    report.Target.Name,
		Type:    report.Target.Type,
		Address: report.Target.Address,
		Network: report.Network,
		SAIs:    report.Target.SAIs,
		Health:  report.Health,
		Why:     report.Why,
		Cause:   report.Cause,
		Legs:    report.Legs[api.Up] + report.Impaired(),
		LegsUp:  report.Carrying(),
	}
}
