package mcx

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/http"
	"slices"
	"sync"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/daemon"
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

func (k *coordinationConfig) open(ctx context.Context, core server.Options, own *ownBearers) (_ *coordinator, err error) {
	c := &coordinator{config: k}
	if k.requester.Controllers != nil {
		o := k.requester
		o.Host = host{own}
		o.Log = core.Log
		c.requester = coordination.NewRequester(o)
	}
	if k.listen.IsValid() {
		o := k.controller
		o.Send = core.Send
		o.Write = core.Write
		o.Log = core.Log
		if c.controller, err = coordination.OpenController(o); err != nil {
			return nil, fmt.Errorf("state.dir: %w", err)
		}
		if c.relay, err = net.ListenUDP("udp", net.UDPAddrFromAddrPort(o.Media)); err != nil {
			return nil, errors.Join(fmt.Errorf("coordination.relay: %w", err), c.controller.Close())
		}
		if c.api, err = new(net.ListenConfig).Listen(ctx, "tcp", k.listen.String()); err != nil {
			return nil, errors.Join(fmt.Errorf("coordination.listen: %w", err), c.relay.Close(), c.controller.Close())
		}
	}
	own.controller = c.controller
	own.requester = c.requester
	return c, nil
}

// start plays both roles until ctx is done, or until stop is called. It calls fail if the API can no longer be served.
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
	var unserved error
	work.Go(func() { c.controller.Run(ctx) })
	work.Go(func() {
		unserved = c.controller.Serve(ctx, c.api, c.config.tls)
		if unserved != nil {
			fail()
		}
	})
	work.Go(func() {
		for buffer := make([]byte, 1<<16); ; {
			n, from, err := c.relay.ReadFromUDPAddrPort(buffer)
			if err != nil {
				return
			}
			c.controller.Relay(buffer[:n], from.Addr().WithZone(""))
		}
	})
	return func() error {
		cancel()
		err := c.relay.Close()
		work.Wait()
		return errors.Join(err, unserved, c.controller.Close())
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

// show serves the state, whose JSON docs/coordination.md describes, and returns the metrics.
func (c *coordinator) show(admin *daemon.Admin) (metrics []prometheus.Collector) {
	admin.Handle("GET /api/v1/coordination", daemon.Reader, func(w http.ResponseWriter, _ *http.Request) {
		state := struct {
			Lent     []coordination.ShareState `json:"lent"`
			Borrowed []coordination.LoanState  `json:"borrowed"`
			Faults   map[string]string         `json:"faults"`
		}{[]coordination.ShareState{}, []coordination.LoanState{}, map[string]string{}}
		if c.controller != nil {
			state.Lent = c.controller.State()
		}
		if c.requester != nil {
			state.Borrowed, state.Faults = c.requester.State()
		}
		writeJSON(w, http.StatusOK, state)
	})
	if c.controller != nil {
		metrics = c.controller.Collectors()
	}
	return metrics
}

// needs returns the bearers that are to be borrowed.
func needs(configs map[string]bearerConfig) (all []coordination.Need) {
	for _, name := range slices.Sorted(maps.Keys(configs)) {
		b := configs[name]
		if b.borrow {
			all = append(all, coordination.Need{Name: name, SAIs: b.request.SAIs, QCI: b.request.QoS.QCI, Calls: len(b.Ports), Duplicate: b.duplicate != nil, Shared: b.share > 0})
		}
	}
	return all
}

// offer lends part of a bearer of ours. With nil it ends the loans, if there was a share.
func (o *ownBearers) offer(name string, up *server.Bearer, share uint64) {
	if up == nil || share == 0 {
		// What is stored from before a restart waits for its bearer.
		if o.offered[name] {
			o.controller.Withdraw(name)
			delete(o.offered, name)
		}
		return
	}
	o.offered[name] = true
	o.controller.Offer(name, coordination.Share{
		Radio:     coordination.Radio{TMGI: up.TMGI, SAIs: up.SAIs, QCI: up.QCI, Frequency: up.Frequency},
		Bandwidth: share, Address: up.GPMS.Addr(), Ports: evenPorts(up.GPMS.Port()+lentOffset, lentPorts), To: up.To, Doubtful: up.Doubtful,
	})
}
