package apiserver

import (
	"context"
	"net"
	"time"

	"github.com/msf-gateway/msf/internal/api"
	"github.com/msf-gateway/msf/internal/config"
)

func (s *server) listUserPlanes(r *request, term *Term) (api.Page[api.UserPlane], error) {
	state := queryParam(r, "state", config.OneOf(nodeUp, nodeRestoring, nodeDown), "")
	fields := func(node api.UserPlane) []string { return []string{node.Name, node.Address.String(), node.Engine} }
	wanted := func(node api.UserPlane) bool { return matchesFilter(state, node.State) }
	page, err := pageByName(r, term.UserPlanes.Nodes(), fields, wanted)
	if err != nil {
		return page, err
	}
	s.addNodeCounters(r.Context(), term, page.Items)
	return page, nil
}

func (s *server) addNodeCounters(ctx context.Context, term *Term, nodes []api.UserPlane) {
	errs := s.queryUserPlanes(ctx, len(nodes), counterTimeout, func(ctx context.Context, i int) error {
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
}

func (t *Term) nodeByName(name string) (api.UserPlane, bool) {
	for _, node := range t.UserPlanes.Nodes() {
		if node.Name == name {
			return node, true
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
