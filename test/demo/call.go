package demo

import (
	"context"
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

// callPackets is how many packets of voice the plain call has.
const callPackets = 100

// runCall plays the plain call. The numbers of its steps are those of the manual's call flow.
func (c *call) runCall(ctx context.Context, talk step) error {
	return runSteps(ctx,
		c.addCore, c.startGateway, c.allocate, c.activate, c.join, talk, c.printPath, c.deactivate, c.checkReception)
}

func (c *call) addCore(context.Context) error {
	if c.Loopback != nil {
		c.printf("lab", "on loopback, with the socket engine and tunnels; XDP and multicast need root (%v)", c.Loopback)
	} else {
		c.printf("lab", "network namespaces for a server, the gateway, sites A and B, and a 5G network with a handset")
	}
	var err error
	c.core, err = c.AddNEFCore()
	if err != nil {
		return err
	}
	c.printf("core", "the 5G core (NRF, NEF, MB-SMF, MB-UPF) and its radio are stand-ins, not a real network")
	return nil
}

func (c *call) allocate(ctx context.Context) error {
	c.stepf(1, "call", "a handset joins a group call at the AS (this demo sends no SIP)")
	c.stepf(2, "request", "the AS asks for a broadcast identity (TMGI) for the group")
	granted, err := c.as.Allocate(ctx, 1)
	if err != nil || len(granted.TMGIs) != 1 {
		return errors.Join(errors.New("no TMGI was allocated"), err)
	}
	c.tmgi = granted.TMGIs[0]
	c.stepf(3, "allocate", "msfc has allocated TMGI %s", c.tmgi)
	c.stepf(4, "response", "the AS may use that TMGI for %s", granted.Lifetime)
	return nil
}

func (c *call) activate(ctx context.Context) error {
	request := lab.VoiceBearer(1)
	request.TMGI = c.tmgi
	c.stepf(5, "activate", "the AS asks for a broadcast bearer in service area 1, with QoS class (QCI) %d",
		request.QoS.QCI)
	var err error
	c.bearer, err = c.as.Activate(ctx, request)
	if err != nil {
		return fmt.Errorf("activate: %w", err)
	}

	sessions := c.core.Sessions()
	metrics, err := c.MSFU.Metrics(ctx)
	if err != nil {
		return fmt.Errorf("read the metrics of msfu: %w", err)
	}
	bearers := metrics["msfu_bearers"]
	if len(sessions) != 1 || bearers != 1 {
		return fmt.Errorf("the core has %d sessions and msfu %v bearers; want one each", len(sessions), bearers)
	}

	session := sessions[0]
	c.stepf(6, "map", "msfc gives it flow ID %d, and maps the TMGI to the multicast source and group (%s, %s)",
		*c.bearer.Flow, session.ID.SSM.Source, session.ID.SSM.Group)
	c.stepf(7, "configure", "the 5G core has a session for that channel, with QoS class (5QI) %d in tracking area %s",
		session.QoS().FiveQI, session.Area.Places()[0])
	c.stepf(8, "connect", "msfc tells msfu to send the media to the core's user plane (MB-UPF) at %s", session.Ingress)
	c.stepf(9, "reserve", "msfu has opened UDP port %d for the bearer", c.bearer.Address.Port())
	c.stepf(10, "response", "msfc tells the AS to send its media (MB2-U) to %s", c.bearer.Address)
	return nil
}

func (c *call) join(context.Context) error {
	channel := tmgimap.Mapping{}.IPv4(c.tmgi)
	c.stepf(11, "announce", "the AS tells the handset the TMGI (again without SIP)")
	c.stepf(12, "derive", "the handset maps the TMGI to the same channel, %s", channel)

	var err error
	c.handset, err = c.core.Join(channel)
	if err != nil {
		return err
	}
	c.Defer(c.handset.Close)
	siteA, err := lab.ListenTunnel(c.SiteA, lab.Announced())
	if err != nil {
		return err
	}
	c.Defer(siteA.Close)
	siteB, err := c.JoinSiteB(c.tmgi)
	if err != nil {
		return err
	}
	c.Defer(siteB.Close)

	siteBName := "site B, multicast"
	if c.Loopback != nil {
		siteBName = "site B, multicast in a tunnel"
		c.stepf(13, "join", "the handset and site B expect that channel in their tunnels")
	} else {
		c.stepf(13, "join", "the handset and site B join that channel, on ordinary sockets")
	}
	c.receivers = []namedReceiver{
		{name: "site A, tunnel", Receiver: siteA},
		{name: siteBName, Receiver: siteB},
		{name: "the handset", Receiver: c.handset},
	}
	return nil
}

func (c *call) talk(ctx context.Context) error {
	c.stepf(14, "talk", "the AS sends msfu %d RTP packets of voice, one every %s", callPackets, frameTime)
	if err := c.Talk(ctx, c.bearer.Address, 0, callPackets, frameTime); err != nil {
		return err
	}
	for _, receiver := range c.receivers {
		receiver.Await(ctx, callPackets, arrivalTimeout)
	}
	return ctx.Err()
}

func (c *call) talkWhilePaused(ctx context.Context) error {
	if c.engine != "xdp" {
		return fmt.Errorf("this scenario needs XDP, and the engine is %s", c.engine)
	}
	if err := c.MSFU.Process.Pause(); err != nil {
		return err
	}
	c.printf("pause", "msfu is stopped with SIGSTOP, so only its XDP program in the kernel can forward")
	talkErr := c.talk(ctx)

	// What msfu sends once it runs again must not count.
	var closeErr error
	for _, receiver := range c.receivers {
		closeErr = errors.Join(closeErr, receiver.Close())
	}

	c.printf("resume", "msfu runs again")
	resumeErr := c.MSFU.Process.Resume()
	readyErr := c.MSFC.Await(ctx, "/readyz")
	return errors.Join(talkErr, closeErr, resumeErr, readyErr)
}

// printPath shows how many packets passed each hop of the 5G network.
func (c *call) printPath(context.Context) error {
	c.stepf(15, "replicate", "%d packets came from msfu to the MB-UPF", c.core.UPF.Forwarded.Load())
	c.stepf(16, "carry", "%d packets came from the MB-UPF to the radio, in GTP-U", c.core.Radio.Received.Load())
	c.stepf(17, "deliver", "%d packets came from the radio to the handset", c.handset.Tally().Received)
	return nil
}

func (c *call) deactivate(ctx context.Context) error {
	deactivateErr := c.as.Deactivate(ctx, c.tmgi, *c.bearer.Flow)
	deallocateErr := c.as.Deallocate(ctx, c.tmgi)
	if err := errors.Join(deactivateErr, deallocateErr); err != nil {
		return fmt.Errorf("deactivate: %w", err)
	}
	coreIsEmpty := func() bool { return len(c.core.Sessions()) == 0 && len(c.core.TMGIs(false)) == 0 }
	if err := await(ctx, stepTimeout, "the core to have no session and no TMGI", coreIsEmpty); err != nil {
		return fmt.Errorf("deactivate: %w", err)
	}
	c.printf("deactivate", "the bearer is stopped, its session deleted, and the TMGI released")
	return nil
}

func (c *call) checkReception(context.Context) error {
	c.printf("sent", "%d packets", callPackets)
	var errs []error
	for _, receiver := range c.receivers {
		got := receiver.Tally()
		c.printf("received", "%d packets, %d intact: %s", got.Received, got.Intact, receiver.name)
		if err := checkAllArrived(got, callPackets); err != nil {
			errs = append(errs, fmt.Errorf("%s: %w", receiver.name, err))
		}
	}
	c.printEngine()
	return errors.Join(errs...)
}
