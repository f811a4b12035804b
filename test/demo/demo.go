// Package demo walks through a call in the lab, a line a step.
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
)

// Scenarios lists them all.
func Scenarios() []Scenario { return []Scenario{Call, Paused} }

type leg struct {
	name string
	*lab.Receiver
}

// call is one run.
type call struct {
	*lab.Lab
	out    io.Writer
	as     *mb2.Client
	engine string
	tmgi   tmgimap.TMGI
	bearer mb2.BearerResponse
	legs   []leg
}

func (c *call) say(step, text string) {
	_, _ = fmt.Fprintf(c.out, "%-11s %s\n", step, text) // The exit status is the verdict.
}

// Run starts a lab's programs and makes the call. It fails if a packet is missing.
func Run(ctx context.Context, l *lab.Lab, scenario Scenario, out io.Writer) error {
	c := &call{Lab: l, out: out}
	talk := c.talk
	if scenario == Paused {
		talk = c.talkPaused
	}
	for _, step := range []func(context.Context) error{c.start, c.allocate, c.activate, c.join, talk, c.deactivate, c.judge} {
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
		c.say("lab", "four network namespaces: an AS, the gateway and two MB-UPF sites")
	}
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
	granted, err := c.as.Allocate(ctx, 1)
	if err != nil || len(granted.TMGIs) != 1 {
		return errors.Join(errors.New("no TMGI was allocated"), err)
	}
	c.tmgi = granted.TMGIs[0]
	c.say("allocate", fmt.Sprintf("TMGI %s, for %s", c.tmgi, granted.Lifetime))
	return nil
}

func (c *call) activate(ctx context.Context) (err error) {
	request := lab.VoiceBearer(1)
	request.TMGI = c.tmgi
	if c.bearer, err = c.as.Activate(ctx, request); err != nil {
		return fmt.Errorf("activate: %w", err)
	}
	c.say("activate", fmt.Sprintf("flow %d with QCI %d in SAI 1; MB2-U at %s", *c.bearer.Flow, request.QoS.QCI, c.bearer.Address))
	return nil
}

func (c *call) join(context.Context) error {
	channel := tmgimap.Mapping{}.IPv4(c.tmgi)
	c.say("map", fmt.Sprintf("TMGI %s is (S,G) %s", c.tmgi.Hex(), channel))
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
	if c.legs = []leg{{"site A, tunnel", a}, {"site B, multicast", b}}; c.Loopback != nil {
		c.legs[1].name = "site B, mapped tunnel"
		c.say("join", fmt.Sprintf("site B derives %s from the TMGI, and expects it in its tunnel", channel))
	} else {
		c.say("join", fmt.Sprintf("site B derives %s from the TMGI, and joins on an ordinary socket", channel))
	}
	return nil
}

func (c *call) talk(ctx context.Context) error {
	c.say("talk", fmt.Sprintf("%d RTP packets of voice, one every %s", packets, frame))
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

func (c *call) deactivate(ctx context.Context) error {
	if err := errors.Join(c.as.Deactivate(ctx, c.tmgi, *c.bearer.Flow), c.as.Deallocate(ctx, c.tmgi)); err != nil {
		return fmt.Errorf("deactivate: %w", err)
	}
	c.say("deactivate", "the bearer is stopped, and the TMGI released")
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
