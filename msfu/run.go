// Package msfu is the user-plane process: PFCP in, calls on an engine out.
package msfu

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfu/internal/sessions"
	"github.com/msf-gateway/msf/msfu/internal/store"
)

// Run serves until ctx is done.
func Run(ctx context.Context, c *Config, log *slog.Logger) (err error) {
	state, err := lockState(c.sessions.Dir)
	if err != nil {
		return fmt.Errorf("state.dir: %w", err)
	}
	defer func() { err = errors.Join(err, state.Close()) }()

	var fixed netip.Addr
	if c.mb2u.on == "" {
		fixed = c.mb2u.own
	}
	awaitAddresses(ctx, log, c.admin.Listen.Addr(), c.pfcp.Addr(), fixed)
	if ctx.Err() != nil {
		return nil
	}
	// The sockets come before the engine, so that a start that is going to fail
	// leaves alone the media of the run before.
	admin, err := daemon.ListenAdmin(c.admin)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, admin.Close()) }()
	store.WarnOfLostFiles(c.sessions.Dir, log)
	stamp := store.OpenStamp(c.sessions.Dir, log)
	endpoint, err := pfcp.Listen(pfcp.Options{Listen: c.pfcp, Started: stamp.Advance(), Peers: c.controllers, Log: log})
	if err != nil {
		return fmt.Errorf("pfcp.listen: %w", err)
	}
	plane, err := openPlane(c.mb2u, c.engine, log)
	if err != nil {
		return errors.Join(err, endpoint.Close())
	}
	defer func() { err = errors.Join(err, plane.close()) }()
	table, err := sessions.Open(plane, endpoint, c.sessions, log)
	if err != nil {
		return errors.Join(err, endpoint.Close())
	}
	defer table.Close()
	terms, journal := table.Files()
	files := stateFiles{stamp: stamp, terms: terms, journal: journal}

	var serving sync.WaitGroup
	serving.Go(func() { endpoint.Serve(table.Handle) })
	serving.Go(func() {
		watchAddress(ctx, plane, func() {
			log.Error("the MB2-U address has left its interface; it is raised again when a controller assigns it")
			endpoint.Restamp(stamp.Advance())
		})
	})
	serving.Go(func() { files.retryWrites(ctx) })
	defer serving.Wait()
	reloads := reloader(c, admin, endpoint, log)
	defer reloads.OnHangup(ctx)()
	collectors := []prometheus.Collector{metrics(plane), files.metrics(), reloads}
	if c.perBearer {
		collectors = append(collectors, bearerMetrics(plane))
	}
	admin.Serve(log, func() error { return nil }, collectors...)
	serves := log
	holding := plane.Holding()
	if holding.Addr.IsValid() {
		serves = log.With("mb2u", holding.Addr, "engine", holding.Engine)
	}
	serves.Info("msfu is running", "pfcp", c.pfcp)
	<-ctx.Done()
	return endpoint.Close()
}

// Unload stops the forwarding that an ended process left in the kernel, and removes
// its floating address.
func Unload(c *Config) error {
	// A running socket engine holds no pins, so only its state shows that it goes on forwarding.
	_, absent := os.Stat(c.sessions.Dir)
	if absent == nil {
		state, err := lockState(c.sessions.Dir)
		if err != nil {
			return fmt.Errorf("state.dir: %w", err)
		}
		defer state.Close()
	}
	if err := dataplane.Unload(c.engine.PinDir); err != nil {
		return err
	}
	return c.mb2u.lowerAllBut(netip.Addr{})
}
