package msfc

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/outbox"
	"github.com/msf-gateway/msf/msfc/internal/target"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/memnet"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

// roundTrip is what a healthy network, user plane or disk takes.
const roundTrip = time.Millisecond

// behaviour is how a network treats each request. The zero value is healthy.
type behaviour struct {
	delay   time.Duration
	refuses bool
	// closed means that it takes no connection.
	closed bool
}

// network is one end of a signalled target, in memory.
type network struct {
	listener  memnet.Listener
	behaviour atomic.Pointer[behaviour]

	mu    sync.Mutex
	conns []net.Conn
}

func (n *network) behave(b behaviour) {
	n.behaviour.Store(&b)
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, conn := range n.conns {
		if b.closed {
			_ = conn.Close() // It cannot fail.
		}
	}
}

func (n *network) dial(ctx context.Context) (net.Conn, error) {
	if n.behaviour.Load().closed {
		return nil, syscall.ECONNREFUSED
	}
	conn, err := n.listener.DialContext(ctx)
	if err != nil {
		return nil, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.conns = append(n.conns, conn)
	return conn, nil
}

// rig is msfc from Diameter to the drivers, on networks in memory, so that it runs under synctest.
type rig struct {
	*testing.T
	as       *mb2.Client
	listener memnet.Listener
	rules    *bearer.Service
	networks map[string]*network
	// events gets the events that the AS is sent.
	events chan mb2.BearerEvent

	// stop ends the rules, as SIGTERM does, and waits for that.
	stop    func()
	running sync.WaitGroup
	mu      sync.Mutex
	// copies counts those that the user plane makes of each bearer.
	copies map[model.ID]int
}

// newRig starts a gateway with a target of each given type, whose names are a, b and so on.
func newRig(t *testing.T, types ...string) *rig {
	b := &rig{
		T:        t,
		networks: map[string]*network{},
		events:   make(chan mb2.BearerEvent, 1000),
		copies:   map[model.ID]int{},
	}
	t.Cleanup(b.running.Wait)
	file := minimalFile + relayedPeers + "sbi: {listen: off}\nareas: [{sai: 1, tacs: 1}, {sai: 2, tacs: 2}]\ntargets:\n"
	for i, kind := range types {
		name := string(rune('a' + i))
		file += fmt.Sprintf("  - {name: %s, type: %s, %s}\n", name, kind, b.addNetwork(name, kind))
	}
	c := check.Must(parse(file))
	log := slog.New(slog.DiscardHandler)
	drivers := check.Must(openDrivers(t.Context(), c, target.Environment{Dial: b.dial, Log: log}))
	notices := outbox.New(b, nil)
	b.rules = bearer.New(bearer.Options{Settings: drivers.attach(c.rules), Outbox: notices, UserPlane: b, Log: log})
	drivers.start(b.rules.Reports())
	c.mb2.Log = log
	server := mb2server.New(c.mb2)
	listener := memnet.Listen("msfc")
	b.listener = listener
	peers := mb2server.NewPeers(nil, b.rules, notices, log)
	resign := server.Lead(&mb2server.Term{
		Rules:   b.rules,
		Outbox:  notices,
		Peers:   peers,
		Confirm: func(context.Context) error { return nil },
	})
	b.running.Go(func() { server.Run(t.Context(), []net.Listener{listener}) })
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan struct{})
	b.stop = func() {
		cancel()
		<-stopped
	}
	b.running.Go(func() {
		defer close(stopped)
		b.rules.Run(ctx)
		resign()
		drivers.close()
	})
	b.as = check.Close(t, check.Must(mb2.NewClient(t.Context(), check.Must(listener.Dial()), mb2.ClientOptions{
		Host: "as1.example.net", Realm: "example.net", Notify: func(n mb2.Notification) {
			for _, event := range n.Events {
				b.events <- event
			}
		},
	})))
	b.advance(time.Second)
	return b
}

// addNetwork starts the far end of a target, and returns the target's keys.
func (b *rig) addNetwork(name, kind string) (keys string) {
	switch kind {
	case "tunnel":
		return "address: '198.51.100.2:6000', rohc: false"
	case "multicast":
		return "interface: n6"
	}
	n := &network{listener: check.Close(b, memnet.Listen(name))}
	n.behave(behaviour{})
	b.networks[name] = n
	if kind == "mbms-gw" {
		b.running.Go(func() { b.serveSGmb(name, n) })
		return fmt.Sprintf("address: 'tcp://%s', host: %[1]s, mmes: 198.51.100.5", name)
	}
	core := check.Close(b, standin.NewCore(standin.Options{Silent: true, Quirks: standin.Quirks{ForeignTMGIs: true}}))
	core.Inject(func(string) standin.Fault {
		now := n.behaviour.Load()
		if now.refuses {
			return standin.Fault{Delay: roundTrip, Status: http.StatusInternalServerError}
		}
		return standin.Fault{Delay: roundTrip + now.delay}
	})
	core.Serve(n.listener)
	return fmt.Sprintf("url: 'http://%s', location_dependent: true", name)
}

// serveSGmb is an MBMS-GW that keeps nothing.
func (b *rig) serveSGmb(name string, n *network) {
	for {
		conn, err := n.listener.Accept()
		if err != nil {
			return
		}
		b.running.Go(func() { b.serveSGmbConnection(name, n, conn) })
	}
}

func (b *rig) serveSGmbConnection(name string, n *network, conn net.Conn) {
	defer conn.Close()
	for {
		m, err := wire.Read(conn)
		if err != nil {
			return
		}
		b.running.Go(func() { b.answerSGmb(name, n, conn, m) })
	}
}

func (b *rig) answerSGmb(name string, n *network, conn net.Conn, m wire.Message) {
	const (
		capabilitiesExchange = 257
		reAuth               = 258
		success              = 2001
		unableToComply       = 5012
	)
	now := n.behaviour.Load()
	mediaAddress := wire.Own(916, []byte{198, 51, 100, 4})
	mediaPort := wire.AVP(927, 0x80, []byte{0x13, 0x88})
	restartCounter := wire.Own(932, wire.Number(1))
	answer := m.Answer(name, success, mediaAddress, mediaPort, restartCounter)
	switch {
	case m.Command == capabilitiesExchange:
		vendor := wire.Base(266, wire.Number(wire.Vendor))
		application := wire.Base(260, vendor, wire.Base(258, wire.Number(standin.SGmb)))
		resultCode := wire.Base(268, wire.Number(success))
		answer = m
		answer.Flags = 0
		answer.AVPs = slices.Concat(resultCode, wire.Capabilities(name), application)
	case m.Command == reAuth && now.refuses:
		answer = m.Answer(name, unableToComply)
	}
	select {
	case <-time.After(roundTrip + now.delay):
	case <-b.Context().Done():
	}
	_, _ = conn.Write(answer.Bytes()) // The gateway may have hung up.
}

func (b *rig) dial(ctx context.Context, _, address string) (net.Conn, error) {
	name, _, _ := strings.Cut(address, ":")
	return b.networks[name].dial(ctx)
}

func (b *rig) Commit(model.Change) error {
	time.Sleep(roundTrip)
	return nil
}

func (*rig) Pick(context.Context, area.Extent) (string, error)      { return "node", nil }
func (*rig) Has(string) bool                                        { return true }
func (*rig) Faults(context.Context, model.Bearer) ([]string, error) { return nil, nil }

func (b *rig) Apply(_ context.Context, given model.Bearer) (netip.AddrPort, error) {
	time.Sleep(roundTrip)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.copies[given.ID] = len(given.Copies())
	return netip.MustParseAddrPort("192.0.2.1:20000"), nil
}

func (b *rig) Remove(_ context.Context, given model.Bearer) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.copies, given.ID)
}

// withCopies counts the bearers of which the user plane makes so many copies.
func (b *rig) withCopies(copies int) (bearers int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, n := range b.copies {
		if n == copies {
			bearers++
		}
	}
	return bearers
}

func (b *rig) advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func voice(sais ...uint16) mb2.BearerRequest {
	qos := &mb2.QoS{QCI: 65, GuaranteedBitrate: 64000, MaxBitrate: 64000, Priority: 5}
	return mb2.BearerRequest{Action: mb2.Start, SAIs: sais, QoS: qos}
}

// ask sends one message, and returns the responses with the time that they took.
func (b *rig) ask(items ...mb2.BearerRequest) ([]mb2.BearerResponse, time.Duration) {
	b.Helper()
	began := time.Now()
	answer, err := b.as.Do(b.Context(), mb2.Request{Bearers: items})
	check.OK(b, err)
	return answer.Bearers, time.Since(began)
}

// activate starts n bearers in one message, and returns the time that this took.
func (b *rig) activate(n int) time.Duration {
	b.Helper()
	responses, took := b.ask(slices.Repeat([]mb2.BearerRequest{voice(1)}, n)...)
	for _, r := range responses {
		check.Equal(b, "the result", r.Result, mb2.BearerSuccess)
	}
	return took
}

func (b *rig) within(what string, took, limit time.Duration) {
	b.Helper()
	if took > limit {
		b.Fatalf("%s took %s, and the limit is %s", what, took, limit)
	}
}
