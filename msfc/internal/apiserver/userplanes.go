package apiserver

import (
	"cmp"
	"context"
	"net"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

func (s *server) listUserPlanes(r *request, term *Term) (api.Page[api.UserPlane], error) {
	state := queryParam(r, "state", config.OneOf(health.NodeUp, health.NodeRestoring, health.NodeDown), "")
	fields := func(node userplane.NodeStatus) []string { return []string{node.Name, node.Addr.String(), node.Engine} }
	wanted := func(node userplane.NodeStatus) bool { return matchesFilter(state, node.State) }
	page, err := pageByName(r, term.UserPlanes.Nodes(), fields, wanted)
	if err != nil {
		return api.Page[api.UserPlane]{}, err
	}
	items := s.describeWithCounters(r.Context(), term, page.Items)
	return api.Page[api.UserPlane]{Items: items, Total: page.Total, Next: page.Next}, nil
}

func describeUserPlane(node userplane.NodeStatus) api.UserPlane {
	state := health.NodeState(node)
	return api.UserPlane{
		Name:     node.Name,
		State:    node.State,
		Health:   state.Health,
		Why:      cmp.Or(state.Why, node.Why),
		Cause:    state.Cause,
		Address:  node.Addr,
		Address6: node.Addr6,
		Engine:   node.Engine,
		Spare:    node.Spare,
		Drained:  node.Drained,
		Bearers:  node.Bearers,
	}
}

func (s *server) describeWithCounters(ctx context.Context, term *Term, all []userplane.NodeStatus) []api.UserPlane {
	nodes := make([]api.UserPlane, len(all))
	for i, node := range all {
		nodes[i] = describeUserPlane(node)
	}
	errs := s.queryUserPlanes(ctx, len(nodes), func(ctx context.Context, i int) error {
		if err := errIfSilent(all[i]); err != nil {
			return err
		}
		node := &nodes[i]
		totals, err := term.UserPlanes.Totals(ctx, node.Name)
		if err != nil {
			return err
		}
		node.Capacity = totals.Capacity
		node.LegsDown = totals.LegsDown
		node.Counters = newCounters(time.Now(), totals.Received, totals.Dropped)
		node.Counters.Sent = totals.Sent
		return nil
	})
	for i, err := range errs {
		if err != nil {
			nodes[i].NoCounters = err.Error()
		}
	}
	return nodes
}

func (t *Term) nodeByName(name string) (api.UserPlane, bool) {
	for _, node := range t.UserPlanes.Nodes() {
		if node.Name == name {
			return describeUserPlane(node), true
		}
	}
	return api.UserPlane{}, false
}

// resolveNodeName adds the port to an address at which there is just one user plane. It returns any other
// text as it is, and never fails: the error is there so that it can serve as the parser of a parameter.
func (t *Term) resolveNodeName(text string) (string, error) {
	var names []string
	for _, node := range t.UserPlanes.Nodes() {
		host, _, _ := net.SplitHostPort(node.Name) // Each name has a host and a port.
		if host == text {
			names = append(names, node.Name)
		}
	}
	if len(names) == 1 {
		return names[0], nil
	}
	return text, nil
}
