package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/standin"
)

const (
	// stagePackets is how many each network must deliver in each stage that it is on.
	stagePackets = 50
	stageTime    = 30 * time.Second
)

// migration is one call that moves from LTE to 5G.
type migration struct {
	*call
	lte         *lab.LTE
	onLTE, onNR *lab.Receiver
}

// migrate takes a live call from LTE through both networks to 5G.
func (c *call) migrate(ctx context.Context) error {
	m := &migration{call: c}
	if err := m.build(ctx); err != nil {
		return err
	}
	talker := c.KeepTalking(ctx, c.bearer.Address, frame)
	err := m.stages(ctx)
	sent, talking := talker.Stop()
	if err != nil || talking != nil {
		return errors.Join(err, talking)
	}
	return errors.Join(m.verdict(ctx, sent), c.deactivate(ctx))
}

func (m *migration) build(ctx context.Context) (err error) {
	m.MSFC.Set("targets", "[]")
	if m.core, err = m.AddFiveG(standin.Options{}); err != nil {
		return err
	}
	if m.lte, err = m.AddLTE(", radio_frequencies: [5330]"); err != nil {
		return err
	}
	m.AddTarget(fmt.Sprintf("{name: core, type: mb-smf, url: %q}", m.core.URL))
	m.MSFC.Set("tmgi.source", "core")
	m.SetNetworks("lte")
	m.say("networks", "the MBMS-GW, the eNB, the 5G core and its radio are stand-ins: test equipment, not real networks")
	if m.onLTE, err = lab.ListenTunnel(m.lte.Site, lab.Announced()); err != nil {
		return err
	}
	m.Defer(m.onLTE.Close)
	if m.onNR, err = m.core.Join(lab.Announced()); err != nil {
		return err
	}
	m.Defer(m.onNR.Close)
	if err := m.connect(ctx); err != nil {
		return err
	}
	if m.bearer, err = m.as.Activate(ctx, lab.VoiceBearer(1)); err != nil {
		return fmt.Errorf("activate: %w", err)
	}
	m.tmgi = m.bearer.TMGI
	m.say("activate", fmt.Sprintf("the AS has TMGI %s in SAI 1, on EARFCN %v, and talks to %s from now on", m.tmgi, m.bearer.RadioFrequencies, m.bearer.Address))
	return nil
}

func (m *migration) stages(ctx context.Context) error {
	for i, stage := range []struct {
		network string
		lte, nr int
	}{{"lte", 1, 0}, {"both", 1, 1}, {"5g", 0, 1}} {
		m.SetNetworks(stage.network)
		if i > 0 {
			if _, err := m.MSFC.Reload(ctx); err != nil {
				return err
			}
			m.say("reload", "the area table now puts SAI 1 on "+stage.network)
		}
		err := await(ctx, "the networks to have their sessions", func() bool {
			return len(m.lte.Sessions()) == stage.lte && len(m.core.Sessions()) == stage.nr
		})
		if err != nil {
			return err
		}
		lte := m.onLTE.Tally().Intact
		nr := m.onNR.Tally().Intact
		err = await(ctx, "voice on "+stage.network, func() bool {
			return m.onLTE.Tally().Intact >= lte+stage.lte*stagePackets && m.onNR.Tally().Intact >= nr+stage.nr*stagePackets
		})
		if err != nil {
			return err
		}
		m.step(i+1, stage.network, fmt.Sprintf("sessions: %d on LTE, %d on 5G; heard meanwhile: %d on LTE, %d on 5G",
			len(m.lte.Sessions()), len(m.core.Sessions()), m.onLTE.Tally().Intact-lte, m.onNR.Tally().Intact-nr))
	}
	return nil
}

func await(ctx context.Context, what string, holds func() bool) error {
	for deadline := time.After(stageTime); !holds(); {
		select {
		case <-time.After(frame / 2):
		case <-deadline:
			return fmt.Errorf("waited %s for %s", stageTime, what)
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// verdict fails unless each packet was heard on some network, and none arrived wrong.
func (m *migration) verdict(ctx context.Context, sent int) (err error) {
	for deadline := time.Now().Add(patience); len(lab.HeardBy(m.onLTE, m.onNR)) < sent && ctx.Err() == nil && time.Now().Before(deadline); {
		time.Sleep(frame)
	}
	m.say("sent", fmt.Sprintf("%d packets", sent))
	for _, leg := range []leg{{"LTE", m.onLTE}, {"5G", m.onNR}} {
		numbers := lab.HeardBy(leg.Receiver)
		got := leg.Tally()
		first := numbers[0]
		last := numbers[len(numbers)-1]
		m.say("received", fmt.Sprintf("%d packets, %d intact: the handset on %s, numbers %d to %d", got.Received, got.Intact, leg.name, first, last))
		if got.Received != got.Intact || got.Intact != last-first+1 {
			err = errors.Join(err, fmt.Errorf("on %s, packets were missing, repeated or wrong", leg.name))
		}
	}
	enb := m.lte.ENB.Tally()
	heard := len(lab.HeardBy(m.onLTE, m.onNR))
	m.say("SYNC", fmt.Sprintf("the eNB had %d data PDUs and %d closing PDUs, and %d that were wrong", enb.Data, enb.Closing, enb.Wrong))
	m.say("SGmb", fmt.Sprint("the MBMS-GW was asked: ", m.lte.Requests()))
	m.say("heard", fmt.Sprintf("%d of %d packets on some network; %d lost", heard, sent, sent-heard))
	m.say("engine", m.engine)
	if heard != sent {
		err = errors.Join(err, fmt.Errorf("%d packets were heard on neither network", sent-heard))
	}
	return errors.Join(err, enb.Mistake)
}
