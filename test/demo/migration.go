package demo

import (
	"context"
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

// stagePackets is how many packets each network must deliver in each stage that it is on.
const stagePackets = 50

// migration is one call that moves from LTE to 5G.
type migration struct {
	*call
	lte         *lab.LTE
	onLTE, on5G *lab.Receiver
}

// migrationStage is a value of an area's key network, and the sessions that it should lead to.
type migrationStage struct {
	network                 string
	sessionsLTE, sessions5G int
}

func (c *call) runMigration(ctx context.Context) error {
	m := &migration{call: c}
	if err := runSteps(ctx, m.addNetworks, m.startGateway, m.activate); err != nil {
		return err
	}

	talker := c.KeepTalking(ctx, c.bearer.Address, frameTime)
	stagesErr := m.runStages(ctx)
	sent, talkErr := talker.Stop()
	if err := errors.Join(stagesErr, talkErr); err != nil {
		return err
	}

	receptionErr := m.checkReception(ctx, sent)
	deactivateErr := c.deactivate(ctx)
	return errors.Join(receptionErr, deactivateErr)
}

// addNetworks adds an LTE and a 5G network, each with a handset. The area starts on LTE.
func (m *migration) addNetworks(context.Context) error {
	m.MSFC.Set("targets", "[]")
	var err error
	m.core, err = m.AddFiveG(standin.Options{})
	if err != nil {
		return err
	}
	m.lte, err = m.AddLTE(", radio_frequencies: [5330]")
	if err != nil {
		return err
	}
	m.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q}", m.core.URL))
	m.MSFC.Set("tmgi.source", "core")
	m.SetNetworks("lte")
	m.printf("networks", "the LTE network (MBMS-GW and eNB) and the 5G network are stand-ins, not real networks")

	m.onLTE, err = lab.ListenTunnel(m.lte.Site, lab.Announced())
	if err != nil {
		return err
	}
	m.Defer(m.onLTE.Close)
	m.on5G, err = m.core.Join(lab.Announced())
	if err != nil {
		return err
	}
	m.Defer(m.on5G.Close)
	return nil
}

func (m *migration) activate(ctx context.Context) error {
	var err error
	m.bearer, err = m.as.Activate(ctx, lab.VoiceBearer(1))
	if err != nil {
		return fmt.Errorf("activate: %w", err)
	}
	m.tmgi = m.bearer.TMGI
	m.printf("activate", "the AS has TMGI %s in service area 1, on frequency (EARFCN) %v, and sends voice to %s",
		m.tmgi, m.bearer.RadioFrequencies, m.bearer.Address)
	return nil
}

func (m *migration) runStages(ctx context.Context) error {
	stages := []migrationStage{
		{network: "lte", sessionsLTE: 1},
		{network: "both", sessionsLTE: 1, sessions5G: 1},
		{network: "5g", sessions5G: 1},
	}
	for i, stage := range stages {
		if i > 0 {
			m.SetNetworks(stage.network)
			if _, err := m.MSFC.Reload(ctx); err != nil {
				return err
			}
			m.printf("reload", `the configuration of msfc now says "network: %s" for service area 1`, stage.network)
		}
		if err := m.awaitStage(ctx, i+1, stage); err != nil {
			return err
		}
	}
	return nil
}

// awaitStage waits until the right networks have a session, and have delivered voice on it.
func (m *migration) awaitStage(ctx context.Context, number int, stage migrationStage) error {
	hasSessions := func() bool {
		return len(m.lte.Sessions()) == stage.sessionsLTE && len(m.core.Sessions()) == stage.sessions5G
	}
	if err := await(ctx, stepTimeout, "the networks to have their sessions", hasSessions); err != nil {
		return err
	}

	beforeLTE := m.onLTE.Tally().Intact
	before5G := m.on5G.Tally().Intact
	heardLTE := func() int { return m.onLTE.Tally().Intact - beforeLTE }
	heard5G := func() int { return m.on5G.Tally().Intact - before5G }
	hasVoice := func() bool {
		return heardLTE() >= stage.sessionsLTE*stagePackets && heard5G() >= stage.sessions5G*stagePackets
	}
	if err := await(ctx, stepTimeout, "voice on "+stage.network, hasVoice); err != nil {
		return err
	}
	m.stepf(number, stage.network, "sessions: %d on LTE, %d on 5G; packets heard in this stage: %d on LTE, %d on 5G",
		len(m.lte.Sessions()), len(m.core.Sessions()), heardLTE(), heard5G())
	return nil
}

// checkReception fails unless each packet was heard on some network, and none arrived wrong.
func (m *migration) checkReception(ctx context.Context, sent int) error {
	countHeard := func() int { return len(lab.HeardBy(m.onLTE, m.on5G)) }
	// After a timeout, the counts below say what is missing.
	_ = await(ctx, arrivalTimeout, "the last packets", func() bool { return countHeard() >= sent })

	m.printf("sent", "%d packets", sent)
	lteErr := m.checkHandset("LTE", m.onLTE)
	fiveGErr := m.checkHandset("5G", m.on5G)

	enb := m.lte.ENB.Tally()
	heard := countHeard()
	m.printf("eNB", "the LTE radio got %d SYNC packets with voice and %d that end a sequence; %d were wrong",
		enb.Data, enb.Closing, enb.Wrong)
	m.printf("MBMS-GW", "the LTE gateway got these session requests (with their service areas): %v", m.lte.Requests())
	m.printf("heard", "%d of %d packets on some network; %d lost", heard, sent, sent-heard)
	m.printEngine()

	var lossErr error
	if heard != sent {
		lossErr = fmt.Errorf("%d packets were heard on neither network", sent-heard)
	}
	return errors.Join(lteErr, fiveGErr, lossErr, enb.Mistake)
}

// checkHandset fails unless a handset got one unbroken run of packets.
func (m *migration) checkHandset(network string, handset *lab.Receiver) error {
	numbers := lab.HeardBy(handset)
	got := handset.Tally()
	first := numbers[0]
	last := numbers[len(numbers)-1]
	m.printf("received", "%d packets, %d intact: the handset on %s, sequence numbers %d to %d",
		got.Received, got.Intact, network, first, last)
	if got.Received != got.Intact || got.Intact != last-first+1 {
		return fmt.Errorf("on %s, packets were missing, repeated or wrong", network)
	}
	return nil
}
