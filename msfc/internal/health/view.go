package health

import (
	"cmp"
	"context"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

// The states of a user plane, as in [userplane.NodeStatus].
const (
	NodeUp        = "up"
	NodeRestoring = "restoring"
	NodeDown      = "down"
)

// UserPlanes is what health needs of a [userplane.Pool]. Only RefreshEvidence does I/O.
type UserPlanes interface {
	Nodes() []userplane.NodeStatus
	Evidence(model.Bearer) (model.Evidence, bool)
	RefreshEvidence(context.Context, model.Bearer) error
	LacksIngress6(model.Bearer) bool
}

// View is one moment's state of the things that many bearers share.
type View struct {
	rules      *bearer.Service
	userPlanes UserPlanes
	nodes      []userplane.NodeStatus
	// nodesByID is by [model.Bearer.Node].
	nodesByID map[string]*userplane.NodeStatus
	targets   []targetStatus
}

// targetStatus is a target with the status of its network.
type targetStatus struct {
	*target.Target
	status target.Status
}

func newView(rules *bearer.Service, userPlanes UserPlanes) *View {
	v := &View{
		rules:      rules,
		userPlanes: userPlanes,
		nodes:      userPlanes.Nodes(),
		nodesByID:  map[string]*userplane.NodeStatus{},
	}
	for i, node := range v.nodes {
		if node.UserPlaneID != "" {
			v.nodesByID[node.UserPlaneID] = &v.nodes[i]
		}
	}
	targets := rules.Targets()
	for i, t := range targets {
		entry := targetStatus{Target: &targets[i]}
		if t.Network != nil {
			entry.status = t.Network.Status()
		}
		v.targets = append(v.targets, entry)
	}
	return v
}

// target returns a target with no name if it is gone from the configuration.
func (v *View) target(name string) targetStatus {
	for _, t := range v.targets {
		if t.Name == name {
			return t
		}
	}
	return targetStatus{Target: &target.Target{}}
}

// Network returns the radio that a target feeds. That is taken to be 5G if the target is no longer configured.
func (v *View) Network(name string) api.Network {
	if v.target(name).Radio == area.LTE {
		return api.LTE
	}
	return api.FiveG
}

// Address returns where a target is, as the configuration has it.
func (v *View) Address(name string) string { return v.target(name).Address }

// Node returns the user plane of a bearer. It has no name if the AS sends straight to the target.
func (v *View) Node(b model.Bearer) userplane.NodeStatus {
	node := v.nodesByID[b.Node]
	if node != nil {
		return *node
	}
	return userplane.NodeStatus{Name: b.Node, State: NodeDown}
}

// NodeState returns the health of a user plane itself.
func NodeState(node userplane.NodeStatus) State {
	switch {
	case node.State == NodeDown:
		return userPlaneState(api.Down, cmp.Or(node.Why, "it is not associated"))
	case node.State == NodeRestoring:
		return userPlaneState(api.Unknown, "it is being restored")
	case node.NoEvidence != "":
		return userPlaneState(api.Unknown, node.NoEvidence)
	}
	return stateOf(node.Ingress)
}

// hasWorkingUserPlane reports whether some user plane answers, or none is configured.
func (v *View) hasWorkingUserPlane() bool {
	for _, node := range v.nodes {
		if !node.Spare && node.State == NodeUp && node.NoEvidence == "" {
			return true
		}
	}
	return len(v.nodes) == 0
}

// sharedState is a part of a view that can change the health of any bearer.
type sharedState struct {
	name, id, state string
	radio           area.Radio
	isKnown, isDown bool
}

// sharedStates returns equal lists for two views in which each bearer has the same health and cause.
func (v *View) sharedStates() []sharedState {
	var states []sharedState
	for _, node := range v.nodes {
		states = append(states, sharedState{
			name:    node.Name,
			id:      node.UserPlaneID,
			state:   node.State,
			isKnown: node.NoEvidence == "",
			isDown:  node.Ingress.IsFault(),
		})
	}
	for _, t := range v.targets {
		states = append(states, sharedState{
			name:    t.Name,
			radio:   t.Radio,
			isKnown: t.status.Up,
			isDown:  t.status.DownReason != "",
		})
	}
	return states
}
