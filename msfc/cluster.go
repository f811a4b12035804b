package msfc

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

var errStateReplaced = errors.New("state.etcd: the state has been replaced by another; " +
	"start msfc again, so that its peers see the new Restart-Counter")

// member is this msfc as the standbys name it in a redirect (RFC 6733 section 4.3.1).
func (c *Config) member() store.Member {
	member := store.Member{Host: c.mb2.Host}
	for _, endpoint := range c.listen {
		scheme := "aaa"
		transport := endpoint.Transport
		if endpoint.Transport == diameter.TLS {
			scheme = "aaas"
			transport = diameter.TCP
		}
		uri := fmt.Sprintf("%s://%s:%d;transport=%s", scheme, member.Host, endpoint.Port, transport)
		if !slices.Contains(member.URIs, uri) {
			member.URIs = append(member.URIs, uri)
		}
	}
	return member
}

// runInCluster alternates between standing by and leading, until ctx is done.
func (g *gateway) runInCluster(ctx context.Context, c *Config, listeners []net.Listener) error {
	// A standby must not find out only as it takes over that the host lacks this address.
	if err := userplane.CheckListen(c.userPlane); err != nil {
		return fmt.Errorf("pfcp.listen: %w", err)
	}
	g.serveAdmin()
	epoch, err := g.cluster.Join(ctx, c.stateDir)
	if err != nil {
		return etcdErrorUnlessStopped(ctx, err)
	}
	server := g.newServer(epoch)

	// Leadership does not end with ctx, but only when the server has answered the requests under way.
	var serving sync.WaitGroup
	defer serving.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	serverDone := make(chan struct{})
	serving.Go(func() {
		defer close(serverDone)
		server.Run(ctx, listeners)
	})

	for {
		state, err := g.cluster.Lead(ctx)
		if err != nil {
			return etcdErrorUnlessStopped(ctx, err)
		}
		g.alarms.AwaitAdoption()
		err = g.lead(ctx, state, epoch, serverDone)
		g.alarms.StandDown()
		err = errors.Join(err, state.Close())
		if err != nil || ctx.Err() != nil {
			return err
		}
	}
}

func etcdErrorUnlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("state.etcd: %w", err)
}

// lead acts as the leader until this msfc is deposed or its server has stopped. The state must still
// have the epoch that the server tells its peers.
func (g *gateway) lead(ctx context.Context, state *store.Store, epoch uint32, serverDone <-chan struct{}) error {
	if state.Epoch() != epoch {
		return errStateReplaced
	}
	l, err := g.startLeading(ctx, state)
	if errors.Is(err, store.ErrDeposed) {
		return nil
	}
	if err != nil {
		return err
	}

	select {
	case <-state.Context().Done():
		g.log.Warn("standing by", "why", context.Cause(state.Context()), "event", "standing_by")
	case <-serverDone:
	}
	return g.stopLeading(l)
}
