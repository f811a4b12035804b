package demo

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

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

// media sends the same voice over three bearers.
func (c *call) media(ctx context.Context) error {
	trials := []*trial{{name: "plain"}, {name: "ROHC", Handset: lab.Handset{ROHC: true}}, {name: "ROHC and FEC", Handset: lab.Handset{ROHC: true, FEC: true}}}
	c.MSFC.Set("targets", "[]")
	for i := range trials {
		c.AddTarget(fmt.Sprintf(`{name: link%d, type: tunnel, address: "%s", sais: %[1]d}`, i+1, c.SiteA.At(lab.TunnelPort+uint16(i))))
	}
	if err := c.connect(ctx); err != nil {
		return err
	}
	for i, t := range trials {
		if err := c.prepare(ctx, t, uint16(i)); err != nil {
			return fmt.Errorf("%s: %w", t.name, err)
		}
	}
	c.say("talk", fmt.Sprintf("%d RTP packets of voice on each, one every %s, over links that lose %.0f%%", mediaPackets, frame, 100*linkLoss))
	var talkers sync.WaitGroup
	faults := make([]error, len(trials))
	for i, t := range trials {
		talkers.Go(func() { faults[i] = c.Talk(ctx, t.bearer.Address, 0, mediaPackets, frame) })
	}
	talkers.Wait()
	time.Sleep(2 * fecWindow)
	return errors.Join(append(faults, c.compare(trials))...)
}

func (c *call) prepare(ctx context.Context, t *trial, index uint16) error {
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
	if t.bearer, err = c.as.Activate(ctx, request); err != nil {
		return err
	}
	for _, result := range t.bearer.Protocols {
		if result.ROHC != mb2.ROHCSuccess && result.FEC != mb2.FECSuccess {
			return fmt.Errorf("refused: %+v", result)
		}
	}
	c.say("activate", fmt.Sprintf("TMGI %s: %s", t.bearer.TMGI, t.name))
	return nil
}

// compare fails unless both did their work, and nothing arrived wrong.
func (c *call) compare(trials []*trial) (err error) {
	var got []lab.Reception
	for _, t := range trials {
		r := t.Reception()
		got = append(got, r)
		c.say("received", fmt.Sprintf("%-12s  %4d packets and %5d bytes sent, %2d lost on the link, %2d recovered, %2d of the voice lost",
			t.name, r.Packets, r.Bytes, r.Lost, r.Recovered, mediaPackets-r.Heard))
		if r.Wrong > 0 || r.Sources == 0 {
			err = errors.Join(err, fmt.Errorf("%s: %d packets of voice arrived, and %d were wrong", t.name, r.Sources, r.Wrong))
		}
	}
	if err != nil {
		return err
	}
	header := func(r lab.Reception) float64 { return float64(r.HeaderBytes) / float64(r.Sources) }
	without := mediaPackets - got[1].Heard
	with := mediaPackets - got[2].Heard
	c.say("ROHC", fmt.Sprintf("%.1f header bytes saved per packet: %.1f in place of %.0f", header(got[0])-header(got[1]), header(got[1]), header(got[0])))
	c.say("FEC", fmt.Sprintf("%d packets lost without FEC, and %d with", without, with))
	c.say("engine", c.engine)
	if header(got[1]) >= header(got[0]) || with >= without {
		return errors.New("the processing gained nothing")
	}
	return nil
}
