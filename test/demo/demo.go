// Package demo walks through a call in the lab, a line a step. The numbers are those
// of the call flow in docs/lab.md.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	packets  = 100
	frame    = 20 * time.Millisecond
	patience = 5 * time.Second
)

// Scenario is a way to run the demo.
type Scenario string

const (
	// Call is the plain call flow.
	Call Scenario = "call"
	// Paused stops the msfu process while the voice is sent, which only XDP survives.
	Paused Scenario = "paused"
	// Media shows what ROHC and FEC do for voice on a link that loses packets.
	Media Scenario = "media"
	// Failover kills the leading msfc of three, and then msfu, during a call.
	Failover Scenario = "failover"
	// Migration takes a live call from LTE through both networks to 5G.
	Migration Scenario = "migration"
)

// Scenarios lists them all.
func Scenarios() []Scenario {
	return []Scenario{Call, Paused, Media, Failover, Migration, MCPTT, Coordination}
}

type leg struct {
	name string
	*lab.Receiver
}

// call is one run.
type call struct {
	*lab.Lab
	core   *lab.FiveG
	out    io.Writer
	as     *mb2.Client
	engine string
	tmgi   tmgimap.TMGI
	bearer mb2.BearerResponse
	legs   []leg
}

func (c *call) say(what, text string) {
	_, _ = fmt.Fprintf(c.out, "   %-11s %s\n", what, text) // The exit status is the verdict.
}

func (c *call) step(number int, what, text string) {
	_, _ = fmt.Fprintf(c.out, "%2d %-11s %s\n", number, what, text) // As in say.
}

// Run starts a lab's programs and makes the call. It fails if a packet is missing.
func Run(ctx context.Context, l *lab.Lab, scenario Scenario, out io.Writer) error {
	c := &call{Lab: l, out: out}
	talk := c.talk
	switch scenario {
	case Media:
		return c.media(ctx)
	case Failover:
		return c.failover(ctx)
	case Migration:
		return c.migrate(ctx)
	case MCPTT:
		return c.mcptt(ctx)
	case Coordination:
		return c.coordination(ctx)
	case Paused:
		talk = c.talkPaused
	case Call:
	}
	for _, step := range []func(context.Context) error{c.start, c.allocate, c.activate, c.join, talk, c.follow, c.deactivate, c.judge} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (c *call) start(ctx context.Context) (err error) {
	if c.Loopback != nil {
		c.say("lab", fmt.Sprintf("on loopback, with the socket engine and tunnels; XDP and multicast need root (%v)", c.Loopback))
	} else {
		c.say("lab", "network namespaces for an AS, the gateway, two MB-UPF sites, and a 5G core with its radio and a handset")
	}
	if c.core, err = c.AddNEFCore(); err != nil {
		return err
	}
	c.say("core", "the NRF, NEF, MB-SMF, MB-UPF and radio are stand-ins: test equipment, not a real network")
	return c.connect(ctx)
}

func (c *call) connect(ctx context.Context) (err error) {
	if err := c.Start(ctx); err != nil {
		return err
	}
	if c.engine, err = c.Engine(ctx); err != nil {
		return err
	}
	c.say("gateway", fmt.Sprintf("msfc (pid %d) and msfu (pid %d) are associated over PFCP", c.MSFC.Process.Pid, c.MSFU.Process.Pid))
	if c.as, err = c.Connect(ctx, mb2.ClientOptions{}); err != nil {
		return err
	}
	c.Defer(c.as.Close)
	c.say("connect", fmt.Sprintf("%s speaks MB2-C to %s", lab.ASHost, c.Gateway.At(lab.DiameterPort)))
	return nil
}

func (c *call) allocate(ctx context.Context) error {
	c.step(1, "call", "a handset joins a group call at the AS (this demo sends no SIP)")
	c.step(2, "request", "the AS asks for a TMGI")
	granted, err := c.as.Allocate(ctx, 1)
	if err != nil || len(granted.TMGIs) != 1 {
		return errors.Join(errors.New("no TMGI was allocated"), err)
	}
	c.tmgi = granted.TMGIs[0]
	c.step(3, "allocate", fmt.Sprint("msfc has allocated TMGI ", c.tmgi))
	c.step(4, "response", fmt.Sprint("the AS holds it for ", granted.Lifetime))
	return nil
}

func (c *call) activate(ctx context.Context) (err error) {
	request := lab.VoiceBearer(1)
	request.TMGI = c.tmgi
	c.step(5, "activate", fmt.Sprintf("the AS asks for a bearer with QCI %d in SAI 1", request.QoS.QCI))
	if c.bearer, err = c.as.Activate(ctx, request); err != nil {
		return fmt.Errorf("activate: %w", err)
	}
	sessions := c.core.Sessions()
	held, err := c.MSFU.Metrics(ctx)
	if err != nil || len(sessions) != 1 || held["msfu_bearers"] != 1 {
		return errors.Join(fmt.Errorf("the core has %d sessions and msfu %v bearers; want one each", len(sessions), held["msfu_bearers"]), err)
	}
	s := sessions[0]
	c.step(6, "map", fmt.Sprintf("msfc has given it flow %d, and mapped TMGI %s to (S,G) (%s, %s)", *c.bearer.Flow, c.tmgi.Hex(), s.ID.SSM.Source, s.ID.SSM.Group))
	c.step(7, "configure", fmt.Sprintf("the NEF, found through the NRF, has a session on that (S,G) with 5QI %d in TAC %s", s.QoS().FiveQI, s.Area.Places()[0]))
	c.step(8, "connect", fmt.Sprint("msfu has been told over PFCP to send to the MB-UPF at ", s.Ingress))
	c.step(9, "reserve", fmt.Sprint("msfu has opened port ", c.bearer.Address.Port()))
	c.step(10, "response", fmt.Sprint("the AS is to send MB2-U to ", c.bearer.Address))
	return nil
}

func (c *call) join(context.Context) error {
	channel := tmgimap.Mapping{}.IPv4(c.tmgi)
	c.step(11, "announce", "the AS tells the handset the TMGI (again without SIP)")
	c.step(12, "derive", fmt.Sprint("the handset maps it to ", channel))
	handset, err := c.core.Join(channel)
	if err != nil {
		return err
	}
	c.Defer(handset.Close)
	a, err := lab.ListenTunnel(c.SiteA, lab.Announced())
	if err != nil {
		return err
	}
	c.Defer(a.Close)
	b, err := c.JoinSiteB(c.tmgi)
	if err != nil {
		return err
	}
	c.Defer(b.Close)
	c.legs = []leg{{"site A, tunnel", a}, {"site B, multicast", b}, {"the handset", handset}}
	if c.Loopback != nil {
		c.legs[1].name = "site B, mapped tunnel"
		c.step(13, "join", "the handset and site B expect that channel in their tunnels")
	} else {
		c.step(13, "join", "the handset and site B join that channel, on ordinary sockets")
	}
	return nil
}

func (c *call) talk(ctx context.Context) error {
	c.step(14, "talk", fmt.Sprintf("the AS sends msfu %d RTP packets of voice, one every %s", packets, frame))
	if err := c.Talk(ctx, c.bearer.Address, 0, packets, frame); err != nil {
		return err
	}
	for _, leg := range c.legs {
		leg.Await(ctx, packets, patience)
	}
	return ctx.Err()
}

func (c *call) talkPaused(ctx context.Context) error {
	if c.engine != "xdp" {
		return fmt.Errorf("this scenario needs XDP, and the engine is %s", c.engine)
	}
	if err := c.MSFU.Process.Pause(); err != nil {
		return err
	}
	c.say("pause", "msfu is stopped with SIGSTOP")
	err := c.talk(ctx)
	// What arrives from here on must not count.
	for _, leg := range c.legs {
		err = errors.Join(err, leg.Close())
	}
	c.say("resume", "msfu runs again")
	return errors.Join(err, c.MSFU.Process.Resume(), c.MSFC.Await(ctx, "/readyz"))
}

func (c *call) follow(context.Context) error {
	c.step(15, "replicate", fmt.Sprintf("%d came from msfu to the MB-UPF", c.core.UPF.Forwarded.Load()))
	c.step(16, "carry", fmt.Sprintf("%d came from the MB-UPF to the radio, in GTP-U", c.core.Radio.Received.Load()))
	c.step(17, "deliver", fmt.Sprintf("%d came from the radio to the handset", c.legs[len(c.legs)-1].Tally().Received))
	return nil
}

func (c *call) deactivate(ctx context.Context) error {
	if err := errors.Join(c.as.Deactivate(ctx, c.tmgi, *c.bearer.Flow), c.as.Deallocate(ctx, c.tmgi)); err != nil {
		return fmt.Errorf("deactivate: %w", err)
	}
	err := await(ctx, "the core to have no session and no TMGI", func() bool { return len(c.core.Sessions())+len(c.core.TMGIs(false)) == 0 })
	if err != nil {
		return fmt.Errorf("deactivate: %w", err)
	}
	c.say("deactivate", "the bearer is stopped, its session deleted, and the TMGI released")
	return nil
}

func (c *call) judge(context.Context) (err error) {
	c.say("sent", fmt.Sprintf("%d packets", packets))
	for _, leg := range c.legs {
		got := leg.Tally()
		c.say("received", fmt.Sprintf("%d packets, %d intact: %s", got.Received, got.Intact, leg.name))
		if got != (lab.Tally{Received: packets, Intact: packets}) {
			err = errors.Join(err, fmt.Errorf("%s: %d of %d packets arrived intact, among %d", leg.name, got.Intact, packets, got.Received))
		}
	}
	c.say("engine", c.engine)
	return err
}
