package msfc

import (
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/apiserver"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

// registerAPI adds the API and the console to the admin server. Nothing that they read
// takes g.changing, so they answer during a reload or a takeover.
func (g *gateway) registerAPI() {
	started := time.Now().UTC().Truncate(time.Second)
	apiserver.Register(apiserver.Options{
		Admin: g.admin, Events: g.events, Term: g.apiTerm, Log: g.log,
		Status: func() api.Status { return g.status(started) },
		Reload: g.reload,
	})
}

func (g *gateway) status(started time.Time) api.Status {
	c := g.config.Load()
	s := api.Status{Host: c.mb2.Host, Version: daemon.Version(), PLMN: c.rules.Local.PLMN, Started: started, Role: api.Leader, Ready: true}
	leads, leader := g.role()
	if !leads {
		s.Role = api.Standby
		s.Leader = leader
	}
	if err := g.ready(); err != nil {
		s.Ready, s.Why = false, err.Error()
	}
	return s
}

func (g *gateway) apiTerm() *apiserver.Term {
	t := g.current()
	c := g.config.Load()
	if t == nil {
		return nil
	}
	return &apiserver.Term{
		Rules: t.rules, Mapping: c.userPlane.Mapping, UserPlanes: apiPool{t.userPlane}, Peers: g.peers, Confirm: t.state.Confirm, Backup: t.state.Backup,
		Realm: func(owner model.Owner) string { return t.peers.Get(owner).Realm },
	}
}

func (g *gateway) peers() (peers []api.Peer) {
	for _, s := range g.server.Load().Peers() {
		p := api.Peer{Host: s.Host, Kind: "server", State: api.Disconnected, Address: s.Address, Via: s.Via, Realm: s.Realm, LastHeard: s.Heard}
		if s.Agent {
			p.Kind = "agent"
		}
		if s.Address != "" {
			p.State = api.Connected
		} else if len(s.Via) > 0 {
			p.State = api.ViaAgent
		}
		peers = append(peers, p)
	}
	return peers
}

// apiPool is an [apiserver.UserPlanes].
type apiPool struct{ *userplane.Pool }

func (p apiPool) Nodes() (nodes []api.UserPlane) {
	for _, n := range p.Pool.Nodes() {
		nodes = append(nodes, api.UserPlane{
			Name: n.Name, State: n.State, Why: n.Why, Address: n.Addr, Engine: n.Engine, Spare: n.Spare, Drained: n.Drained, Bearers: n.Bearers,
		})
	}
	return nodes
}
