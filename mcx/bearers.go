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

// bearerManager obtains the bearers of the configuration, from the gateway or from other servers, and
// gives those that are up to the server.
type bearerManager struct {
	reconciler *gateway.Reconciler
	core       *server.Server

	// These are nil without their roles.
	controller *coordination.Controller
	requester  *coordination.Requester

	// The maps are by the name of the bearer or loan.
	mu sync.Mutex
	// configured is what the file says. wanted is what is asked of the gateway, which leaves out the
	// areas in which a bearer is borrowed.
	configured, wanted map[string]bearerConfig
	grants             map[string]*gateway.Grant
	// offered has the bearers of which the controller has a share.
	offered  map[string]bool
	ownAreas map[string]ownAreas
	loans    map[string]coordination.Loan
}

func newBearerManager(c *serverConfig, core *server.Server, log *slog.Logger) *bearerManager {
	m := &bearerManager{
		core:     core,
		grants:   map[string]*gateway.Grant{},
		offered:  map[string]bool{},
		ownAreas: map[string]ownAreas{},
		loans:    map[string]coordination.Loan{},
	}
	m.reconciler = gateway.New(gateway.Options{
		Addresses: c.gateways,
		Client:    c.mb2,
		Dial:      c.dial,
		Source:    c.Source,
		Changed:   m.grantChanged,
		Log:       log,
	})
	return m
}

func (c *serverConfig) dial(ctx context.Context, address string, options mb2.ClientOptions) (gateway.Conn, error) {
	options.TLS = c.mb2TLS.Current()
	// A gateway knows an AS by its address. The kernel picks the right one, except on loopback.
	endpoint, _ := diameter.ParseEndpoint(address)
	if endpoint.Transport == diameter.TCP && c.Source.IsLoopback() {
		dialer := net.Dialer{LocalAddr: net.TCPAddrFromAddrPort(netip.AddrPortFrom(c.Source, 0))}
		hostPort := net.JoinHostPort(endpoint.Host, fmt.Sprint(endpoint.Port))
		transport, err := dialer.DialContext(ctx, "tcp", hostPort)
		if err != nil {
			return nil, err
		}
		return mb2.NewClient(ctx, transport, options)
	}
	return mb2.Dial(ctx, address, options)
}

// configure takes the bearers of the file, at the start and at each reload.
func (m *bearerManager) configure(configured map[string]bearerConfig) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.configured = configured
	for name, was := range m.wanted {
		// A bearer that is to be borrowed from now on stays until it has been.
		if !was.borrow && configured[name].borrow {
			m.ownAreas[name] = ownAreas{own: was.request.SAIs}
		}
	}

	m.apply()
	for _, l := range m.loans {
		m.publishLoan(l)
	}
	if m.requester != nil {
		m.requester.SetNeeds(needsOf(configured))
	}
}

// apply asks the gateway for each bearer, in those of its areas where none is borrowed.
func (m *bearerManager) apply() {
	wanted := map[string]bearerConfig{}
	wantIn := func(b bearerConfig, sais []uint16) {
		isElsewhere := func(sai uint16) bool { return !slices.Contains(sais, sai) }
		b.request.SAIs = slices.DeleteFunc(slices.Clone(b.request.SAIs), isElsewhere)
		if len(b.request.SAIs) > 0 {
			wanted[b.Name] = b
		}
	}
	for name, b := range m.configured {
		if !b.borrow {
			wanted[name] = b
			delete(m.ownAreas, name)
			continue
		}
		wantIn(b, m.ownAreas[name].own)
		if b.duplicate != nil {
			wantIn(*b.duplicate, m.ownAreas[name].duplicate)
		}
	}

	for name := range m.wanted {
		if _, stays := wanted[name]; !stays {
			m.reconciler.Release(name)
		}
	}
	m.wanted = wanted
	for name, b := range wanted {
		m.reconciler.Want(name, b.request)
		m.publish(name)
	}
}

func (m *bearerManager) grantChanged(name string, grant *gateway.Grant) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.grants[name] = grant
	m.publish(name)
}

// publish gives a bearer to the server and its share to the controller. It takes both away if the
// bearer is down, or is about to be replaced or ended.
func (m *bearerManager) publish(name string) {
	b, isWanted := m.wanted[name]
	grant := m.grants[name]
	if !isWanted || grant == nil || !grant.Satisfies(b.request) {
		m.withdrawShare(name)
		m.core.RemoveBearer(name)
		return
	}

	up := b.granted(grant)
	m.core.SetBearer(up)
	if b.share > 0 {
		m.offerShare(name, up, b.share)
	} else {
		m.withdrawShare(name)
	}
}

func (m *bearerManager) offerShare(name string, up server.Bearer, bandwidth uint64) {
	m.offered[name] = true
	m.controller.Offer(name, coordination.Share{
		Radio:       coordination.Radio{TMGI: up.TMGI, SAIs: up.SAIs, QCI: up.QCI, Frequency: up.Frequency},
		Bandwidth:   bandwidth,
		Address:     up.GPMS.Addr(),
		Ports:       evenPorts(up.GPMS.Port()+lentOffset, lentPorts),
		To:          up.To,
		Unconfirmed: up.Unconfirmed,
	})
}

// withdrawShare ends the reservations on a bearer, but only if this run has offered it. Reservations
// that are stored from before a restart must wait for their bearer to come up.
func (m *bearerManager) withdrawShare(name string) {
	if m.offered[name] {
		m.controller.Withdraw(name)
		delete(m.offered, name)
	}
}
