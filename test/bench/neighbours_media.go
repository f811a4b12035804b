package bench

import (
	"context"
	"errors"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/lab"
)

const (
	// floodingHost is the greedy AS. Its bearers are in floodedArea, whose target is never read.
	floodingHost = "flood.example.net"
	floodedArea  = 2*callsPerKind + 1
	// callsPerKind is how many plain bearers the modest AS has, and how many with ROHC.
	// Each has an area and a target.
	callsPerKind = 4
)

// mediaNeighbours measures a modest AS's voice beside neighbours that are greedy on MB2-U.
func (r *Report) mediaNeighbours(ctx context.Context, o Options) error {
	engines := []string{xdpEngine, socketEngine}
	if o.Lab.Engine == socketEngine {
		engines = []string{socketEngine}
	}
	for _, engine := range engines {
		if err := r.mediaNeighboursOn(ctx, o, engine); err != nil {
			return fmt.Errorf("voice beside a neighbour, engine %s: %w", engine, err)
		}
	}
	return nil
}

func (r *Report) mediaNeighboursOn(ctx context.Context, o Options, engine string) (err error) {
	o.Lab.Engine = engine
	l, err := lab.New(ctx, o.Lab)
	if err != nil {
		return err
	}
	defer closeLab(l, &err)
	if l.Loopback != nil {
		r.skip(l)
		return nil
	}
	modest, greedy, err := startSharedGateway(ctx, l)
	if err != nil {
		return err
	}
	frames := 5 * voiceRate
	if o.Quick {
		frames = voiceRate
	}
	for _, flood := range mediaFloods() {
		rows, err := measureVoice(ctx, l, modest, greedy, flood, frames)
		if err != nil {
			return fmt.Errorf("%s: %w", flood.name, err)
		}
		for _, row := range rows {
			row.Neighbour = flood.name
			row.Engine = engine
			r.Neighbours.Voice = append(r.Neighbours.Voice, row)
		}
	}
	return nil
}

// startSharedGateway starts a gateway for two servers on one host, and connects them.
func startSharedGateway(ctx context.Context, l *lab.Lab) (modest, greedy *mb2.Client, err error) {
	setTargetPerArea(l, floodedArea)
	l.MSFC.Set("diameter.peers", yamlList([]string{
		fmt.Sprintf("{host: %s, from: [%s]}", lab.ASHost, l.AS.Addr),
		fmt.Sprintf("{host: %s, from: [%s]}", floodingHost, l.AS.Addr),
	}))

	// Without a socket there, the site would answer the flood with ICMP.
	sink, err := l.SiteA.ListenUDP(l.SiteA.At(lab.TunnelPort + floodedArea))
	if err != nil {
		return nil, nil, err
	}
	l.Defer(sink.Close)
	if err := sink.SetReadBuffer(0); err != nil {
		return nil, nil, err
	}

	if err := l.Start(ctx); err != nil {
		return nil, nil, err
	}
	modest, err = l.Connect(ctx, mb2.ClientOptions{})
	if err != nil {
		return nil, nil, err
	}
	l.Defer(modest.Close)
	greedy, err = l.Connect(ctx, mb2.ClientOptions{Host: floodingHost})
	if err != nil {
		return nil, nil, err
	}
	l.Defer(greedy.Close)
	return modest, greedy, nil
}

// measureVoice returns a row for the plain calls, and one for those with ROHC.
func measureVoice(
	ctx context.Context, l *lab.Lab, modest, greedy *mb2.Client, flood mediaFlood, frames int,
) (_ []NeighbourVoice, err error) {
	var calls []*timedCall
	for area := uint16(1); area < floodedArea; area++ {
		call, openErr := openTimedCall(ctx, l, modest, area, area > callsPerKind)
		if openErr != nil {
			return nil, openErr
		}
		defer func() { err = errors.Join(err, call.receiver.Close()) }()
		calls = append(calls, call)
	}
	ports, err := flood.activate(ctx, greedy)
	if err != nil {
		return nil, err
	}

	flooding, stop := context.WithCancel(ctx)
	var flooder errgroup.Group
	flooder.Go(func() error { return flood.send(flooding, l, ports) })
	talkErr := talkOnCalls(ctx, l, calls, frames)
	stop()
	floodErr := flooder.Wait()
	if err := errors.Join(floodErr, talkErr); err != nil {
		return nil, err
	}
	plain, plainErr := summarizeCalls("plain", calls[:callsPerKind])
	compressed, compressedErr := summarizeCalls("rohc", calls[callsPerKind:])
	return []NeighbourVoice{plain, compressed}, errors.Join(plainErr, compressedErr)
}
