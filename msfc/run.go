// Package msfc is the control process: it answers MB2-C, and has bearers carried by
// targets and user planes.
package msfc

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/core"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/store"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

// Run serves until ctx is done. Bearers go on when it returns.
func Run(ctx context.Context, c *Config, log *slog.Logger) (err error) {
	state, err := store.Open(c.stateDir)
	if err != nil {
		return fmt.Errorf("state.dir: %w", err)
	}
	defer func() { err = errors.Join(err, state.Close()) }()
	admin, err := daemon.ListenAdmin(c.admin)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, admin.Close()) }()
	var listeners []net.Listener
	for _, endpoint := range c.listen {
		listener, err := endpoint.Listen(c.mb2.TLS)
		if err != nil {
			return fmt.Errorf("diameter.listen: %w", err)
		}
		defer listener.Close()
		listeners = append(listeners, listener)
	}

	coreOptions := c.cores
	coreOptions.Areas, coreOptions.Mapping, coreOptions.Seed, coreOptions.Log = c.rules.Areas, c.userPlane.Mapping, state.Seed(), log
	cores, err := core.Open(ctx, coreOptions)
	if err != nil {
		return err
	}
	defer cores.Close()

	// The parts outlive ctx until the requests under way are answered.
	var parts sync.WaitGroup
	defer parts.Wait()
	userPlaneOptions := c.userPlane
	userPlaneOptions.Started, userPlaneOptions.Log = time.Unix(int64(state.Epoch()), 0), log
	userPlane, err := userplane.Listen(userPlaneOptions)
	if err != nil {
		return fmt.Errorf("pfcp.listen: %w", err)
	}
	defer func() { err = errors.Join(err, userPlane.Close()) }()
	inner, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()

	rulesOptions := c.rules
	rulesOptions.Store, rulesOptions.UserPlane, rulesOptions.Targets, rulesOptions.Log = state, userPlane, cores.Attach(c.rules.Targets), log
	rules, err := bearer.New(rulesOptions)
	if err != nil {
		return fmt.Errorf("state.dir: %w", err)
	}
	serverOptions := c.mb2
	serverOptions.Epoch, serverOptions.Rules, serverOptions.Log = state.Epoch(), rules, log
	server := mb2server.New(serverOptions)

	parts.Go(func() { userPlane.Run(inner, rules.Restore) })
	parts.Go(func() { rules.Run(inner) })
	cores.Start(rules)
	admin.Serve(log, userPlane.Ready, append(slices.Concat(server.Metrics(), cores.Metrics()), metrics(rules, userPlane))...)
	direct := slices.ContainsFunc(c.rules.Targets, func(t bearer.Target) bool { return t.Direct })
	if len(c.userPlane.Nodes) == 0 && !direct || len(c.rules.Targets) == 0 {
		log.Warn("no bearer can be activated without pfcp.user_planes and targets")
	}
	census := rules.Census()
	log.Info("msfc is running", "origin_host", c.mb2.Host, "tmgis", census.TMGIs, "bearers", census.Bearers[bearer.Active])
	server.Run(ctx, listeners)
	return nil
}
