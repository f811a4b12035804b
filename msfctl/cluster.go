package msfctl

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"unicode"

	"github.com/msf-gateway/msf/internal/api"
)

const maxServers = 64

// cluster has a client for each URL of --server.
type cluster []*client

func (t *tool) servers() []string {
	return strings.FieldsFunc(t.server, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}

func (t *tool) newCluster() (cluster, error) {
	servers := t.servers()
	if len(servers) == 0 || len(servers) > maxServers {
		return nil, fmt.Errorf("--server: want a URL, or up to %d separated by commas", maxServers)
	}
	var clients cluster
	for _, server := range servers {
		c, err := t.newClient(server)
		if err != nil {
			return nil, err
		}
		clients = append(clients, c)
	}
	return clients, nil
}

// leader returns the client of the msfc that leads. It asks all servers at once, so that one whose host is
// down costs no time. If none leads, it returns the first standby, which can say why.
func (clients cluster) leader(ctx context.Context) (*client, error) {
	if len(clients) == 1 {
		return clients[0], nil
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	statuses := make([]api.Status, len(clients))
	errs := make([]error, len(clients))
	var requests sync.WaitGroup
	for i, c := range clients {
		requests.Go(func() {
			errs[i] = c.get(ctx, "/status", nil, &statuses[i])
			if statuses[i].Role == api.Leader {
				cancel()
			}
		})
	}
	requests.Wait()

	for _, role := range []string{api.Leader, api.Standby} {
		i := slices.IndexFunc(statuses, func(s api.Status) bool { return s.Role == role })
		if i >= 0 {
			return clients[i], nil
		}
	}
	return nil, errors.Join(errors.New("no msfc in --server has reported its role"), errors.Join(errs...))
}

func (clients cluster) close() {
	for _, c := range clients {
		c.transport.CloseIdleConnections()
	}
}
