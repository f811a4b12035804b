package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/msf-gateway/msf/test/lab"
)

const (
	// voiceBytes is AMR-WB at 23.85 kbit/s with its RTP, UDP and IPv4 headers.
	voiceBytes = 101
	videoBytes = 1400
	delayLegs  = 4
)

// schedule is what a run measures.
type schedule struct {
	sizes       []int
	stages      []stage
	rounds      int
	quiet, busy time.Duration
}

// stage is a number of legs, and the numbers of bearers that carry traffic with it.
type stage struct {
	legs    int
	bearers []int
}

func newSchedule(quick bool) schedule {
	if quick {
		return schedule{[]int{voiceBytes}, []stage{{1, []int{1, maxBearers}}, {delayLegs, []int{1}}}, 15, time.Second, 2 * busyTurn}
	}
	all := []int{1, 1000, maxBearers}
	return schedule{[]int{voiceBytes, videoBytes}, []stage{{1, all}, {delayLegs, all}, {maxLegs, all}}, 9, 40 * time.Second, 3 * time.Second}
}

func (r *Report) media(ctx context.Context, o Options) (err error) {
	var gateways []*gateway
	for _, name := range []string{xdpEngine, bareRedirect, noGateway, socketEngine, batchedRelay, plainRelay} {
		g := &gateway{name: name}
		if g.lab, err = lab.New(ctx, o.Lab); err != nil {
			return err
		}
		defer func() { err = errors.Join(err, g.lab.Close()) }()
		if g.lab.Loopback != nil {
			r.skip(g.lab)
			return nil
		}
		if err := g.start(ctx); err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		gateways = append(gateways, g)
		if g.isMSF() {
			memory, err := g.activateAndWeigh(ctx)
			if err != nil {
				return fmt.Errorf("%s: %w", name, err)
			}
			r.Memory = append(r.Memory, memory)
		}
	}
	s := newSchedule(o.Quick)
	for _, stage := range s.stages {
		if err := r.runStage(ctx, o, s, stage, gateways); err != nil {
			return err
		}
	}
	r.compare()
	return nil
}

func (r *Report) skip(l *lab.Lab) {
	r.Skipped = fmt.Sprintf("the user plane is measured only in network namespaces, as root: %v", l.Loopback)
}

// compare takes each ratio within every round, and then the median: the speed of a
// shared machine drifts.
func (r *Report) compare() {
	rates := func(gateway string, legs, bearers int) []float64 {
		return r.Throughput[slices.IndexFunc(r.Throughput, func(t Throughput) bool {
			return t.Gateway == gateway && t.Load == Load{voiceBytes, legs, bearers}
		})].byRound
	}
	for key, pair := range map[string][2][]float64{
		"xdp_vs_relay_4":        {rates(xdpEngine, 4, 1), rates(batchedRelay, 4, 1)},
		"xdp_vs_plain_relay_4":  {rates(xdpEngine, 4, 1), rates(plainRelay, 4, 1)},
		"xdp_vs_redirect_1":     {rates(xdpEngine, 1, 1), rates(bareRedirect, 1, 1)},
		"bearers_10000_vs_1":    {rates(xdpEngine, 1, maxBearers), rates(xdpEngine, 1, 1)},
		"socket_vs_relay_1":     {rates(socketEngine, 1, 1), rates(batchedRelay, 1, 1)},
		"socket_vs_relay_4":     {rates(socketEngine, 4, 1), rates(batchedRelay, 4, 1)},
		"socket_vs_relay_10000": {rates(socketEngine, 1, maxBearers), rates(batchedRelay, 1, maxBearers)},
	} {
		ratios := slices.Clone(pair[0])
		for i := range ratios {
			ratios[i] /= pair[1][i]
		}
		r.Ratios[key] = quantile(ratios, 0.5)
	}
}

func (r *Report) runStage(ctx context.Context, o Options, s schedule, stage stage, gateways []*gateway) error {
	most := slices.Max(stage.bearers)
	for _, g := range gateways {
		if err := g.setLegs(ctx, o.Self, most, stage.legs); err != nil {
			return fmt.Errorf("%s: %w", g.name, err)
		}
	}
	var trials []*trial
	for _, size := range s.sizes {
		for _, g := range gateways {
			for _, bearers := range stage.bearers {
				if !g.isBare() || stage.legs == 1 && bearers == 1 {
					trials = append(trials, &trial{gateway: g, load: Load{size, stage.legs, bearers}})
				}
			}
		}
	}
	results, err := measureThroughput(ctx, trials, s.rounds)
	r.Throughput = append(r.Throughput, results...)
	if err == nil && stage.legs == delayLegs {
		r.Delay, err = measureDelays(ctx, gateways, min(most, 1000), s.quiet, s.busy)
	}
	return err
}
