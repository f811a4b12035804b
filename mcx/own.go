package mcx

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"sync"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/mcx/internal/coordination"
	"github.com/msf-gateway/msf/mcx/internal/gateway"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/msfc/mb2"
)

// ownBearers is where the server obtains the bearers of its configuration.
type ownBearers struct {
	keeper *gateway.Keeper
	core   *server.Server

	// These are nil without their roles.
	controller *coordination.Controller
	requester  *coordination.Requester

	mu sync.Mutex
	// configured is what the file says, and configs what is wanted of the gateway, since some may be borrowed.
	configured, configs map[string]bearerConfig
	grants              map[string]*gateway.Grant
	offered             map[string]bool
	covers              map[string]cover
	loans               map[string]coordination.Loan
}

func newOwnBearers(c *serverConfig, core *server.Server, log *slog.Logger) *ownBearers {
	o := &ownBearers{core: core, grants: map[string]*gateway.Grant{}, offered: map[string]bool{}, covers: map[string]cover{}, loans: map[string]coordination.Loan{}}
	o.keeper = gateway.New(gateway.Options{Addresses: c.gateways, Dial: c.dial, Changed: o.changed, Log: log})
	return o
}

func (c *serverConfig) dial(ctx context.Context, address string, notify func(mb2.Notification)) (gateway.Conn, error) {
	options := c.mb2
	options.Notify = notify
	// A gateway knows an AS by its address. The kernel picks the right one, except on loopback.
	endpoint, _ := diameter.ParseEndpoint(address)
	if endpoint.Transport == diameter.TCP && c.Source.IsLoopback() {
		dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(c.Source, 0))}
		transport, err := dialer.DialContext(ctx, "tcp", net.JoinHostPort(endpoint.Host, fmt.Sprint(endpoint.Port)))
		if err != nil {
			return nil, err
		}
		return mb2.NewClient(ctx, transport, options)
	}
	return mb2.Dial(ctx, address, options)
}

func (o *ownBearers) set(configured map[string]bearerConfig) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.configured = configured
	for name, was := range o.configs {
		// A bearer that is to be borrowed from now on stays until it has been.
		if !was.borrow && configured[name].borrow {
			o.covers[name] = cover{own: was.request.SAIs}
		}
	}
	o.apply()
	for _, l := range o.loans {
		o.showLoan(l)
	}
	if o.requester != nil {
		o.requester.SetNeeds(needs(configured))
	}
}

// apply asks the gateway for each bearer, in those of its areas where none is borrowed.
func (o *ownBearers) apply() {
	configs := map[string]bearerConfig{}
	want := func(b bearerConfig, sais []uint16) {
		b.request.SAIs = slices.DeleteFunc(slices.Clone(b.request.SAIs), func(sai uint16) bool { return !slices.Contains(sais, sai) })
		if len(b.request.SAIs) > 0 {
			configs[b.Name] = b
		}
	}
	for name, b := range o.configured {
		if !b.borrow {
			configs[name] = b
			delete(o.covers, name)
		} else if want(b, o.covers[name].own); b.duplicate != nil {
			want(*b.duplicate, o.covers[name].duplicate)
		}
	}
	for name := range o.configs {
		if _, stays := configs[name]; !stays {
			o.keeper.Release(name)
		}
	}
	o.configs = configs
	for name, b := range configs {
		o.keeper.Want(name, b.request)
		o.show(name)
	}
}

func (o *ownBearers) changed(name string, g *gateway.Grant) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.grants[name] = g
	o.show(name)
}

// show tells the core of a bearer, unless it is about to be replaced or ended.
func (o *ownBearers) show(name string) {
	b, wanted := o.configs[name]
	g := o.grants[name]
	if wanted && g != nil && g.Serves(b.request) {
		up := b.granted(g)
		o.core.SetBearer(up)
		o.offer(name, &up, b.share)
	} else {
		o.offer(name, nil, 0)
		o.core.RemoveBearer(name)
	}
}
