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

func (t *tool) newCluster() (all cluster, err error) {
	servers := t.servers()
	if len(servers) == 0 || len(servers) > maxServers {
		return nil, fmt.Errorf("--server: want a URL, or up to %d with commas between", maxServers)
	}
	all = make(cluster, len(servers))
	for i, server := range servers {
		if all[i], err = t.newClient(server); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// leader asks all at once, so that one whose host is down costs no time. If none leads
// it returns the first that answered, which can say why.
func (all cluster) leader(ctx context.Context) (*client, error) {
	if len(all) == 1 {
		return all[0], nil
	}
	ctx, found := context.WithCancel(ctx)
	defer found()
	states := make([]api.Status, len(all))
	faults := make([]error, len(all))
	var asking sync.WaitGroup
	for i, c := range all {
		asking.Go(func() {
			faults[i] = c.get(ctx, "/status", nil, &states[i])
			if states[i].Role == api.Leader {
				found()
			}
		})
	}
	asking.Wait()
	for _, role := range []string{api.Leader, api.Standby} {
		i := slices.IndexFunc(states, func(s api.Status) bool { return s.Role == role })
		if i >= 0 {
			return all[i], nil
		}
	}
	return nil, errors.Join(append([]error{errors.New("no msfc of --server has told its role")}, faults...)...)
}

func (all cluster) close() {
	for _, c := range all {
		c.transport.CloseIdleConnections()
	}
}
