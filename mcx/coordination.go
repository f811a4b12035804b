package mcx

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/mcx/internal/coordination"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
)

// coordinator is a server's dealings with other servers. Either role may be nil.
type coordinator struct {
	controller *coordination.Controller
	requester  *coordination.Requester
	api        net.Listener
	relay      *net.UDPConn
	config     *coordinationConfig
}

func newCoordinator(
	ctx context.Context, config *coordinationConfig, core server.Options, bearers *bearerManager,
) (*coordinator, error) {
	c := &coordinator{config: config}
	if config.requester.Controllers != nil {
		options := config.requester
		options.Host = requesterHost{bearerManager: bearers}
		options.Log = core.Log
		c.requester = coordination.NewRequester(options)
	}
	if config.listen.IsValid() {
		if err := c.openController(ctx, core); err != nil {
			return nil, err
		}
	}
	bearers.controller = c.controller
	bearers.requester = c.requester
	return c, nil
}

// openController opens the stored reservations, the socket for media and the API's listener.
func (c *coordinator) openController(ctx context.Context, core server.Options) (err error) {
	options := c.config.controller
	options.Send = core.Send
	options.Write = core.Write
	options.Log = core.Log
	c.controller, err = coordination.OpenController(options)
	if err != nil {
		return fmt.Errorf("state.dir: %w", err)
	}

	c.relay, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(options.Media))
	if err != nil {
		return errors.Join(fmt.Errorf("coordination.relay: %w", err), c.controller.Close())
	}
	c.api, err = new(net.ListenConfig).Listen(ctx, "tcp", c.config.listen.String())
	if err != nil {
		return errors.Join(fmt.Errorf("coordination.listen: %w", err), c.relay.Close(), c.controller.Close())
	}
	return nil
}

// start plays both roles until ctx is done, or until stop is called. It calls fail if the API can no
// longer be served.
func (c *coordinator) start(ctx context.Context, fail func()) (stop func() error) {
	ctx, cancel := context.WithCancel(ctx)
	var work sync.WaitGroup
	if c.requester != nil {
		work.Go(func() { c.requester.Run(ctx) })
	}
	if c.controller == nil {
		return func() error {
			cancel()
			work.Wait()
			return nil
		}
	}

	var serveErr error
	work.Go(func() { c.controller.Run(ctx) })
	work.Go(func() {
		serveErr = c.controller.Serve(ctx, c.api, c.config.tls.Current)
		if serveErr != nil {
			fail()
		}
	})
	work.Go(c.relayMedia)
	return func() error {
		cancel()
		relayErr := c.relay.Close()
		work.Wait()
		closeErr := c.controller.Close()
		return errors.Join(relayErr, serveErr, closeErr)
	}
}

// relayMedia gives the controller what other servers send, until the socket is closed.
func (c *coordinator) relayMedia() {
	buffer := make([]byte, 1<<16)
	for {
		n, from, err := c.relay.ReadFromUDPAddrPort(buffer)
		if err != nil {
			return
		}
		c.controller.Relay(buffer[:n], from.Addr().WithZone(""))
	}
}

// err returns why nothing more can be lent, or nil.
func (c *coordinator) err() error {
	if c.controller == nil {
		return nil
	}
	return c.controller.Err()
}

// handle takes the reports of other servers' users, and leaves the rest to next.
func (c *coordinator) handle(next func(sipnode.Incoming) *sipnode.Refusal) func(sipnode.Incoming) *sipnode.Refusal {
	if c.controller == nil {
		return next
	}
	return func(in sipnode.Incoming) *sipnode.Refusal {
		taken, refusal := c.controller.Report(in)
		if taken {
			return refusal
		}
		return next(in)
	}
}

// coordinationState is what the API shows. docs/reference/msfmcx.md describes its JSON.
type coordinationState struct {
	Lent     []coordination.ShareState `json:"lent"`
	Borrowed []coordination.LoanState  `json:"borrowed"`
	Faults   map[string]string         `json:"faults"`
}

func (c *coordinator) state() coordinationState {
	state := coordinationState{
		Lent:     []coordination.ShareState{},
		Borrowed: []coordination.LoanState{},
		Faults:   map[string]string{},
	}
	if c.controller != nil {
		state.Lent = c.controller.State()
	}
	if c.requester != nil {
		state.Borrowed, state.Faults = c.requester.State()
	}
	return state
}

func (c *coordinator) collectors() []prometheus.Collector {
	if c.controller == nil {
		return nil
	}
	return c.controller.Collectors()
}

// needsOf returns the bearers that are to be borrowed.
func needsOf(configs map[string]bearerConfig) []coordination.Need {
	var needs []coordination.Need
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		b := configs[name]
		if !b.borrow {
			continue
		}
		needs = append(needs, coordination.Need{
			Name:      name,
			SAIs:      b.request.SAIs,
			QCI:       b.request.QoS.QCI,
			Calls:     len(b.Ports),
			Duplicate: b.duplicate != nil,
			Shared:    b.share > 0,
		})
	}
	return needs
}
