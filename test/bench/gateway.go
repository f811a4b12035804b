package bench

import (
	"context"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// The gateways that are compared.
const (
	xdpEngine    = "xdp"
	socketEngine = "socket"
	batchedRelay = "batched-relay"
	plainRelay   = "plain-relay"
	bareRedirect = "bare-redirect"
	// noGateway has the receiver in the gateway's place, and so shows the instruments' own cost.
	noGateway = "none"
)

const (
	firstPort = 20000
	maxLegs   = 8
)

// gateway is one way to forward, in a lab of its own.
type gateway struct {
	name  string
	lab   *lab.Lab
	meter *meter
	// ports holds those of its bearers. At least those that are being measured have so many legs.
	ports []uint16
	legs  int
	// pids are the processes that do its work.
	pids []int

	as      *mb2.Client
	bearers []mb2.BearerResponse
	relay   *netlab.Process
}

func (g *gateway) isMSF() bool { return g.name == xdpEngine || g.name == socketEngine }

// isBare reports whether it has one leg, and knows no bearers.
func (g *gateway) isBare() bool { return g.name == bareRedirect || g.name == noGateway }

// start brings the gateway up, with no bearers.
func (g *gateway) start(ctx context.Context) (err error) {
	l := g.lab
	g.meter, err = newMeter(l)
	if err != nil {
		return err
	}
	if err := l.Gateway.SetGRO(inLink, g.name == socketEngine); err != nil {
		return err
	}
	if g.isMSF() {
		return g.startMSF(ctx)
	}
	for port := range uint16(maxBearers) {
		g.ports = append(g.ports, firstPort+port)
	}
	if !g.isBare() {
		l.Defer(g.stopRelay)
		return nil
	}
	g.legs = 1
	if g.name == noGateway {
		return attachXDP(l, l.Gateway.Host, inLink, g.meter.objects.Receive)
	}
	setEgress := func(out netlink.Link) error { return g.meter.objects.Egress.Set(uint32(out.Attrs().Index)) }
	if err := l.Gateway.OnLink(outLink, setEgress); err != nil {
		return err
	}
	return attachXDP(l, l.Gateway.Host, inLink, g.meter.objects.BareRedirect)
}

// startMSF configures targets such that a bearer in service area n has n legs.
func (g *gateway) startMSF(ctx context.Context) error {
	l := g.lab
	var targets, areas []string
	for leg := maxLegs; leg > 0; leg-- {
		areas = append(areas, strconv.Itoa(leg))
		address := l.SiteA.At(lab.TunnelPort + uint16(leg) - 1)
		target := fmt.Sprintf(`{name: t%d, type: tunnel, address: "%s", sais: %s}`, leg, address, yamlList(areas))
		targets = append(targets, target)
	}
	l.MSFC.Set("targets", yamlList(targets))
	l.MSFU.Set("engine", g.name)
	l.MSFU.Set("mb2u.ports", fmt.Sprint(firstPort, "-", firstPort+maxBearers-1))
	// One bearer must take the whole load, and MB2 cannot ask for more than 4.3 Gbit/s.
	l.MSFU.Set("policing.burst", "1m")
	if err := l.Start(ctx); err != nil {
		return err
	}
	g.pids = []int{l.MSFC.Process.Pid, l.MSFU.Process.Pid}

	var err error
	g.as, err = l.Connect(ctx, mb2.ClientOptions{})
	if err != nil {
		return err
	}
	l.Defer(g.as.Close)
	return nil
}

func yamlList(items []string) string { return "[" + strings.Join(items, ",") + "]" }

// activate gives MSF all its bearers, with one leg each.
func (g *gateway) activate(ctx context.Context) error {
	g.bearers = make([]mb2.BearerResponse, maxBearers)
	g.ports = make([]uint16, maxBearers)
	g.legs = 1
	return inParallel(maxBearers, func(i int) (err error) {
		request := lab.VoiceBearer(1)
		request.QoS.MaxBitrate = math.MaxUint32
		g.bearers[i], err = g.as.Activate(ctx, request)
		g.ports[i] = g.bearers[i].Address.Port()
		return err
	})
}

// setLegs gives so many legs to the first bearers, or to all of them. self is [Options.Self].
func (g *gateway) setLegs(ctx context.Context, self string, bearers, legs int) error {
	if g.isBare() || g.legs == legs {
		return nil
	}
	g.legs = legs
	if !g.isMSF() {
		return g.restartRelay(self)
	}
	return inParallel(bearers, func(i int) error {
		bearer := g.bearers[i]
		request := mb2.BearerRequest{TMGI: bearer.TMGI, Flow: bearer.Flow, SAIs: []uint16{uint16(legs)}}
		_, err := g.as.Modify(ctx, request)
		return err
	})
}

func (g *gateway) restartRelay(self string) error {
	if err := g.stopRelay(); err != nil {
		return err
	}
	from := g.lab.Gateway.At(firstPort)
	to := g.lab.SiteA.At(lab.TunnelPort)
	relay, err := startBaseline(g.lab, self, "relay", from.String(), to.String(),
		fmt.Sprint("--ports=", maxBearers),
		fmt.Sprint("--legs=", g.legs),
		fmt.Sprint("--batched=", g.name == batchedRelay))
	if err != nil {
		return err
	}
	g.relay = relay
	g.pids = []int{relay.Pid}
	return nil
}

func (g *gateway) stopRelay() error {
	relay := g.relay
	g.relay = nil
	if relay == nil {
		return nil
	}
	return relay.Stop()
}
