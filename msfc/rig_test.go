package msfc

import (
	"context"
	"encoding/binary"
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

// behaviour is how a network treats each request.
type behaviour struct {
	delay   time.Duration
	refuses bool
	// closed means that it takes no connection.
	closed bool
}

var (
	healthy = behaviour{}
	silent  = behaviour{delay: time.Hour}
)

// network is one end of a signalled target, in memory.
type network struct {
	listener  memnet.Listener
	behaviour atomic.Pointer[behaviour]

	mu    sync.Mutex
	conns []net.Conn
}

func (n *network) setBehaviour(next behaviour) {
	n.behaviour.Store(&next)
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, conn := range n.conns {
		if next.closed {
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
	r := &rig{
		T:        t,
		listener: memnet.Listen("msfc"),
		networks: map[string]*network{},
		events:   make(chan mb2.BearerEvent, 1000),
		copies:   map[model.ID]int{},
	}
	t.Cleanup(r.running.Wait)

	file := minimalFile + relayedPeers + "sbi: {listen: off}\nareas: [{sai: 1, tacs: 1}, {sai: 2, tacs: 2}]\ntargets:\n"
	for i, kind := range types {
		name := string(rune('a' + i))
		keys := r.addNetwork(name, kind)
		file += fmt.Sprintf("  - {name: %s, type: %s, %s}\n", name, kind, keys)
	}
	r.startGateway(check.Must(parse(file)))
	r.connectAS()
	r.advance(time.Second)
	return r
}

// startGateway starts the parts of a leader. The rig itself is their store and their user plane.
func (r *rig) startGateway(c *Config) {
	log := slog.New(slog.DiscardHandler)
	drivers := check.Must(openDrivers(r.Context(), c, target.Environment{Dial: r.dial, Log: log}))
	notices := outbox.New(r, nil)
	r.rules = bearer.New(bearer.Options{Settings: drivers.attach(c.rules), Outbox: notices, UserPlane: r, Log: log})
	drivers.start(r.rules.Reports())

	c.mb2.Log = log
	server := mb2server.New(c.mb2)
	resign := server.Lead(&mb2server.Term{
		Rules:   r.rules,
		Outbox:  notices,
		Peers:   mb2server.NewPeers(nil, r.rules, notices, log),
		Confirm: func(context.Context) error { return nil },
	})
	r.running.Go(func() { server.Run(r.Context(), []net.Listener{r.listener}) })

	ctx, cancel := context.WithCancel(r.Context())
	stopped := make(chan struct{})
	r.stop = func() {
		cancel()
		<-stopped
	}
	r.running.Go(func() {
		defer close(stopped)
		r.rules.Run(ctx)
		resign()
		drivers.close()
	})
}

func (r *rig) connectAS() {
	options := mb2.ClientOptions{
		Host:  "as1.example.net",
		Realm: "example.net",
		Notify: func(notification mb2.Notification) {
			for _, event := range notification.Events {
				r.events <- event
			}
		},
	}
	conn := check.Must(r.listener.Dial())
	r.as = check.Must(mb2.NewClient(r.Context(), conn, options))
	check.Close(r, r.as)
}

// addNetwork starts the far end of a target, and returns the target's keys.
func (r *rig) addNetwork(name, kind string) (keys string) {
	switch kind {
	case "tunnel":
		return "address: '198.51.100.2:6000', rohc: false"
	case "multicast":
		return "interface: n6"
	}
	n := &network{listener: check.Close(r, memnet.Listen(name))}
	n.setBehaviour(healthy)
	r.networks[name] = n
	if kind == "mbms-gw" {
		r.running.Go(func() { r.serveSGmb(name, n) })
		return fmt.Sprintf("address: 'tcp://%s', host: %[1]s, mmes: 198.51.100.5", name)
	}

	options := standin.Options{Silent: true, Quirks: standin.Quirks{ForeignTMGIs: true}}
	core := check.Close(r, standin.NewCore(options))
	core.Inject(func(string) standin.Fault {
		now := n.behaviour.Load()
		if now.refuses {
			return standin.Fault{Delay: roundTrip, Status: http.StatusInternalServerError}
		}
		return standin.Fault{Delay: roundTrip + now.delay}
	})
	core.Serve(n.listener)
	return fmt.Sprintf("url: 'http://%s'", name)
}

// serveSGmb is an MBMS-GW that keeps nothing.
func (r *rig) serveSGmb(name string, n *network) {
	for {
		conn, err := n.listener.Accept()
		if err != nil {
			return
		}
		r.running.Go(func() { r.serveSGmbConnection(name, n, conn) })
	}
}

func (r *rig) serveSGmbConnection(name string, n *network, conn net.Conn) {
	defer conn.Close()
	for {
		m, err := wire.Read(conn)
		if err != nil {
			return
		}
		r.running.Go(func() { r.answerSGmb(name, n, conn, m) })
	}
}

// Diameter's numbers, from RFC 6733 and, for the AVPs from 900 on, TS 29.061.
const (
	commandCapabilitiesExchange = 257
	commandReAuth               = 258

	avpAuthApplicationID           = 258
	avpVendorSpecificApplicationID = 260
	avpVendorID                    = 266
	avpResultCode                  = 268
	avpMBMSGGSNAddress             = 916
	avpMBMSGWUDPPort               = 927
	avpRestartCounter              = 932
	flagVendorSpecific             = 0x80

	resultSuccess        = 2001
	resultUnableToComply = 5012
)

func capabilitiesAnswer(host string, request wire.Message) wire.Message {
	resultCode := wire.Base(avpResultCode, wire.Number(resultSuccess))
	vendor := wire.Base(avpVendorID, wire.Number(wire.Vendor))
	sgmb := wire.Base(avpAuthApplicationID, wire.Number(standin.SGmb))
	application := wire.Base(avpVendorSpecificApplicationID, vendor, sgmb)

	answer := request
	answer.Flags = 0
	answer.AVPs = slices.Concat(resultCode, wire.Capabilities(host), application)
	return answer
}

// successAnswer says that the MBMS-GW takes media at 198.51.100.4:5000.
func successAnswer(host string, request wire.Message) wire.Message {
	address := wire.VendorAVP(avpMBMSGGSNAddress, []byte{198, 51, 100, 4})
	port := wire.AVP(avpMBMSGWUDPPort, flagVendorSpecific, binary.BigEndian.AppendUint16(nil, 5000))
	restartCounter := wire.VendorAVP(avpRestartCounter, wire.Number(1))
	return request.Answer(host, resultSuccess, address, port, restartCounter)
}

func (r *rig) answerSGmb(name string, n *network, conn net.Conn, request wire.Message) {
	now := n.behaviour.Load()
	var answer wire.Message
	switch {
	case request.Command == commandCapabilitiesExchange:
		answer = capabilitiesAnswer(name, request)
	case request.Command == commandReAuth && now.refuses:
		answer = request.Answer(name, resultUnableToComply)
	default:
		answer = successAnswer(name, request)
	}

	select {
	case <-time.After(roundTrip + now.delay):
	case <-r.Context().Done():
	}
	_, _ = conn.Write(answer.Bytes()) // The gateway may have hung up.
}

func (r *rig) dial(ctx context.Context, _, address string) (net.Conn, error) {
	name, _, _ := strings.Cut(address, ":")
	return r.networks[name].dial(ctx)
}

func (r *rig) Commit(model.Change) error {
	time.Sleep(roundTrip)
	return nil
}

func (*rig) Pick(context.Context, area.Extent) (string, error) { return "node", nil }
func (*rig) Has(string) bool                                   { return true }

func (r *rig) Apply(_ context.Context, given model.Bearer) (model.Ingress, error) {
	time.Sleep(roundTrip)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.copies[given.ID] = len(given.Copies())
	return model.Ingress{Address: netip.MustParseAddrPort("192.0.2.1:20000")}, nil
}

func (r *rig) Remove(_ context.Context, given model.Bearer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.copies, given.ID)
}

// bearersWithCopies counts the bearers of which the user plane makes so many copies.
func (r *rig) bearersWithCopies(copies int) (bearers int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, n := range r.copies {
		if n == copies {
			bearers++
		}
	}
	return bearers
}

func (r *rig) advance(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func voice(sais ...uint16) mb2.BearerRequest {
	const pushToTalkQCI = 65
	qos := &mb2.QoS{QCI: pushToTalkQCI, GuaranteedBitrate: 64000, MaxBitrate: 64000, Priority: 5}
	return mb2.BearerRequest{Action: mb2.Start, SAIs: sais, QoS: qos}
}

// request sends one message, and returns the responses with the time that they took.
func (r *rig) request(items ...mb2.BearerRequest) ([]mb2.BearerResponse, time.Duration) {
	r.Helper()
	began := time.Now()
	answer, err := r.as.Do(r.Context(), mb2.Request{Bearers: items})
	check.OK(r, err)
	return answer.Bearers, time.Since(began)
}

// activate starts n bearers in one message, and returns the time that this took.
func (r *rig) activate(n int) time.Duration {
	r.Helper()
	responses, took := r.request(slices.Repeat([]mb2.BearerRequest{voice(1)}, n)...)
	for _, response := range responses {
		check.Equal(r, "the result", response.Result, mb2.BearerSuccess)
	}
	return took
}

func (r *rig) checkWithin(what string, took, limit time.Duration) {
	r.Helper()
	if took > limit {
		r.Fatalf("%s took %s, and the limit is %s", what, took, limit)
	}
}
