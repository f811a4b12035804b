package demo

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
)

const (
	mediaPackets = 500
	linkLoss     = 0.05
	fecWindow    = 300 * time.Millisecond
)

// trial is one bearer of the media scenario, with a link and a handset of its own.
type trial struct {
	name string
	lab.Handset
	bearer mb2.BearerResponse
}

// runMedia sends the same voice over three bearers.
func (c *call) runMedia(ctx context.Context) error {
	plain := &trial{name: "plain"}
	withROHC := &trial{name: "ROHC", Handset: lab.Handset{ROHC: true}}
	withBoth := &trial{name: "ROHC and FEC", Handset: lab.Handset{ROHC: true, FEC: true}}
	trials := []*trial{plain, withROHC, withBoth}

	// Each trial has a service area of its own, which one target serves.
	c.MSFC.Set("targets", "[]")
	for i := range trials {
		sai := i + 1
		tunnel := c.SiteA.At(lab.TunnelPort + uint16(i))
		c.AddTarget(fmt.Sprintf(`{name: link%d, type: tunnel, address: "%s", sais: %d}`, sai, tunnel, sai))
	}
	if err := c.startGateway(ctx); err != nil {
		return err
	}
	c.printf("compare", "three bearers: plain, with header compression (ROHC), and with error correction (FEC) too")
	for i, t := range trials {
		if err := c.activateTrial(ctx, t, uint16(i)); err != nil {
			return fmt.Errorf("%s: %w", t.name, err)
		}
	}

	c.printf("talk", "%d RTP packets of voice on each, one every %s, over links that lose %.0f%%",
		mediaPackets, frameTime, 100*linkLoss)
	var talkers errgroup.Group
	for _, t := range trials {
		talkers.Go(func() error { return c.Talk(ctx, t.bearer.Address, 0, mediaPackets, frameTime) })
	}
	talkErr := talkers.Wait()
	time.Sleep(2 * fecWindow) // The repair packets of the last block are still to come.

	if err := c.checkTrials(trials); err != nil {
		return errors.Join(talkErr, err)
	}
	gainErr := c.checkGains(plain.Reception(), withROHC.Reception(), withBoth.Reception())
	return errors.Join(talkErr, gainErr)
}

func (c *call) activateTrial(ctx context.Context, t *trial, index uint16) error {
	t.Loss = linkLoss
	receiver, err := t.Listen(c.SiteA, lab.TunnelPort+index)
	if err != nil {
		return err
	}
	c.Defer(receiver.Close)
	request := lab.VoiceBearer(index + 1)
	if t.ROHC {
		request.ROHC = lab.ROHCRequests()
	}
	if t.FEC {
		request.FEC = lab.FECRequest(fecWindow)
	}
	t.bearer, err = c.as.Activate(ctx, request)
	if err != nil {
		return err
	}
	for _, result := range t.bearer.Protocols {
		if result.ROHC != mb2.ROHCSuccess && result.FEC != mb2.FECSuccess {
			return fmt.Errorf("msfc refused ROHC or FEC: %+v", result)
		}
	}
	c.printf("activate", "TMGI %s: %s", t.bearer.TMGI, t.name)
	return nil
}

// checkTrials prints what each handset received. It fails if one got no voice, or wrong voice.
func (c *call) checkTrials(trials []*trial) error {
	var errs []error
	for _, t := range trials {
		got := t.Reception()
		c.printf("received",
			"%-12s  %4d packets and %5d bytes sent, %2d lost on the link, %2d recovered, %2d voice packets missing",
			t.name, got.Packets, got.Bytes, got.Lost, got.Recovered, mediaPackets-got.Heard)
		if got.Wrong > 0 || got.Sources == 0 {
			err := fmt.Errorf("%s: %d packets of voice arrived, and %d were wrong", t.name, got.Sources, got.Wrong)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// checkGains fails unless ROHC saved bytes and FEC saved packets.
func (c *call) checkGains(plain, withROHC, withBoth lab.Reception) error {
	fullHeader := float64(plain.HeaderBytes) / float64(plain.Sources)
	compressedHeader := float64(withROHC.HeaderBytes) / float64(withROHC.Sources)
	c.printf("ROHC", "%.1f header bytes saved per packet: %.1f in place of %.0f",
		fullHeader-compressedHeader, compressedHeader, fullHeader)

	lostWithoutFEC := mediaPackets - withROHC.Heard
	lostWithFEC := mediaPackets - withBoth.Heard
	c.printf("FEC", "%d packets lost without FEC, and %d with it", lostWithoutFEC, lostWithFEC)
	c.printEngine()

	if compressedHeader >= fullHeader || lostWithFEC >= lostWithoutFEC {
		return errors.New("ROHC saved no bytes, or FEC saved no packets")
	}
	return nil
}
