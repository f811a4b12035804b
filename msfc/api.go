package msfc

import (
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/apiserver"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// registerAPI adds the API and the console to the admin server. Nothing that they read
// takes g.changeMu, so they answer during a reload or a takeover.
func (g *gateway) registerAPI() {
	started := time.Now().UTC().Truncate(time.Second)
	apiserver.Register(apiserver.Options{
		Admin:   g.admin,
		Events:  g.events,
		Alarms:  g.alarms.List,
		Term:    g.leadershipForAPI,
		Log:     g.log,
		Status:  func() api.Status { return g.status(started) },
		Reload:  g.reload,
		Records: g.records,
		Traces:  apiserver.Traces{Tracer: &g.tracer, FindPeer: g.findTracedPeer},

		LogLevel: g.logLevel,
	})
}

func (g *gateway) status(started time.Time) api.Status {
	c := g.config.Load()
	status := api.Status{
		Host:    c.mb2.Host,
		Version: daemon.Version(),
		PLMN:    c.rules.Local.PLMN,
		Started: started,
		Role:    api.Leader,
		Ready:   true,
	}
	leads, leader := g.role()
	if !leads {
		status.Role = api.Standby
		status.Leader = leader
	}
	if err := g.ready(); err != nil {
		status.Ready = false
		status.Why = err.Error()
	}
	return status
}

// leadershipForAPI returns the parts that the API uses, or nil while this msfc stands by.
func (g *gateway) leadershipForAPI() *apiserver.Term {
	l := g.leadership.Load()
	c := g.config.Load()
	if l == nil {
		return nil
	}
	return &apiserver.Term{
		Rules:      l.rules,
		Health:     l.health,
		Mapping:    c.userPlane.Mapping,
		UserPlanes: l.userPlane,
		Peers:      g.peers,
		Confirm:    l.state.Confirm,
		Backup:     l.state.Backup,
		Capture:    l.userPlane.Capture,
		Realm:      func(owner model.Owner) string { return l.peers.Get(owner).Realm },
	}
}

func (g *gateway) peers() []api.Peer {
	var peers []api.Peer
	for _, status := range g.server.Load().Peers() {
		peer := api.Peer{
			Host:      status.Host,
			Kind:      "server",
			State:     api.Disconnected,
			Address:   status.Address,
			Via:       status.Via,
			Realm:     status.Realm,
			LastHeard: status.Heard,
		}
		if status.Agent {
			peer.Kind = "agent"
		}
		if status.Address != "" {
			peer.State = api.Connected
		} else if len(status.Via) > 0 {
			peer.State = api.ViaAgent
		}
		peers = append(peers, peer)
	}
	return peers
}
