package apiserver

import (
	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

func (s *server) getStatus(r *request) (api.Status, error) {
	status := s.Status()
	caller := daemon.CallerOf(r.Context())
	status.User = api.User{Name: caller.Name, Role: caller.Role.String()}
	status.Alarms = s.countAlarms()
	term := s.Term()
	if term != nil && status.Role == api.Leader {
		status.Counts = term.counts()
	}
	return status, r.validate()
}

func (t *Term) counts() *api.Counts {
	totals := t.Rules.Counts()
	counts := &api.Counts{
		TMGIs:                totals.TMGIs,
		Bearers:              totals.Bearers[model.Active],
		Scheduled:            totals.Bearers[model.Scheduled],
		PendingNotifications: totals.Notices,
	}
	for _, peer := range t.Peers() {
		counts.Peers++
		if peer.State != api.Disconnected {
			counts.PeersConnected++
		}
	}
	for _, node := range t.UserPlanes.Nodes() {
		counts.UserPlanes++
		if health.NodeState(node).Health == api.Up {
			counts.UserPlanesUp++
		}
		if node.Drained {
			counts.UserPlanesDrained++
		}
	}
	return counts
}
