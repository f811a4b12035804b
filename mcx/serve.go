package mcx

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/msf-gateway/msf/internal/daemon"
	"github.com/msf-gateway/msf/mcx/internal/gateway"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/udpport"
)

// withdrawTimeout is how long a server that stops goes on cancelling its announcements.
const withdrawTimeout = 5 * time.Second

// serverLiveKeys returns the configuration keys that a server applies on a reload. With "keys.*", what is
// in that section may change, but the section can neither be added nor removed.
func serverLiveKeys() []string { return []string{"bearers", "users", "users_file", "keys.*"} }

// serve plays the server's role until ctx is done.
func (c *Config) serve(ctx context.Context, admin *daemon.Admin, node *sipnode.Node, log *slog.Logger) (err error) {
	out, err := udpport.Listen(netip.AddrPortFrom(c.server.Source, 0))
	if err != nil {
		return fmt.Errorf("media.address: %w", err)
	}
	defer func() { err = errors.Join(err, out.Close()) }()

	options := c.server.Options
	options.Send = node.Send
	options.Log = log
	options.Write = out.Write
	core := server.New(options)
	inputs, err := openVoicePorts(c.server.inputs, c.server.from, core.Voice)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, inputs.Close()) }()
	keyMetrics := c.enableServerKeys(admin, core)

	bearers := newBearerManager(c.server, core, log)
	coordinator, err := newCoordinator(ctx, &c.server.coordination, options, bearers)
	if err != nil {
		return err
	}
	bearers.configure(c.server.bearers)
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stopCoordinator := coordinator.start(ctx, cancel)
	defer func() { err = errors.Join(err, stopCoordinator()) }()
	if err := node.Serve(coordinator.handle(core.Handle)); err != nil {
		return err
	}

	reloader := c.reloader(admin, log, serverLiveKeys(), func(next *Config) {
		c.reloadServerKeys(next, core, log)
		core.SetUsers(next.server.Users)
		bearers.configure(next.server.bearers)
	})
	stopReloading := reloader.OnHangup(ctx)
	defer stopReloading()

	serveJSON(admin, "GET /api/v1/state", core.State)
	serveJSON(admin, "GET /api/v1/coordination", coordinator.state)
	admin.Handle("POST /api/v1/locate", daemon.Administrator, locateHandler(core))
	serveControlRoutes(admin, core)
	ready := func() error { return errors.Join(bearers.reconciler.Err(), coordinator.err()) }
	metrics := slices.Concat(keyMetrics, coordinator.collectors(), core.Collectors())
	admin.HandleLogLevel(log)
	admin.Serve(log, ready, append(metrics, inputs.dropped, node.Collector(), reloader)...)

	log.Info("msfmcx is serving", "sip", c.sip.Listen, "users", len(options.Users), "groups", len(options.Groups))
	runServer(ctx, core, bearers.reconciler)
	return nil
}

// runServer runs until ctx is done. It then gives the bearers back, and cancels their announcements.
func runServer(ctx context.Context, core *server.Server, reconciler *gateway.Reconciler) {
	// The server must outlive ctx to send the cancellations.
	coreCtx, stopCore := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	defer running.Wait()
	defer stopCore()
	running.Go(func() { core.Run(coreCtx) })

	reconciler.Run(ctx)

	withdrawCtx, cancel := context.WithTimeout(coreCtx, withdrawTimeout)
	defer cancel()
	core.Withdraw(withdrawCtx)
}

func locateHandler(core *server.Server) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id, known := core.Locate(r.URL.Query().Get("user"))
		if !known {
			daemon.Refuse(w, http.StatusNotFound, "the parameter user is not the MCPTT ID of a served user")
			return
		}
		writeJSON(w, http.StatusAccepted, map[string]string{"id": id})
	}
}
