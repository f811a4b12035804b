package demo

import (
	"context"
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

// groupStagePackets is how many packets each stage of the group call lasts.
const groupStagePackets = 40

// groupCall is a run of [MCPTT].
type groupCall struct {
	*call
	*lab.MCPTT
	// steady always hears the bearer. faded loses it without warning, and suspended with a warning.
	steady, faded, suspended *lab.Phone
	talker                   *lab.Talker
	// allowedLoss is how many packets were sent between the loss of coverage and the move to unicast.
	allowedLoss int
}

func (c *call) runMCPTT(ctx context.Context) error {
	g := &groupCall{
		call:      c,
		steady:    &lab.Phone{Name: "engine1"},
		faded:     &lab.Phone{Name: "engine2", Form: "mbs"},
		suspended: &lab.Phone{Name: "engine3", Form: "dialect-b", Transport: "udp"},
	}
	var err error
	g.MCPTT, err = c.AddMCPTT(g.steady, g.faded, g.suspended)
	if err != nil {
		return err
	}
	return runSteps(ctx, c.Start, g.announce, g.talkThroughStages, g.checkReception, g.stopServer)
}

func (g *groupCall) announce(ctx context.Context) error {
	g.printf("gateway", "msfc (pid %d) and msfu (pid %d) send bearers to a stand-in cell with three fire engines",
		g.MSFC.Process.Pid, g.MSFU.Process.Pid)
	if err := g.Start(ctx); err != nil {
		return err
	}
	state, err := g.State(ctx)
	if err != nil || len(state.Bearers) != 1 {
		return errors.Join(errors.New("the server has no bearer"), err)
	}
	tmgi, err := tmgimap.Parse(state.Bearers[0].TMGI)
	if err != nil {
		return err
	}
	g.printf("activate", "the push-to-talk server, msfmcx (pid %d), has a bearer with TMGI %s",
		g.Server.Process.Pid, tmgi)

	channel := tmgimap.Mapping{}.IPv4(tmgi)
	for _, p := range g.Phones {
		reception := "has joined"
		if p.Tunnel {
			reception = "has a tunnel for"
		}
		g.printf("announce", "%s (pid %d) got the %q announcement by SIP over %s, %s %s, and reports listening",
			p.Name, p.Process.Pid, p.Form, p.Transport, reception, channel)
	}
	return nil
}

// talkThroughStages sends voice without a pause, while two phones lose the bearer and find it again.
func (g *groupCall) talkThroughStages(ctx context.Context) error {
	g.talker = lab.StartTalker(ctx, frameTime, g.Say)
	g.printf("talk", "the server gets an RTP packet of voice every %s, and puts the group on the bearer", frameTime)
	var stageErr error
	for _, stage := range []step{g.awaitAllOnBearer, g.fade, g.suspend, g.restore, g.awaitAllOnBearer} {
		stageErr = stage(ctx)
		if stageErr != nil {
			break
		}
		g.talker.Await(groupStagePackets)
	}
	_, talkErr := g.talker.Stop()
	return errors.Join(stageErr, talkErr, ctx.Err())
}

func (g *groupCall) awaitAllOnBearer(ctx context.Context) error {
	isOnBearer := func(user lab.UserState) bool { return user.Groups["fire"] == "bearer" }
	if err := g.AwaitAll(ctx, "is served by the bearer", isOnBearer); err != nil {
		return err
	}
	g.printf("bearer", "all three hear the group on the bearer and report listening; nobody gets unicast")
	return nil
}

func (g *groupCall) fade(ctx context.Context) error {
	heardBefore := g.faded.Speaker.Tally().Intact
	if err := g.faded.SetCoverage(ctx, false); err != nil {
		return err
	}
	if err := g.AwaitPath(ctx, g.faded, "unicast"); err != nil {
		return err
	}
	g.allowedLoss = g.talker.Sent() - heardBefore
	g.printf("coverage", "%s loses the bearer without warning, reports not-listening, and gets unicast", g.faded.Name)
	return nil
}

func (g *groupCall) suspend(ctx context.Context) error {
	p := g.suspended
	if err := p.PostEvent(ctx, `{"event": "suspending"}`); err != nil {
		return err
	}
	if err := g.AwaitPath(ctx, p, "unicast"); err != nil {
		return err
	}
	g.printf("suspension", "%s is warned that its cell will suspend the bearer, and gets unicast in time", p.Name)

	// The radio gives notice for a whole modification period, in which the bearer delivers what it has.
	p.Speaker.Await(ctx, g.talker.Sent(), arrivalTimeout)
	return p.SetCoverage(ctx, false)
}

func (g *groupCall) restore(ctx context.Context) error {
	g.printf("return", "%s and %s hear the bearer again", g.faded.Name, g.suspended.Name)
	if err := g.faded.SetCoverage(ctx, true); err != nil {
		return err
	}
	return g.suspended.SetCoverage(ctx, true)
}

func (g *groupCall) checkReception(ctx context.Context) error {
	sent := g.talker.Sent()
	g.printf("sent", "%d packets", sent)
	var errs []error
	for _, p := range g.Phones {
		errs = append(errs, g.checkPhone(ctx, p, sent))
	}
	return errors.Join(errs...)
}

func (g *groupCall) checkPhone(ctx context.Context, p *lab.Phone, sent int) error {
	atLeast := sent
	if p == g.faded {
		atLeast -= g.allowedLoss
	}
	p.Speaker.Await(ctx, atLeast, arrivalTimeout)
	got := p.Speaker.Await(ctx, sent, 10*frameTime)
	state, err := p.State(ctx)
	if err != nil {
		return fmt.Errorf("%s: %w", p.Name, err)
	}
	heard := state.Heard["fire"]
	g.printf("heard", "%s: %d missed, %d played: %d from the bearer and %d by unicast; %d duplicates dropped",
		p.Name, sent-got.Intact, got.Received, heard.Bearer, heard.Unicast, heard.Duplicates)

	if err := checkPlayed(p, got, atLeast); err != nil {
		return err
	}
	missedBearer := heard.Bearer < groupStagePackets
	missedUnicast := p != g.steady && heard.Unicast < groupStagePackets/2
	if missedBearer || missedUnicast {
		return fmt.Errorf("%s heard too little of the call from the bearer, or too little by unicast", p.Name)
	}
	return nil
}

// checkPlayed fails if a phone played too few packets, or any that was damaged or repeated.
func checkPlayed(p *lab.Phone, got lab.Tally, atLeast int) error {
	if got.Intact >= atLeast && got.Received == got.Intact {
		return nil
	}
	return fmt.Errorf("%s played %d packets, of which %d were intact and not repeated; want at least %d",
		p.Name, got.Received, got.Intact, atLeast)
}

func (g *groupCall) stopServer(ctx context.Context) error {
	if err := g.Server.Stop(); err != nil {
		return err
	}
	metrics, err := g.MSFU.Metrics(ctx)
	if err != nil {
		return err
	}
	if metrics["msfu_bearers"] != 0 {
		return errors.New("the gateway still has the bearer")
	}
	for _, p := range g.Phones {
		state, err := p.State(ctx)
		if err != nil {
			return fmt.Errorf("%s: %w", p.Name, err)
		}
		if len(state.Bearers) > 0 {
			return fmt.Errorf("%s still has the announcement", p.Name)
		}
	}
	g.printf("cancel", "the server stops: the bearer is released, and all three drop its announcement")
	return nil
}
