// Package demo has the scenarios of `msflab demo`. Each makes a call in the lab, prints a line
// for each step, and fails if the voice does not arrive.
//
// [Run] chooses the scenario. call.go has the plain call, and each other scenario has a file
// of its name.
package demo

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/msf-gateway/msf/internal/backoff"
	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	// frameTime is the time between two packets of real voice.
	frameTime = 20 * time.Millisecond
	// arrivalTimeout is how long a receiver waits for packets that have been sent.
	arrivalTimeout = 5 * time.Second
	// stepTimeout is how long any other step may take.
	stepTimeout = 30 * time.Second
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
	// MCPTT is a group call to three clients, two of which lose the bearer for a while.
	MCPTT Scenario = "mcptt"
	// Coordination has two servers share one bearer, fill it, fall back, and release it.
	Coordination Scenario = "coordination"
)

// Scenarios lists them all.
func Scenarios() []Scenario {
	return []Scenario{Call, Paused, Media, Failover, Migration, MCPTT, Coordination}
}

// Run starts a lab's programs and plays a scenario. It fails if a packet is missing.
func Run(ctx context.Context, l *lab.Lab, scenario Scenario, out io.Writer) error {
	c := &call{Lab: l, out: out}
	switch scenario {
	case Media:
		return c.runMedia(ctx)
	case Failover:
		return c.runFailover(ctx)
	case Migration:
		return c.runMigration(ctx)
	case MCPTT:
		return c.runMCPTT(ctx)
	case Coordination:
		return c.runCoordination(ctx)
	case Paused:
		return c.runCall(ctx, c.talkWhilePaused)
	default:
		return c.runCall(ctx, c.talk)
	}
}

// call is the state of one run. The other scenarios embed it, and use the parts that they need.
type call struct {
	*lab.Lab
	core      *lab.FiveG
	out       io.Writer
	as        *mb2.Client
	engine    string
	tmgi      tmgimap.TMGI
	bearer    mb2.BearerResponse
	receivers []namedReceiver
	handset   *lab.Receiver
}

type namedReceiver struct {
	name string
	*lab.Receiver
}

// printf prints a line without a number. A failure to print does not change the demo's result.
func (c *call) printf(label, format string, args ...any) {
	_, _ = fmt.Fprintf(c.out, "   %-11s %s\n", label, fmt.Sprintf(format, args...))
}

// stepf is printf for a numbered step.
func (c *call) stepf(number int, label, format string, args ...any) {
	_, _ = fmt.Fprintf(c.out, "%2d %-11s %s\n", number, label, fmt.Sprintf(format, args...))
}

func (c *call) printEngine() {
	if c.engine == "xdp" {
		c.printf("engine", "xdp (msfu's program in the kernel)")
		return
	}
	c.printf("engine", "%s (msfu's ordinary UDP sockets)", c.engine)
}

// startGateway starts msfc and msfu, and connects the AS to them.
func (c *call) startGateway(ctx context.Context) error {
	err := c.Start(ctx)
	if err != nil {
		return err
	}
	c.engine, err = c.Engine(ctx)
	if err != nil {
		return err
	}
	c.printf("gateway", "msfc (pid %d) handles the signalling and msfu (pid %d) the media, linked by PFCP",
		c.MSFC.Process.Pid, c.MSFU.Process.Pid)

	c.as, err = c.Connect(ctx, mb2.ClientOptions{})
	if err != nil {
		return err
	}
	c.Defer(c.as.Close)
	c.printf("connect", "the application server (AS) %s connects to msfc at %s, over MB2-C",
		lab.ASHost, c.Gateway.At(lab.DiameterPort))
	return nil
}

type step func(context.Context) error

// runSteps runs the steps in order, and stops at the first that fails.
func runSteps(ctx context.Context, steps ...step) error {
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// await polls until a condition holds. what describes it, for the error after the timeout.
func await(ctx context.Context, timeout time.Duration, what string, holds func() bool) error {
	deadline := time.Now().Add(timeout)
	for !holds() {
		if time.Now().After(deadline) {
			return fmt.Errorf("waited %s for %s", timeout, what)
		}
		if !backoff.Sleep(ctx, frameTime/2) {
			return ctx.Err()
		}
	}
	return nil
}

// checkAllArrived fails unless a receiver got each packet once, and intact.
func checkAllArrived(got lab.Tally, sent int) error {
	if got.Received == sent && got.Intact == sent {
		return nil
	}
	return fmt.Errorf("%d of %d packets arrived intact, and %d arrived in all", got.Intact, sent, got.Received)
}
