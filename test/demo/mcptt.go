package demo

import (
	"context"
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

// MCPTT is a group call to three clients, two of which lose the bearer for a while.
const MCPTT Scenario = "mcptt"

// stretch is how many packets each stage of the group call lasts.
const stretch = 40

// groupCall is a run of [MCPTT].
type groupCall struct {
	*call
	*lab.MCPTT
	steady, faded, suspended *lab.Phone
	talker                   *lab.Talker
	// excused is how many packets were under way between the loss of coverage and the move to unicast.
	excused int
}

func (c *call) mcptt(ctx context.Context) (err error) {
	g := &groupCall{
		call: c, steady: &lab.Phone{Name: "engine1"},
		faded: &lab.Phone{Name: "engine2", Form: "mbs"}, suspended: &lab.Phone{Name: "engine3", Form: "dialect-b", Transport: "udp"},
	}
	if g.MCPTT, err = c.AddMCPTT(g.steady, g.faded, g.suspended); err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{c.Start, g.announce, g.converse, g.count, g.end} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

func (g *groupCall) announce(ctx context.Context) error {
	g.say("gateway", fmt.Sprintf("msfc (pid %d) and msfu (pid %d) send bearers to a cell, which is a stand-in", g.MSFC.Process.Pid, g.MSFU.Process.Pid))
	if err := g.Start(ctx); err != nil {
		return err
	}
	state, err := g.State(ctx)
	if err != nil || len(state.Bearers) != 1 {
		return errors.Join(errors.New("the server has no bearer"), err)
	}
	tmgi, err := tmgimap.Parse(state.Bearers[0].TMGI)
	g.say("activate", fmt.Sprintf("msfmcx serve (pid %d) has a bearer with TMGI %s", g.Server.Process.Pid, tmgi))
	for _, p := range g.Phones {
		joins := "has joined"
		if p.Tunnel {
			joins = "takes from a tunnel"
		}
		g.say("announce", fmt.Sprintf("%s (pid %d) was told by SIP over %s in the form %s, %s %s, and reports listening",
			p.Name, p.Process.Pid, p.Transport, p.Form, joins, tmgimap.Mapping{}.IPv4(tmgi)))
	}
	return err
}

// converse talks without a pause while the radio does its worst.
func (g *groupCall) converse(ctx context.Context) (err error) {
	g.talker = lab.StartTalker(ctx, frame, g.Say)
	g.say("talk", fmt.Sprintf("the server is handed an RTP packet every %s, and maps the group to the bearer", frame))
	for _, stage := range []func(context.Context) error{g.allOnBearer, g.fade, g.suspend, g.restore, g.allOnBearer} {
		if err == nil {
			err = stage(ctx)
			g.talker.Await(stretch)
		}
	}
	_, unsent := g.talker.Stop()
	return errors.Join(err, unsent, ctx.Err())
}

func (g *groupCall) allOnBearer(ctx context.Context) error {
	if err := g.AwaitAll(ctx, "is served by the bearer", func(u lab.UserState) bool { return u.Groups["fire"] == "bearer" }); err != nil {
		return err
	}
	g.say("bearer", "all three have had a Map and report listening; nobody gets unicast")
	return nil
}

func (g *groupCall) fade(ctx context.Context) error {
	heard := g.faded.Speaker.Tally().Intact
	err := errors.Join(g.faded.Cover(ctx, false), g.AwaitPath(ctx, g.faded, "unicast"))
	g.excused = g.talker.Sent() - heard
	g.say("coverage", g.faded.Name+" loses it without warning, reports not-listening, and gets unicast")
	return err
}

func (g *groupCall) suspend(ctx context.Context) error {
	p := g.suspended
	if err := errors.Join(p.Notice(ctx, `{"event": "suspending"}`), g.AwaitPath(ctx, p, "unicast")); err != nil {
		return err
	}
	g.say("suspension", p.Name+" is warned of one, reports it, and gets unicast before the bearer stops there")
	// The radio gives notice for a whole modification period, in which the bearer delivers what it has.
	p.Speaker.Await(ctx, g.talker.Sent(), patience)
	return p.Cover(ctx, false)
}

func (g *groupCall) restore(ctx context.Context) error {
	g.say("return", "both hear the bearer again")
	return errors.Join(g.faded.Cover(ctx, true), g.suspended.Cover(ctx, true))
}

func (g *groupCall) count(ctx context.Context) (err error) {
	sent := g.talker.Sent()
	g.say("sent", fmt.Sprintf("%d packets", sent))
	for _, p := range g.Phones {
		least := sent
		if p == g.faded {
			least -= g.excused
		}
		p.Speaker.Await(ctx, least, patience)
		got := p.Speaker.Await(ctx, sent, 10*frame)
		state, unread := p.State(ctx)
		heard := state.Heard["fire"]
		g.say("heard", fmt.Sprintf("%s: %d missed, %d played: %d from the bearer and %d by unicast; %d duplicates dropped",
			p.Name, sent-got.Intact, got.Received, heard.Bearer, heard.Unicast, heard.Duplicates))
		err = errors.Join(err, unread)
		if got.Intact < least || got.Received != got.Intact {
			err = errors.Join(err, fmt.Errorf("%s played %d packets, of which %d were right and new; want at least %d", p.Name, got.Received, got.Intact, least))
		}
		if heard.Bearer < stretch || p != g.steady && heard.Unicast < stretch/2 {
			err = errors.Join(err, fmt.Errorf("%s did not hear the call both ways", p.Name))
		}
	}
	return err
}

func (g *groupCall) end(ctx context.Context) error {
	if err := g.Server.Stop(); err != nil {
		return err
	}
	held, err := g.MSFU.Metrics(ctx)
	if held["msfu_bearers"] != 0 {
		err = errors.Join(err, errors.New("the gateway still has the bearer"))
	}
	for _, p := range g.Phones {
		state, unread := p.State(ctx)
		if unread != nil || len(state.Bearers) > 0 {
			err = errors.Join(err, unread, fmt.Errorf("%s still has the announcement", p.Name))
		}
	}
	if err == nil {
		g.say("cancel", "the server stops: the bearer is released, and all three drop its announcement")
	}
	return err
}
