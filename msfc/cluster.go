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

// member is this msfc as the standbys name it in a redirect (RFC 6733 section 4.3.1).
func (c *Config) member() store.Member {
	m := store.Member{Host: c.mb2.Host}
	for _, e := range c.listen {
		scheme := "aaa"
		transport := e.Transport
		if e.Transport == diameter.TLS {
			scheme = "aaas"
			transport = diameter.TCP
		}
		uri := fmt.Sprintf("%s://%s:%d;transport=%s", scheme, m.Host, e.Port, transport)
		if !slices.Contains(m.URIs, uri) {
			m.URIs = append(m.URIs, uri)
		}
	}
	return m
}

// runInCluster stands by and leads in turns.
func (g *gateway) runInCluster(ctx context.Context, c *Config, listeners []net.Listener) error {
	// A standby must not find out only as it takes over that it has no such address.
	if err := userplane.CheckListen(c.userPlane); err != nil {
		return fmt.Errorf("pfcp.listen: %w", err)
	}
	g.serveAdmin()
	epoch, err := g.cluster.Join(ctx, c.stateDir)
	if err != nil {
		return unlessStopped(ctx, err)
	}
	server := g.newServer(epoch)

	// A term outlives ctx until the requests under way are answered.
	var serving sync.WaitGroup
	defer serving.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	served := make(chan struct{})
	serving.Go(func() {
		defer close(served)
		server.Run(ctx, listeners)
	})
	for {
		state, err := g.cluster.Lead(ctx)
		if err != nil {
			return unlessStopped(ctx, err)
		}
		if state.Epoch() != epoch {
			err = errors.New("state.etcd: the state has been replaced by another; start msfc again, so that its peers see the new Restart-Counter")
		} else {
			err = g.lead(ctx, state, served)
		}
		err = errors.Join(err, state.Close())
		if err != nil || ctx.Err() != nil {
			return err
		}
	}
}

func unlessStopped(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return nil
	}
	return fmt.Errorf("state.etcd: %w", err)
}

// lead runs one term.
func (g *gateway) lead(ctx context.Context, state *store.Store, served <-chan struct{}) error {
	t, err := g.begin(ctx, state)
	if errors.Is(err, store.ErrDeposed) {
		return nil
	} else if err != nil {
		return err
	}
	select {
	case <-state.Context().Done():
		g.log.Warn("standing by", "why", context.Cause(state.Context()), "event", "standing_by")
	case <-served:
	}
	return g.end(t)
}
