// Package msfu is the user-plane process. It takes PFCP sessions from msfc, and has an engine of
// package dataplane forward each one's media.
//
// Start with [Run], which opens the parts in order. internal/sessions accepts or refuses each PFCP
// request, internal/store keeps the sessions across a restart, and dataplane.go starts and stops
// the engine as the MB2-U address comes and goes. No media packet passes through this package:
// the comment of package dataplane says where one is dropped.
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
	stateDir, err := lockStateDir(c.sessions.Dir)
	if err != nil {
		return fmt.Errorf("state.dir: %w", err)
	}
	defer func() { err = errors.Join(err, stateDir.Close()) }()

	awaitAddresses(ctx, log, c.fixedAddresses()...)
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
	started := stamp.Advance()
	endpoint, err := pfcp.Listen(pfcp.Options{Listen: c.pfcp, Started: started, Peers: c.controllers, Log: log})
	if err != nil {
		return fmt.Errorf("pfcp.listen: %w", err)
	}

	plane, err := openDataPlane(c.mb2u, c.engine, log)
	if err != nil {
		return errors.Join(err, endpoint.Close())
	}
	defer func() { err = errors.Join(err, plane.close()) }()

	table, err := sessions.Open(plane, endpoint, c.sessions, log)
	if err != nil {
		return errors.Join(err, endpoint.Close())
	}
	defer table.Close()

	n := node{config: c, log: log, admin: admin, endpoint: endpoint, stamp: stamp, plane: plane, table: table}
	return n.serve(ctx)
}

// fixedAddresses returns the addresses that the host must have before msfu can start. The IPv6
// address is not among them, since media over IPv4 must not wait for it.
func (c *Config) fixedAddresses() []netip.Addr {
	addrs := []netip.Addr{c.admin.Listen.Addr(), c.pfcp.Addr()}
	if !c.mb2u.isFloating() {
		addrs = append(addrs, c.mb2u.own)
	}
	return addrs
}

// node holds the parts that [Run] has opened.
type node struct {
	config   *Config
	log      *slog.Logger
	admin    *daemon.Admin
	endpoint *pfcp.Endpoint
	stamp    *store.Stamp
	plane    *dataPlane
	table    *sessions.Table
}

// serve runs the parts until ctx is done, and then closes the PFCP endpoint.
func (n *node) serve(ctx context.Context) error {
	terms, journal := n.table.Files()
	farErrors := store.OpenFarErrors(n.config.sessions.Dir, n.log)
	files := stateFiles{stamp: n.stamp, terms: terms, journal: journal, farErrors: farErrors}
	// This comes before PFCP is served, so that no controller hears of a refused leg as a healthy one.
	_, engine := n.plane.current()
	if engine != nil {
		engine.RecallFarErrors(farErrors.Saved())
	}

	var workers sync.WaitGroup
	defer workers.Wait()
	workers.Go(func() { n.endpoint.Serve(n.table.Handle) })
	workers.Go(func() { n.plane.watchAddresses(ctx, n.requestAssociation) })
	workers.Go(func() { files.retryWrites(ctx) })
	workers.Go(func() { files.keepFarErrors(ctx, n.plane) })

	reloader := n.newReloader()
	stopReloading := reloader.OnHangup(ctx)
	defer stopReloading()

	collectors := []prometheus.Collector{
		newEngineMetrics(n.plane), newFindingMetrics(n.plane), files.metrics(), reloader,
	}
	if n.config.bearerMetrics {
		collectors = append(collectors, newBearerMetrics(n.plane))
	}
	alwaysReady := func() error { return nil }
	n.admin.HandleLogLevel(n.log)
	n.admin.Serve(n.log, alwaysReady, collectors...)

	log := n.log
	addressState := n.plane.AddressState()
	if addressState.Addr.IsValid() {
		log = log.With("media_address", addressState.Addr, "engine", addressState.Engine)
	}
	log.Info("msfu is running", "pfcp", n.config.pfcp)

	<-ctx.Done()
	return n.endpoint.Close()
}

// requestAssociation changes the Recovery Time Stamp, so that the controllers associate again.
func (n *node) requestAssociation() { n.endpoint.SetRecoveryTime(n.stamp.Advance()) }

// Unload stops the forwarding that an ended process left in the kernel, and removes
// its floating address.
func Unload(c *Config) error {
	// A running socket engine holds no pins, so only the lock on its state shows that it is forwarding.
	_, err := os.Stat(c.sessions.Dir)
	hasState := err == nil
	if hasState {
		stateDir, err := lockStateDir(c.sessions.Dir)
		if err != nil {
			return fmt.Errorf("state.dir: %w", err)
		}
		defer stateDir.Close()
	}

	if err := dataplane.Unload(c.engine.PinDir); err != nil {
		return err
	}
	return c.mb2u.removeFloatingExcept()
}
